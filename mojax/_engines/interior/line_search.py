"""The filter line search of Wächter and Biegler (Section 2.3).

A trial point must lower the violation θ or the barrier function φ, against the current point and
against the filter. Where θ is small and the step promises descent, Armijo's rule on φ decides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._engines.interior import filter as filters
from mojax._engines.interior.kinks import KEPT
from mojax._engines.interior.newton import Step
from mojax._engines.interior.point import Point, merit
from mojax._engines.interior.rows import Rows, inside
from mojax._engines.interior.state import Mode
from mojax._numerics.arithmetic import dot, epsilon, ratio, summed
from mojax._unstable import unvmap_any

# The paper's γ_θ, γ_φ, γ_α, s_θ, s_φ, η_φ, θ_min and κ_Σ.
_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA = 1e-5, 1e-5, 0.05
_S_THETA, _S_PHI, _ETA_PHI, _THETA_MIN, _KAPPA_SIGMA = 1.1, 2.3, 1e-4, 1e-4, 1e10
# θ_max is less than the paper's, as a row's unit here is all that it moves over the span.
# Each restoration narrows it, as in Section 3.2, so that the two phases cannot cycle. By a tenth,
# a few restorations would leave no step along a curved constraint long enough to make progress.
_THETA_MAX, _NARROWING = 10, 0.5
# A step is at most ε to this power spans long, so that most digits of z outlast it.
_LONGEST_POWER = -0.4


class Trial(NamedTuple):
    length: Array  # α
    z: Array
    values: Array
    theta: Array
    accepted: Array
    go_on: Any


def slacks_after(rows: Rows, point: Point, step: Step, length: Array) -> Array:
    """Where the step passes a kink, its e rises, so that both of its slacks stay positive."""
    slacks = point.slacks + length * step.slacks
    central = ratio(step.barrier * rows.share, summed(point.duals)[None])
    rise = jnp.maximum(jnp.maximum(*(jnp.minimum(KEPT * point.slacks, central) - slacks)), 0)
    return jnp.where(rows.is_kink, slacks + rise[None], slacks)


def duals_after(rows: Rows, point: Point, step: Step, length: Array, slacks: Array) -> Array:
    """Kept within a factor of μ/s, by the paper's equation (16)."""
    duals, central = point.duals + length * step.duals, step.barrier * rows.share / slacks
    least = jnp.where(rows.is_kink, KEPT * jnp.minimum(point.duals, central), 0)
    least = jnp.maximum(least, central / _KAPPA_SIGMA)
    return jnp.where(rows.held, jnp.clip(duals, least, central * _KAPPA_SIGMA), duals)


def search(
    rows: Rows, point: Point, step: Step, duals: Array, mode: Mode, first: Trial, aim: Array
) -> tuple[Trial, Array]:
    """The last trial, and the filter. A lane whose `first` is `accepted` only evaluates that."""
    scales, eps, searching = point.scales, epsilon(point.z), ~first.accepted
    filter_ = filters.converted(mode.filter, mode.theta, point.theta)
    theta_max = jnp.maximum(
        _THETA_MAX * _NARROWING ** mode.restorations.astype(point.z.dtype), _THETA_MIN
    )

    def hidden(values: Array, slacks: Array) -> Array:
        """How far the objective has the kinks below their true values, as where a row curves."""
        return jnp.sum(jnp.maximum(-summed((duals * rows.sides(values, slacks))[:, rows.kinks]), 0))

    # It may hide as much as the step can gain, which avoids the Maratos effect, but no more.
    allowed = jnp.sum(point.duals * point.slacks) + jnp.abs(dot(step.z, dot(point.hessian, step.z)))
    allowed += hidden(point.values, point.slacks)

    def measures(values: Array, slacks: Array) -> tuple[Array, Array]:
        excess = jnp.maximum(hidden(values, slacks) - allowed, 0) if rows.parts.count else 0
        theta, objective, slacks = merit(rows, scales, point.elastic, values, slacks, duals)
        logarithms = jnp.sum(step.targets * jnp.log(jnp.where(rows.held, slacks, 1)))
        damping = step.barrier * jnp.sum(point.damping * slacks)
        return theta, objective + excess + damping - logarithms

    theta, phi = measures(point.values, point.slacks)
    slope, changes = rows.residuals(rows.sign * step.moves[None] + step.slacks, duals)
    of_slacks = (step.barrier * point.damping - ratio(step.targets, point.slacks)) * step.slacks
    slope += jnp.sum(of_slacks + ratio(point.residuals * changes, point.elastic))
    noise = 2 * dot(summed(jnp.abs(duals)), scales.noise) + 10 * eps * jnp.abs(phi)
    # A rise below the gap that is aimed for is no reason to hold back the step in the duals.
    noise += aim * scales.size
    descent = jnp.maximum(-slope, 0) / scales.size
    # Beyond this length the switching condition holds.
    switches = jnp.where(theta == 0, 0, theta**_S_THETA / descent**_S_PHI)
    switches = jnp.where((theta <= _THETA_MIN) & (descent > 0), switches, jnp.inf)
    shortest = jnp.minimum(jnp.minimum(_GAMMA_THETA, switches), _GAMMA_PHI * theta / descent)
    reach = jnp.max(jnp.abs(step.z) / scales.span)
    shortest = jnp.fmax(_GAMMA_ALPHA * shortest, eps) / jnp.maximum(reach, 1)
    least_theta, least_phi = (1 - _GAMMA_THETA) * theta, phi - _GAMMA_PHI * theta * scales.size

    def attempt(trial: Trial) -> Trial:
        # A lane that is done only finds the same again, so the loop need not tell lanes apart.
        length = trial.length
        z = jnp.where(searching, inside(point.z + length * step.z, rows.box), first.z)
        values = rows.evaluate(z)
        new_theta, new_phi = measures(values, slacks_after(rows, point, step, length))
        armijo = new_phi - noise <= phi + _ETA_PHI * length * slope
        sufficient = (new_theta < least_theta) | (new_phi - noise <= least_phi)
        accepted = jnp.where(length > switches, armijo, sufficient) & jnp.isfinite(new_phi)
        accepted &= filters.accepts(filter_, new_theta, new_phi - noise)
        accepted &= new_theta <= jnp.maximum(theta_max, theta)
        again = searching & ~accepted & (length > 2 * shortest)
        length = jnp.where(again, length / 2, length)
        return Trial(length, z, values, new_theta, accepted, unvmap_any(again))

    trial = first._replace(length=jnp.minimum(first.length, eps**_LONGEST_POWER / reach))
    trial = jax.lax.while_loop(lambda trial: trial.go_on, attempt, trial._replace(go_on=np.True_))
    grown = filters.augmented(filter_, least_theta, least_phi)
    return trial, jnp.where(trial.length > switches, filter_, grown)

"""The Newton step on the optimality conditions under the barrier.

A bound with slack s, dual y and residual r = excess + s, whose row moves by a, must meet

    r + a + Δs = δ·Δy,    s·y + y·Δs + s·Δy = μ.

The softness δ caps the row's stiffness y/(s + δ·y). Without it, a row that is met would drown the
Hessian in rounding error, and equalities could be neither condensed nor repeated.

The heights of the kinks are eliminated one by one, so a step costs time linear in their number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import diagonal_of, dot, epsilon, ratio, summed, tiny
from mojax._engines.engine import is_running
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.scales import Scales, compliance, measure
from mojax._engines.interior.stack import Stack
from mojax._engines.interior.state import State
from mojax._engines.interior.system import factorise

# A slack takes up its row's curvature while that leaves it at least this fraction of itself.
_ABSORBED = 0.1
# A bound counts as met only within this fraction of its row's size, which is 1e-3 of its span.
_NEAR = 10
# The second try at an exact answer wants bounds and kinks stiffer by epsilon to this power.
_SURER = -0.2
# The exact step is short, so it can spare digits for rows whose softness is epsilon to this power.
_EXACT_SOFTNESS = 0.55


class Local(NamedTuple):
    """The problem at one point."""

    values: Array
    jacobian: Stack
    hessian: Array  # of the Lagrangian
    scales: Scales


class Step(NamedTuple):
    z: Array  # the change
    moves: Array  # how far it moves each row, to first order
    slacks: Array  # from which it starts
    slack_steps: Array
    duals: Array  # after the step
    misses: Array  # r, beyond rounding
    tight: Array  # the bounds that look met
    ridge: Array
    added: Array  # to the diagonal
    bend: Array  # stepᵀ·Hessian·step
    energy: Array  # its size, with the same for the rows' stiffness and for what was added
    lag: Array  # the part of that which is due to the rows' softness
    progress: Array  # that the step predicts


class _Springs(NamedTuple):
    """Each dual after the step is force + stiffness·(the rise in its bound's excess)."""

    force: Array
    stiffness: Array


def local(rows: Rows, state: State, aim: Array | float, least: Array | float = 0) -> Local:
    (values, jacobian), multipliers = rows.linearise(state.z), rows.net(state.duals)
    hessian = rows.hessian(state.z, multipliers, jnp.maximum(state.span, jnp.abs(state.z)))
    # Where there is no second derivative, as for x^1.5 at 0, the line search has to do.
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    scales = measure(rows, state, values, jacobian, diagonal_of(hessian), aim, least)
    return Local(values, jacobian, hessian, scales)


def softness(rows: Rows, here: Local, give: Array, share: Array, floor: Array) -> Array:
    """δ for each row, from its compliance. The identity's rows cost the others no digits.

    A goal that has gone flat would make its rows so stiff that their duals lost every digit, so
    they have a `floor`.
    """
    eps, scales = epsilon(give), here.scales
    least = (
        eps * scales.noise * (scales.noise / scales.size)
        + eps**3 * scales.row_sizes**2 / scales.size
        + tiny(give) ** 0.75
        + jnp.where(rows.is_goal[1], floor, 0)
    )
    return jnp.where(here.jacobian.is_identity, eps, share) * give + least


def newton_step(rows: Rows, state: State, here: Local) -> Step:
    """Once converged, it is the step that meets the tight bounds exactly and frees the others."""
    scales, controls, duals, eps = here.scales, state.controls, state.duals, epsilon(state.z)
    exact, noise = state.progress.attempt > 0, scales.noise[None]
    excess, slacks = _absorbed(rows, state, here.values, noise)
    give, tight = _classified(rows, state, here, slacks)
    share = jnp.where(
        exact, jnp.minimum(controls.softness, eps**_EXACT_SOFTNESS), controls.softness
    )
    soft = softness(rows, here, give, share, eps**0.5 * controls.barrier)

    start = jnp.where(exact & tight, 0, slacks)
    misses = excess + start - jnp.where(exact, 0, jnp.clip(excess + start, -noise, noise))
    target = jnp.where(exact, 0, controls.barrier) * rows.share

    softs = _by_side(rows, soft, duals, slacks, eps / share)

    def springs(misses: Array, leeway: Array) -> _Springs:
        scale = jnp.where(rows.equal, 1, duals)
        spring = jnp.where(rows.counts, 1 / (leeway + softs * scale), 0)
        return _Springs(duals + (target - start * duals + scale * misses) * spring, scale * spring)

    force, stiffness = springs(misses, start)
    lever, jacobian = rows.sign, here.jacobian
    if rows.parts.count:
        slopes, yielding = rows.slopes(here.values, stiffness), _yielding(rows, stiffness)
        lever = lever - rows.placed(slopes, rows.kinks)[None]
        jacobian = rows.sloped(jacobian, slopes)
        # The heights move with their own forces, and give way to the objectives' multipliers.
        load = rows.loads(duals)
        rise = dot(rows.table, yielding * (summed(force[:, rows.kinks]) - load))
        leeway = rows.placed(dot(rows.table, yielding * load), rows.objectives)
        force, stiffness = springs(
            misses + rows.placed(rise, rows.objectives)[None], start + leeway[None]
        )

    firmness = _firmness(rows, stiffness)
    tether = (controls.caution + eps**3) * scales.size / scales.span**2 + eps**2 * scales.stiffness
    system = factorise(
        rows,
        jacobian,
        here.hessian,
        firmness,
        tether,
        scales.size / scales.span**2,
        controls.ridge,
        is_running(state),
    )
    z, shifts = system.solve(summed(lever * force), 1)
    after = force + stiffness * lever * shifts[None]
    if rows.parts.count:
        short = rows.loads(after) - summed(after[:, rows.kinks])
        after += stiffness * rows.placed(yielding * short, rows.kinks)[None]

    changes, bend = rows.net(after - duals), dot(z, dot(here.hessian, z))
    strain = dot(firmness * shifts, shifts) + dot(system.added * z, z)
    return Step(
        z,
        here.jacobian.apply(z),
        slacks,
        jnp.where(rows.held, ratio(target - slacks * after, duals), 0),
        after,
        misses,
        tight,
        system.ridge,
        system.added,
        bend,
        jnp.abs(bend) + strain,
        dot(soft * changes, changes),
        jnp.abs(bend + strain) + jnp.sum(jnp.abs(after * misses)),
    )


def _absorbed(rows: Rows, state: State, values: Array, noise: Array) -> tuple[Array, Array]:
    """The excess, with t and the heights at their best; and the slacks, true where they can be."""
    slacks, duals = state.slacks, state.duals
    heights = None
    if rows.parts.count:
        sides = (rows.sign * values[None] + slacks)[:, rows.kinks]
        heights = summed(ratio(duals[:, rows.kinks], summed(duals[:, rows.kinks])[None]) * sides)
    excess = rows.excess(values, heights)
    t = summed((duals * (excess + slacks))[1, rows.goal])
    excess = jnp.where(rows.is_goal, excess - t, excess)
    fits = rows.held & (-excess > _ABSORBED * slacks) & (jnp.abs(excess + slacks) > noise)
    return excess, jnp.where(fits, -excess, slacks)


def _by_side(rows: Rows, soft: Array, duals: Array, slacks: Array, least: Array) -> Array:
    """The softness of each bound. That of a kink's firmer side is cut, at most to `least` of it.

    Its looser side caps its stiffness alone. If all the firmer sides gave way as much, together
    they would soak up any miss of the goal.
    """
    if not rows.parts.count:
        return soft[None]
    upper = duals[1] * slacks[0] > duals[0] * slacks[1]
    firmer = rows.is_kink & jnp.stack([~upper, upper])
    return soft[None] * jnp.where(firmer, jnp.maximum(1 / rows.parts.count, least), 1)


def _yielding(rows: Rows, stiffness: Array) -> Array:
    """How far each kink's height falls under a unit load."""
    total = summed(stiffness[:, rows.kinks])
    return ratio(jnp.ones_like(total), total)


def _firmness(rows: Rows, stiffness: Array) -> Array:
    """The stiffness of each row. A kink's two sides are springs in series."""
    if not rows.parts.count:
        return summed(stiffness)
    lower, upper = stiffness[:, rows.kinks]
    series = (1 - rows.sign[0, rows.kinks]) ** 2 * lower * (upper * _yielding(rows, stiffness))
    return jnp.concatenate([summed(stiffness[:, : rows.kinks.start]), series])


def _classified(rows: Rows, state: State, here: Local, slacks: Array) -> tuple[Array, Array]:
    """Each row's compliance, and the bounds that are stiffer than what they hold."""
    scales, grip = here.scales, jnp.where(rows.equal, jnp.inf, ratio(state.duals, slacks))
    firmness = _firmness(rows, grip)
    jacobian = rows.sloped(here.jacobian, rows.slopes(here.values, state.duals))
    give = compliance(jacobian, scales.stiffness, jacobian.diagonal(firmness))
    enough = jnp.where(state.progress.attempt > 1, epsilon(slacks) ** _SURER, 1)
    stiff = (firmness * (give + jnp.where(rows.is_goal[1], scales.size, 0)) > enough)[None]
    nearer, near = grip >= grip[::-1], rows.is_goal | (slacks < _NEAR * scales.row_sizes[None])
    tight = rows.held & jnp.where(rows.is_kink, stiff | nearer, stiff & nearer & near)
    # Some row of the goal attains the maximum.
    return give, tight | (rows.is_goal & (state.duals == jnp.max(state.duals[1, rows.goal])))

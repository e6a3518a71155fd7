"""The problem at one iterate: values, derivatives, residuals and scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mojax._engines.interior import secant, slopes
from mojax._engines.interior.kinks import KEPT, margins, reloaded, rounded
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.scaling import Scales, measure
from mojax._engines.interior.stack import Stack
from mojax._engines.interior.state import State
from mojax._engines.spans import span_at
from mojax._numerics.arithmetic import diagonal_of, ratio

# κ_d, and the same for restoration, where nothing else holds a slack. A bound without a second
# side then stops pushing its slack out at 1/κ_d units. The paper's 1e-4 costs float32 all digits.
_DAMPING, _RESTORING_DAMPING = 0.1, 1.0


class Point(NamedTuple):
    z: Array
    slacks: Array
    duals: Array
    values: Array
    jacobian: Stack
    hessian: Array  # of the Lagrangian
    scales: Scales
    residuals: Array  # r, less what is only rounding
    elastic: Array  # in the restoration phase, a row with the dual y may be missed by elastic·y
    damping: Array  # the barrier function has the term μ·damping·s (Section 3.7)
    theta: Array
    objective: Array


def _reset(slacks: Array, residuals: Array, noise: Array, elastic: Array) -> tuple[Array, Array]:
    """The slack reset: a row that holds with room to spare has no residual."""
    residuals -= jnp.clip(residuals, -noise[None], noise[None])
    fits = (slacks > 0) & (residuals < (1 - KEPT) * slacks) & (elastic == 0)
    return jnp.where(fits, slacks - residuals, slacks), jnp.where(fits, 0, residuals)


def evaluate(rows: Rows, state: State, aim: Array | float) -> tuple[Rows, Point]:
    z, span = state.z, span_at(state.z, state.span)
    state = state._replace(duals=rows.balanced(state.duals))
    values, jacobian = slopes.linearised(rows, z)
    rows, given = rows.at(values, state.duals), state.duals
    if rows.parts.count:
        state = reloaded(rows, state, values)
        rows = rows.at(values, state.duals)
    slacks, duals = state.slacks, state.duals
    if state.mode.secant is None:
        # Where there is no second derivative, as for x^1.5 at 0, the line search has to do.
        hessian = slopes.hessian(rows, z, duals, span, rounded(rows, state, jacobian))
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    else:
        known = secant.updated(rows, state, values, jacobian, given)
        state, hessian = state._replace(mode=state.mode._replace(secant=known)), known.matrix
    scales = measure(rows, state, values, jacobian, diagonal_of(hessian), aim)
    if rows.parts.count:
        rows = rows.with_margins(margins(rows, duals, scales.noise))

    residuals = rows.residuals(rows.sides(values, slacks), duals)[1]
    noise, units = jnp.where(state.mode.polishing > 0, 0, scales.noise), scales.row_units[None]
    elastic = jnp.where(rows.restoring & rows.can_miss, units**2, 0)
    slacks, residuals = _reset(slacks, residuals, noise, elastic)
    damping = jnp.where(rows.restoring, _RESTORING_DAMPING, _DAMPING) * rows.share
    damping = jnp.where(rows.held[::-1] | rows.is_goal, 0, damping / jnp.maximum(units, slacks))
    parts = z, slacks, duals, values, jacobian, hessian, scales, residuals, elastic, damping
    return rows, Point(*parts, *merit(rows, scales, elastic, values, slacks, duals)[:2])


def merit(
    rows: Rows, scales: Scales, elastic: Array, values: Array, slacks: Array, duals: Array
) -> tuple[Array, Array, Array]:
    """θ, the objective and the reset slacks. The objective is t, or else the squared misses."""
    t, residuals = rows.residuals(rows.sides(values, slacks), duals)
    slacks, residuals = _reset(slacks, residuals, scales.noise, elastic)
    misses = jnp.where(elastic > 0, 0, jnp.abs(residuals) / scales.row_units[None])
    return jnp.sum(misses), t + jnp.sum(residuals * ratio(residuals, elastic)) / 2, slacks

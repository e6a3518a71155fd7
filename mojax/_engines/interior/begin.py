"""The state at a start, which need not be feasible."""

import jax
import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import all_finite, epsilon, normalise, ratio, root, tiny
from mojax._base.status import Status
from mojax._engines.engine import Goal, stopped
from mojax._engines.interior.rows import Rows, box, inside
from mojax._engines.interior.scales import compliance, measure
from mojax._engines.interior.stack import Stack
from mojax._engines.interior.state import Controls, Progress, State
from mojax._engines.interior.turn import SOFTNESS
from mojax._model.model import Model

# The first barrier, relative to the goal's size: for each degree of `Hint.near`.
_FIRST_BARRIER = (0.1, 1e-3, 1e-7)
# It is at least this many roundings.
_LEAST_BARRIER = 100
# A start is moved at most this share of its span away from a bound.
_PUSH = 0.01


def start(model: Model, x0: Array, goal: Goal) -> State:
    assert model.kinks is not None
    bounds, eps = box(model, x0.dtype), epsilon(x0)
    x = jnp.clip(x0, *bounds[:, : model.n])
    z = jnp.concatenate([x, model.kinks.thresholds.one(x)])
    near = jnp.int32(0) if goal.hint is None else goal.hint.near.astype(jnp.int32)
    width = bounds[1] - bounds[0]
    known = jnp.isfinite(width) & (width > 0)
    span = jnp.where(known, width, jnp.where(z == 0, 1, jnp.maximum(jnp.abs(z), eps)))
    z = inside(z, bounds, (jnp.where(known & (near == 0), _PUSH, eps**0.5) * span)[None])
    if goal.reference is None:
        goal = _goal_of_descent(model, x, z, span)

    state = _placed(Rows(model, goal), *jax.lax.stop_gradient((x, z, span)), goal, near)
    finite = all_finite(x0, jnp.asarray(goal.reference), state.residual)
    state = state._replace(x=x, residual=jnp.full_like(state.residual, jnp.inf))
    return stopped(state, (~model.valid, Status.INVALID_INPUT), (~finite, Status.BAD_START))


def _goal_of_descent(model: Model, x: Array, z: Array, span: Array) -> Goal:
    """Lower each objective from its value at x, in proportion to how much it varies."""
    ones = jnp.ones(model.m, x.dtype)
    rows = Rows(model, Goal(0 * ones, ones))
    values, jacobian = rows.linearise(z)
    jacobian = rows.sloped(jacobian, rows.slopes(values))
    # On a bound F may be infinite, and then the value just inside has to do.
    on_bound = all_finite(jax.lax.stop_gradient(model).objectives(jax.lax.stop_gradient(x)))
    reference = model.objectives(jnp.where(on_bound, x, z[: model.n]))
    slopes = root(jacobian.mapped(jnp.square).apply(span**2)[rows.goal])
    direction = slopes + epsilon(x) ** 0.5 * jnp.abs(reference)
    return Goal(
        reference, jnp.where(jnp.isfinite(direction) & (direction > tiny(x) ** 0.5), direction, 1)
    )


def _placed(rows: Rows, x: Array, z: Array, span: Array, goal: Goal, near: Array) -> State:
    """Slacks and duals at which every bound pulls about as hard as the objectives, or less.

    The residual is the sum of all rows, to show whether they are finite.
    """
    zero, eps, none = jnp.zeros((), z.dtype), epsilon(z), jnp.zeros_like(rows.bounds)
    values, jacobian = rows.linearise(z)
    weights = _balanced(rows, jacobian, span)
    if goal.hint is not None:
        # Where the size is known, the rows are in like units already, whatever their slopes here.
        weights = jnp.where(goal.hint.size > 0, 1 / len(weights), weights)
    duals = jnp.where(rows.is_goal, rows.placed(weights, rows.goal)[None], none)
    if rows.parts.count:
        duals += rows.placed(rows.loads(duals), rows.kinks)[None] / 2
    state = State(
        x,
        z,
        span,
        none,
        duals,
        Controls(zero, zero, zero, zero + eps ** SOFTNESS[1]),
        Progress(
            zero,
            zero,
            zero + jnp.inf,
            zero + jnp.inf,
            jnp.int32(0),
            jnp.int32(0),
            jnp.asarray(False),
        ),
        jnp.sum(values),
        jnp.int32(0),
        jnp.int32(Status.RUNNING),
        goal,
    )
    scales = measure(rows, state, values, jacobian, jnp.zeros_like(z), 1)
    size = jnp.where(scales.variation > 0, scales.size, jnp.maximum(scales.size, 1))
    if goal.hint is not None:
        size = jnp.where(goal.hint.size > 0, goal.hint.size, size)
    barrier = jnp.maximum(jnp.array(_FIRST_BARRIER, z.dtype)[near], _LEAST_BARRIER * eps) * size
    targets = barrier * rows.share

    # This far from its bound, a row's barrier matches the objectives' force.
    sloped = rows.sloped(jacobian, rows.slopes(values))
    give = compliance(sloped, scales.curvature * (size / scales.size))[None]
    least = targets * root(give / size) + eps * scales.row_sizes[None]
    slacks = jnp.maximum(jnp.abs(rows.excess(values)), least)
    slacks = jnp.where(rows.is_goal, rows.placed(barrier / weights, rows.goal)[None], slacks)
    if count := rows.coordinates.stop:
        z = inside(z, rows.box, jnp.minimum(least[:, :count], _PUSH * span[None]))
        slacks = jnp.concatenate([jnp.abs(rows.box - z[None]), slacks[:, count:]], axis=1)
    if rows.parts.count:
        centred = _centred(rows, values, targets, ratio(targets, slacks))
        slacks = jnp.concatenate([slacks[:, : rows.kinks.start], centred], axis=1)
    slacks = jnp.where(rows.held, slacks, 0)
    return state._replace(
        z=z,
        slacks=slacks,
        duals=ratio(targets, slacks),
        controls=state.controls._replace(barrier=barrier),
        progress=state.progress._replace(first_size=size),
    )


def _centred(rows: Rows, values: Array, targets: Array, duals: Array) -> Array:
    """The slacks of each kink at which its two duals meet the barrier and carry its load."""
    level = ratio(targets[0, rows.kinks], rows.loads(duals))
    half = (1 - rows.sign[0, rows.kinks]) / 2 * values[rows.kinks]
    small = level + level * ratio(level, jnp.hypot(level, half) + jnp.abs(half))
    return small[None] + 2 * jnp.maximum(jnp.stack([half, -half]), 0)


def _balanced(rows: Rows, jacobian: Stack, span: Array) -> Array:
    """Weights on the goal's rows that give each about the same say."""
    slopes = jacobian.mapped(jnp.abs).apply(span)
    slopes = rows.lifted(slopes, slopes[rows.kinks])[rows.goal]
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return normalise(1 / (ratio(slopes, jnp.max(slopes)) + epsilon(span) ** 0.5))

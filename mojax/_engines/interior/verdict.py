"""When `InteriorPoint` may say that it has converged, and when it gives up.

The Newton step comes with multipliers that make the step's end stationary. For convex problems, no
feasible point then lowers the goal by more than the duality gap: each multiplier times the distance
to its bound, plus what the curvature still promises. Neither depends on the units of x.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import all_finite, diagonal_of, dot, epsilon, summed
from mojax._base.status import Status
from mojax._engines.engine import Goal, stopped
from mojax._engines.interior.newton import Local, Step
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.scales import compliance
from mojax._engines.interior.state import State

# The residual is aimed at tol², which puts x within about tol, or else at this many roundings.
_AIM_ROUNDINGS = 2
# A share that only breaks ties shows in the bounds at this fraction of that aim.
_TIE_BREAKING = 1e-2
# What the ridge held back counts this many times over, as the true curvature may be far less.
_RIDGE_DOUBT = 30
# A residual counts as progress once it is this fraction of the best so far.
_PROGRESS = 0.7
# So does a fall in the goal by this fraction of the gap.
_FALL = 1e-3
# Turns without progress after which a lane that is within tol settles, and any other gives up.
_SETTLE, _MAX_SETBACKS = 2, 25
# A step closes in on a bound if it takes this share of the slack, and leaves as much of the dual.
_CLOSING = 0.8
# Kinks change sides only a few at a time, so with those it waits this many times as long.
_PATIENCE = 3
# A goal that has gone flat while x moves outward by this share of itself is like exp(−x).
_STILL_MOVING = 4e-3
# A constraint is to blame for infeasibility if it bears this share of the largest load.
_TO_BLAME = 1e-3
# A miss is wide if it is this share of the row's terms, whose rounding error is the noise.
_WIDE_MISS = 1e-2
# Negative curvature is no rounding error if it is this share of the largest in the Hessian.
_CURVED = 1e-3


def aim_for(goal: Goal, tol: Array) -> Array:
    aim = tol * tol
    if goal.hint is not None and goal.hint.last_blend is not None:
        aim = jnp.where(jnp.any(goal.hint.last_blend != goal.blend), _TIE_BREAKING * aim, aim)
    return jnp.minimum(tol, jnp.maximum(aim, _AIM_ROUNDINGS * epsilon(tol)))


class Standing(NamedTuple):
    """How good a point is, apart from its multipliers."""

    level: Array  # the goal's value
    violation: Array  # the largest, relative to the size of its row


def standing(rows: Rows, here: Local, values: Array) -> Standing:
    excess = rows.excess(values)
    level = jnp.max(excess[1, rows.goal])
    if not (rows.model.feasible.can_be_missed or rows.parts.count):
        return Standing(level, jnp.zeros_like(level))
    missed = jnp.where(rows.equal, jnp.abs(excess), excess) - here.scales.noise[None]
    relative = jnp.where(rows.is_goal, 0, missed / here.scales.row_sizes[None])
    return Standing(level, jnp.max(relative, initial=0))


def _gap(rows: Rows, state: State, here: Local, step: Step) -> Array:
    scales = here.scales
    held_back = step.added * step.z
    of_ridge = dot(held_back, _RIDGE_DOUBT * step.z + held_back / scales.curvature)
    of_rows = summed(jnp.abs(step.duals) * (step.slacks + jnp.abs(step.misses)))
    # A multiplier of the wrong sign proves nothing: letting go of its bound would gain this much.
    wrong = summed(jnp.where(rows.held, jnp.maximum(-step.duals, 0), 0))
    give = compliance(here.jacobian, scales.curvature) + jnp.where(rows.is_goal[1], scales.size, 0)
    return jnp.abs(step.bend) + of_ridge + jnp.sum(of_rows + wrong * give * wrong)


def _is_closing_in(rows: Rows, state: State, step: Step) -> Array:
    """Whether a bound that does not look met yet is about to be, as one with a small price is."""
    closing = (step.slack_steps < -_CLOSING * step.slacks) & (step.duals > _CLOSING * state.duals)
    return jnp.any(rows.held & ~step.tight & closing)


def _is_curved(here: Local, step: Step) -> Array:
    """Whether the Lagrangian bends down along the step or along a coordinate."""
    span, along = here.scales.span, jnp.abs(step.z)
    bulk = dot(jnp.abs(here.hessian), along)
    diagonal = diagonal_of(here.hessian) * span**2
    least = _CURVED * jnp.maximum(jnp.max(diagonal), here.scales.size)
    return (step.bend < -_CURVED * dot(bulk, along)) | (jnp.min(diagonal) < -_CURVED * least)


def _infeasible(
    rows: Rows, state: State, here: Local, violation: Array, stuck: Array, lost: Array
) -> tuple[Array, Array]:
    """Whether to give up on the constraints, and then the duals of only those that are to blame.

    The lane may be `stuck` outside them, or `lost`: stalled far from any answer.
    """
    scales, eps, external = here.scales, epsilon(violation), ~(rows.is_goal | rows.is_kink)
    excess, stake = rows.excess(here.values), scales.size + state.progress.first_size
    pressure = jnp.sum(jnp.where(external, state.duals * excess, 0))
    # Where a row's slope has no limit, even a wide miss is small beside the row's size.
    misses = jnp.where(rows.equal, jnp.abs(excess), excess)
    wide = jnp.any(external & (misses * eps > _WIDE_MISS * scales.noise[None]))
    hopeless = stuck | (lost & wide) | ((violation > 0) & (pressure * eps > stake))
    if rows.model.traits.kinks:
        # A kink stalls a lane wherever it is, so there a stall needs high prices to back it.
        hopeless &= pressure * eps**0.25 > stake
    loads = jnp.where(external, jnp.abs(state.duals) * scales.row_sizes[None], 0)
    spared = external & ~(loads >= _TO_BLAME * jnp.max(loads))
    return hopeless, jnp.where(hopeless & spared, 0, state.duals)


def judge(rows: Rows, state: State, here: Local, step: Step, tol: Array) -> State:
    """Give a lane its residual, and mark it as converged or give it the status of a failure."""
    scales, progress, eps = here.scales, state.progress, epsilon(tol)
    level, violation = standing(rows, here, here.values)
    gap = _gap(rows, state, here, step)
    relative = jnp.where(
        scales.vanished & (gap <= _RIDGE_DOUBT * scales.grain), 0, gap / scales.size
    )
    residual = jnp.maximum(jnp.maximum(relative, eps), violation)

    improved = residual < _PROGRESS * progress.best_residual
    fell = level < progress.best_level - _FALL * jnp.minimum(gap, scales.size) - eps * jnp.abs(
        level
    )
    feasible = violation <= tol
    setbacks = jnp.where(improved | (fell & feasible & (residual > tol)), 0, progress.setbacks + 1)
    arrived = (residual <= aim_for(state.goal, tol)) & ~_is_closing_in(rows, state, step)
    converged = arrived | ((residual <= tol) & (setbacks >= _SETTLE))
    progress = progress._replace(
        variation=scales.variation,
        best_residual=jnp.where(improved, residual, progress.best_residual),
        best_level=jnp.where(fell | ~feasible, level, progress.best_level),
        setbacks=setbacks,
        attempt=converged.astype(jnp.int32),
    )
    if state.goal.hint is not None:
        progress = progress._replace(curved=progress.curved | _is_curved(here, step))

    stalled = (setbacks >= _MAX_SETBACKS * (_PATIENCE if rows.parts.count else 1)) & ~converged
    finite = all_finite(step.z, step.moves)
    outward = step.z * jnp.sign(state.z) > _STILL_MOVING * scales.span
    escaping = jnp.any(jnp.abs(state.z) * eps**2 > jnp.maximum(1, state.span))
    escaping |= (
        converged
        & scales.faded
        & (step.bend > gap / 4)
        & jnp.any(outward & (jnp.abs(state.z) > state.span))
    )
    hopeless: Any = False
    duals = state.duals
    if rows.model.feasible.can_be_missed:
        # Rows in conflict drive the barrier up without limit, and it flings free coordinates away.
        flung = escaping & ~feasible & (level * eps > -progress.first_size)
        stuck = flung | (~feasible & (stalled | (~finite & (state.nit > 0))))
        hopeless, duals = _infeasible(rows, state, here, violation, stuck, stalled & (residual > 1))
        escaping &= ~(flung & hopeless)
    judged = state._replace(residual=residual, progress=progress, duals=duals)
    return stopped(
        judged,
        (escaping | (level == -jnp.inf), Status.UNBOUNDED),
        (hopeless, Status.INFEASIBLE),
        (~finite, Status.NOT_FINITE),
        (stalled, Status.PRECISION),
    )

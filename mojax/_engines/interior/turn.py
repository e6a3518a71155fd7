"""One iteration: look around, solve for the Newton step, judge the point, and move."""

import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import dot, epsilon, ratio, root
from mojax._base.trees import select
from mojax._engines.engine import is_running
from mojax._engines.interior import boundary, exact, search
from mojax._engines.interior.newton import Local, Step, local, newton_step
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.state import Controls, State
from mojax._engines.interior.verdict import aim_for, judge
from mojax._model.model import Model

# A dual keeps this fraction of itself, or of what the barrier asks of it if that is less.
_KEPT = 0.1
# After a full step the barrier falls by the root of its relative size, within these factors.
_BARRIER_FALL = (1e-3, 0.1)
# After a short one it falls to no more than this fraction.
_SLOW_FALL = 0.7
# It stays above this share of the progress that is still to be made away from the bounds.
_BARRIER_SHARE = 0.1
# It also stays above this share of what passing kinks has cost.
_TOLL_SHARE = 0.3
# The gap ends at this fraction of its aim.
_LAST_BARRIER = 0.1
# The rows' softness lies between epsilon to these powers. It tightens while it has this share in
# the step.
SOFTNESS = (0.8, 0.35)
_LAGGING = 0.3
# The tether comes into play when errors cut a step to less than this, with this share of the
# stiffness that would have cut it as much.
_CUT_SHORT, _TETHER = 0.05, 0.01
# The factor by which the ridge and the tether relax in a turn.
_RELAXATION = 0.1


def turn(model: Model, tol: Array, state: State) -> State:
    converged, aim = state.progress.attempt > 0, aim_for(state.goal, tol)
    rows = Rows(model, state.goal, state.progress.attempt == 1)
    here = local(rows, state, aim)
    step = newton_step(rows, state, here)
    room = boundary.room(rows, state, step, here.scales.size)
    found = search.search(
        rows,
        state,
        here,
        step,
        jnp.where(converged, 1, room.longest),
        exact.exact_point(rows, state, step),
    )

    judged = judge(rows, state, here, step, tol)
    moved, toll = _moved(rows, judged, step, found, room)
    controls = _steered(rows, moved, here, step, found, room.longest, toll, aim)
    moved = moved._replace(controls=controls)
    following = select(is_running(judged) & (judged.progress.attempt == 0), moved, judged)
    following = select(converged, exact.finish(rows, state, here, step, found, aim), following)
    return select(is_running(state), following._replace(nit=state.nit + 1), state)


def _moved(
    rows: Rows, state: State, step: Step, found: search.Found, room: boundary.Room
) -> tuple[State, Array]:
    """The state after the step, and what passing kinks has cost."""
    length = jnp.where(found.accepted, found.length, 0)
    z = jnp.where(found.accepted, found.z, state.z)
    slacks = step.slacks + length * step.slack_steps
    if rows.parts.count:
        rises = boundary.rises(rows, state, step, room, length)
        slacks += rows.placed(rises, rows.kinks)[None]
    # A step to within a rounding of a bound must not end beyond it.
    slacks = jnp.where(slacks < 0, epsilon(z) * step.slacks, slacks)
    # The duals need not wait for a slack that holds up the primal step.
    duals = state.duals + length / room.longest * (step.duals - state.duals)
    least = _KEPT * jnp.minimum(state.duals, ratio(state.controls.barrier * rows.share, slacks))
    duals = rows.normalised(jnp.where(rows.held, jnp.maximum(duals, least), duals))
    toll = jnp.zeros_like(length)
    if rows.parts.count:
        duals, toll = boundary.rebalanced(rows, duals, room, length), dot(rows.loads(duals), rises)
    return state._replace(x=z[: len(state.x)], z=z, slacks=slacks, duals=duals), toll


def _steered(
    rows: Rows,
    moved: State,
    here: Local,
    step: Step,
    found: search.Found,
    longest: Array,
    toll: Array,
    aim: Array,
) -> Controls:
    controls, eps, size = moved.controls, epsilon(aim), here.scales.size
    length = jnp.where(found.accepted, found.length, 0)

    # The barrier is a fraction of the mean complementarity: the smaller, the better the step went.
    total = jnp.sum(rows.share)
    mean = jnp.sum(jnp.where(rows.held, moved.slacks * moved.duals, 0)) / total
    fall = jnp.maximum(jnp.clip(root(mean / size), *_BARRIER_FALL), _SLOW_FALL * (1 - length) ** 2)
    barrier = jnp.maximum(
        fall * mean, _BARRIER_SHARE * jnp.minimum(length * jnp.abs(step.bend), size)
    )
    barrier = jnp.maximum(barrier, _TOLL_SHARE * toll)

    energy, cut = step.energy, found.length / longest
    tether = ratio(energy, size * cut * jnp.sum((step.z / here.scales.span) ** 2))
    relaxed = controls.caution * jnp.minimum(_RELAXATION, root(controls.caution))
    tethered = (cut < _CUT_SHORT) & jnp.isfinite(tether)
    softness = controls.softness * jnp.where(step.lag > _LAGGING * energy, 0.1, 2)
    return Controls(
        jnp.maximum(barrier, _LAST_BARRIER * aim * size / total),
        jnp.where(step.ridge > eps, _RELAXATION * step.ridge, 0),
        jnp.where(tethered, jnp.maximum(_TETHER * tether, controls.caution), relaxed),
        jnp.clip(softness, *(eps**power for power in SOFTNESS)),
    )

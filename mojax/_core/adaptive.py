"""Algorithm 2 with measured curvature and momentum restart.

Without a reference, each objective has its own scale, an idea from Chen, Tang and Yang
(arXiv:2306.09797, arXiv:2411.07253). With one, the scales are the direction times one level, and
the same iteration minimises max_i (F_i − reference_i) / direction_i.
"""

import jax.numpy as jnp
from jax import Array

from mojax._core import curvature
from mojax._core.dual import solve_subproblem
from mojax._core.state import Goal, Memory, State, initial_state, settle
from mojax._core.stationarity import Change, Motion, judge
from mojax._core.subproblem import Subproblem
from mojax._model import Model
from mojax._numerics import all_finite, dot, epsilon, norm, normalise, ratio
from mojax._status import Status

# Roundings allowed in a computed value or slope of f.
_SLACK = 8
# The share of s·reach² that counts towards an objective's variation, which is otherwise 0 at a
# start that is already its minimiser.
_CURVED_SHARE = 1e-3
# The dual's gap relative to ‖z − y‖², with a reference. The answer does not depend on the path
# there, so the early steps need not be exact.
_TOWARD_GAP = 1e-2
# While momentum helps, t steps add up to about the distance travelled. Here they are negligible.
_COASTING = 1e-3


def start(model: Model, x0: Array, goal: Goal) -> State:
    model = model.blended(goal.blend)
    state = initial_state(model, x0, goal)
    unit = curvature.first_curvature(model, state.x)
    weights = normalise(1 / unit)
    if goal.direction is not None:
        unit = goal.direction / dot(weights, goal.direction) * dot(weights, unit)
    memory = Memory(state.fun, jnp.zeros_like(unit), state.residual)
    return state._replace(unit=unit, weights=weights, memory=memory)


def turn(model: Model, tol: Array, state: State) -> State:
    """One iteration, or one rejected trial of it."""
    assert state.memory is not None
    model, toward = model.blended(state.goal.blend), state.goal.reference is not None
    y, scales, eps = state.extrapolated, state.scales, epsilon(state.x)
    smooth_y, jacobian_y = model.linearise(y)
    if state.goal.reference is None:
        offsets = _change_from_x(state, smooth_y, jacobian_y.apply(y - state.x)) - state.penalty
    else:
        offsets = smooth_y - state.goal.reference
    subproblem = Subproblem(model, y, jacobian_y, offsets, scales)
    gap = _TOWARD_GAP if toward else None
    step = solve_subproblem(subproblem, state.multipliers, state.running, relative_gap=gap)
    z, multipliers, lengths = step.candidate.z, step.multipliers, step.gradient_lengths
    smooth_z, jacobian_z = model.linearise(z)
    moved = state.moved_to(z, smooth_z, step.candidate.penalty, multipliers)

    d, size = z - y, norm(z)
    motion = Motion(norm(d), norm(z - state.x), size, eps * (size + dot(multipliers, lengths)))
    rounding = _SLACK * eps * (jnp.abs(smooth_z) + jnp.abs(moved.penalty) + scales * lengths * size)

    # The curvature along the step, as a multiple of each scale. Gradients show it down to the
    # last digits of x. Values show it only over long steps, but there they see a hill in between.
    square, slope_y = motion.length**2, jacobian_y.apply(d)
    bend = jacobian_z.minus(jacobian_y).apply(d) / scales - _SLACK * eps * lengths * motion.length
    hill = 2 * (smooth_z - smooth_y - slope_y - rounding) / scales
    long = motion.length > eps ** (1 / 3) * size
    bend = jnp.where(
        motion.is_noise, 0, ratio(jnp.where(long, jnp.maximum(bend, hill), bend), square)
    )
    measured = all_finite(bend, moved.fun, moved.weights, jacobian_z.apply(d))

    # An objective may be more curved than assumed if it had that much room below the maximum.
    room = jnp.max(step.candidate.gradient) - step.candidate.gradient
    blamed = (bend - 1 - curvature.TOLERATED_EXCESS) * square / 2 > room
    variation = scales * lengths * motion.reach + jnp.abs(moved.penalty)
    wanted = jnp.maximum(bend, curvature.least_curvature(variation, motion.reach, tol) / scales)
    motion = motion._replace(bend=dot(multipliers, wanted))
    if toward:
        # One level serves all, so it follows the Lagrangian: a stiff objective with little weight
        # must not slow the rest. It only vetoes steps over which its gradient changes wholly.
        wild = jnp.any(blamed & (bend * motion.length > lengths))
        too_curved = curvature.shared(bend, multipliers) > 1 + curvature.TOLERATED_EXCESS
        blamed, wanted = wild | too_curved, curvature.shared(wanted, multipliers)
    wanted *= state.level

    # Momentum is dropped once the step opposes it, or once it merely coasts along a level set.
    fell = jnp.all((moved.fun < state.fun - rounding) | (multipliers == 0))
    coasting = ~fell & (state.momentum * motion.length < _COASTING * motion.travel)
    restart = (dot(d, z - state.x) < 0) | coasting
    memory = state.memory._replace(arrival_slope=jacobian_z.apply(z - state.x))
    variation += _CURVED_SHARE * scales * motion.reach**2
    moved = judge(
        state,
        moved._replace(memory=memory),
        step,
        motion,
        Change(variation, rounding, fell),
        restart,
        tol,
    )
    moved = moved._replace(level=curvature.after_acceptance(state.level, wanted, state.nit))
    moved = moved.with_more_momentum().without_momentum(restart)

    retry = state._replace(level=curvature.after_rejection(state.level, wanted, blamed, measured))
    retry = retry.stopped((jnp.all(smooth_z == -jnp.inf), Status.UNBOUNDED))
    accept = measured & ~jnp.any(blamed)
    usable = all_finite(smooth_y, lengths)
    if not toward:
        # Only momentum can carry an objective above its value at the start.
        above = jnp.any(moved.fun > state.memory.start_fun + rounding)
        usable &= ~(accept & above & (state.inertia > 0))
    return settle(state, moved, retry, accept, usable)


def _change_from_x(state: State, smooth_y: Array, slope_y: Array) -> Array:
    """f(y) − f(x). Within the rounding of the values, the trapezoid rule knows better."""
    assert state.memory is not None
    direct, rounding = smooth_y - state.smooth, _SLACK * epsilon(smooth_y) * jnp.abs(smooth_y)
    trapezoid = (state.inertia * state.memory.arrival_slope + slope_y) / 2
    return jnp.where(jnp.abs(trapezoid - direct) <= 2 * rounding, trapezoid, direct)

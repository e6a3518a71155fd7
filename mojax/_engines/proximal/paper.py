"""Algorithms 1, 2 and 3 of Tanabe, Fukuda and Yamashita (arXiv:2202.10994)."""

import jax.numpy as jnp
from jax import Array

from mojax._engines.engine import Goal
from mojax._engines.proximal.dual import solve_subproblem
from mojax._engines.proximal.state import State, initial_state, settle
from mojax._engines.proximal.subproblem import Subproblem
from mojax._model.model import Model
from mojax._numerics.arithmetic import all_finite, dot, epsilon, norm
from mojax._statement.methods import Accelerated, Method, NaiveAccelerated, PaperMethod
from mojax._status import Status

# Roundings allowed in the backtracking test. Without them ℓ grows for ever near a solution.
_BACKTRACKING_SLACK = 8
# With a tol below the spacing of floats around x, a step of this many spacings ends the solve.
_STALLED_STEP = 32
# Short steps whose dual missed its gap, each warm-starting the next, before giving up.
_MAX_MISSED_DUALS = 10


def start(method: PaperMethod, model: Model, x0: Array) -> State:
    state = initial_state(model, x0, Goal())
    return state._replace(unit=method.lipschitz * state.unit)


def subproblem_at(
    method: Method | PaperMethod, model: Model, state: State
) -> tuple[Subproblem, Array]:
    """The subproblem at the state's y, and f(y)."""
    y = state.extrapolated
    smooth_y, jacobian = model.linearise(y)
    naive = isinstance(method, NaiveAccelerated)
    offsets = jnp.zeros_like(smooth_y) if naive else smooth_y - state.fun
    return Subproblem(model, y, jacobian, offsets, state.scales), smooth_y


def turn(method: PaperMethod, model: Model, tol: Array, state: State) -> State:
    """One iteration, or one rejected trial of it."""
    subproblem, smooth_y = subproblem_at(method, model, state)
    _, y, _, offsets, lipschitz = subproblem
    step = solve_subproblem(subproblem, state.multipliers, state.running, method.dual)
    z, penalty_z = step.candidate.z, step.candidate.penalty
    smooth_z, size = model.smooth(z), norm(y)

    # Backtracking: F_i(z) − F_i(x) ≤ θ for all i. Algorithm 3 has f_i(y) in place of F_i(x).
    rise = (smooth_z - smooth_y + penalty_z + offsets) / lipschitz
    rounding = (jnp.abs(smooth_y) + jnp.abs(state.smooth) + jnp.abs(penalty_z)) / lipschitz
    rounding += step.gradient_lengths * (size + dot(step.multipliers, step.gradient_lengths))
    passes = rise <= step.candidate.primal_value() + _BACKTRACKING_SLACK * epsilon(y) * rounding
    finite = all_finite(smooth_z, penalty_z)
    accept = finite & jnp.all(passes) if method.backtrack else finite

    residual = jnp.max(jnp.abs(z - y))
    spacing = epsilon(y) * size / len(y) ** 0.5
    short = (residual < tol) & (tol >= spacing)
    moved = state.moved_to(z, smooth_z, penalty_z, step.multipliers)
    moved = moved._replace(residual=residual, setbacks=state.setbacks + short.astype(jnp.int32))
    moved = moved._replace(gap=jnp.zeros_like(residual))  # the paper's rule promises none
    moved = moved.stopped(
        (short & step.solved, Status.SUCCESS),
        (short & (moved.setbacks >= _MAX_MISSED_DUALS), Status.DUAL_FAILED),
        (state.has_diverged(size) & jnp.all(state.fun > moved.fun), Status.UNBOUNDED),
        ((tol < spacing) & (residual <= _STALLED_STEP * spacing), Status.PRECISION),
    )
    if isinstance(method, Accelerated):
        moved = moved.with_more_momentum(method.a, method.b)
    elif isinstance(method, NaiveAccelerated):
        moved = moved.with_more_momentum()

    retry = state._replace(level=method.growth * state.level)
    retry = retry.stopped((jnp.all(smooth_z == -jnp.inf), Status.UNBOUNDED))
    usable = all_finite(smooth_y, step.gradient_lengths) & (finite | method.backtrack)
    return settle(state, moved, retry, accept, usable)

"""One face for all methods: how a lane starts, resumes and takes a turn."""

import jax.numpy as jnp
from jax import Array

from mojax._core import adaptive, paper
from mojax._core.state import Goal, State
from mojax._methods import Method, PaperMethod
from mojax._model import Model
from mojax._numerics import all_finite, epsilon, norm
from mojax._status import Status

# A projection moves even a feasible point, by up to this many roundings.
_PROJECTION_SLACK = 64


def start(method: Method, model: Model, x0: Array) -> State:
    if isinstance(method, PaperMethod):
        return paper.start(method, model, x0)
    return adaptive.start(model, x0, Goal())


def resume(model: Model, state: State) -> State:
    """Take up a state again. The problem may have changed, so x is checked and F evaluated."""
    projected = model.project(state.x)
    outside = norm(projected - state.x) > _PROJECTION_SLACK * epsilon(state.x) * norm(state.x)
    x = jnp.where(outside, projected, state.x)
    state = state._replace(x=x, smooth=model.smooth(x), penalty=model.penalty(x))
    state = state.without_momentum(outside)
    if state.memory is not None:
        # After a verdict, the evidence for it starts afresh; after max_iter, nothing changes.
        paused = state.running | (state.status == Status.MAX_ITER.value)
        best = jnp.where(paused, state.memory.best_residual, jnp.inf)
        ceiling = jnp.maximum(state.memory.start_fun, state.fun)
        state = state._replace(
            memory=state.memory._replace(best_residual=best, start_fun=ceiling),
            setbacks=jnp.where(paused, state.setbacks, 0),
        )
    finite = jnp.all(jnp.isfinite(state.x)) & all_finite(state.fun)
    finite &= state.status != Status.BAD_START.value
    return state._replace(status=jnp.full_like(state.status, Status.RUNNING)).stopped(
        (~model.valid, Status.INVALID_INPUT), (~finite, Status.BAD_START)
    )


def turn(method: Method, model: Model, tol: Array, state: State) -> State:
    """One trial step, which leaves a finished state as it is."""
    if isinstance(method, PaperMethod):
        return paper.turn(method, model, tol, state)
    return adaptive.turn(model, tol, state)


def limited(state: State, first: Array, max_iter: int) -> State:
    """Stop a state that has taken `max_iter` steps since its `nit` was `first`."""
    limit = min(max_iter, jnp.iinfo(first.dtype).max)
    return state.stopped((state.nit - first >= limit, Status.MAX_ITER))

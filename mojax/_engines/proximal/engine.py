"""The proximal methods as an `Engine`."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import all_finite, epsilon, norm
from mojax._base.status import Status
from mojax._engines.engine import Answer, Engine, Goal
from mojax._engines.proximal import adaptive, implicit, paper, unrolled
from mojax._engines.proximal.state import State
from mojax._model.model import Model
from mojax._statement.methods import Method, PaperMethod

# A projection moves even a feasible point, by up to this many roundings.
_PROJECTION_SLACK = 64


@dataclasses.dataclass(frozen=True)
class ProximalEngine(Engine):
    method: Method
    moving = ("x", "previous", "smooth", "penalty", "unit", "weights")

    def start(self, model: Model, x0: Array, goal: Goal) -> State:
        if isinstance(self.method, PaperMethod):
            return paper.start(self.method, model, x0)
        return adaptive.start(model, x0, goal)

    def turn(self, model: Model, tol: Array, lane: State) -> State:
        if isinstance(self.method, PaperMethod):
            return paper.turn(self.method, model, tol, lane)
        return adaptive.turn(model, tol, lane)

    def resume(self, model: Model, lane: State) -> State:
        projected = model.project(lane.x)
        outside = norm(projected - lane.x) > _PROJECTION_SLACK * epsilon(lane.x) * norm(lane.x)
        x = jnp.where(outside, projected, lane.x)
        state = lane._replace(x=x, smooth=model.smooth(x), penalty=model.penalty(x))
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

    def retrace(self, model: Model, tol: Array, max_iter: int, begun: State, final: State) -> State:
        return unrolled.replay(self, self.method, max_iter, (model, tol), begun)

    def answer(self, model: Model, goal: Goal, final: State, accuracy: float) -> Answer:
        return implicit.differentiable_answer(accuracy, model, goal, implicit.Found.of(final))

"""Which design each solve of a search holds, where some entries are discrete and others are not."""

import jax
import jax.numpy as jnp
from jax import Array

from mojax._engines.engine import Goal
from mojax._front import moves
from mojax._front.moves import Judge
from mojax._front.search.archive import Archive
from mojax._front.search.schedule import Stage
from mojax._model.model import Model
from mojax._numerics.arithmetic import chained, noise
from mojax._solvers.reach import Task
from mojax._solvers.reached import Reached
from mojax._status import Status
from mojax._values.trees import take

# A lane first takes up to so many moves that are better as they stand.
_GREEDY = 4
# This share of the exploring lanes then tries one of so many moves, the most promising first.
_TRYING, _TRIED = 2 / 3, 24


def is_allowed(model: Model, x: Array) -> Array:
    assert model.feasible.choices is not None and model.feasible.bounds is not None
    return model.feasible.choices.faults(x, model.feasible.bounds) == 0


def has_new(model: Model, archive: Archive, earlier: Archive) -> Array:
    """Whether it keeps a design that the earlier one does not. Random sums stand for them."""
    choices = model.feasible.choices
    assert choices is not None
    x = jax.lax.stop_gradient(chained([archive.points.x, earlier.points.x]))
    levels = jnp.round(jax.vmap(choices.levels)(x))
    marks = jnp.where(choices.stepped[None], levels, choices.counted[None] & (x != 0))
    factors = (2**24 * noise((1, model.n), jnp.uint32(0), x.dtype)).astype(jnp.int32)
    ours, theirs = jnp.split(jnp.sum(marks.astype(jnp.int32) * factors, axis=1), 2)
    is_old = jnp.any((ours[:, None] == theirs[None]) & earlier.kept[None], axis=1)
    return jnp.any(archive.kept & ~is_old)


def holding(task: Task, designs: Array) -> Task:
    assert task.goals.hint is not None
    return task._replace(goals=task.goals._replace(hint=task.goals.hint._replace(design=designs)))


def terms_of(goal: Goal) -> Array:
    """The goal as `moves.descended` takes it."""
    assert goal.blend is not None and goal.reference is not None and goal.direction is not None
    return chained([goal.blend, goal.reference[:, None]], axis=1) / goal.direction[:, None]


def moved(
    judge: Judge, task: Task, origins: Reached, stage: Stage, fresh: Array, key: Array
) -> Task:
    """With the starts moved to neighbouring designs. `origins` are the points they come from.

    The Lagrangian tells, to first order, how good a move is once the rest has been solved for.
    """
    model, goals = judge.model, jax.lax.stop_gradient(task.goals)
    draws = noise((len(fresh), 2), key, task.starts.dtype)
    tries = stage.explores & (draws[:, 0] < _TRYING)

    def move(lane: tuple[Array, Goal, Reached, Array, Array]) -> Array:
        x, goal, origin, tries, draw = lane
        assert origin.multipliers is not None
        own = judge._replace(prices=moves.prices_of(model, origin.weights, origin.multipliers))

        def tried() -> Array:
            found, outcome = moves.neighbours(own, x, moves.FEW_PAIRED)
            scores, best = jax.lax.top_k(-outcome.lagrangian, min(_TRIED, len(found.places)))
            rank = (draw**2 * jnp.sum(scores > -jnp.inf, dtype=draw.dtype)).astype(jnp.int32)
            return jnp.where(scores[rank] > -jnp.inf, take(found, best[rank]).applied(x), x)

        def improved() -> Array:
            steps = jnp.where(stage.seeds, 0, _GREEDY)
            return moves.descended(own, x, terms_of(goal), steps, moves.FEW_PAIRED)

        return jax.lax.cond(tries, tried, improved)

    starts = jax.lax.map(move, (task.starts, goals, origins, tries & ~fresh, draws[:, 1]))
    allowed = jax.vmap(is_allowed, (None, 0))(model, starts) | ~task.needed
    skip = jnp.where(allowed, task.skip, Status.INFEASIBLE.value)
    assert task.goals.hint is not None
    near = jnp.where(jnp.all(starts == task.starts, axis=1), task.goals.hint.near, 1)
    goals = task.goals._replace(hint=task.goals.hint._replace(near=near))
    return holding(Task(starts, goals, skip), starts)

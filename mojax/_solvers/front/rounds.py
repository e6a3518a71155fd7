"""Rounds of solves, each aimed by those before. One `scan` holds them, so it compiles once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.status import Status
from mojax._base.trees import take
from mojax._batch.loop import Plan
from mojax._derivatives.solves import LINEAR_ACCURACY
from mojax._engines.engine import Goal
from mojax._model.model import Model
from mojax._solvers.outputs import Reached
from mojax._solvers.reach import UNUSED, Signs, Task, reach


class Round(NamedTuple):
    task: Task
    tol: Array
    differentiable: Array | None = None  # None if every round is
    note: Any = None  # from `aim` to `absorb`


class Phase(NamedTuple):
    """Rounds of one kind. Both functions take what is known so far, and the round's number."""

    rounds: int
    lanes: int
    aim: Callable[[Any, Array], Round]
    absorb: Callable[[Any, Array, Round, Reached, Signs], Any]


def run(
    plan: Plan,
    model: Model,
    phases: Sequence[Phase],
    known: Any,
    bar: Array | None,
    accuracy: float = LINEAR_ACCURACY,
) -> Any:
    """What is known after all the phases, which share one instance of the engine."""
    lanes = max(phase.lanes for phase in phases)

    def aim(phase: Phase, known: Any, number: Array) -> Round:
        round_ = phase.aim(known, number)
        return round_ if len(phases) == 1 else _in_common_form(round_, lanes, model.m)

    def absorb(phase: Phase, known: Any, number: Array, round_: Round, *results: Any) -> Any:
        task, results = take((round_.task, results), slice(phase.lanes))
        return phase.absorb(known, number, round_._replace(task=task), *results)

    def solve(known: Any, place: tuple[Array, Array]) -> tuple[Any, None]:
        which, number = place
        round_ = jax.lax.switch(which, [partial(aim, phase) for phase in phases], known, number)
        results = reach(plan, model, round_.tol, round_.task, bar, accuracy, round_.differentiable)
        absorbers = [partial(absorb, phase) for phase in phases]
        return jax.lax.switch(which, absorbers, known, number, round_, *results), None

    places = [(k, number) for k, phase in enumerate(phases) for number in range(phase.rounds)]
    return jax.lax.scan(solve, known, tuple(np.array(places, np.int32).T))[0]


def blank(plan: Plan, model: Model, count: int, dtype: Any) -> Reached:
    """Room for the results of `count` lanes. Their status is RUNNING."""
    multipliers = plan.engine.multiplier_count(model)
    return Reached(
        jnp.zeros((count, model.n), dtype),
        jnp.zeros((count, model.m), dtype),
        jnp.zeros((count, model.m), dtype),
        None if multipliers is None else jnp.zeros((count, multipliers), dtype),
        jnp.zeros(count, dtype),
        jnp.zeros(count, jnp.int32),
        jnp.full(count, Status.RUNNING.value, jnp.int32),
    )


def _in_common_form(round_: Round, lanes: int, m: int) -> Round:
    """With all its options spelt out, and with this many lanes. One row becomes m equal ones."""
    (starts, (reference, direction, blend, hint), skip, derived), tol, wanted, _ = round_
    assert reference is not None and direction is not None and hint is not None
    count = len(starts)
    blend = jnp.eye(m, dtype=starts.dtype) if blend is None else blend

    def square(matrices: Array | None) -> Array:
        return jnp.broadcast_to(blend if matrices is None else matrices, (count, m, m))

    goals = Goal(
        jnp.broadcast_to(reference, (count, m)),
        jnp.broadcast_to(direction, (count, m)),
        square(blend),
        hint._replace(last_blend=square(hint.last_blend)),
    )
    task = Task(starts, goals, skip, square(derived))
    if count < lanes:
        task = take(task, np.arange(lanes) % count)
        task = task._replace(skip=jnp.where(np.arange(lanes) < count, task.skip, UNUSED))
    return Round(task, tol, jnp.asarray(True) if wanted is None else wanted)

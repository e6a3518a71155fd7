"""Batched solves toward references: what `solve_toward`, `merit` and `pareto_front` are made of."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._base.status import Status
from mojax._base.trees import PyTree
from mojax._batch import loop, placement
from mojax._derivatives import solves
from mojax._engines.engine import Goal, Lane
from mojax._model.model import Model
from mojax._solvers.outputs import Reached

# The status of a lane that is not needed. Any failure spares it both its solve and its derivative.
UNUSED = Status.MAX_ITER.value


class Task(NamedTuple):
    """What each lane is to do."""

    starts: Array
    goals: Goal
    skip: Array | None = None  # a lane keeps its start and this status, unless that is RUNNING
    derived: Array | None = None  # another blend, under which the answer is differentiated

    @property
    def needed(self) -> Array | None:
        return None if self.skip is None else self.skip != UNUSED


class Signs(NamedTuple):
    """What a front learns from a lane besides its answer. `Engine` has the meanings."""

    variation: Array
    curved: Array


def reach(
    plan: loop.Plan,
    model: Model,
    tol: Array,
    task: Task,
    bar: Array | None = None,
    accuracy: float = solves.LINEAR_ACCURACY,
    differentiable: Array | None = None,
) -> tuple[Reached, Signs | None]:
    """Solve on the plan's devices. The last two arguments are for `solves.of_goals`."""
    engine = plan.engine

    def solve_lanes(shared: PyTree, task: Task) -> tuple[Reached, Signs | None]:
        (model, tol, bar, differentiable), goals = shared, task.goals
        # As one operation, the solve is passed over whole when this is differentiated.
        final = jax.jit(partial(_descend, plan))(*jax.lax.stop_gradient((model, tol, task)), bar)
        goals = goals if task.derived is None else goals._replace(blend=task.derived)
        answers = solves.of_goals(plan, model, goals, final, accuracy, differentiable, task.needed)
        if goals.hint is None:
            return Reached.of(answers, final), None
        signs = Signs(jax.vmap(engine.variation)(final), engine.met_negative_curvature(final))
        return Reached.of(answers, final), signs

    shared = model, tol, bar, differentiable
    return placement.across_devices(solve_lanes, shared, task, plan.devices)


def _descend(plan: loop.Plan, model: Model, tol: Array, task: Task, bar: Array | None) -> Lane:
    starts, goals, skip, _ = task
    width = plan.width(model, len(starts))
    states = loop.map_lanes(
        lambda lane: plan.engine.start(model, *lane), (starts, goals), width, task.needed
    )
    if skip is not None:
        states = states._replace(
            status=jnp.where(skip == Status.RUNNING.value, states.status, skip)
        )
    return loop.run(plan, model, tol, states, bar)[0]

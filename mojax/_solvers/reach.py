"""Batched solves toward references: what `solve_toward`, `merit` and `pareto_front` are made of."""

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


def reach(
    plan: loop.Plan,
    model: Model,
    tol: Array,
    starts: Array,
    goals: Goal,
    skip: Array | None = None,
    bar: Array | None = None,
) -> Reached:
    """`descend`, with derivatives and on the plan's devices."""

    def solve_lanes(shared: PyTree, lanes: PyTree) -> Reached:
        (model, tol, bar), (starts, goals, skip) = shared, lanes
        final = descend(plan, model, tol, starts, goals, skip, bar)
        return Reached.of(solves.of_goals(plan, model, goals, final), final)

    return placement.across_devices(
        solve_lanes, (model, tol, bar), (starts, goals, skip), plan.devices
    )


def descend(
    plan: loop.Plan,
    model: Model,
    tol: Array,
    starts: Array,
    goals: Goal,
    skip: Array | None,
    bar: Array | None,
) -> Lane:
    """Solve each lane toward its goal, without derivatives.

    A lane for which `skip` holds a status other than RUNNING keeps its start, with that status.
    """
    model, starts, goals = jax.lax.stop_gradient((model, starts, goals))
    width = plan.width(model, len(starts))
    states = loop.map_lanes(lambda lane: plan.engine.start(model, *lane), (starts, goals), width)
    if skip is not None:
        states = states._replace(
            status=jnp.where(skip == Status.RUNNING.value, states.status, skip)
        )
    return loop.run(plan, model, tol, states, bar)[0]

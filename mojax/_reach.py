"""Batched solves toward references: what `solve_toward`, `merit` and `pareto_front` are made of."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._batch import loop, placement
from mojax._core import adaptive
from mojax._core.state import Goal, State
from mojax._derivatives.attach import attach
from mojax._derivatives.implicit import Answer, Found, answer_at, differentiable_answer
from mojax._model import Model
from mojax._problem import Problem
from mojax._solution import Solution
from mojax._status import Status
from mojax._trees import Layout, PyTree

# The relative residual that linear solves for derivatives aim for, if the dtype allows.
_LINEAR_ACCURACY = 1e-8


class Reached(NamedTuple):
    """Solved lanes, still flat."""

    x: Array
    fun: Array
    weights: Array
    residual: Array
    nit: Array
    status: Array

    def solution(self, layout: Layout, problem: Problem) -> Solution:
        return Solution(layout.unravel(self.x), *self[1:], names=problem.names)


def is_stationary(status: Array) -> Array:
    """Whether a solve got as far as it could, so that the equation behind its derivative holds."""
    return (status == Status.SUCCESS.value) | (status == Status.PRECISION.value)


def reach(
    plan: loop.Plan,
    model: Model,
    tol: Array,
    starts: Array,
    goals: Goal,
    skip: Array | None = None,
    bar: Array | None = None,
) -> Reached:
    """`descend` and `conclude`, on the plan's devices."""

    def solve_lanes(shared: PyTree, lanes: PyTree) -> Reached:
        (model, tol, bar), (starts, goals, skip) = shared, lanes
        return conclude(plan, model, goals, descend(plan, model, tol, starts, goals, skip, bar))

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
) -> State:
    """Solve each lane toward its goal, without derivatives.

    A lane for which `skip` holds a status other than RUNNING keeps its start, with that status.
    """
    model, starts, goals = jax.lax.stop_gradient((model, starts, goals))
    width = plan.width(model, len(starts))
    states = loop.map_lanes(lambda lane: adaptive.start(model, *lane), (starts, goals), width)
    if skip is not None:
        states = states._replace(
            status=jnp.where(skip == Status.RUNNING.value, states.status, skip)
        )
    return loop.run(plan, model, tol, states, bar)[0]


def conclude(
    plan: loop.Plan, model: Model, goals: Goal, final: State, accuracy: float = _LINEAR_ACCURACY
) -> Reached:
    """The answers in the user's objectives, with their derivatives in the model and the goals."""
    width = plan.width(model, len(final.x))
    if goals.blend is None:
        answers = Answer(final.x, final.fun, final.weights)
    else:
        answer = partial(answer_at, jax.lax.stop_gradient(model))
        answers = loop.map_lanes(
            lambda lane: answer(*lane), (final.goal, final.x, final.weights), width
        )
    lanes, function = (goals, jax.vmap(Found.of)(final)), partial(differentiable_answer, accuracy)
    answers = attach(function, model, lanes, answers, is_stationary(final.status), width)
    return Reached(answers.x, answers.fun, answers.weights, final.residual, final.nit, final.status)

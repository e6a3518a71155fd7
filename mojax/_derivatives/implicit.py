"""The derivative of a solve with a reference, from the equation that its answer satisfies.

The answer is a fixed point x = T(x) of the solver's own step, multipliers included. That step has
the Jacobian Q·G, where G = I − (the Lagrangian's Hessian, in units of the scales) and Q, the
derivative of the subproblem's solution, is symmetric with eigenvalues in [0, 1]. Then

    (I − Q·G)⁻¹ = I + Q·K⁺·Q·G,   with K = Q − Q·G·Q positive semidefinite,

so conjugate gradients solve both the system and its transpose, from products alone.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mojax._core.state import Goal, State
from mojax._core.subproblem import Subproblem
from mojax._derivatives.conjugate_gradients import solve_semidefinite
from mojax._derivatives.step import solved_step
from mojax._model import Model
from mojax._numerics import dot, normalise


class Answer(NamedTuple):
    """The differentiable part of a solution, in the user's objectives."""

    x: Array
    fun: Array
    weights: Array


class Found(NamedTuple):
    """Where the solver stopped, and the scales that suit that place."""

    x: Array
    multipliers: Array
    scales: Array

    @classmethod
    def of(cls, state: State) -> "Found":
        return cls(state.x, state.multipliers, state.scales)


def answer_at(model: Model, goal: Goal, x: Array, weights: Array) -> Answer:
    return Answer(x, model.objectives(x), normalise(model.blended(goal.blend).unblend(weights)))


def differentiable_answer(accuracy: float, model: Model, lane: tuple[Goal, Found]) -> Answer:
    """The answer as a function of the problem. Linear solves aim for epsilon ** `accuracy`."""
    goal, found = lane[0], jax.lax.stop_gradient(lane[1])
    x = _fixed_point((model, goal), found, accuracy)
    subproblem = _subproblem(model, goal, found, x)
    _, multipliers = solved_step(subproblem, found.multipliers, found.x, jnp.zeros_like(x))
    return answer_at(model, goal, x, multipliers / subproblem.scales)


def _subproblem(model: Model, goal: Goal, found: Found, y: Array) -> Subproblem:
    assert goal.reference is not None and goal.direction is not None
    model = model.blended(goal.blend)
    smooth, jacobian = model.linearise(y)
    # Any common multiple of the direction has the same fixed point.
    scales = goal.direction * jax.lax.stop_gradient(found.scales[0] / goal.direction[0])
    # So has any common shift of the terms in the max. One that centres them keeps their
    # derivatives small when the reference is far away.
    offsets = smooth - goal.reference
    level = dot(found.multipliers, (offsets + model.penalty(found.x)) / scales)
    return Subproblem(model, y, jacobian, offsets - jax.lax.stop_gradient(level) * scales, scales)


@eqx.filter_custom_jvp
def _fixed_point(inputs: tuple[Model, Goal], found: Found, accuracy: float) -> Array:
    return found.x


@_fixed_point.def_jvp
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    inputs, found, accuracy = primals
    x = _fixed_point(*primals)
    still = jnp.zeros_like(x)

    def step(inputs: tuple[Model, Goal], y: Array, nudge: Array) -> Array:
        return solved_step(_subproblem(*inputs, found, y), found.multipliers, found.x, nudge)[0]

    _, push = eqx.filter_jvp(lambda inputs: step(inputs, x, still), (inputs,), (tangents[0],))
    if push is None:
        return x, still

    # The system's own matrix serves only to differentiate the solve, for second derivatives.
    whole = jax.linearize(lambda y: step(inputs, y, still), x)[1]
    frozen, at = jax.lax.stop_gradient((inputs, x))
    q = jax.linearize(lambda nudge: step(frozen, at, nudge), still)[1]
    g = jax.linearize(lambda y: _subproblem(*frozen, found, y).forward_point(found.multipliers), at)[1]

    def middle(v: Array) -> Array:
        return solve_semidefinite(q, lambda u: u - g(u), v, accuracy)

    return x, jax.lax.custom_linear_solve(
        lambda v: v - whole(v),
        push,
        solve=lambda _, v: v + middle(g(v)),
        transpose_solve=lambda _, v: v + g(middle(v)),
    )

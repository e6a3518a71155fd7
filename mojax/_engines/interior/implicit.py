"""The derivative of an answer, from the optimality conditions with its bounds and kinks held.

They say that the gradient of the Lagrangian is 0: in z, in t, and in the multipliers of the rows
that are met. Their matrix is solved by refining the solution of the solver's own softened system.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from mojax._base.numerics import dot, epsilon, normalise, ratio
from mojax._base.passthrough import tangent_of, with_rule
from mojax._engines.engine import Answer, Goal
from mojax._engines.interior import newton
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.scales import compliance
from mojax._engines.interior.state import State
from mojax._engines.interior.system import factorise
from mojax._model.model import Model

_MAX_REFINEMENTS = 200
# Refining ends once a round leaves more than this fraction of the squared residual.
_SLOW = 0.95
# A solve whose relative residual is above epsilon to this power has failed.
_ACCEPTED_POWER = 0.35


class _Unknown(NamedTuple):
    z: Array
    t: Array
    change: Array  # in each row's multiplier


def answer_from(rows: Rows, x: Array, multipliers: Array) -> Answer:
    """The answer in the user's terms, from one multiplier for each row."""
    goals = rows.goal.stop - rows.goal.start
    weights = dot(rows.mix[:goals].T, multipliers[rows.goal])
    parts = (
        multipliers[rows.coordinates][: len(x)],
        multipliers[rows.constraints],
        multipliers[rows.goal.stop : rows.objectives.stop],
    )
    # Subtracting from 0 gives no −0 for the bounds that are not met.
    prices = 0 - jnp.concatenate(parts) / jnp.sum(weights)
    return Answer(x, rows.model.objectives(x), normalise(weights), prices)


def differentiable_answer(model: Model, goal: Goal, final: State) -> Answer:
    final = jax.lax.stop_gradient(final)._replace(goal=Goal())
    rows = Rows(model, goal)
    found = _Unknown(final.z, jnp.zeros((), final.z.dtype), jnp.zeros_like(final.duals[0]))
    z, _, change = with_rule(found, (model, goal, final), _tangent)
    multipliers = rows.net(final.duals) + jnp.where(_is_met(rows, final), change, 0)
    return answer_from(rows, z[: model.n], multipliers)


def _is_met(rows: Rows, final: State) -> Array:
    met = rows.equal | (rows.held & (final.slacks == 0))
    on_kink = jnp.all(met, axis=0) & (jnp.max(final.duals, axis=0) > 0)
    return jnp.where(rows.is_kink[0], on_kink, jnp.any(met, axis=0))


def _conditions(inputs: tuple[Model, Goal, State], unknown: _Unknown) -> _Unknown:
    model, goal, final = inputs
    rows = Rows(model, goal)
    net = rows.net(final.duals)
    upper = jnp.where(rows.equal[1], net > 0, rows.held[1] & (final.slacks[1] == 0))
    bounds = jnp.where(upper, rows.bounds[1], rows.bounds[0])

    def lagrangian(unknown: _Unknown) -> Array:
        # Each kink is a line, and one that x rests on is also a constraint.
        values = rows.evaluate(unknown.z)
        values = rows.lifted(values, rows.slopes(values, final.duals) * values[rows.kinks])
        excess = values - bounds - jnp.where(rows.is_goal[1], unknown.t, 0)
        change = jnp.where(_is_met(rows, final), unknown.change, 0)
        return unknown.t + dot(jnp.where(rows.is_kink[0], 0, net) + change, excess)

    return jax.grad(lagrangian)(unknown)


def _tangent(unknown: _Unknown, inputs: Any, dots: Any) -> _Unknown:
    # A linear solve can be transposed only if every array of its right side is a tangent.
    flat, unravel = ravel_pytree(unknown)

    def conditions(inputs: Any, flat: Array) -> Array:
        return ravel_pytree(_conditions(inputs, unravel(flat)))[0]

    pushed = tangent_of(lambda inputs: conditions(inputs, flat), inputs, dots)
    matrix = jax.linearize(partial(conditions, inputs), flat)[1]
    solve = _solver(*jax.lax.stop_gradient(inputs))
    return unravel(
        jax.lax.custom_linear_solve(
            matrix, -pushed, lambda _, rhs: ravel_pytree(solve(unravel(rhs)))[0], symmetric=True
        )
    )


def _solver(model: Model, goal: Goal, final: State) -> Any:
    """The inverse of the conditions' matrix, as a function. Where it has none, that gives NaN."""
    rows, eps = Rows(model, goal), epsilon(final.z)
    # The goal's size is no guide at a minimum of 0.
    least = eps**0.5 * jnp.minimum(final.progress.variation, final.progress.first_size)
    here, met = newton.local(rows, final._replace(goal=goal), 1, least), _is_met(rows, final)
    jacobian, scales = (
        rows.sloped(here.jacobian, rows.slopes(here.values, final.duals)),
        here.scales,
    )
    pinned = jacobian.diagonal(jnp.where(met, jnp.inf, 0).astype(final.z.dtype))
    give = compliance(jacobian, scales.stiffness, jnp.minimum(pinned, scales.stiffness / eps))
    share = final.controls.softness
    stiffness = jnp.where(met, 1 / newton.softness(rows, here, give, share, share * least), 0)
    system = factorise(
        rows,
        jacobian,
        here.hessian,
        stiffness,
        eps * scales.stiffness,
        scales.size / scales.span**2,
        0 * scales.size,
    )
    loose = compliance(jacobian, scales.stiffness) + jnp.where(system.is_goal, scales.size, 0)

    def squared(v: _Unknown) -> Array:
        of_rows = dot(v.change, ratio(v.change, loose))
        return dot(v.z, v.z / scales.stiffness) + scales.size * v.t**2 + of_rows

    def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        solution, left, error, _, rounds = carry
        forces = -stiffness * left.change
        z, moves = system.solve(forces, -left.t, left.z)
        change, whole = forces + stiffness * moves, jacobian.apply(z)
        t, total = (whole - moves)[rows.goal.start], jnp.sum(change[rows.goal])
        left = _Unknown(
            left.z - dot(here.hessian, z) - jacobian.combine(change),
            left.t + total,
            jnp.where(met, left.change - moves, 0),
        )
        return (
            jax.tree.map(jnp.add, solution, _Unknown(z, t, change)),
            left,
            squared(left),
            error,
            rounds + 1,
        )

    def solve(rhs: _Unknown) -> _Unknown:
        rhs = rhs._replace(change=jnp.where(met, rhs.change, 0))
        first = squared(rhs)

        def go_on(carry: tuple[Any, ...]) -> Array:
            _, _, error, before, rounds = carry
            falling = (error < _SLOW * before) | (rounds < 3)
            return (error > eps**2 * first) & falling & (rounds < _MAX_REFINEMENTS)

        start = (jax.tree.map(jnp.zeros_like, rhs), rhs, first, first, jnp.int32(0))
        solution, _, error, _, _ = jax.lax.while_loop(go_on, refine, start)
        solved = error <= eps ** (2 * _ACCEPTED_POWER) * first
        return jax.tree.map(lambda part: jnp.where(solved, part, jnp.nan), solution)

    return solve

"""The derivative of `solve`, through its iterations.

Where a solve ends on the Pareto set depends on the whole path, so no equation at the end point
determines the derivative.
"""

import math
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array

from mojax._core import iteration
from mojax._core.paper import subproblem_at
from mojax._core.state import State
from mojax._derivatives.step import solved_step
from mojax._methods import Method
from mojax._model import Model
from mojax._numerics import normalise
from mojax._trees import select

# Reverse mode keeps this many states at most on each level of its nested checkpoints.
_MAX_CHECKPOINTS = 128


class Moving(NamedTuple):
    """The fields of a state that have a derivative. All others are piecewise constant."""

    x: Array
    previous: Array
    smooth: Array
    penalty: Array
    unit: Array
    weights: Array

    @classmethod
    def of(cls, state: State) -> "Moving":
        return cls(*(getattr(state, name) for name in cls._fields))

    def into(self, state: State) -> State:
        return jax.lax.stop_gradient(state)._replace(**self._asdict())


def replay(method: Method, max_iter: int, shared: tuple[Model, Array], state: State) -> Moving:
    """Run the solve again, in a form that both modes of differentiation can pass through."""
    model, tol = shared
    state = Moving.of(state).into(state)
    first = state.nit

    def iterate(state: State) -> State:
        # First, without derivatives, find the momentum and scales that the method accepts.
        frozen_model, frozen_tol, frozen = jax.lax.stop_gradient((model, tol, state))

        def trial(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            before = carry[0]
            after = iteration.turn(method, frozen_model, frozen_tol, before)
            return iteration.limited(after, first, max_iter), before.inertia, before.level

        after, inertia, level = jax.lax.while_loop(
            lambda carry: carry[0].running & (carry[0].nit == frozen.nit),
            trial,
            (frozen, frozen.inertia, frozen.level),
        )
        stepped = after.nit > frozen.nit
        taken = state._replace(inertia=jnp.where(stepped, inertia, 0), level=level)
        moving = select(stepped, _step(method, model, taken, after), Moving.of(state))
        # The values stay those of the solver itself, so that both follow the same path.
        moving = jax.tree.map(_derivative_of, moving, Moving.of(after))
        return moving.into(after)

    levels = max(1, math.ceil(math.log(max_iter, _MAX_CHECKPOINTS)))
    base = math.ceil(max_iter ** (1 / levels)) + 1
    state = eqxi.while_loop(
        lambda state: state.running, iterate, state, max_steps=max_iter, kind="bounded", base=base
    )
    return Moving.of(state)


def _step(method: Method, model: Model, state: State, after: State) -> Moving:
    (subproblem, _), scales = subproblem_at(method, model, state), state.scales
    z, multipliers = solved_step(
        subproblem, normalise(after.weights * scales), after.x, jnp.zeros_like(state.x)
    )
    weights = normalise(multipliers / scales)
    return Moving(z, state.x, model.smooth(z), model.penalty(z), state.unit, weights)


def _derivative_of(source: Array, value: Array) -> Array:
    return value + (source - jax.lax.stop_gradient(source))

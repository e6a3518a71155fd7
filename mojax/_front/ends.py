"""The ends of a front: for each objective, a minimiser that is also Pareto optimal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._batch.loop import Plan
from mojax._core.state import Goal, State
from mojax._model import Model
from mojax._numerics import epsilon, tiny
from mojax._reach import Reached, conclude, descend, is_stationary
from mojax._status import Status
from mojax._trees import select

# A minimiser need not be unique, so each end minimises its own objective plus a small share of the
# others, in three stages. The first has no share, and finds the objectives' ranges. The second
# has enough to break ties. The last has too little to move the end, yet keeps its derivative unique.
STAGES = 3
_TIE_BREAKING_SHARE = 1e-3
_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS = 1e-7, 256
# That share is all that determines part of the derivative, so its linear solve needs every digit.
_LINEAR_ACCURACY = 0.9
# Roundings of an objective's value within which its range counts as 0.
_RANGE_SLACK = 16
# Ends this many times tol apart, relative to their size, are one point if their values agree too.
_SAME_POINT = 10


class Ends(NamedTuple):
    reached: Reached
    ideal: Array  # each objective's least value
    unit: Array  # its range over the ends, or some other positive size if it is flat
    flat: Array  # whether it is the same at all ends
    coincide: Array  # whether the front is a single point
    trouble: Array  # the status of an end that has no usable value, or RUNNING


def find_ends(plan: Plan, model: Model, tol: Array, x0: Array, bar: Array | None) -> Ends:
    m, eps = model.m, epsilon(x0)
    frozen, x0 = jax.lax.stop_gradient((model, x0))
    own, ones = jnp.eye(m, dtype=x0.dtype), jnp.ones((m, 1), x0.dtype)
    running = jnp.full(m, Status.RUNNING, jnp.int32)

    def goals_for(share: Array, span: Array, unit: Array) -> Goal:
        blend = (own + share * (1 - own)) / unit[None]
        return Goal(jnp.zeros_like(ones), ones, blend[:, None], span * ones)

    def stage(carry: tuple[Array, ...], setting: tuple[Array, Array]) -> tuple[tuple[Array, ...], State]:
        x, fun, unit, skip = carry
        goals = goals_for(*setting, unit)
        # Another objective's end may be a better minimiser of this one than its own.
        scores = jnp.sum(goals.blend * (fun - jnp.min(fun, axis=0, keepdims=True))[None], axis=2)
        starts = x[jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores), axis=1)]
        final = descend(plan, frozen, tol, starts, goals, skip, bar)
        usable = _is_usable(final.status)
        x = select(usable, final.x, starts)
        fun = jax.vmap(frozen.objectives)(x)
        unit, _ = _units(fun, _variation(final, unit), tol)
        return (x, fun, unit, jnp.where(usable, running, final.status)), final

    last_share = max(_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS * eps)
    shares = jnp.array([0, _TIE_BREAKING_SHARE, last_share], x0.dtype)
    spans = jnp.array([0, _TIE_BREAKING_SHARE, 1], x0.dtype)
    carry = (jnp.tile(x0, (m, 1)), jnp.zeros_like(own), ones[:, 0], running)
    (_, _, unit, skip), stages = jax.lax.scan(stage, carry, (shares, spans))
    final = jax.tree.map(lambda leaf: leaf[-1], stages)._replace(nit=jnp.sum(stages.nit, axis=0, dtype=jnp.int32))
    reached = conclude(plan, model, final.goal, final, _LINEAR_ACCURACY)

    unit, flat = _units(reached.fun, _variation(final, 1 / jnp.diagonal(final.goal.blend[:, 0])), tol)
    x, fun = jax.lax.stop_gradient((reached.x, reached.fun))
    apart, size = jnp.max(jnp.ptp(x, axis=0)), jnp.max(jnp.abs(x))
    close = (apart <= _SAME_POINT * tol * size) & jnp.all(flat | (jnp.ptp(fun, axis=0) <= tol * jnp.abs(fun[0])))
    level = jnp.all(jnp.ptp(fun, axis=0) <= _RANGE_SLACK * eps * jnp.abs(fun[0]))
    return Ends(reached, jnp.diagonal(reached.fun), unit, flat, close | level, jnp.max(skip))


def _is_usable(status: Array) -> Array:
    return is_stationary(status) | (status == Status.MAX_ITER.value)


def _variation(final: State, unit: Array) -> Array:
    """How much each objective's curvature at its own end would change it over the size of x."""
    return final.scales[:, 0] * unit * jnp.maximum(1, jnp.sum(final.x**2, axis=1))


def _units(fun: Array, variation: Array, tol: Array) -> tuple[Array, Array]:
    """A positive size for each objective, and whether its range is too small to be one."""
    eps = epsilon(fun)
    ranges = _largest(fun) - jnp.diagonal(fun)
    variation = jnp.where(jnp.isfinite(variation) & (variation > tiny(fun) ** 0.5), variation, 1)
    noise = _RANGE_SLACK * eps * (jnp.max(jnp.abs(fun), axis=0) + _RANGE_SLACK * eps * variation)
    flat = ~(ranges > noise)
    return jnp.where(flat, variation, ranges), flat


def _largest(fun: Array) -> Array:
    """Each objective's largest value over the ends."""
    return jnp.max(fun, axis=0)

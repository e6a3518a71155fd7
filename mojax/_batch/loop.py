"""The one loop that drives every solver: a pool of lanes, refilled as they finish."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._batch import history as histories
from mojax._batch import progress
from mojax._batch.history import History, Record
from mojax._core import iteration
from mojax._core.state import State
from mojax._methods import Method
from mojax._model import Model
from mojax._status import Status
from mojax._trees import PyTree, take

# The pool is refilled once this share of it has finished. Refilling copies the whole pool.
_IDLE_SHARE = 0.25


class Plan(NamedTuple):
    """The options that are compiled into a run."""

    method: Method
    max_iter: int
    width: int  # lanes in the pool
    record: Record | None = None
    devices: tuple[jax.Device, ...] | None = None


def map_lanes(function: Callable[..., PyTree], lanes: PyTree, width: int) -> PyTree:
    """`vmap`, over at most `width` lanes at a time."""
    count = len(jax.tree.leaves(lanes)[0])
    if count <= width:
        return jax.vmap(function)(lanes)
    # Repeating the last lane to fill up spares compiling the function again for a remainder.
    chunks = -(-count // width)
    index = jnp.minimum(jnp.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
    results = jax.lax.map(jax.checkpoint(jax.vmap(function), prevent_cse=False), take(lanes, index))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


class _Pool(NamedTuple):
    states: State  # all lanes
    history: History | None
    slots: Array  # the lane in each place of the pool; one past the end marks an empty place
    waiting: Array  # the first lane that has not had a place yet
    allowance: Array  # turns until progress is reported next; 0 stops the run


def run(
    plan: Plan, model: Model, tol: Array, states: State, bar: Array | None
) -> tuple[State, History | None]:
    """Turn every running lane until it has a status. `bar` identifies a progress bar."""
    count, first = len(states.nit), states.nit
    width = min(plan.width, count)
    last = first + jnp.minimum(plan.max_iter, jnp.iinfo(first.dtype).max - first)
    turn = jax.vmap(lambda state, last: iteration.turn(plan.method, model, tol, state, last))

    def spin(pool: _Pool, lanes: State, idle_limit: Array | int) -> tuple[State, History | None]:
        """Turn the lanes in the pool until more than `idle_limit` of them have finished."""
        limits = last[pool.slots]

        def busy(carry: tuple[State, History | None, Array]) -> Array:
            enough = jnp.sum(~carry[0].running) <= idle_limit
            return enough if bar is None else enough & (carry[2] < pool.allowance)

        def advance(carry: tuple[State, History | None, Array]) -> tuple[State, History | None, Array]:
            lanes, history, turns = carry
            lanes = turn(lanes, limits)
            if plan.record is not None and history is not None:
                since = lanes.nit - first[pool.slots]
                history = histories.write(history, plan.record, pool.slots, lanes, since)
            return lanes, history, turns + 1

        return jax.lax.while_loop(busy, advance, (lanes, pool.history, jnp.int32(0)))[:2]

    def refill(pool: _Pool) -> _Pool:
        lanes = take(pool.states, pool.slots)
        lanes = lanes._replace(status=jnp.where(pool.slots < count, lanes.status, Status.SUCCESS.value))
        was_running = jnp.sum(lanes.running, dtype=jnp.int32)
        idle_limit = jnp.where(pool.waiting < count, int(_IDLE_SHARE * width), width - 1)
        lanes, history = spin(pool, lanes, idle_limit)
        states = jax.tree.map(lambda all_, new: all_.at[pool.slots].set(new, mode="drop"), pool.states, lanes)
        arrivals = jnp.cumsum(~lanes.running, dtype=jnp.int32)
        slots = jnp.where(lanes.running, pool.slots, jnp.minimum(pool.waiting + arrivals - 1, count))
        allowance = pool.allowance
        if bar is not None:
            allowance = progress.report(bar, was_running - jnp.sum(lanes.running, dtype=jnp.int32))
        return _Pool(states, history, slots, pool.waiting + arrivals[-1], allowance)

    history = plan.record and histories.begin(plan.record, plan.max_iter, states)
    pool = _Pool(states, history, jnp.arange(width, dtype=jnp.int32), jnp.int32(width), jnp.int32(1))
    if width == count and bar is None:
        return spin(pool, states, width - 1)
    pool = jax.lax.while_loop(lambda pool: jnp.any(pool.slots < count) & (pool.allowance > 0), refill, pool)
    return pool.states, pool.history

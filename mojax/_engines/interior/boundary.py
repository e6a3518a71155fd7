"""How far a step may go before a slack runs out.

Among thousands of kinks, one is always in the way, and stopping at each would take ever more turns.
But a kink can be passed: its height then rises by what its slack lacks. A step passes kinks as long
as that costs only a part of its progress.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import matmul, ratio, summed
from mojax._engines.interior.newton import Step
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.state import State

# A slack keeps this fraction of itself, or the second fraction of what the barrier asks of it.
_KEPT, _KEPT_OF_TARGET = 0.01, 0.1
# Kinks are passed only if the first would cut the step to less than this fraction.
_IN_THE_WAY = 0.3
# Passing them may cost this share of the progress, and this one of the goal's size.
_TOLERATED, _MOST_TOLL = 0.85, 0.01
# The lengths that are tried: from that without kinks, these parts of the way to the first kink.
_LADDER = (0, 0.2, 0.4, 0.7)
# The slack of a kink that is passed ends at this fraction of itself, if the barrier asks for more.
_LEFT = 0.1


class Room(NamedTuple):
    longest: Array
    clear: Array  # the length up to which no kink is passed


def room(rows: Rows, state: State, step: Step, size: Array) -> Room:
    target = _KEPT_OF_TARGET * state.controls.barrier * rows.share / step.duals
    kept = jnp.minimum(_KEPT * step.slacks, jnp.where(step.duals > 0, target, jnp.inf))
    lengths = jnp.where(step.slack_steps < 0, (kept - step.slacks) / step.slack_steps, 1)
    clear = jnp.min(lengths, initial=1)
    if not rows.parts.count:
        return Room(clear, clear)
    free = jnp.min(lengths[:, : rows.kinks.start], initial=1)
    tried = free * (clear / free)[None] ** np.array(_LADDER, free.dtype)
    costs = matmul(_rises(rows, state, step, tried), rows.loads(state.duals))
    affordable = jnp.minimum(_TOLERATED * tried * step.progress, _MOST_TOLL * size)
    pays = (costs <= affordable) & (clear < _IN_THE_WAY * free)
    return Room(jnp.max(jnp.where(pays, tried, clear)), clear)


def rises(rows: Rows, state: State, step: Step, room: Room, length: Array) -> Array:
    """By how much each kink's height must rise after a step of this length."""
    return jnp.where(length > room.clear, _rises(rows, state, step, length[None])[0], 0)


def rebalanced(rows: Rows, duals: Array, room: Room, length: Array) -> Array:
    """A step past kinks leaves many of their duals at a floor. These carry their loads again."""
    factors = rows.placed(ratio(rows.loads(duals), summed(duals[:, rows.kinks])), rows.kinks)
    return jnp.where(rows.is_kink & (length > room.clear), factors[None] * duals, duals)


def _rises(rows: Rows, state: State, step: Step, lengths: Array) -> Array:
    asked = ratio(state.controls.barrier * rows.share[0, rows.kinks], rows.loads(state.duals))
    lacks = (
        (jnp.minimum(_LEFT * slack, asked) - slack)[None] - lengths[:, None] * change[None]
        for slack, change in zip(
            step.slacks[:, rows.kinks], step.slack_steps[:, rows.kinks], strict=True
        )
    )
    return jnp.maximum(0, jnp.maximum(*lacks))

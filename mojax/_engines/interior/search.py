"""How much of the Newton step to take: as much as keeps the model true.

The rows' errors, weighted by their multipliers, must stay below the progress that the step
predicts. Without constraints that is Armijo's test. With them it needs no penalty weights, and as
errors of opposite sign cancel, it lets a step follow a curved boundary.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import dot, epsilon
from mojax._base.unstable import unvmap_any
from mojax._engines.engine import is_running
from mojax._engines.interior.newton import Local, Step
from mojax._engines.interior.rows import Rows, inside
from mojax._engines.interior.state import State

# No coordinate moves by more than epsilon to this power, in spans.
_LONGEST = -0.4
# The share of the predicted progress that errors may use up.
_TOLERATED = 0.85
# The share of each error that counts even if another cancels it.
_UNCANCELLED = 0.05
# Errors below this fraction of the barrier are of no consequence.
_NEGLIGIBLE = 0.1
# A rejected length shrinks by a factor between these.
_SHRINK = (0.02, 0.5)
_MAX_TRIALS = 40


class Found(NamedTuple):
    length: Array
    z: Array
    values: Array
    accepted: Array
    trials_left: Any


def search(rows: Rows, state: State, here: Local, step: Step, first: Array, exact: Array) -> Found:
    """Shorten the step from the length `first`. A converged lane tries only the point `exact`."""
    scales, converged, multipliers = here.scales, state.progress.attempt > 0, rows.net(step.duals)
    allowance = _NEGLIGIBLE * state.controls.barrier + 2 * dot(jnp.abs(multipliers), scales.noise)
    # A row with a small multiplier must not run wild either, as 1/x does near 0.
    room = scales.row_sizes + jnp.maximum(*(step.slacks + jnp.abs(step.misses)))
    room += jnp.where(rows.is_goal[1], scales.size, 0)
    room = jnp.where(jnp.any(rows.counts, axis=0), room, jnp.inf)

    def attempt(found: Found) -> Found:
        # A lane that is done only finds the same again, so the loop need not tell lanes apart.
        length = found.length
        z = jnp.where(converged, exact, inside(state.z + length * step.z, rows.box))
        values = rows.evaluate(z)
        errors = values - here.values - length * step.moves
        error = jnp.sum(multipliers * errors + _UNCANCELLED * jnp.abs(multipliers * errors))
        wild = jnp.max(jnp.abs(errors) / (room + length * jnp.abs(step.moves)))
        used = jnp.maximum(error / (_TOLERATED * length * step.progress + allowance), wild)
        accepted = (used <= 1) & jnp.isfinite(error) & (length > 0)
        shrink = jnp.clip(jnp.where(used > 1, jax.lax.rsqrt(used) / 2, 0.1), *_SHRINK)
        again = searching & ~accepted & (length > 0)
        left = jnp.where(unvmap_any(again), found.trials_left - 1, 0)
        return Found(jnp.where(again, shrink * length, length), z, values, accepted, left)

    searching = is_running(state) & ~converged
    reach = epsilon(first) ** _LONGEST / jnp.max(jnp.abs(step.z) / scales.span)
    trials = np.int32(_MAX_TRIALS)
    found = Found(jnp.minimum(first, reach), state.z, here.values, searching, trials)
    return jax.lax.while_loop(lambda found: found.trials_left > 0, attempt, found)

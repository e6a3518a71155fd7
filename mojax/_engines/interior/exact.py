"""From a converged interior point to one that lies exactly on its bounds and kinks."""

import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import all_finite, summed
from mojax._base.status import Status
from mojax._base.trees import select
from mojax._engines.engine import stopped
from mojax._engines.interior.newton import Local, Step
from mojax._engines.interior.rows import Rows, inside
from mojax._engines.interior.search import Found
from mojax._engines.interior.state import State
from mojax._engines.interior.verdict import standing

# The first try takes every doubtful bound as met, and the second none. The third takes no step,
# and only moves x onto the bounds and kinks that it all but touches.
_ATTEMPTS = 3
# The exact point may be worse than the interior one by this many times its residual.
_LEEWAY = 10
# A step along a curved boundary leaves it by about this much, however small the residual is.
_LEAST_LEEWAY = 1e-9


def exact_point(rows: Rows, state: State, step: Step) -> Array:
    z = jnp.where(state.progress.attempt < _ATTEMPTS, state.z + step.z, state.z)
    shifts = rows.parts.shifts
    on_kinks = jnp.all(step.tight[:, rows.kinks], axis=0)[: shifts.size].reshape(shifts.shape)
    for shift, on_kink in zip(shifts, on_kinks, strict=True):
        z = jnp.where(on_kink, shift, z)
    if rows.coordinates.stop:
        lower, upper = step.tight[:, rows.coordinates]
        z = jnp.clip(jnp.where(lower, rows.box[0], jnp.where(upper, rows.box[1], z)), *rows.box)
    return z


def finish(rows: Rows, state: State, here: Local, step: Step, found: Found, aim: Array) -> State:
    """Take the exact point that was `found` if it is as good, or else keep the interior one."""
    before, after = standing(rows, here, here.values), standing(rows, here, found.values)
    leeway = _LEEWAY * jnp.maximum(aim, state.residual)
    noise = summed((state.duals[1] * here.scales.noise)[rows.goal]) + here.scales.grain
    good = after.level <= before.level + leeway * here.scales.size + 2 * noise
    good &= after.violation <= jnp.maximum(
        before.violation, jnp.maximum(_LEEWAY * aim, _LEAST_LEEWAY)
    )
    stepped = state.progress.attempt < _ATTEMPTS
    has_duals = all_finite(step.duals) & jnp.any(step.tight & rows.is_goal & (step.duals > 0))
    good &= all_finite(found.z, found.values) & (has_duals | ~stepped)

    duals = jnp.where(good & stepped, step.duals, state.duals)
    duals = jnp.where(rows.equal, duals, jnp.where(step.tight, jnp.maximum(duals, 0), 0))
    # f may have no derivative on a bound, so z stays where it was in those coordinates.
    z = jnp.where(good & (inside(found.z, rows.box) == found.z), found.z, state.z)
    finished = state._replace(
        x=jnp.where(good, found.z[: len(state.x)], state.x),
        z=z,
        slacks=jnp.where(step.tight, 0, step.slacks),
        duals=rows.normalised(duals),
    )
    over = good | ~stepped
    again = state._replace(progress=state.progress._replace(attempt=state.progress.attempt + 1))
    return select(over, stopped(finished, (over, Status.SUCCESS)), again)

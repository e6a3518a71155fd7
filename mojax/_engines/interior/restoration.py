"""The feasibility restoration phase (Wächter and Biegler, Section 3.3), as a mode of the iteration.

It drops the goal, and minimises the squared misses of the constraints, each in its own unit.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mojax._engines.engine import is_running
from mojax._engines.interior import filter as filters
from mojax._engines.interior.point import Point
from mojax._engines.interior.rows import Rows, inside
from mojax._engines.interior.start import centred
from mojax._engines.interior.state import State
from mojax._engines.interior.verdict import growth_of, is_lost, standing
from mojax._numerics.arithmetic import epsilon, tiny
from mojax._unstable import unvmap_any
from mojax._values.trees import select

# It ends once the misses have fallen to this share. A return begins afresh, so it should last.
_REDUCTION = 0.1
# It begins after a step as short as the paper's α_min, after so many turns without progress, or
# once the multipliers' worth y·r is this many times the objective's: no optimum then explains them.
_SHORTEST, _PATIENCE, _DIVERGED = 1e-6, 5, 1e4


def switched(rows: Rows, state: State, moved: State, point: Point, length: Array) -> State:
    """`moved`, after a step of this length; or else the other phase, from where the lane stood."""
    scales, violation = point.scales, standing(rows, point, point.values).violation
    worth = scales.size + scales.variation + state.evidence.first_size
    stuck = (length < _SHORTEST) | (moved.evidence.stalls >= _PATIENCE)
    stuck |= jnp.sum(jnp.abs(point.duals * point.residuals)) > _DIVERGED * worth
    restored = (scales.violation <= state.mode.restoring) | (violation == 0)
    restored |= moved.evidence.feasible & (state.mode.restoring == tiny(length))
    switch = jnp.where(rows.restoring, restored, stuck & (violation > epsilon(length) ** 0.5))
    lost = is_lost(rows, state, point)
    switch = (switch | lost) & is_running(moved) & (moved.mode.polishing == 0)

    def begin() -> State:
        other = Rows(rows.model, state.goal, restoring=jnp.logical_not(rows.restoring))
        # Far out, rounding hides the misses. So a lost lane returns, and mends them all.
        z = inside(state.z / growth_of(state, point), rows.box)
        z, values = select(lost, (z, point.jacobian.apply(z)), (state.z, point.values))
        fresh = centred(other, state._replace(z=z), values, point.jacobian, jnp.int32(0))
        enough = jnp.where(lost, tiny(z), _REDUCTION**2 * scales.violation)
        enough = jnp.where(rows.restoring, 0, enough)
        empty = filters.empty(state.z)
        mode = fresh.mode._replace(monotone=jnp.asarray(False), restoring=enough, filter=empty)
        mode = mode._replace(restorations=mode.restorations + jnp.int32(~rows.restoring))
        evidence = moved.evidence._replace(best_gap=empty[0, 0], reached=empty, stalls=jnp.int32(0))
        fresh = fresh._replace(mode=mode, evidence=evidence, residual=moved.residual)
        return select(switch, fresh, moved)

    return jax.lax.cond(unvmap_any(switch), begin, lambda: moved)

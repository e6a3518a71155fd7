"""The linear system of a Newton step, condensed to one positive definite matrix of the size of z.

Each row is a spring: after the step, its multiplier is force + stiffness·(how far it moved). The
goal's multipliers must sum to a given total, which eliminates t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.lapack import unspread
from mojax._base.numerics import diagonal_of, dot, epsilon, summed
from mojax._base.unstable import unvmap_any
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.stack import Stack

# Roundings of each diagonal entry that are added to it, so that rounding alone rarely fails.
_RIDGE_ROUNDINGS = 4
# After a failure the ridge grows by this factor, or to this fraction of its root if that is more.
_RIDGE_GROWTH, _RIDGE_LEAP = 4, 0.03
# A ridge of 1 makes any finite matrix positive.
_MAX_RIDGE = 8
# A coordinate that bends down, and feels its bound by this share of that, gets a ridge of its own.
# At this size, a step on a root such as √x ends near the bound and not far beyond it.
_FELT, _CUSP = 1e-3, 2.2


class System(NamedTuple):
    jacobian: Stack
    goal: slice
    is_goal: np.ndarray
    shares: Array  # of the goal's rows in their joint stiffness
    stiffness: Array
    factor: Array
    ridge: Array  # the share of the Hessian that had to be added
    added: Array  # all that was added to the diagonal

    def solve(
        self, forces: Array, total: Array | float, pull: Array | float = 0
    ) -> tuple[Array, Array]:
        """The step, and how far it moves each row, less t. `pull` is a further force on z."""
        lift = (total - summed(forces[self.goal])) / summed(self.stiffness[self.goal])
        forces += jnp.where(self.is_goal, lift * self.stiffness, 0)
        unbalanced = pull - self.jacobian.combine(forces)
        step = unspread(_substituted, self.factor.size)(self.factor, unbalanced)
        moves = self.jacobian.apply(step)
        mean = summed((self.shares * moves)[self.goal])
        return step, jnp.where(self.is_goal, moves - mean + lift, moves)


def _factor(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _substituted(factor: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)


def factorise(
    rows: Rows,
    jacobian: Stack,
    hessian: Array,
    stiffness: Array,
    tether: Array,
    slack: Array,
    ridge: Array,
    active: Array | bool = True,
) -> System:
    """`tether` is added to the diagonal, and the ridge is raised from `ridge` until it suffices.

    `slack` is the stiffness at which a coordinate would move by its whole span.
    """
    is_goal = rows.is_goal[1]
    of_goal = jnp.where(is_goal, stiffness, 0) / summed(stiffness[rows.goal])
    centre = jacobian.within(rows.objectives).combine(of_goal[rows.objectives])
    centred = jacobian.added(
        rows.goal.start, jnp.where(is_goal[rows.objectives, None], -centre[None], 0)
    )
    dense = hessian + centred.gram(stiffness)

    eps, diagonal = epsilon(dense), jnp.abs(diagonal_of(dense))
    fixed = tether + _RIDGE_ROUNDINGS * eps * diagonal
    pinned, on_diagonal = jacobian.diagonal(stiffness), np.eye(rows.width, dtype=bool)
    # By Gershgorin's theorem the first term outweighs the Hessian, whatever the lengths are. These
    # keep the curvature at a bound, as that of √x, from swamping the free coordinates.
    lengths = jax.lax.rsqrt(jnp.abs(diagonal_of(hessian)) + pinned + slack)
    bulk = dot(jnp.abs(hessian), lengths) / lengths
    on_cusp = (diagonal_of(hessian) < 0) & (pinned > _FELT * bulk)
    fixed += jnp.where(on_cusp, _CUSP * bulk, 0)
    # The second term outweighs rounding.
    full = bulk + eps**0.5 * diagonal

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge, _, _ = carry
        matrix = dense + jnp.where(on_diagonal, (pinned + fixed + ridge * full)[None], 0)
        factor = unspread(_factor, len(matrix) ** 3 / 3)(matrix)
        failed = active & jnp.isnan(factor[-1, -1]) & (ridge < _MAX_RIDGE)
        raised = jnp.maximum(_RIDGE_GROWTH * ridge, _RIDGE_LEAP * jnp.sqrt(ridge + eps))
        # A lane that has its factor only finds it again, so the loop need not tell lanes apart.
        return jnp.where(failed, raised, ridge), factor, unvmap_any(failed)

    first = ridge, dense, jnp.asarray(True)
    ridge, factor, _ = jax.lax.while_loop(lambda carry: carry[2], attempt, first)
    return System(
        jacobian, rows.goal, is_goal, of_goal, stiffness, factor, ridge, fixed + ridge * full
    )

"""The linear system of a Newton step, condensed to one positive definite matrix of the size of z.

Each row is a spring: after the step, its multiplier is force + stiffness·(how far it moved). The
goal's multipliers must sum to a given total, which eliminates t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import dot, epsilon, root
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
    is_goal: np.ndarray
    stiffness: Array
    factor: Array
    ridge: Array  # the share of the Hessian that had to be added
    added: Array  # all that was added to the diagonal

    def solve(
        self, forces: Array, total: Array | float, pull: Array | float = 0
    ) -> tuple[Array, Array]:
        """The step, and how far it moves each row, less t. `pull` is a further force on z."""
        stiffness = jnp.where(self.is_goal, self.stiffness, 0)
        lift = (total - jnp.sum(jnp.where(self.is_goal, forces, 0))) / jnp.sum(stiffness)
        unbalanced = pull - self.jacobian.combine(forces + lift * stiffness)
        step = jax.scipy.linalg.cho_solve((self.factor, True), unbalanced)
        moves = self.jacobian.apply(step)
        mean = dot(stiffness / jnp.sum(stiffness), moves)
        return step, jnp.where(self.is_goal, moves - mean + lift, moves)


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
    of_goal = jnp.where(is_goal, stiffness, 0)
    centre = jacobian.combine(of_goal / jnp.sum(of_goal))
    centred = jacobian.added(
        rows.goal.start, jnp.where(is_goal[rows.objectives, None], -centre[None], 0)
    )
    dense = hessian + centred.gram(stiffness)

    eps, diagonal = epsilon(dense), jnp.abs(jnp.diagonal(dense))
    fixed = tether + _RIDGE_ROUNDINGS * eps * diagonal
    pinned, on_diagonal = jacobian.diagonal(stiffness), np.eye(rows.width, dtype=bool)
    # By Gershgorin's theorem the first term outweighs the Hessian, whatever the lengths are. These
    # keep the curvature at a bound, as that of √x, from swamping the free coordinates.
    lengths = jax.lax.rsqrt(jnp.abs(jnp.diagonal(hessian)) + pinned + slack)
    bulk = dot(jnp.abs(hessian), lengths) / lengths
    on_cusp = (jnp.diagonal(hessian) < 0) & (pinned > _FELT * bulk)
    fixed += jnp.where(on_cusp, _CUSP * bulk, 0)
    # The second term outweighs rounding.
    full = bulk + eps**0.5 * diagonal

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge, _, tries = carry
        raised = jnp.maximum(_RIDGE_GROWTH * ridge, _RIDGE_LEAP * root(ridge + eps))
        ridge = jnp.where(tries > 0, raised, ridge)
        matrix = dense + jnp.where(on_diagonal, (pinned + fixed + ridge * full)[None], 0)
        return ridge, jax.lax.linalg.cholesky(matrix, symmetrize_input=False), tries + 1

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        ridge, factor, tries = carry
        return active & ((tries == 0) | (jnp.isnan(factor[-1, -1]) & (ridge < _MAX_RIDGE)))

    ridge, factor, _ = jax.lax.while_loop(failed, attempt, (ridge, dense, jnp.int32(0)))
    return System(jacobian, is_goal, stiffness, factor, ridge, fixed + ridge * full)

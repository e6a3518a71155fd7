"""The linear solve behind implicit derivatives. It answers NaN rather than a wrong number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._numerics import dot, epsilon, ratio

# A solve whose relative residual is above epsilon to this power has failed.
_ACCEPTED_POWER = 0.4
# Curvature below this many roundings is that of a direction in which the answer is not unique.
_FLAT = 16
# Exact arithmetic needs at most n steps; rounding needs more where the system is ill-conditioned.
_STEPS_PER_UNKNOWN, _EXTRA_STEPS, _MAX_STEPS = 10, 100, 100_000


class _Iterate(NamedTuple):
    solution: Array
    residual: Array  # before Q is applied
    direction: Array  # in the range of Q
    preimage: Array  # a vector that Q maps to `direction`
    error: Array  # ⟨residual, Q·residual⟩
    steps: Array


def solve_semidefinite(
    q: Callable[[Array], Array], w: Callable[[Array], Array], rhs: Array, accuracy: float
) -> Array:
    """Solve (I − Q + Q·W)·u = Q·rhs for symmetric Q and W, with 0 ≤ Q ≤ I.

    On the range of Q that is (Q⁻¹ − I + W)·u = rhs, and Q is its preconditioner. Keeping a preimage
    of the search direction avoids Q⁻¹, which library solvers would need.
    """
    eps, size = epsilon(rhs), jnp.max(jnp.abs(rhs))
    rhs = ratio(rhs, size)
    projected, whole = q(rhs), dot(rhs, rhs)
    first_error = dot(projected, projected)
    # Q·rhs is only known to the rounding of rhs.
    target = eps ** (2 * accuracy) * first_error + (_FLAT * eps) ** 2 * whole
    max_steps = min(_STEPS_PER_UNKNOWN * len(rhs) + _EXTRA_STEPS, _MAX_STEPS)

    def advance(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        it, _ = carry
        image = it.preimage - it.direction + w(it.direction)
        curvature = dot(it.direction, image)
        curved = curvature > _FLAT * eps * dot(it.direction, it.direction)
        length = jnp.where(curved, it.error / curvature, 0)
        residual = it.residual - length * image
        projected = q(residual)
        error = dot(residual, projected)
        keep = error / it.error
        following = _Iterate(
            it.solution + length * it.direction,
            residual,
            projected + keep * it.direction,
            residual + keep * it.preimage,
            error,
            it.steps + 1,
        )
        unfinished = (dot(projected, projected) > target) & (error > 0)
        return following, curved & unfinished & (it.steps < max_steps)

    start = _Iterate(jnp.zeros_like(rhs), rhs, projected, rhs, dot(rhs, projected), jnp.int32(0))
    end, _ = jax.lax.while_loop(lambda carry: carry[1], advance, (start, first_error > target))

    u = end.solution
    miss = u - q(u - w(u) + rhs)
    solved = dot(miss, miss) <= eps ** (2 * _ACCEPTED_POWER) * whole
    return jnp.where(size == 0, 0, jnp.where(solved, size * u, jnp.nan))

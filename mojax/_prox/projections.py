"""Euclidean projections onto the constraints."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mojax import constraints
from mojax._numerics import dot, matmul, norm, ratio, root
from mojax._prox.separable import Separable, clip
from mojax._prox.simplex import prox_on_simplex
from mojax._trees import Layout


def bounds_of(constraint: Any, layout: Layout, dtype: Any) -> tuple[Array, Array] | None:
    if not isinstance(constraint, constraints.Box | constraints.Simplex):
        return None
    lower, upper = constraint._bounds(layout)
    return jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)


def projection_onto(constraint: Any, layout: Layout, dtype: Any) -> Callable[[Array], Array]:
    def flat(value: Any, what: str) -> Array:
        return jnp.broadcast_to(jnp.asarray(layout.spread(value, what), dtype), (layout.size,))

    bounds = bounds_of(constraint, layout, dtype)
    match constraint:
        case None:
            return lambda v: v
        case constraints.Box() if bounds:
            return lambda v: clip(v, *bounds)
        case constraints.Simplex():
            total, no_weights = jnp.asarray(constraint.total, dtype), jnp.zeros(0, dtype)
            return lambda v: prox_on_simplex(Separable([], [], bounds), total, v, no_weights, v)
        case constraints.Ball():
            center = flat(constraint.center, "the center of Ball")
            return lambda v: _ball(v, center, jnp.asarray(constraint.radius, dtype))
        case constraints.Halfspace():
            normal = flat(constraint.normal, "the normal of Halfspace")
            return lambda v: _halfspace(v, normal, jnp.asarray(constraint.offset, dtype))
        case constraints.Affine():
            matrix = jnp.asarray(constraint.matrix, dtype)
            return _affine(matrix, jnp.asarray(constraint.target, dtype), layout.size)
    projection, args = constraint.functions.unpack()
    return lambda v: layout.ravel(projection(layout.unravel(v), *args), dtype)


def _ball(v: Array, center: Array, radius: Array) -> Array:
    distance = norm(v - center)
    return jnp.where(distance > radius, center + ratio(radius, distance) * (v - center), v)


def _halfspace(v: Array, normal: Array, offset: Array) -> Array:
    excess = dot(normal, v) - offset
    return v - jnp.where(excess > 0, excess / dot(normal, normal), 0) * normal


def _affine(matrix: Array, target: Array, size: int) -> Callable[[Array], Array]:
    if matrix.shape[1] != size:
        raise ValueError(
            f"the matrix of Affine has {matrix.shape[1]} columns, which does not fit x with "
            f"{size} coordinates"
        )
    # With rows of equal length, the pseudo-inverse cannot mistake a short row for a redundant one.
    lengths = root(jnp.sum(matrix**2, axis=1))
    matrix, target = ratio(matrix, lengths[:, None]), ratio(target, lengths)
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(matrix)
    return lambda v: v - matmul(inverse, matmul(matrix, v) - target)

"""Small array operations that stay exact on accelerators and finite under differentiation."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Up to this many terms are added one by one. More would take longer to trace than a kernel costs.
_SHORT = 6
# Beyond this many entries, a matrix product is the quicker.
_FUSED = 512


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def matmul(a: Array, b: Array) -> Array:
    """GPUs and TPUs round float32 products to about three digits unless told not to."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def summed(terms: Array) -> Array:
    """The sum over the first axis. For a short one, a reduction would be a kernel, and slow."""
    if not 0 < len(terms) <= _SHORT:
        return jnp.sum(terms, axis=0)
    return functools.reduce(jnp.add, jnp.unstack(terms))


def dot(a: Array, b: Array) -> Array:
    """a @ b for a vector b. A small one is a sum, which fuses with its neighbours."""
    if a.ndim == 2 and min(a.shape) > _SHORT and a.size > _FUSED:
        return matmul(a, b)
    return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)


def short_dot(a: Array, b: Array) -> Array:
    """`dot` over a short axis, such as that of the objectives."""
    return summed(jnp.moveaxis(a * jnp.broadcast_to(b, a.shape), -1, 0))


def chained(parts: Sequence[Any], axis: int = 0) -> Array:
    """`concatenate`. JAX 0.10 corrupts a program that slices one whose last part is empty."""
    return jnp.concatenate([part for part in parts if part.shape[axis]] or parts[:1], axis)


def diagonal_of(matrix: Array) -> Array:
    """As a slice, which is far quicker to trace and compile than `jnp.diagonal`."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def root(square: Array) -> Array:
    """The square root, with derivative 0 instead of inf at 0."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(vector: Array) -> Array:
    return root(dot(vector, vector))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """numerator / denominator, and 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def normalise(weights: Array) -> Array:
    # XLA would merge a division here with a later one, into a product that can overflow.
    return weights * (1 / jnp.sum(weights))


def all_finite(*arrays: Array) -> Array:
    return jnp.all(jnp.isfinite(chained([array.ravel() for array in arrays])))


def mixed_bits(bits: Array) -> Array:
    """A permutation of the 32-bit numbers, in which each bit depends on all."""
    for _ in range(3):
        bits *= jnp.uint32(0x9E3779B1)
        bits ^= bits >> 15
    return bits


def noise(shape: tuple[int, ...], key: Array, dtype: Any) -> Array:
    """Numbers in [0, 1) that look random. This hash compiles much faster than `jax.random`."""
    size = math.prod(shape)
    bits = jnp.arange(size, dtype=jnp.uint32).reshape(shape) + key.astype(jnp.uint32) * size
    for _ in range(3):
        bits = (bits + 1) * jnp.uint32(0x9E3779B1)
        bits ^= bits >> 15
    return (bits >> 8).astype(dtype) / 2**24


def probe(shape: tuple[int, ...], key: Array, dtype: Any) -> Array:
    """Random signs, with sizes from ½ to 1½ so that equal entries cannot cancel."""
    uniform = 2 * noise(shape, key, dtype) - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)

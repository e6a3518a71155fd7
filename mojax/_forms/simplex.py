"""A coordinatewise prox under one more condition, Σ z = total."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._forms.separable import Separable, clip
from mojax._numerics.arithmetic import epsilon, ratio

# Newton's method ends in a few steps; this leaves room to bisect through every bit of a float64.
_MAX_STEPS = 200
# A sum counts as exact within this many roundings of its terms.
_SUM_SLACK = 8


class _Search(NamedTuple):
    threshold: Array
    low: Array
    high: Array
    stride: Array  # how far to leap where the sum is flat and the bracket is still open
    steps: Array
    done: Array


def prox_on_simplex(
    separable: Separable, total: Array, v: Array, weights: Array, near: Array, squares: Any = 1
) -> Array:
    """Find the threshold τ with Σ prox(v − τ·squares) = total, from a guess `near` of the result.

    The sum is piecewise linear and falls with τ, so Newton's method inside a bracket ends exactly.
    It needs no sort, which is slow on CPUs.
    """
    assert separable.bounds is not None
    # No tangent may reach the loop: JAX 0.10.1 fails on its second derivative.
    still = jax.lax.stop_gradient((total, v, weights, near, squares))
    threshold = _threshold(separable.frozen(), *still)
    # One more Newton step, this time differentiable. It is exact on the piece just found, so it
    # gives the right derivatives of every order.
    z, rate = separable.prox(v - threshold * squares, weights, squares)
    rate = rate * squares
    return clip(z - rate * ratio(jnp.sum(z) - total, jnp.sum(rate)), *separable.bounds)


def _threshold(
    separable: Separable, total: Array, v: Array, weights: Array, near: Array, squares: Any
) -> Array:
    assert separable.bounds is not None
    lower, upper = separable.bounds
    slack = _SUM_SLACK * epsilon(v)
    rounding = slack * jnp.sum(jnp.abs(near))
    widest = jnp.max(jnp.asarray(squares, v.dtype))

    def refine(search: _Search) -> _Search:
        threshold = search.threshold
        z, rate = separable.prox(v - threshold * squares, weights, squares)
        excess, slope = jnp.sum(z) - total, jnp.sum(rate * squares)
        low = jnp.where(excess > 0, threshold, search.low)
        high = jnp.where(excess > 0, search.high, threshold)
        stride = 2 * search.stride + jnp.abs(excess) / widest
        newton = threshold + excess / slope
        leap = threshold + jnp.sign(excess) * stride
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, leap)
        following = jnp.where((newton > low) & (newton < high), newton, fallback)
        # Written so that a NaN ends the search.
        done = ~(jnp.abs(excess) > rounding + slack * slope * jnp.abs(threshold))
        done |= (following <= low) | (following >= high) | (search.steps >= _MAX_STEPS)
        threshold = jnp.where(done, threshold, following)
        return _Search(threshold, low, high, stride, search.steps + 1, done)

    inside = (near > lower) & (near < upper)
    moved = jnp.sum(jnp.where(inside, v - near, 0))
    guess = ratio(moved, jnp.sum(inside.astype(v.dtype) * squares))
    inf = jnp.full_like(guess, jnp.inf)
    search = _Search(guess, -inf, inf, jnp.abs(guess), jnp.int32(0), jnp.asarray(False))
    return jax.lax.while_loop(lambda s: ~s.done, refine, search).threshold

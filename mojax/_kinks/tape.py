"""The one form of a kink: max(h, 0), for a row h.

A function with kinks runs against a tape. At each site it writes its rows there, and adds a bump
from the tape to each max(h, 0). The bumps are 0. The derivative in one is that kink's load: its
weight in whatever is differentiated, however deeply it is nested.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._numerics.arithmetic import root, tiny


class Site(NamedTuple):
    """An array of kinks. With `ranks` its last axis is a group, whose rows share a threshold."""

    shape: tuple[int, ...]
    ranks: tuple[int, ...] = ()  # how many rows are above it, along the last axis but one
    is_norm: bool = False  # whether each group along its last axis is the vector of a 2-norm

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_plain(self) -> bool:
        return not (self.ranks or self.is_norm)


def split(flat: Array, sites: Sequence[Site]) -> list[Array]:
    ends = np.cumsum([0, *(site.size for site in sites)]).tolist()
    return [
        flat[a:b].reshape(site.shape) for site, a, b in zip(sites, ends, ends[1:], strict=False)
    ]


class Tape:
    def __init__(self, bumps: Iterable[Any]) -> None:
        self.bumps, self.rows = iter(bumps), list[Any]()

    @classmethod
    def blank(cls, sites: Sequence[Site], dtype: Any) -> "Tape":
        """For the values alone."""
        return cls(jnp.zeros(site.shape, dtype) for site in sites)

    def kink(self, h: Array, ranks: Sequence[int] = ()) -> Array:
        """The bumps. `ranks` are those of the site."""
        finite, bumps = is_kink(h), next(self.bumps)
        self.rows.append(jnp.where(finite, h, 0).astype(bumps.dtype))
        return jnp.where(finite, bumps.astype(h.dtype), 0)

    def norm(self, u: Array) -> Array:
        """Along the last axis, with the slope 0 at its kink, where JAX's is NaN."""
        next(self.bumps)
        return root(jnp.sum(u * u, axis=-1))


def is_kink(h: Array) -> Array:
    """A row too large to square, as for an infinite bound or a mask, is none."""
    return jnp.abs(h) < float(jnp.finfo(h.dtype).max) ** 0.4


def larger(a: Array, b: Array, h: Array) -> Array:
    """max(a, b), with the side of h = a − b."""
    return jnp.where((h > 0) | jnp.isnan(a), a, b)


def leaning(tape: Tape, h: Array, lean: int) -> Array:
    """max(h, lean·h)."""
    return larger(h, lean * h, h) + (1 - lean) * tape.kink(h)


def ranked(tape: Tape, values: Array, ranks: Sequence[int]) -> tuple[Array, Array]:
    """For each rank k, which are the k largest along the last axis, and the bump of their sum.

    That sum is the least k·v + Σ max(values − v, 0) over a threshold v.
    """
    values = jnp.broadcast_to(
        values[..., None, :], (*values.shape[:-1], len(ranks), values.shape[-1])
    )
    still = jax.lax.stop_gradient(values)
    above = _largest(still, ranks)
    least = jnp.min(jnp.where(above, still, jnp.inf), axis=-1, keepdims=True)
    most = jnp.max(jnp.where(above, -jnp.inf, still), axis=-1, keepdims=True)
    threshold = jnp.where(jnp.isfinite(most), jnp.clip(least / 2 + most / 2, most, least), least)
    # Among equal values too, the sign of a row must tell its side.
    gaps = still - threshold
    gaps = jnp.where(above, jnp.maximum(gaps, tiny(gaps) ** 0.75), jnp.minimum(gaps, 0))
    return above, jnp.sum(tape.kink(gaps + (values - still), ranks), axis=-1)


def sum_of(values: Array, chosen: Array) -> Array:
    return jnp.sum(jnp.where(chosen | jnp.isnan(values), values, 0), axis=-1)


def _largest(values: Array, ranks: Sequence[int]) -> Array:
    """By bisection, which on a CPU takes a fifth of the time of `top_k`, or less."""
    finite = jnp.isfinite(values)
    low = high = jnp.max(jnp.where(finite, values, -jnp.inf), axis=-1, keepdims=True)
    k = np.broadcast_to(np.array(ranks, np.int32)[:, None], high.shape)

    def count(chosen: Array) -> Array:
        return jnp.sum(chosen, axis=-1, keepdims=True, dtype=jnp.int32)

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, left = carry
        middle = low / 2 + high / 2
        surplus, apart = count(values > middle) - k, (low < middle) & (middle < high)
        low, high = jnp.where(surplus >= 0, middle, low), jnp.where(surplus <= 0, middle, high)
        return low, high, jnp.where(jnp.any(apart & (surplus != 0)), left - 1, 0)

    if max(ranks) > 1:
        low = jnp.min(jnp.where(finite, values, jnp.inf), axis=-1, keepdims=True)
        first = low, high, jnp.int32(2 * jnp.finfo(values.dtype).nmant)
        low, high, _ = jax.lax.while_loop(lambda carry: carry[2] > 0, halve, first)
    clear = values > high
    tied = (values >= low) & ~clear
    return clear | (tied & (jnp.cumsum(tied, axis=-1, dtype=jnp.int32) <= k - count(clear)))

"""The weights of each copy's losses, which steer it to its place on the front.

With y a copy's losses, each scaled to its range, and r its place, the weights are

    softmax(c + (y − r)/μ),   and each step adds a little of y − r to c.

The first term alone is the gradient of the smooth Tchebycheff function (Lin and others, 2024). It
holds a copy on a concave stretch. The second is the exponential method of multipliers, which takes
away the error of the smoothing. The first m copies are the ends, and set the ranges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._front.geometry import along, count_below, side_lengths
from mojax._numerics.arithmetic import epsilon, matmul, tiny

# Lin's μ, and the share of the miss that is added to c in each step.
_SMOOTHING, _RATE = 0.1, 0.05
# The running means of the losses forget this share in each step. A longer memory would add its lag
# to that of the optimiser's momentum, and the copies would swing about their places.
_FORGETTING = 0.5
# An end gives the other losses this share, so that it does not neglect them for nothing.
_SHARE = 0.01
# Lloyd's iteration places the copies of a surface, from so many samples for each.
_SAMPLES, _SWEEPS = 100, 30


class Steering(NamedTuple):
    losses: Array  # running means, with a row for each copy
    ends: Array  # those of the ends. One that diverges leaves its last, which the others keep to
    memory: Array  # c
    steps: Array

    def updated(self, losses: Array) -> "Steering":
        known, m = jnp.isfinite(self.losses) & (self.steps > 0), len(self.ends)
        losses = jnp.where(known, self.losses + _FORGETTING * (losses - self.losses), losses)
        others = jnp.isfinite(losses) & (np.eye(len(losses), m) == 0)
        worst = jnp.max(jnp.where(others, losses, -jnp.inf), axis=0)
        holds = jnp.isfinite(losses[:m]).all(axis=1) & (jnp.diagonal(losses) <= worst)
        ends = jnp.where(holds[:, None], losses[:m], self.ends)
        return Steering(losses, ends, self.memory, self.steps + 1)


def _known(sizes: Array, ends: Array) -> Array:
    """A loss that was 0 wherever it was measured at the start takes its size from the ends."""
    return jnp.where(sizes > 0, sizes, jnp.max(jnp.abs(ends), axis=0))


def ranges(ends: Array, sizes: Array) -> tuple[Array, Array]:
    """The best value of each loss among the ends, and its range over them.

    That is inf for a loss that has only been 0, which then has no weight.
    """
    low, high = jnp.min(ends, axis=0), jnp.max(ends, axis=0)
    # While all copies are alike, the losses' own sizes tell how they compare.
    sizes = _known(sizes, ends)
    apart = high - low > epsilon(low) * jnp.abs(low) + tiny(low) ** 0.5 * sizes
    unit = jnp.where(apart, high - low, epsilon(low) ** 0.5 * sizes)
    return low, jnp.where(unit > 0, unit, jnp.inf)


def _spread(count: int, m: int) -> np.ndarray:
    """Points that share the simplex evenly with its corners."""
    samples = np.random.default_rng(0).dirichlet(np.ones(m), _SAMPLES * (count + m))
    points = np.vstack([np.eye(m), samples[:count]])
    for _ in range(_SWEEPS):
        nearest = np.argmin(np.sum(points**2, axis=1) - 2 * samples @ points.T, axis=1)
        totals = points.copy()
        np.add.at(totals, nearest, samples)
        points[m:] = totals[m:] / totals[m:].sum(axis=1, keepdims=True)
    return points[m:]


def places(scaled: Array, ends: Array, count: int) -> Array:
    """For the inner copies: at equal distances along a curve, or spread between the ends."""
    if (m := len(ends)) != 2:
        return matmul(jnp.asarray(_spread(count, m), scaled.dtype), ends)
    known = jnp.isfinite(scaled).all(axis=1, keepdims=True)
    corners = jnp.concatenate([ends, jnp.clip(jnp.where(known, scaled, ends[:1]), 0, 1)])
    corners = corners[jnp.argsort(corners[:, 0] - corners[:, 1])]
    travelled = jnp.pad(jnp.cumsum(side_lengths(corners)), (1, 0))
    wanted = np.arange(1, count + 1, dtype=scaled.dtype) / (count + 1) * travelled[-1]
    return along(corners, travelled, count_below(travelled[1:-1], wanted), wanted)


def steered(steering: Steering, sizes: Array) -> tuple[Steering, Array, Array]:
    """With c updated; the weights in the losses' own units; and how far each copy is off.

    The weighted sum keeps about the size 1, however small the ranges are at first.
    """
    losses, (count, m) = steering.losses, steering.losses.shape
    low, unit = ranges(steering.ends, sizes)
    scaled, ends = ((values - low[None]) / unit[None] for values in (losses[m:], steering.ends))
    misses = scaled - places(scaled, ends, count - m)
    misses = jnp.clip(jnp.nan_to_num(misses - jnp.mean(misses, axis=1, keepdims=True)), -1, 1)
    memory = steering.memory + _RATE * misses
    # Without this floor, a copy that cannot reach its place would wind c up without end.
    memory = jnp.maximum(memory - jnp.max(memory, axis=1, keepdims=True), np.log(_SHARE**2).item())
    shares = jax.nn.softmax(memory + misses / _SMOOTHING, axis=1)
    in_ranges = jnp.maximum(_known(sizes, steering.ends) / unit, 1)
    # No loss may outweigh an end's own, or one whose range has not opened yet would keep it shut.
    others = jnp.minimum(_SHARE, in_ranges[:, None] / in_ranges[None])
    shares = jnp.concatenate([jnp.eye(m, dtype=unit.dtype) + others, shares])
    weights = shares / jnp.sum(shares * in_ranges[None], axis=1, keepdims=True) / unit[None]
    off = jnp.pad(jnp.ptp(misses, axis=1), (m, 0))
    return steering._replace(memory=memory), weights, off

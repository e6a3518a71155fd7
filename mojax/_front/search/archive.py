"""The best points found so far, and the scale that they give to the objectives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._batch.chunks import map_lanes
from mojax._front.geometry import (
    BLOCK,
    Scale,
    beaten,
    farthest_first,
    preferences,
    squared_distances,
)
from mojax._numerics.arithmetic import epsilon, matmul
from mojax._solvers.reached import Reached
from mojax._status import Status
from mojax._values.trees import joined, select, take

# A point that is best in one objective by a hair, and awful in another, inflates the ranges. So
# the trade-offs are bounded: first not at all, then at epsilon to this power, and only then fully.
_HAIR = 0.6
# Within this share of the ranges, a point that did not converge does not displace one that did.
_HANDICAP = 1e-4
# When the archive is thinned, squared distances count this many times for a point that a round has
# picked, and for one that did not converge.
_PICKED, _UNCONVERGED = 16, 1 / 64
# Ties in a symmetric front are broken by place, at this relative size, and not by rounding.
_TILT = 1e-3
# Exchanges go this often through the points. Their repulsion levels off at this squared distance.
_PASSES, _CORE = 2, 1e-5


class Archive(NamedTuple):
    """The points that are kept come first: the ends, and then each the farthest from the rest."""

    points: Reached
    values: Array  # their objectives, with a derivative only where there is one
    usable: Array  # whether each is feasible
    kept: Array  # and not dominated either
    picked: Array  # by the last round, as the best for one of its goals
    gaps: Array  # the distance from each to those before it
    scale: Scale

    @classmethod
    def of(cls, points: Reached, usable: Array, scale: Scale) -> "Archive":
        success = points.status == Status.SUCCESS.value
        values = select(success, points.fun, jax.lax.stop_gradient(points.fun))
        values, never = jnp.where(usable[:, None], values, 0), jnp.zeros_like(usable)
        return cls(points, values, usable, usable, never, jnp.zeros_like(points.residual), scale)

    def rows(self, index: Array) -> "Archive":
        return take(self._replace(scale=None), index)._replace(scale=self.scale)  # type: ignore[arg-type]

    def places(self, share: float) -> Array:
        """The scaled values, each with this share of all of them."""
        scaled = jnp.where(self.scale.flat[None], 0, self.scale.scaled(self.values))
        return scaled + share * jnp.sum(scaled, axis=1, keepdims=True)


def merged(old: Archive, new: Archive, variation: Array, share: float) -> Archive:
    """Both, sifted again and rescaled. No trade-off steeper than 1/`share` is kept."""
    both = joined(old[:-1], new[:-1])
    archive = Archive(*both, old.scale)  # type: ignore[call-arg]
    values, usable = jax.lax.stop_gradient(archive.values), archive.usable
    handicap = jnp.where(archive.points.status == Status.SUCCESS.value, 0, _HANDICAP)
    bounds = jnp.array([0, epsilon(values) ** _HAIR, share], values.dtype)

    def sift(kept: Array, bound: Array) -> tuple[Array, None]:
        scaled = _scale(values, kept, variation).scaled(values)
        total = jnp.sum(scaled, axis=1)
        places, scores = scaled + bound * total[:, None], total + handicap.astype(total.dtype)
        return usable & ~beaten(places, scores, places, jnp.where(usable, scores, jnp.inf)), None

    kept = jax.lax.scan(sift, usable, bounds)[0]
    scale = select(jnp.any(kept), _scale(archive.values, kept, variation), old.scale)
    return archive._replace(kept=kept, picked=jnp.zeros_like(kept), scale=scale)


def _scale(values: Array, among: Array, variation: Array) -> Scale:
    # Indexing keeps a NaN in the derivative of any other point out of this one's.
    best, worst = (jnp.argmin(jnp.where(among[:, None], v, jnp.inf), 0) for v in (values, -values))
    low, high = (values[rows, np.arange(len(variation))] for rows in (best, worst))
    scale = Scale.between(low, high, variation)
    # While the front is a single point, every objective must still be pursued.
    return scale._replace(flat=scale.flat & ~jnp.all(scale.flat))


def thinned(archive: Archive, count: int, share: float) -> Archive:
    """The `count` best, in order. Where few are kept, the most telling failures follow them."""
    places, kept = jax.lax.stop_gradient(archive.places(0)), archive.kept
    (size, m), status = places.shape, archive.points.status
    dtype, own = places.dtype, np.eye(m) + share * preferences(m)
    scores = jnp.where(kept[:, None], matmul(places, own.T.astype(dtype)), jnp.inf)
    is_end = kept[:, None] & (jnp.arange(size)[:, None] == jnp.argmin(scores, axis=0)[None])
    room = jnp.full(size, 4 * m, dtype)
    rank = jnp.max(jnp.where(is_end, np.arange(m, 0, -1).astype(dtype)[None], 0), axis=1)
    failures = jnp.where(status == Status.INFEASIBLE.value, -1, jnp.where(status < 0, -3, -2))
    head = jnp.where(kept, 4 * _PICKED * room * rank, failures.astype(dtype))

    weights = 1 + _TILT * matmul(places, np.sqrt(np.arange(2, m + 2, dtype=dtype)) / m)
    trust = jnp.where(status == Status.SUCCESS.value, jnp.ones_like(weights), _UNCONVERGED)
    weights *= jnp.where(archive.picked, _PICKED, trust)
    least = epsilon(places) ** 2
    places, weights = jnp.where(kept[:, None], places, 0), jnp.where(kept, weights, least)
    order, gaps = farthest_first(places, count, room, weights, head)
    archive = archive._replace(picked=archive.picked | (rank > 0))
    return archive.rows(order)._replace(gaps=jnp.sqrt(gaps))


def evened(archive: Archive, count: int, active: Array) -> Archive:
    """Exchange each of the first `count` points, ends aside, for the one least repelled.

    Points that are each the farthest from those before leave holes of twice the least distance.
    """
    places = jax.lax.stop_gradient(archive.places(0))
    places -= jnp.mean(places, axis=1, keepdims=True)
    (size, m), failed = places.shape, archive.points.status != Status.SUCCESS.value
    rank = jnp.arange(size, dtype=jnp.int32)
    handicaps = jnp.where(failed, 1 / _UNCONVERGED, jnp.ones(size, places.dtype))
    barred = jnp.where(archive.kept, handicaps, jnp.inf)

    def repulsion(index: Array) -> Array:
        return 1 / (squared_distances(places, places[index]) + _CORE)

    def exchange(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        order, total = carry
        place = m + step % (count - m)
        total -= repulsion(order[place])
        free = (rank >= count) | (rank == place)
        other = jnp.argmin(jnp.where(free, (total * barred)[order], jnp.inf))
        order = order.at[place].set(order[other]).at[other].set(order[place])
        return order, total + repulsion(order[place])

    total = map_lanes(lambda index: jnp.sum(repulsion(index)[:count]), rank, BLOCK)
    steps = jnp.where(active & archive.kept[count], _PASSES * (count - m), 0)
    order, _ = jax.lax.fori_loop(0, steps, exchange, (rank, total))
    return archive.rows(order)._replace(gaps=archive.gaps)

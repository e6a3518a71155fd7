"""Where to aim for three or more objectives: at the centres of clusters of sampled points.

References between the ends alone miss parts of the front, or land twice on its rim. A centre lies
among real points of the front, so its solve lands inside it. Every operation here is smooth, so the
points move continuously with the problem, and have derivatives.

Points here are in objectives scaled to their ranges. Each comes with a start in x.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._batch.loop import map_lanes
from mojax._numerics import matmul, tiny

ROUNDS = 5
_EXPLORING_ROUNDS = 2
_LEAST_SAMPLES = 16
_CLUSTERING_STEPS = 30
# A sample belongs to the centres in proportion to its squared distance to the power −_SHARPNESS.
_SHARPNESS = 4
# Distances below this fraction of the typical one count as equal, which keeps the weights smooth.
_SOFTENING = 0.2
# Each first centre is a sample moved this far toward another, so that no two coincide.
_FIRST_MIX = 0.15
# Distances are computed for this many points at a time, to bound the memory.
_BLOCK = 512


def sample_count(points: int) -> int:
    return max(points, _LEAST_SAMPLES)


def sample(round_: Array, count: int, known: Array, known_x: Array, m: int) -> tuple[Array, Array]:
    """First explore, between the ends and beyond them; then fill in between the points found."""
    mixes = _spread_on_simplex(_EXPLORING_ROUNDS * count, m).reshape(-1, count, m)
    # Pushed out like this, the mixes cover a ball's corner, and then the whole cube of objectives.
    norms = np.stack([np.linalg.norm(mixes[0], axis=1), mixes[1].max(axis=1)])
    pushes = mixes - mixes / norms[:, :, None]
    exploring = jnp.minimum(round_, _EXPLORING_ROUNDS - 1)
    mix, push = (jnp.asarray(table, known.dtype)[exploring] for table in (mixes, pushes))

    draws = jnp.asarray(_low_discrepancy(ROUNDS * count, 3).reshape(-1, count, 3), known.dtype)[round_]
    available = (m + round_ * count).astype(known.dtype)
    first, second = (draws[:, :2] * available).astype(jnp.int32).T

    def choose(values: Array, push: Array | float) -> Array:
        chord = values[first] + draws[:, 2:] * (values[second] - values[first])
        return jnp.where(round_ < _EXPLORING_ROUNDS, matmul(mix, values[:m]) + push, chord)

    return choose(known, push), choose(known_x, 0)


def place(count: int, known: Array, known_x: Array, m: int, pinned: bool) -> tuple[Array, Array]:
    """`count` centres that cover the samples, together with the ends if those are `pinned`."""
    fixed = known[: m if pinned else 0]
    chosen = m + np.arange(count) * ((len(known) - m) // count)
    centres = (1 - _FIRST_MIX) * known[chosen] + _FIRST_MIX * known[np.roll(chosen, 1) + 1]

    def shares(centres: Array, softening: Array) -> tuple[Array, Array]:
        """How much each sample belongs to each free centre, and its squared distance to them."""
        distances = _squared_distances(known, jnp.concatenate([fixed, centres])) + softening
        share = jax.nn.softmax(-_SHARPNESS * jnp.log(distances), axis=1)
        return share[:, len(fixed) :], jnp.sum(share * distances, axis=1)

    least = tiny(known) ** 0.25
    spacing = jnp.mean(shares(centres, jnp.asarray(least, known.dtype))[1]) + least
    # Samples crowd on the rim. Weighting by the inverse density makes them stand for equal areas.
    crowd = map_lanes(
        lambda point: jnp.sum(jnp.exp(-_squared_distances(point[None], known) / spacing)), known, _BLOCK
    )

    def pulls(centres: Array) -> Array:
        share, distance = shares(centres, _SOFTENING**2 * spacing)
        # Far samples pull harder, which shrinks the largest hole rather than the average one.
        pull = share * (distance / spacing / crowd)[:, None] + least
        return (pull / jnp.sum(pull, axis=0, keepdims=True)).T

    @jax.checkpoint
    def improve(centres: Array, _: None) -> tuple[Array, None]:
        return matmul(pulls(centres), known), None

    centres, _ = jax.lax.scan(improve, centres, length=_CLUSTERING_STEPS)
    pull = pulls(centres)
    return matmul(pull, known), matmul(jax.lax.stop_gradient(pull), known_x)


def _squared_distances(a: Array, b: Array) -> Array:
    return jnp.sum((a[:, None] - b[None]) ** 2, axis=2)


def _low_discrepancy(count: int, dimension: int) -> np.ndarray:
    """Roberts's sequence in the unit cube: multiples of powers of the generalised golden ratio."""
    golden = np.roots([1, *[0] * (dimension - 1), -1, -1]).real.max()
    return (0.5 + np.arange(1, count + 1)[:, None] / golden ** np.arange(1, dimension + 1)) % 1


def _spread_on_simplex(count: int, m: int) -> np.ndarray:
    cuts = np.sort(_low_discrepancy(count, m - 1), axis=1)
    return np.diff(cuts, axis=1, prepend=0, append=1)

"""Where to aim for two objectives: at equal distances along a first sketch of the front.

Points here are in objectives scaled to their ranges. Each comes with a start in x.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._numerics import matmul, ratio, root

ROUNDS = 1
# The sketch has this many points between the ends. It is even, so that the middle of a symmetric
# front falls between two of them, where the spacing is differentiable.
_SKETCH = 16


def sample_count(points: int) -> int:
    return _SKETCH


def sample(round_: Array, count: int, known: Array, known_x: Array, m: int) -> tuple[Array, Array]:
    """References evenly spaced on the line between the ends."""
    along = np.arange(1, count + 1) / (count + 1)
    mix = jnp.asarray(np.stack([1 - along, along], axis=1), known.dtype)
    return matmul(mix, known[:m]), matmul(mix, known_x[:m])


def place(count: int, known: Array, known_x: Array, m: int, pinned: bool) -> tuple[Array, Array]:
    """References at equal arc lengths on the polyline from end to end."""
    order = np.array([0, *range(m, len(known)), 1])
    corners, corners_x = known[order], known_x[order]
    lengths = root(jnp.sum(jnp.diff(corners, axis=0) ** 2, axis=1))
    reached = jnp.cumsum(lengths)
    wanted = jnp.arange(1, count + 1, dtype=known.dtype) / (count + 1) * reached[-1]
    side = jnp.minimum(jnp.sum(reached[None] < wanted[:, None], axis=1), len(lengths) - 1)
    back = ratio(reached[side] - wanted, lengths[side])[:, None]

    def between(values: Array, back: Array) -> Array:
        return back * values[side] + (1 - back) * values[side + 1]

    return between(corners, back), between(corners_x, jax.lax.stop_gradient(back))

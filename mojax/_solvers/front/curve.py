"""Where to aim for two objectives: at equal distances along a first sketch of the front."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import ratio, root
from mojax._base.trees import take
from mojax._solvers.front.survey import Survey

ROUNDS = 1
# The sketch has this many points between the ends. It is even, so that the middle of a symmetric
# front falls between two of them, where the spacing is differentiable.
_SKETCH = 16


def sample_count(points: int) -> int:
    return _SKETCH


def aim(survey: Survey, round_: Array, count: int, pinned: bool) -> tuple[Array, Array]:
    """References at equal arc lengths on the polyline through all known points, and their starts.

    In the first round that polyline is the straight line between the ends.
    """
    corners = take(survey, np.array([0, *range(2, 2 + _SKETCH), 1]))
    lengths = root(jnp.sum(jnp.diff(corners.fun, axis=0) ** 2, axis=1))
    travelled = jnp.cumsum(lengths)
    used = jnp.where(round_ < ROUNDS, _SKETCH, count).astype(lengths.dtype)
    steps = jnp.arange(1, max(count, _SKETCH) + 1, dtype=lengths.dtype)
    wanted = jnp.minimum(steps, used) / (used + 1) * travelled[-1]
    side = jnp.sum(travelled[None, :-1] < wanted[:, None], axis=1)
    back = ratio(travelled[side] - wanted, lengths[side])[:, None]

    def between(values: Array, back: Array) -> Array:
        return back * values[side] + (1 - back) * values[side + 1]

    return between(corners.fun, back), between(corners.x, jax.lax.stop_gradient(back))

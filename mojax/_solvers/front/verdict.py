"""No point of a front is a success if another that was found is clearly better."""

import jax
import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import epsilon
from mojax._base.status import Status
from mojax._solvers.front.geometry import Scale, beaten
from mojax._solvers.outputs import Reached

# Clearly better is better by this share of the ranges, in sum, or by epsilon to this power.
_CLEARLY, _CLEARLY_POWER = 1e-3, 0.3
# A rival must be no worse in each objective even if its value has this many roundings of error.
_SLACK = 4
# Of a larger front, about this many points serve as rivals, evenly spread.
_MOST_RIVALS = 20_000


def with_verdicts(front: Reached, scale: Scale, others: Array, feasible: Array) -> Reached:
    """`others` are the scaled values of more points, which count where they are `feasible`."""
    fun, scale, others = jax.lax.stop_gradient((front.fun, scale, others))
    points, success, eps = scale.scaled(fun), front.status == Status.SUCCESS.value, epsilon(fun)
    stride = -(-len(points) // _MOST_RIVALS)
    rivals = jnp.concatenate([points[::stride], others])
    rivals += _SLACK * eps * jnp.abs(rivals + (scale.ideal / scale.unit)[None])
    points, rivals = (jnp.where(scale.flat[None], 0, values) for values in (points, rivals))
    solved = success | (front.status == Status.PRECISION.value)
    counted = jnp.concatenate([solved[::stride], feasible])
    scores = jnp.where(counted, jnp.sum(rivals, axis=1), jnp.inf)
    margin = max(_CLEARLY, eps**_CLEARLY_POWER)
    worse = beaten(points, jnp.sum(points, axis=1) - margin, rivals, scores)
    return front._replace(status=jnp.where(success & worse, Status.DOMINATED.value, front.status))

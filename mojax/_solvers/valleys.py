"""A look along the valley that a point lies in, far beyond the reach of an engine's proof.

With columns that are all but parallel, as timestamps are to an intercept, the gradient is slight
where the minimum is still a million times as far away as x is long.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._engines.choice import SMALL
from mojax._engines.proximal.simplex_qp import eliminate
from mojax._model.model import Model
from mojax._numerics.arithmetic import diagonal_of, dot, epsilon, norm, ratio, root

# So many points are tried each way, out to where x would have no digits left.
_LOOKS = 12
# Roundings in an entry of the Hessian.
_ROUNDINGS = 4


def has_better(model: Model, x: Array, fun: Array, weights: Array, margins: Array) -> Array:
    """Whether a feasible point along the flattest direction beats `fun` by all the `margins`."""
    if not 1 < model.n <= SMALL or model.traits.is_dear or not model.traits.modes.twice:
        return jnp.asarray(False)
    eps, feasible = epsilon(x), model.feasible
    hessian = jax.jacfwd(model.gradient(lambda x: dot(weights, model.smooth(x))))(x)
    lengths = ratio(1, root(diagonal_of(hessian)))
    ridge = jnp.full_like(x, _ROUNDINGS * eps)
    scaled = lengths[:, None] * hessian * lengths[None]
    scaled += jnp.diag(jnp.where(lengths == 0, 1, ridge))

    # Inverse iteration, from a vector that is unlikely to miss it.
    def iterate(_: Array, vector: Array) -> Array:
        vector = eliminate(scaled, vector, ridge)
        return ratio(vector, norm(vector))

    direction = jax.lax.fori_loop(
        0, 2, iterate, jnp.sqrt(jnp.arange(1, model.n + 1, dtype=x.dtype))
    )
    direction *= lengths * root(dot(weights, jnp.abs(fun)))

    def is_better(distance: Array) -> Array:
        z = x + distance * direction
        z = model.project(z if feasible.bounds is None else jnp.clip(z, *feasible.bounds))
        found, rows = model.as_written(z)
        return jnp.all((found < fun - margins) & jnp.isfinite(found)) & feasible.holds(
            found, rows, 0
        )

    distances = np.geomspace(1, 1 / eps, _LOOKS + 1, dtype=x.dtype)[:-1]
    return jnp.any(jax.lax.map(is_better, np.concatenate([distances, -distances])))

"""A problem as the solver sees it: traced functions of one flat vector."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base import checks
from mojax._base.numerics import dot
from mojax._model.jacobian import MAX_SEPARATE_ROWS, Jacobian
from mojax._statement.staged import joined
from mojax._tracing.traced import Traced


class Model(eqx.Module):
    """f, g and the prox. Its leaves are all the numbers that an answer can depend on.

    With a `blend` matrix the objectives are blend @ F: one row gives a weighted sum.
    """

    _smooth: Traced
    _penalty: Traced | None
    _prox: Traced | None
    _project: Traced | None
    valid: Array  # False if a traced number breaks a requirement
    n: int = eqx.field(static=True)
    has_user_prox: bool = eqx.field(static=True)
    blend: Array | None = None

    @property
    def m(self) -> int:
        if self.blend is not None:
            return len(self.blend)
        return sum(output.size for output in self._smooth.outputs)

    @property
    def has_prox(self) -> bool:
        return self._prox is not None

    def requiring(self, requirements: checks.Requirements) -> "Model":
        return dataclasses.replace(self, valid=self.valid & checks.all_hold(requirements))

    def uses(self, *primitives: str) -> bool:
        """Whether f holds any of these."""
        return self._smooth.uses(*primitives)

    def blended(self, blend: Array | None) -> "Model":
        return dataclasses.replace(self, blend=blend)

    def _mix(self, values: Array) -> Array:
        return values if self.blend is None else dot(self.blend, values)

    def smooth(self, x: Array) -> Array:
        return self._mix(joined(self._smooth(x)))

    def penalty(self, x: Array) -> Array:
        return jnp.zeros(self.m, x.dtype) if self._penalty is None else self._mix(*self._penalty(x))

    def objectives(self, x: Array) -> Array:
        return self.smooth(x) + self.penalty(x)

    def prox(self, v: Array, weights: Array, near: Array) -> Array:
        """argmin_z Σ weights_i·g_i(z) + ½‖z − v‖² within the constraint; `near` is a guess."""
        if self._prox is None:
            return v
        return self._prox(v, self.unblend(weights), near)[0]

    def unblend(self, weights: Array) -> Array:
        """Weights on the blended objectives as weights on the user's."""
        return weights if self.blend is None else dot(self.blend.T, weights)

    def project(self, x: Array) -> Array:
        return x if self._project is None else self._project(x)[0]

    def linearise(self, x: Array) -> tuple[Array, Jacobian]:
        """f(x) and its Jacobian."""
        if self.blend is None and self.m == len(self._smooth.outputs) <= MAX_SEPARATE_ROWS:
            parts, slopes = jax.linearize(self._smooth, x)
            rows = [
                jax.linear_transpose(lambda d, i=i: slopes(d)[i], x)(jnp.ones_like(part))[0]
                for i, part in enumerate(parts)
            ]
            return joined(parts), Jacobian(tuple(rows))
        values, pull_back = jax.vjp(self.smooth, x)
        basis = np.eye(self.m, dtype=x.dtype)
        if self.m <= MAX_SEPARATE_ROWS:
            return values, Jacobian(tuple(pull_back(row)[0] for row in basis))
        return values, Jacobian(jax.vmap(pull_back)(basis)[0])

"""A Jacobian whose rows come in parts, of which some are the identity and never written out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._numerics.arithmetic import chained, dot, summed

# Up to this many rows, a product with them is fastest term by term.
_FEW_ROWS = 6


def _mixed(weights: Array, matrix: Array) -> Array:
    return summed(weights[:, None] * matrix) if len(matrix) <= _FEW_ROWS else dot(matrix.T, weights)


class Stack(NamedTuple):
    parts: tuple[Array | None, ...]  # None stands for the identity
    width: int

    def _placed(self) -> Iterator[tuple[Array | None, slice]]:
        first = 0
        for part in self.parts:
            last = first + (self.width if part is None else len(part))
            yield part, slice(first, last)
            first = last

    @property
    def is_identity(self) -> np.ndarray:
        flags = [np.full(at.stop - at.start, part is None) for part, at in self._placed()]
        return np.concatenate(flags)

    def within(self, rows: slice) -> "Stack":
        """The parts that begin among these rows."""
        parts = (part for part, at in self._placed() if rows.start <= at.start < rows.stop)
        return Stack(tuple(parts), self.width)

    def part(self, rows: slice) -> Array:
        return next(part for part, at in self._placed() if at == rows and part is not None)

    def replaced(self, rows: slice, new: Array) -> "Stack":
        return Stack(tuple(new if at == rows else part for part, at in self._placed()), self.width)

    def mapped(self, function: Callable[[Array], Array]) -> "Stack":
        """The function of each entry. It must leave 0 and 1 as they are."""
        return Stack(jax.tree.map(function, self.parts), self.width)

    def apply(self, vector: Array, for_identity: Array | None = None) -> Array:
        same = vector if for_identity is None else for_identity
        return chained([same if part is None else dot(part, vector) for part in self.parts])

    def least_term(self, vector: Array) -> Array:
        """For each row the least of the positive terms that `apply` sums, or 0."""

        def least(terms: Array) -> Array:
            found = jnp.min(jnp.where(terms > 0, terms, jnp.inf), axis=1)
            return jnp.where(found < jnp.inf, found, 0)

        return chained(
            [vector if part is None else least(part * vector[None]) for part in self.parts]
        )

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the rows."""
        terms = [_mixed(weights[at], part) for part, at in self._placed() if part is not None]
        return sum(terms, self.diagonal(weights))

    def diagonal(self, weights: Array) -> Array:
        """The share of the identities in `combine`, which is also their share of JᵀWJ."""
        terms = [weights[at] for part, at in self._placed() if part is None]
        return sum(terms, jnp.zeros(self.width, weights.dtype))

    def gram(self, weights: Array) -> Array:
        """JᵀWJ, without the identities."""

        def product(part: Array, weights: Array) -> Array:
            weighted = weights[:, None] * part
            if len(part) <= _FEW_ROWS:
                terms = [a[:, None] * b[None] for a, b in zip(weighted, part, strict=True)]
                return sum(terms[1:], terms[0])
            return jnp.einsum("ri,rj->ij", weighted, part, precision="highest")

        terms = [product(part, weights[at]) for part, at in self._placed() if part is not None]
        return sum(terms[1:], terms[0])

"""The prox of Σ w_i·g_i within the constraint. It is exact wherever `rules.requirements` hold."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import dot
from mojax._forms.forms import Block, Coordinatewise, SetForm, VectorMap
from mojax._forms.separable import Piece, Separable, clip
from mojax._forms.simplex import prox_on_simplex
from mojax._statement.staged import Term


def _bounds(region: SetForm | None, dtype: Any) -> tuple[Array, Array] | None:
    if region is None or region.bounds is None:
        return None
    return jnp.asarray(region.bounds[0], dtype), jnp.asarray(region.bounds[1], dtype)


def projection_of(region: SetForm | None, dtype: Any) -> VectorMap:
    if region is None:
        return lambda v: v
    if region.projection is not None:
        return region.projection(dtype)
    bounds = _bounds(region, dtype)
    assert bounds is not None
    if region.total is None:
        return lambda v: clip(v, *bounds)
    total, no_weights = jnp.asarray(region.total, dtype), jnp.zeros(0, dtype)
    return lambda v: prox_on_simplex(Separable([], [], bounds), total, v, no_weights, v)


def pieces(terms: Sequence[Term], dtype: Any) -> tuple[list[Piece], list[Piece]]:
    """The absolute and the squared terms."""

    def piece(term: Term, numbers: Coordinatewise) -> Piece:
        return Piece(*(jnp.asarray(a, dtype) for a in (term.owners, *numbers)))

    return (
        [piece(term, term.form.absolute) for term in terms if term.form.absolute],
        [piece(term, term.form.squared) for term in terms if term.form.squared],
    )


def _families(terms: Sequence[Term], dtype: Any) -> list[tuple[Block, Array]]:
    """One block of each family, with its weights: a row for each group, a column per objective."""
    families: dict[Hashable, tuple[Block, Array]] = {}
    for term in terms:
        if (block := term.form.block) is not None:
            weight, owners = jnp.asarray(block.weight, dtype), jnp.asarray(term.owners, dtype)
            table = jnp.tensordot(weight, owners, 0, precision="highest")
            if block.family in families:
                table += families[block.family][1]
            families[block.family] = block, table
    return list(families.values())


def prox_of(
    terms: Sequence[Term], region: SetForm | None, project: VectorMap, dtype: Any
) -> Callable[[Array, Array, Array], Array]:
    """The prox as a function of v, the weights w, and a guess of the result."""
    if terms and (supplied := terms[0].form.whole_prox) is not None:
        return lambda v, weights, near: supplied(v, weights)
    bounds, families = _bounds(region, dtype), _families(terms, dtype)
    separable = Separable(*pieces(terms, dtype), bounds)

    def prox(v: Array, weights: Array, near: Array) -> Array:
        if region is not None and region.total is not None:
            return prox_on_simplex(separable, jnp.asarray(region.total, dtype), v, weights, near)
        z, _ = separable.prox(v, weights)
        stiffness = jnp.broadcast_to(separable.stiffness(weights), v.shape)
        for block, table in families:
            strength = dot(table, weights) / stiffness[np.argmax(block.part.mask)]
            z = block.part.put(z, block.prox(block.part.get(z), strength))
        return z if bounds else project(z)

    return prox

"""Put the penalties and the constraint together into g and the prox of Σ w_i·g_i."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax import constraints, penalties
from mojax._numerics import dot
from mojax._problem import Problem, Term
from mojax._prox import blocks
from mojax._prox.projections import bounds_of, projection_onto
from mojax._prox.rules import SEPARABLE, flat_numbers
from mojax._prox.separable import Piece, Separable
from mojax._prox.simplex import prox_on_simplex
from mojax._trees import Layout


class Nonsmooth(NamedTuple):
    values: Callable[[Array], Array]  # z -> (g_1, ..., g_m), without the constraint's indicator
    prox: Callable[[Array, Array, Array], Array]  # (v, w, a guess of the result) -> z
    project: Callable[[Array], Array]


def compose(problem: Problem, layout: Layout, m: int, dtype: Any) -> Nonsmooth:
    """The result is exact for every problem that meets `rules.requirements`."""
    terms, constraint = problem._terms, problem.constraint
    project = projection_onto(constraint, layout, dtype)
    if terms and isinstance(terms[0].penalty, penalties.CustomSum):
        return Nonsmooth(*_supplied(terms[0].penalty, layout, m), project)

    def owners(term: Term) -> Array:
        return jnp.asarray(term.owners or (1,) * m, dtype)

    def pieces(kind: type) -> list[Piece]:
        return [
            Piece(
                owners(term), *(jnp.asarray(a, dtype) for a in flat_numbers(term.penalty, layout))
            )
            for term in terms
            if isinstance(term.penalty, kind)
        ]

    bounds = bounds_of(constraint, layout, dtype)
    separable = Separable(pieces(penalties.L1), pieces(penalties.SquaredL2), bounds)

    # Each block has a table of weights, with a row for each group and a column for each objective.
    coupled: list[tuple[blocks.Block, Array]] = []
    rest = [term for term in terms if not isinstance(term.penalty, SEPARABLE)]
    while rest:
        first = rest[0].penalty
        block = blocks.block_of(first, layout)
        alike = [blocks.differ_only_in_weight(first, term.penalty) for term in rest]
        tables = [
            jnp.tensordot(
                blocks.weight_of(term.penalty, block, dtype), owners(term), 0, precision="highest"
            )
            for term, same in zip(rest, alike, strict=True)
            if same
        ]
        coupled.append((block, sum(tables[1:], tables[0])))
        rest = [term for term, same in zip(rest, alike, strict=True) if not same]

    def values(z: Array) -> Array:
        parts = separable.values(z)
        parts += [
            dot(table.reshape(-1, m).T, block.value(block.part.get(z)).ravel())
            for block, table in coupled
        ]
        return sum(parts, jnp.zeros(m, dtype))

    def prox(v: Array, weights: Array, near: Array) -> Array:
        if isinstance(constraint, constraints.Simplex):
            total = jnp.asarray(constraint.total, dtype)
            return prox_on_simplex(separable, total, v, weights, near)
        z, _ = separable.prox(v, weights)
        stiffness = jnp.broadcast_to(separable.stiffness(weights), v.shape)
        for block, table in coupled:
            strength = dot(table, weights) / stiffness[np.argmax(block.part.mask)]
            z = block.part.put(z, block.prox(block.part.get(z), strength))
        return z if bounds else project(z)

    return Nonsmooth(values, prox, project)


def _supplied(
    g: penalties.CustomSum, layout: Layout, m: int
) -> tuple[Callable[[Array], Array], Callable[[Array, Array, Array], Array]]:
    user_values, user_prox, args = g.functions.unpack()

    def values(z: Array) -> Array:
        result = jnp.atleast_1d(jnp.asarray(user_values(layout.unravel(z), *args), z.dtype))
        if result.shape != (m,):
            raise ValueError(
                f"CustomSum returned values of shape {result.shape} for {m} objectives"
            )
        return result

    def prox(v: Array, weights: Array, near: Array) -> Array:
        return layout.ravel(user_prox(layout.unravel(v), *args, weights), v.dtype)

    return values, prox

"""What a penalty or constraint is to the engines: its value, its prox and its structure.

A form is about one flat vector. Its numbers are NumPy arrays wherever they are known, so that the
same form serves the checks before `jit` and the solver inside it.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from mojax._forms.selection import Part

VectorMap: TypeAlias = Callable[[Array], Array]


class Coordinatewise(NamedTuple):
    """Σ_j weight_j·h(x_j − shift_j). `weight` and `shift` are scalars or have n entries."""

    weight: Any
    shift: Any

    def total(self, h: VectorMap, z: Array) -> Array:
        weight, shift = (jnp.asarray(numbers, z.dtype) for numbers in self)
        return jnp.sum(weight * h(z - shift))


class Block(NamedTuple):
    """A penalty that ties some coordinates together, as functions of those alone."""

    part: Part
    weight: Any  # shaped like the value
    value: VectorMap  # without the weight: one value, or one for each group
    prox: Callable[[Array, Array], Array]  # (v, strength), with strength shaped like the value
    family: Hashable  # equal for blocks that differ only in weight, which may therefore overlap
    follows_l1: bool = False  # whether its prox after that of an unshifted L1 is that of their sum

    def form(self) -> "PenaltyForm":
        def value(z: Array) -> Array:
            return jnp.sum(jnp.asarray(self.weight, z.dtype) * self.value(self.part.get(z)))

        return PenaltyForm(value, block=self)


class PenaltyForm(NamedTuple):
    """A penalty's value, and the one structure from which its prox follows."""

    value: VectorMap  # a scalar; with `whole_prox`, one for each objective
    absolute: Coordinatewise | None = None
    squared: Coordinatewise | None = None
    block: Block | None = None
    whole_prox: Callable[[Array, Array], Array] | None = None  # (v, weights), for all of g


class SetForm(NamedTuple):
    """A constraint, as bounds with or without a total, or as a projection."""

    bounds: tuple[Any, Any] | None = None  # scalars, or n entries each
    total: Any = None  # of all coordinates
    # From the dtype to the projection, so that its set-up stays outside the solver's loop.
    projection: Callable[[Any], VectorMap] | None = None

"""Penalties that tie coordinates together: each acts on a block of x of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax import penalties
from mojax._numerics import ratio, root
from mojax._prox.spectral import nuclear_norm, shrink_singular_values
from mojax._selection import Part, selected
from mojax._trees import Layout


class Block(NamedTuple):
    """A penalty without its weight, as functions of the block's coordinates."""

    part: Part
    value: Callable[[Array], Array]  # one value, or one for each group
    prox: Callable[[Array, Array], Array]  # (v, strength), with strength shaped like the value


def support(penalty: Any, layout: Layout) -> np.ndarray:
    """The coordinates that a penalty can act on."""
    mask = selected(penalty.where, layout)
    if isinstance(penalty, penalties.GroupL2):
        mask &= layout.spread(penalty.groups.value, "the groups of GroupL2") >= 0
    return mask


def differ_only_in_weight(a: Any, b: Any) -> bool:
    if isinstance(a, penalties.Custom) and jax.tree.leaves(a):
        return a is b
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def block_of(penalty: Any, layout: Layout) -> Block:
    part = Part(support(penalty, layout), layout)
    if isinstance(penalty, penalties.GroupL2):
        return _groups(penalty, part, layout)
    if isinstance(penalty, penalties.NuclearNorm):
        return _matrices(part, layout)
    return _custom(penalty, part)


def weight_of(penalty: Any, block: Block, dtype: Any) -> Array:
    """The penalty's weight, shaped like the block's value."""
    weight = jnp.asarray(getattr(penalty, "weight", 1), dtype)
    if not isinstance(penalty, penalties.GroupL2):
        return weight
    shape = jax.eval_shape(block.value, jnp.zeros(block.part.mask.sum(), dtype)).shape
    if weight.shape not in ((), shape):
        raise ValueError(
            f"the weight of GroupL2 has shape {weight.shape}, but there are {shape[0]} groups"
        )
    return jnp.broadcast_to(weight, shape)


def _groups(penalty: penalties.GroupL2, part: Part, layout: Layout) -> Block:
    labels = np.broadcast_to(layout.spread(penalty.groups.value, "groups"), layout.size)
    distinct, group = np.unique(labels[part.mask], return_inverse=True)

    def lengths(z: Array) -> Array:
        return root(jax.ops.segment_sum(z * z, group, len(distinct)))

    def prox(v: Array, strength: Array) -> Array:
        length = lengths(v)
        return v * jnp.where(length >= strength, 1 - ratio(strength, length), 0)[group]

    return Block(part, lengths, prox)


def _matrices(part: Part, layout: Layout) -> Block:
    shapes = []
    for span, shape in zip(layout.spans, layout.shapes, strict=True):
        if part.mask[span].any():
            if len(shape) != 2 or not part.mask[span].all():
                raise ValueError(
                    f"NuclearNorm acts on whole matrices, but got (part of) an array of shape "
                    f"{shape}; choose the leaves with where="
                )
            shapes.append(shape)
    matrices = Layout(jax.tree.structure([0] * len(shapes)), tuple(shapes))

    def value(z: Array) -> Array:
        return jnp.sum(jnp.stack([nuclear_norm(matrix) for matrix in matrices.unravel(z)]))

    def prox(v: Array, strength: Array) -> Array:
        shrunk = [shrink_singular_values(matrix, strength) for matrix in matrices.unravel(v)]
        return matrices.ravel(shrunk, v.dtype)

    return Block(part, value, prox)


def _custom(penalty: penalties.Custom, part: Part) -> Block:
    user_value, user_prox, args = penalty.functions.unpack()

    def value(z: Array) -> Array:
        result = jnp.asarray(user_value(part.layout.unravel(z), *args), z.dtype)
        if result.size != 1:
            raise ValueError(f"the value of Custom must be a scalar, got shape {result.shape}")
        return result.reshape(())

    def prox(v: Array, strength: Array) -> Array:
        return part.layout.ravel(user_prox(part.layout.unravel(v), *args, strength), v.dtype)

    return Block(part, value, prox)

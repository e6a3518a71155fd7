"""An identity with a derivative rule of its own, which holds to every order.

`jax.custom_jvp` would do, but that reverse mode drops its rule inside a `scan`. A second derivative
would then be wrong without any error. JAX never looks inside a primitive.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mojax._trees import PyTree

_FlatRule = Callable[[list[Array], list[Array], list[Array | None]], list[Array]]


def with_rule(
    values: PyTree, inputs: PyTree, rule: Callable[[PyTree, PyTree, PyTree], PyTree]
) -> Any:
    """Return `values`, with the tangent `rule(values, inputs, tangents of inputs)`.

    All leaves are arrays. An input that is not being differentiated has the tangent None. `rule`
    must not close over traced values.
    """
    value_tree: Any
    input_tree: Any
    flat_values, value_tree = jax.tree.flatten(jax.lax.stop_gradient(values))
    flat_inputs, input_tree = jax.tree.flatten(inputs)

    def flat_rule(
        values: list[Array], inputs: list[Array], dots: list[Array | None]
    ) -> list[Array]:
        trees = (
            value_tree.unflatten(values),
            input_tree.unflatten(inputs),
            input_tree.unflatten(dots),
        )
        return jax.tree.leaves(rule(*trees))

    operands = map(jnp.asarray, (*flat_values, *flat_inputs))
    return value_tree.unflatten(
        _passthrough.bind(*operands, count=len(flat_values), rule=flat_rule)
    )


def tangent_of(function: Callable[[PyTree], PyTree], inputs: PyTree, dots: PyTree) -> Any:
    """The tangent of `function(inputs)`, where `dots` has None for the inputs that stay fixed."""
    results, tangents = eqx.filter_jvp(function, (inputs,), (dots,))
    return jax.tree.map(lambda a, dot: jnp.zeros_like(a) if dot is None else dot, results, tangents)


def _values(*operands: Any, count: int, rule: _FlatRule) -> list[Any]:
    return list(operands[:count])


def _jvp(operands: Any, tangents: Any, *, count: int, rule: _FlatRule) -> tuple[Any, Any]:
    values = _passthrough.bind(*operands, count=count, rule=rule)
    dots = [None if isinstance(dot, ad.Zero) else dot for dot in tangents[count:]]
    if all(dot is None for dot in dots):
        return values, tangents[:count]
    return values, rule(values, list(operands[count:]), dots)


def _batch(axis: Any, operands: Any, dims: Any, *, count: int, rule: _FlatRule) -> tuple[Any, Any]:
    if all(dim is None for dim in dims):
        return _passthrough.bind(*operands, count=count, rule=rule), [None] * count
    values = [
        jnp.broadcast_to(value, (axis.size, *value.shape))
        if dim is None
        else jnp.moveaxis(value, dim, 0)
        for value, dim in zip(operands[:count], dims[:count], strict=True)
    ]
    input_dims = list(dims[count:])

    def batched_rule(
        values: list[Array], inputs: list[Array], dots: list[Array | None]
    ) -> list[Array]:
        dot_dims = [None if dot is None else dim for dot, dim in zip(dots, input_dims, strict=True)]
        return jax.vmap(rule, (0, input_dims, dot_dims))(values, inputs, dots)

    return _passthrough.bind(*values, *operands[count:], count=count, rule=batched_rule), [
        0
    ] * count


_passthrough = Primitive("mojax_passthrough")
_passthrough.multiple_results = True
_passthrough.def_impl(_values)
_passthrough.def_abstract_eval(_values)
mlir.register_lowering(_passthrough, lambda _, *operands, **params: _values(*operands, **params))
ad.primitive_jvps[_passthrough] = _jvp
batching.fancy_primitive_batchers[_passthrough] = _batch

"""Constant indices that are out of range, which JAX would clamp or drop without a word."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mojax import _unstable as unstable


class OutOfRange(IndexError, ValueError):
    """An `IndexError` as in NumPy, and a `ValueError` as for other bad input."""


def _broadcast(a: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


# What indexing does to an index on its way to the array.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "iota": lambda shape, dimension, **_: _broadcast(
        np.arange(shape[dimension]), shape, [dimension]
    ),
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    "sub": lambda a, b, **_: a - b,
}
_INDEXING = ("dynamic_slice", "gather", "scatter")


def check_indices(closed: Any, what: str) -> None:
    jaxpr, constants = unstable.opened(closed)
    writers = {id(each.outvars[0]): each for each in jaxpr.eqns if each.primitive.name in _FOLDED}
    known = dict(zip(map(id, jaxpr.constvars), constants, strict=False))

    def value(atom: Any) -> Any:
        if (equation := writers.pop(id(atom), None)) is not None:
            operands = list(map(value, equation.invars))
            if not any(operand is None for operand in operands):
                known[id(atom)] = _FOLDED[equation.primitive.name](*operands, **equation.params)
        found = atom.val if unstable.is_literal(atom) else known.get(id(atom))
        usable = atom.aval.dtype.kind in "biu" and not isinstance(found, unstable.Tracer | None)
        return np.asarray(found) if usable else None

    for equation in jaxpr.eqns:
        for inner in unstable.jaxprs_in(equation.params):
            if not unstable.is_from_jax(inner):
                check_indices(inner, what)
        if equation.primitive.name.startswith(_INDEXING) and not unstable.may_have_mode(equation):
            shape = equation.invars[0].aval.shape
            for axis, indices in _indices(equation, value):
                if np.any(outside := (indices < 0) | (indices >= shape[axis])):
                    index = int(np.extract(outside, indices)[0])
                    raise OutOfRange(
                        f"{what} uses the index {index - shape[axis] * (index < 0)}, which is out "
                        f"of range for axis {axis} with size {shape[axis]}, at "
                        f"{unstable.line_of(equation.source_info)}. If that is meant, write "
                        ".at[index].get(mode='clip') or .at[index].set(value, mode='drop')"
                    )


def _indices(equation: Any, value: Callable[[Any], Any]) -> Iterator[tuple[int, Any]]:
    """Each axis with its known indices, unless the user may have chosen what happens outside."""
    params, name = equation.params, equation.primitive.name
    if name == "dynamic_slice":
        for axis, size in enumerate(params["slice_sizes"]):
            if size == 1 and (index := value(equation.invars[1 + axis])) is not None:
                yield axis, index
        return
    numbers, is_gather = params["dimension_numbers"], name == "gather"
    single = not is_gather and equation.invars[1].aval.ndim == 1
    unchecked = params["mode"].name == "PROMISE_IN_BOUNDS" or single
    if unchecked and (indices := value(equation.invars[1])) is not None:
        axes = numbers.start_index_map if is_gather else numbers.scatter_dims_to_operand_dims
        yield from zip(axes, np.moveaxis(indices, -1, 0), strict=True)

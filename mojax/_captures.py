"""The outside values that a function reads, so that rebinding one leads to a new compilation.

`jax.jit` knows a function only by its identity. In a notebook, `weight = 0.5` followed by a second
solve would silently give the answer for the old weight.
"""

import dis
import functools
import numbers
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from mojax._trees import is_traced


class _Same:
    """Equal only for the very same object, which it keeps alive so that no other takes its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def captured(leaves: list[Any]) -> tuple[Any, ...]:
    """A key for the numbers, arrays and helper functions that the functions among `leaves` read.

    Changes inside an array, list or object go unseen.
    """
    functions = [leaf for leaf in leaves if isinstance(leaf, types.FunctionType)]
    key: list[Any] = []
    for function in functions:  # grows as helpers are found
        for value in _read_by(function):
            if isinstance(value, numbers.Number | str):
                key.append(repr(value))
            elif isinstance(value, types.FunctionType):
                key.append(_Same(value))
                if value.__globals__ is function.__globals__ and value not in functions:
                    functions.append(value)
            elif eqx.is_array(value) and not is_traced(value):
                key.append(_Same(value))
    return tuple(key)


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    global_names, written = _names(function.__code__)
    yield from (function.__globals__.get(name) for name in global_names)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        # An empty cell equals another empty one, and raises if it is opened.
        if name not in written and cell != types.CellType():
            yield cell.cell_contents


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that the code only reads, and the outside names it writes, such as counters."""
    instructions = list(dis.get_instructions(code))
    read = [i.argval for i in instructions if i.opname == "LOAD_GLOBAL"]
    written = {i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_read, inner_written = _names(inner)
            read += inner_read
            written |= inner_written
    return tuple(name for name in dict.fromkeys(read) if name not in written), frozenset(written)

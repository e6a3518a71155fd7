"""Carry functions, and what they close over, across `jit` and derivative rules as pytrees."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from mojax._captures import captured
from mojax._trees import PyTree


class Constant:
    """A value that is part of the compiled program, compared by content where it has any."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        leaves, treedef = jax.tree.flatten(value)
        self._key = (treedef, *map(self._identify, leaves))

    @staticmethod
    def _identify(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return leaf.shape, leaf.dtype, leaf.tobytes()
        if isinstance(leaf, slice):
            return leaf.start, leaf.stop, leaf.step
        try:
            hash(leaf)
        except TypeError:
            return id(leaf)
        return type(leaf), leaf

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return repr(self.value)


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree, made fit for `jax.jit`: arrays and floats are traced, the rest is constant."""

    def __init__(self, tree: PyTree) -> None:
        self.data, rest = eqx.partition(tree, self._is_data)
        self.rest = Constant(rest)

    def tree_flatten(self) -> tuple[tuple[PyTree], tuple[Constant, Any]]:
        return (self.data,), (self.rest, captured(jax.tree.leaves(self.rest.value)))

    @classmethod
    def tree_unflatten(cls, static: tuple[Constant, Any], children: tuple[PyTree]) -> "Packed":
        packed = cls.__new__(cls)
        packed.data, packed.rest = children[0], static[0]
        return packed

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.unpack())

    @staticmethod
    def _is_data(leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.generic):
            return leaf.dtype.kind not in "OSUM"
        return isinstance(leaf, float | jax.Array)

    def unpack(self) -> PyTree:
        return eqx.combine(self.data, self.rest.value)


class Traced(eqx.Module):
    """A function of arrays, traced once, whose leaves are the values it closed over.

    Later calls replay the trace, so the user's Python runs once per compilation, and a derivative
    rule sees a closed-over parameter like any other argument.
    """

    constants: list[Array]
    jaxpr: Any = eqx.field(static=True)

    def __call__(self, *args: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *args)

    @property
    def outputs(self) -> list[Any]:
        """The shape and dtype of each result."""
        return [var.aval for var in self.jaxpr.outvars]

    def unstacked(self) -> "Traced":
        """Undo a closing `jnp.stack` or `jnp.array([...])`, so the parts come out one by one.

        The gradient of one part then skips the work, and the NaNs, of the others.
        """
        jaxpr = self.jaxpr
        last = jaxpr.eqns[-1] if jaxpr.eqns else None
        if last is None or last.primitive.name not in ("concatenate", "stack"):
            return self
        if list(last.outvars) != list(jaxpr.outvars) or last.outvars[0].aval.ndim != 1:
            return self
        return Traced(self.constants, jaxpr.replace(eqns=jaxpr.eqns[:-1], outvars=last.invars))


def trace(function: Callable[..., Any], what: str, *args: jax.ShapeDtypeStruct) -> Traced:
    """Trace `function`, and explain the failure if it is not written in JAX."""
    try:
        closed = jax.make_jaxpr(function)(*args)
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.NonConcreteBooleanIndexError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{what} needs the value of a traced array ({type(error).__name__}). Write it with "
            "jax.numpy instead of NumPy or math, and with jax.numpy.where instead of a Python `if`"
        ) from error
    # In JAX 0.12 a jaxpr keeps its constants, which may be tracers; this copy drops them.
    return Traced(list(closed.consts), closed.jaxpr.replace(constvars=closed.jaxpr.constvars))

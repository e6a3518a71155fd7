"""`from_numpy`: a function that JAX cannot trace, as one that it can call and differentiate."""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mojax._host.guest import remembered
from mojax._numerics.arithmetic import dot
from mojax._numerics.differences import jacobian_of
from mojax._numerics.passthrough import refusing
from mojax._tracing.packing import pack_functions
from mojax._tracing.program import Operation
from mojax._values import checks
from mojax._values.constant import Constant
from mojax._values.trees import PyTree, as_arrays, is_traced, working_dtype

# Results are kept for more points than a loop runs at once, and forgotten at each new trace.
_KEPT = 1024
_kept: collections.OrderedDict[Hashable, np.ndarray] = collections.OrderedDict()
# One for all functions, as they may share a library that is not made for threads.
_lock = threading.RLock()


def from_numpy(
    fun: Callable[..., Any], size: int, *, jacobian: Callable[..., Any] | None = None
) -> Callable[..., Array]:
    """A JAX function for `fun(x, *args)`, which may use NumPy, SciPy or any other Python code.

    It serves as f, as the `fun` of a constraint or a penalty, or as a part of one. `fun` gets
    float64 arrays, and is entered by one thread at a time. It may return NaN where it is not
    defined. It must give the same values for the same arguments.

    Args:
        size: How many values it returns.
        jacobian: `jacobian(x, *args)` returns a row for each value and a column for each entry of
            x. Without it, central differences take two more calls of `fun` for each entry,
            and some forty if the values are noisy or rounded, as printed ones are.

    >>> import numpy as np, mojax
    >>> f = mojax.from_numpy(lambda x: [np.hypot(x[0], 1), np.hypot(x[0] - 2, 1)], 2)
    >>> front = mojax.pareto_front(mojax.Problem(f), np.array([5.0]), 3)
    >>> [round(abs(float(x)), 3) for x in front.x[:, 0]]
    [0.0, 1.0, 2.0]
    """
    size = checks.count(size, "size")
    pack_functions({"fun": fun} | ({} if jacobian is None else {"jacobian": jacobian}), ())

    def wrapped(x: PyTree, *args: Any) -> Array:
        x = as_arrays(x, "x")
        dtype = working_dtype(x)
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
        leaves, structure = jax.tree.flatten((x, *jax.tree.map(_in_parts, args)))
        rest = [None if _is_operand(leaf) else leaf for leaf in leaves]
        operands = [jnp.asarray(leaf) for leaf in leaves if _is_operand(leaf)]
        kinds = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands)
        call = _Call(Constant([[fun], [jacobian], *rest]), structure, size, kinds)
        with _lock:
            _kept.clear()
        if is_traced(operands):
            return _function(call, *operands)
        return jnp.asarray(call.results(*operands))

    return wrapped


class _Parts(NamedTuple):
    """A complex argument, which travels and is differentiated as two real ones."""

    real: Any
    imag: Any


def _in_parts(leaf: Any) -> Any:
    is_array = isinstance(leaf, np.ndarray | Array) and leaf.dtype.kind == "c"
    return _Parts(leaf.real, leaf.imag) if is_array or isinstance(leaf, complex) else leaf


def _whole(node: Any) -> Any:
    return node.real + 1j * node.imag if isinstance(node, _Parts) else node


def _is_operand(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
    return is_numeric or isinstance(leaf, float | Array)


def is_wrapped(operation: Operation) -> bool:
    return isinstance(getattr(operation.facts.params.get("callback"), "callback_func", None), _Call)


@dataclasses.dataclass(frozen=True)
class _Call:
    """What runs on the host. Equal ones share a compiled program."""

    fixed: Constant  # the two functions, and each argument that is no array
    structure: Any
    size: int
    kinds: tuple[jax.ShapeDtypeStruct, ...]  # of the operands, with those of x first
    moving: tuple[int, ...] = ()  # if any, it gives the Jacobian in these operands

    @property
    def shape(self) -> tuple[int, ...]:
        columns = sum(self.kinds[k].size for k in self.moving)
        return (self.size, columns) if self.moving else (self.size,)

    def staged(self, *operands: Array) -> Array:
        """64 bits travel as two words, or a thread without `jax.enable_x64` would round them."""
        dtype = self.kinds[0].dtype
        words = [
            jax.lax.bitcast_convert_type(a, np.uint32) if a.itemsize == 8 else a for a in operands
        ]
        kind = jax.ShapeDtypeStruct((*self.shape, dtype.itemsize // 4), np.uint32)
        found = jax.pure_callback(self, kind, *words, vmap_method="expand_dims")
        return refusing(jax.lax.bitcast_convert_type(found, dtype).reshape(self.shape), operands)

    def __call__(self, *words: Any) -> np.ndarray:
        pairs = zip(map(np.array, words), self.kinds, strict=True)
        operands = [a.view(k.dtype)[..., 0] if k.dtype.itemsize == 8 else a for a, k in pairs]
        return self.results(*operands)[..., None].view(np.uint32)

    def results(self, *operands: Any) -> np.ndarray:
        """For each lane. One whose x is NaN has finished, and gets NaN."""
        arrays, axes = list(map(np.asarray, operands)), operands[0].ndim - self.kinds[0].ndim
        lanes = np.broadcast_shapes(*(array.shape[:axes] for array in arrays))
        arrays = [
            np.broadcast_to(a, lanes + k.shape) for a, k in zip(arrays, self.kinds, strict=True)
        ]
        results, own = np.full(lanes + self.shape, np.nan), self.structure.children()[0].num_leaves
        with _lock, remembered():
            for lane in np.ndindex(lanes):
                point = [np.array(a[lane], float if a.dtype.kind == "f" else None) for a in arrays]
                if all(np.isfinite(part).all() for part in point[:own]):
                    results[lane] = self._recalled(point)
        with np.errstate(over="ignore"):
            return results.astype(self.kinds[0].dtype)

    def _recalled(self, point: list[np.ndarray]) -> np.ndarray:
        key = self, hashlib.blake2b(b"".join(part.tobytes() for part in point)).digest()
        if (found := _kept.pop(key, None)) is None:
            found = self._jacobian(point) if self.moving else self._values(point)
        _kept[key] = found
        if len(_kept) > _KEPT:
            _kept.popitem(last=False)
        return found

    def _applied(self, which: int, point: Sequence[np.ndarray]) -> Any:
        (function,), copies = self.fixed.value[which], (part.copy() for part in point)
        leaves = [next(copies)[()] if leaf is None else leaf for leaf in self.fixed.value[2:]]
        given = self.structure.unflatten(leaves)
        return function(*jax.tree.map(_whole, given, is_leaf=lambda node: isinstance(node, _Parts)))

    def _values(self, point: Sequence[np.ndarray]) -> np.ndarray:
        result = self._applied(0, point)
        parts = result if isinstance(result, list | tuple) else [result]
        values = np.concatenate([np.ravel(part) for part in parts])
        if values.size != self.size or values.dtype.kind not in "biuf":
            raise ValueError(
                f"the fun of from_numpy must return {self.size} real numbers, got {result!r}"
            )
        return values if values.dtype.kind == "f" else values.astype(float)

    def _jacobian(self, point: list[np.ndarray]) -> np.ndarray:
        own = self.structure.children()[0].num_leaves if self.fixed.value[1] != [None] else 0
        known = self._supplied(point, own) if min(self.moving) < own else []
        blocks = [known[k] for k in self.moving if k < own]
        if rest := [k for k in self.moving if k >= own]:
            ends = np.cumsum([point[k].size for k in rest])

            def values(flat: np.ndarray) -> np.ndarray:
                moved = dict(zip(rest, np.split(flat, ends), strict=False))
                return self._values([moved.get(k, a).reshape(a.shape) for k, a in enumerate(point)])

            here = dataclasses.replace(self, moving=())._recalled(point)
            flat = np.concatenate([point[k].ravel() for k in rest])
            blocks.append(jacobian_of(values, flat, here))
        return np.concatenate(blocks, axis=1)

    def _supplied(self, point: list[np.ndarray], own: int) -> list[np.ndarray]:
        """The user's Jacobian, as a block for each leaf of x."""
        result, ends = self._applied(1, point), np.cumsum([part.size for part in point[:own]])
        matrix = np.array(result.toarray() if hasattr(result, "toarray") else result, float)
        if matrix.size != self.size * ends[-1] or (self.size > 1 and len(matrix) != self.size):
            raise ValueError(
                f"the jacobian of from_numpy must have the shape {(self.size, int(ends[-1]))}, "
                f"with a row for each value, got {matrix.shape}"
            )
        return np.split(matrix.reshape(self.size, -1), ends[:-1], axis=1)


def _tangent(call: _Call, operands: Sequence[Array], dots: Sequence[Any]) -> tuple[Array, Array]:
    values = _function(call, *operands)
    perturbed = (k for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero))
    moving = tuple(k for k in perturbed if jnp.issubdtype(operands[k].dtype, jnp.floating))
    flat = jnp.concatenate([dots[k].ravel().astype(values.dtype) for k in moving])
    return values, dot(dataclasses.replace(call, moving=moving).staged(*operands), flat)


_function = jax.custom_jvp(_Call.staged, nondiff_argnums=(0,))
_function.defjvp(_tangent, symbolic_zeros=True)

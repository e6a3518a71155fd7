"""A problem for one structure of x and one dtype, with the user's functions traced."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._forms.forms import PenaltyForm, SetForm
from mojax._forms.kind import PenaltyKind, SetKind
from mojax._numerics.arithmetic import chained
from mojax._numerics.lapack import can_lock_up
from mojax._tracing.packing import Packed
from mojax._tracing.program import Operation, Program
from mojax._tracing.traced import Traced, trace_user
from mojax._unstable import LAPACK_OPERATIONS
from mojax._values import checks
from mojax._values.layout import Layout
from mojax._values.trees import as_arrays, pytree, working_dtype

# A problem is cheap if a Hessian and its factor each handle at most about this many numbers.
_CHEAP = 10_000


class Term(NamedTuple):
    """One penalty of g."""

    name: str
    form: PenaltyForm
    owners: tuple[int, ...]  # how many times each objective holds it


class Region(NamedTuple):
    """One of the sets that x must lie in."""

    name: str
    form: SetForm


@pytree
class Staged:
    """What crosses into the compiled solver. It holds no Python function of the user's.

    Its leaves are all the numbers that an answer can depend on, and the rest says what is computed
    from them. So `jit` compiles again exactly when that changes.
    """

    smooth: Traced
    _penalties: tuple[PenaltyKind, ...]
    _constraints: tuple[SetKind, ...]
    _owners: tuple[tuple[int, ...], ...] = jax.tree.static()
    layout: Layout = jax.tree.static()
    names: tuple[str, ...] | None = jax.tree.static()
    maximize: tuple[bool, ...] = jax.tree.static()
    # `differentiated` as one, with their constants in turn: each kink a site, and no work repeated.
    joint: Program | None = jax.tree.static(default=None)
    # If an objective moves only in steps, every point would pass for stationary.
    has_slope: bool = jax.tree.static(default=True)
    is_kinked: bool = jax.tree.static(default=False)  # whether f has kinks that are not lifted

    @property
    def m(self) -> int:
        return sum(output.size for output in self.smooth.outputs)

    @property
    def dtype(self) -> Any:
        return self.smooth.outputs[0].dtype

    def signed(self, values: Array) -> Array:
        return signed(values, self.maximize)

    def functions(self) -> list[Traced]:
        """All of the user's, with f first."""
        return [node for node in jax.tree.leaves(self, _is_function) if _is_function(node)]

    def differentiated(self) -> list[Traced]:
        """Those that are no prox and no projection."""
        kinds = self._penalties + self._constraints
        own = [getattr(kind, "functions", ())[: kind._smooth_functions] for kind in kinds]
        return [self.smooth, *(function for functions in own for function in functions)]

    def has_constraint_functions(self) -> bool:
        return any(kind._smooth_functions for kind in self._constraints)

    def constants(self) -> list[Any]:
        return [number for each in self.differentiated() for number in each.constants]

    def with_results(self, results: Iterable[Array]) -> "Staged":
        """The same, where those that are `differentiated` only return these, in turn."""
        given, own = iter(results), set(map(id, self.differentiated()))

        def replaced(function: Traced) -> Traced:
            if id(function) not in own:
                return function
            slots = tuple(range(len(function.outputs)))
            program = Program(slots, (len(slots),), (), slots)
            return Traced([next(given) for _ in slots], program, function.outputs)

        return self._mapped(replaced)

    def operations(self) -> Iterator[Operation]:
        return (operation for each in self.functions() for operation in each.program.operations())

    def calls_host(self) -> bool:
        return any(operation.calls_host for operation in self.operations())

    def can_share_cores(self) -> bool:
        """Whether several solves of it may run at once."""
        factorises = any(operation.name in LAPACK_OPERATIONS for operation in self.operations())
        factorises |= any(kind._factorises for kind in self._penalties + self._constraints)
        return not (factorises and can_lock_up()) and not self.calls_host()

    def is_cheap(self) -> bool:
        """Whether a Hessian and its factor cost next to nothing."""
        cost = sum(each.cost for each in self.functions())
        cost += sum(map(np.size, jax.tree.leaves((self._penalties, self._constraints))))
        return self.layout.size * max(cost, self.layout.size**2) <= _CHEAP

    def terms(self) -> list[Term]:
        owned = zip(self._penalties, self._owners, strict=True)
        return [Term(type(kind).__name__, kind._form(self.layout), by) for kind, by in owned]

    def regions(self) -> list[Region]:
        return [Region(type(kind).__name__, kind._form(self.layout)) for kind in self._constraints]

    def requirements(self) -> checks.Requirements:
        """What each part must meet on its own."""
        for kind in self._penalties + self._constraints:
            yield from kind._requirements()
            yield from kind._requirements_on(self.layout)

    def within(self, constraint: SetKind) -> "Staged":
        """With one more constraint, which must hold no function."""
        return dataclasses.replace(self, _constraints=(*self._constraints, constraint))

    def hoisted(self) -> "Staged":
        """The same, with what the user's functions compute from constants alone done once."""
        return self._mapped(Traced.hoisted)

    def _mapped(self, change: Callable[[Traced], Traced]) -> "Staged":
        return jax.tree.map(
            lambda node: change(node) if _is_function(node) else node, self, is_leaf=_is_function
        )


def _is_function(node: Any) -> bool:
    return isinstance(node, Traced)


def signed(values: Array, maximize: Sequence[bool]) -> Array:
    """From the user's signs to those in which all objectives are minimised, or back."""
    if not any(maximize):
        return values
    return jnp.where(jnp.broadcast_to(jnp.array(maximize), values.shape), -values, values)


def penalty_values(terms: Sequence[Term], m: int, z: Array) -> Array:
    """(g_1(z), ..., g_m(z)), without the constraint's indicator."""
    values = [jnp.asarray(term.owners, z.dtype) * term.form.value(z) for term in terms]
    return sum(values, jnp.zeros(m, z.dtype))


def results_of(functions: Sequence[Callable[..., Any]], x: Any, args: Any) -> list[Array]:
    """What the user's f, or list of them, returns: one vector, or scalars."""
    results = [function(x, *args) for function in functions]
    returned = results[0] if len(results) == 1 else results
    parts = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not parts or any(not isinstance(p, int | float) and not eqx.is_array(p) for p in parts):
        raise TypeError(
            f"f must return a scalar, or an array, tuple or list of m, got {returned!r}"
        )
    parts = as_arrays([jnp.asarray(part) for part in parts], "the result of f")
    for part in parts:
        if part.size == 0 or part.ndim > 1 or (len(parts) > 1 and part.size > 1):
            raise ValueError(
                f"f must return one scalar for each objective, but returned a "
                f"{'matrix' if part.ndim > 1 else 'vector'} of shape {part.shape}"
            )
    return parts


def trace_smooth(functions: Packed, layout: Layout, dtype: Any) -> Traced:
    """f on the flat vector. Its results have one dtype, which is wider than `dtype` if f's is."""

    def smooth(given: Any, flat: Array) -> list[Array]:
        *functions, args = given
        parts = results_of(functions, layout.unravel(flat), args)
        widest = working_dtype([flat, *(part for part in parts if not part.weak_type)])
        return [part.astype(widest) for part in parts]

    traced = trace_user(smooth, "f", functions, layout.kind(dtype), unstack=True)
    widest = traced.outputs[0].dtype
    return traced if widest == dtype else trace_smooth(functions, layout, widest)


def joined(parts: Sequence[Array]) -> Array:
    return chained([jnp.ravel(part) for part in parts])

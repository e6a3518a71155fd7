"""What the user asks to minimise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from mojax import _checks
from mojax._staging import Packed
from mojax.constraints import Constraint
from mojax.penalties import CustomSum, Penalty


class Term(NamedTuple):
    """One penalty, and how many times each objective holds it (None: all of them, once)."""

    penalty: Any
    owners: tuple[int, ...] | None


class Problem(eqx.Module):
    """Minimise F_i(x) = f_i(x) + g_i(x), i = 1..m, in the Pareto sense, over the constraint.

    Args:
        f: `f(x, *args)` returns the m smooth values as an array, tuple or list; or `f` is a
            sequence of m scalar functions. x is an array or a pytree of arrays.
        g: One penalty for all objectives, a sequence with a penalty or None for each, or a
            `penalties.CustomSum`.
        constraint: A set from `mojax.constraints`.
        args: Data for `f`. Arrays and floats in it change without recompiling; Python integers,
            booleans and strings are compiled in, so they can serve as sizes and switches.
        names: A label for each objective.

    >>> import jax.numpy as jnp, mojax
    >>> f = lambda x, target: (jnp.sum(x**2), jnp.sum((x - target) ** 2))
    >>> problem = mojax.Problem(f, mojax.penalties.L1(0.5), args=(2.0,))
    >>> problem(jnp.ones(3)).tolist()
    [4.5, 4.5]
    """

    _functions: Packed
    _penalties: tuple[Penalty | CustomSum, ...]
    constraint: Constraint | None
    _owners: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    _penalty_count: int | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any] | Sequence[Callable[..., Any]],
        g: Penalty | Sequence[Penalty | None] | CustomSum | None = None,
        *,
        constraint: Constraint | None = None,
        args: tuple[Any, ...] = (),
        names: Sequence[str] | None = None,
    ) -> None:
        if isinstance(f, Sequence) and f:
            self._functions = _checks.functions({f"f[{i}]": f_i for i, f_i in enumerate(f)}, args)
        else:
            self._functions = _checks.functions({"f": f}, args)
        terms = _collect_terms(g)
        self._penalties = tuple(term.penalty for term in terms)
        self._owners = tuple(term.owners for term in terms)
        self._penalty_count = len(g) if isinstance(g, Sequence) else None
        if not isinstance(constraint, Constraint | None):
            raise TypeError(
                f"constraint must be one set from mojax.constraints, got {constraint!r}; wrap a "
                "projection, or that onto an intersection, in mojax.constraints.Custom"
            )
        self.constraint = constraint
        if isinstance(names, str):
            raise TypeError("names must be a sequence with one name per objective, not a string")
        self.names = None if names is None else tuple(map(str, names))

    @property
    def _terms(self) -> list[Term]:
        return list(map(Term, self._penalties, self._owners))

    def __call__(self, x: Any) -> jax.Array:
        """F(x), the m objective values at one point. The constraint is not checked."""
        from mojax._build import evaluate  # The model is built on this class.

        return evaluate(self, x)


def _collect_terms(g: Any) -> list[Term]:
    """The summands of g. A penalty given for several objectives becomes one term."""
    if g is None:
        return []
    if isinstance(g, CustomSum):
        return [Term(g, None)]
    if isinstance(g, Penalty):
        return [Term(penalty, None) for penalty in g._terms()]
    if not isinstance(g, Sequence) or not all(isinstance(g_i, Penalty | None) for g_i in g):
        raise TypeError(
            "g must be a penalty from mojax.penalties, or a sequence with a penalty or None for "
            f"each objective, got {g!r}; wrap functions in mojax.penalties.Custom, and pass a set "
            "as constraint="
        )
    summands = [() if g_i is None else g_i._terms() for g_i in g]
    distinct = {id(penalty): penalty for own in summands for penalty in own}
    return [
        Term(penalty, tuple(sum(other is penalty for other in own) for own in summands))
        for penalty in distinct.values()
    ]

"""The nonsmooth terms g_i of the objectives.

Penalties add with `+`. `where` confines one to part of x: a boolean mask, indices, a slice, or a
pytree of those shaped like x, such as `{"weights": True, "bias": False}`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from mojax import _checks
from mojax._selection import as_structure
from mojax._staging import Constant, Packed
from mojax._trees import PyTree, as_parameter, as_vector

__all__ = ["L1", "Custom", "CustomSum", "GroupL2", "NuclearNorm", "Penalty", "SquaredL2"]


class Penalty(eqx.Module):
    """The type of all penalties. To add one of your own, use `Custom`."""

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return _Sum(self._terms() + other._terms())

    def __radd__(self, other: int) -> "Penalty":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __check_init__(self) -> None:
        _checks.enforce(self._requirements())

    def _terms(self) -> tuple["Penalty", ...]:
        return (self,)

    def _requirements(self) -> _checks.Requirements:
        for name, check in (("weight", _checks.non_negative), ("shift", _checks.finite)):
            yield from check(getattr(self, name, None), f"the {name} of {type(self).__name__}")


class _Sum(Penalty):
    terms: tuple[Penalty, ...]

    def _terms(self) -> tuple[Penalty, ...]:
        return self.terms


class _Separable(Penalty):
    weight: PyTree
    shift: PyTree
    where: Constant = eqx.field(static=True)

    def __init__(self, weight: PyTree, shift: PyTree, where: PyTree) -> None:
        self.weight = as_parameter(weight, "weight")
        self.shift = as_parameter(shift, "shift")
        self.where = as_structure(where, "where")


class L1(_Separable):
    """Σ_j weight_j·|x_j − shift_j|. `weight` and `shift` are scalars or shaped like x."""

    # Without this, type checkers would make one up from the fields.
    def __init__(self, weight: PyTree, shift: PyTree = 0, *, where: PyTree = None) -> None:
        super().__init__(weight, shift, where)


class SquaredL2(_Separable):
    """Σ_j weight_j·(x_j − shift_j)², with no ½. `weight` and `shift` are as for `L1`."""

    def __init__(self, weight: PyTree, shift: PyTree = 0, *, where: PyTree = None) -> None:
        super().__init__(weight, shift, where)


class GroupL2(Penalty):
    """Σ_k weight_k·‖x in group k‖₂, the group lasso.

    `groups` is shaped like x and gives each coordinate an integer label; a negative label means no
    group. By default everything is one group. `weight` is a scalar, or has one entry per group in
    the order of their labels.
    """

    weight: Any
    groups: Constant = eqx.field(static=True)
    where: Constant = eqx.field(static=True)

    def __init__(self, weight: Any, groups: PyTree = 0, *, where: PyTree = None) -> None:
        self.weight = as_vector(weight, "weight")
        self.groups = as_structure(groups, "groups")
        self.where = as_structure(where, "where")


class NuclearNorm(Penalty):
    """weight·(the sum of the singular values) of a matrix, or of each selected leaf of x."""

    weight: Any
    where: Constant = eqx.field(static=True)

    def __init__(self, weight: Any, *, where: PyTree = None) -> None:
        self.weight = as_vector(weight, "weight")
        self.where = as_structure(where, "where")
        if np.ndim(self.weight) != 0:
            raise ValueError("the weight of NuclearNorm must be a scalar")


class Custom(Penalty):
    """Your own convex penalty h, from `value(x, *args)` and `prox(v, *args, step)`.

    `prox` returns the minimiser of step·h(z) + ½‖z − v‖². Its arguments come in jaxopt's order, so
    `Custom(value, jaxopt.prox.prox_lasso, args=(0.1,))` works. With `where`, both functions see the
    selected leaf, or the selected coordinates as a vector.
    """

    functions: Packed
    where: Constant = eqx.field(static=True)

    def __init__(
        self,
        value: Callable[..., Any],
        prox: Callable[..., PyTree],
        *,
        args: tuple[Any, ...] = (),
        where: PyTree = None,
    ) -> None:
        self.functions = _checks.functions({"value": value, "prox": prox}, args)
        self.where = as_structure(where, "where")


class CustomSum(eqx.Module):
    """All of g at once, for sums whose prox you know and the library does not.

    `values(x, *args)` returns the m values g_i(x), and `prox(v, *args, weights)` the minimiser of
    Σ_i weights_i·g_i(z) + ½‖z − v‖². The weights are non-negative, and need not sum to 1.
    """

    functions: Packed

    def __init__(
        self, values: Callable[..., Any], prox: Callable[..., PyTree], *, args: tuple[Any, ...] = ()
    ) -> None:
        self.functions = _checks.functions({"values": values, "prox": prox}, args)

"""Convex sets that x must lie in. A start outside the set is projected onto it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mojax import _checks
from mojax._staging import Packed
from mojax._trees import Layout, PyTree, as_parameter, as_vector, namespace

__all__ = ["Affine", "Ball", "Box", "Constraint", "Custom", "Halfspace", "NonNegative", "Simplex"]

# Bounds such as ten times 0.1 may miss a total of 1 by this many roundings.
_SUM_SLACK = 8


class Constraint(eqx.Module):
    """The type of all constraints. To add one of your own, use `Custom`."""

    def __check_init__(self) -> None:
        _checks.enforce(self._requirements())

    def _requirements(self) -> _checks.Requirements:
        """What must hold whatever x is."""
        yield from ()

    def _requirements_on(self, layout: Layout) -> _checks.Requirements:
        """What must hold for an x of this structure."""
        yield from ()


def _scalar(value: Any, what: str) -> Any:
    value = as_vector(value, what)
    if value.ndim != 0:
        raise ValueError(f"{what} must be a scalar, got shape {value.shape}")
    return value


class _Bounded(Constraint):
    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = as_parameter(-np.inf if lower is None else lower, "the lower bound")
        self.upper = as_parameter(np.inf if upper is None else upper, "the upper bound")

    def _bounds(self, layout: Layout) -> tuple[Any, Any]:
        return (
            layout.spread(self.lower, "the lower bound"),
            layout.spread(self.upper, "the upper bound"),
        )

    def _ordered(self, lower: Any, upper: Any) -> _checks.Requirements:
        name = type(self).__name__
        yield lower <= upper, f"{name} has a lower bound above its upper bound, or a NaN bound"
        yield (lower < np.inf) & (upper > -np.inf), f"{name} has a bound that no number meets"

    def _requirements(self) -> _checks.Requirements:
        # Bounds of different structures can only be lined up once x is known.
        shapes = {getattr(bound, "shape", None) for bound in (self.lower, self.upper)}
        if None not in shapes and len(shapes - {()}) <= 1:
            yield from self._ordered(self.lower, self.upper)

    def _requirements_on(self, layout: Layout) -> _checks.Requirements:
        yield from self._ordered(*self._bounds(layout))


class Box(_Bounded):
    """lower ≤ x ≤ upper. Each bound is a scalar or shaped like x, and may be infinite or None."""


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0, None)


class Simplex(_Bounded):
    """Σ_j x_j = total over all of x, with lower ≤ x ≤ upper as in `Box`."""

    total: Any

    def __init__(self, total: Any = 1, lower: PyTree = 0, upper: PyTree = np.inf) -> None:
        super().__init__(lower, upper)
        self.total = _scalar(total, "the total of Simplex")

    def _requirements_on(self, layout: Layout) -> _checks.Requirements:
        yield from super()._requirements_on(layout)
        yield from _checks.finite(self.total, "the total of Simplex")
        xp = namespace(self)
        slack = _SUM_SLACK * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
        for name, sign, bound in zip(
            ("lower", "upper"), (1, -1), self._bounds(layout), strict=True
        ):
            bound = xp.broadcast_to(bound, (layout.size,))
            yield (
                sign * (bound.sum() - self.total) <= slack * abs(bound).sum(),
                f"Simplex is empty (infeasible): the {name} bounds of the {layout.size} "
                f"coordinates sum to {'more' if sign > 0 else 'less'} than the total",
            )


class Ball(Constraint):
    """‖x − center‖₂ ≤ radius. `center` is a scalar or shaped like x."""

    radius: Any
    center: PyTree

    def __init__(self, radius: Any = 1, center: PyTree = 0) -> None:
        self.radius = _scalar(radius, "the radius of Ball")
        self.center = as_parameter(center, "the center of Ball")

    def _requirements(self) -> _checks.Requirements:
        yield from _checks.non_negative(self.radius, "the radius of Ball")
        yield from _checks.finite(self.center, "the center of Ball")


class Halfspace(Constraint):
    """⟨normal, x⟩ ≤ offset. `normal` is a scalar or shaped like x."""

    normal: PyTree
    offset: Any

    def __init__(self, normal: PyTree, offset: Any = 0) -> None:
        self.normal = as_parameter(normal, "the normal of Halfspace")
        self.offset = _scalar(offset, "the offset of Halfspace")

    def _requirements(self) -> _checks.Requirements:
        yield from _checks.finite(self, "Halfspace")
        length = sum(abs(leaf).sum() for leaf in jax.tree.leaves(self.normal))
        yield length > 0, "the normal of Halfspace must not be zero"


class Affine(Constraint):
    """matrix @ x = target, with x flattened. Rows may be redundant, but not contradictory."""

    matrix: Any
    target: Any

    def __init__(self, matrix: Any, target: Any = 0) -> None:
        xp = namespace((matrix, target))
        self.matrix = xp.atleast_2d(as_vector(matrix, "the matrix of Affine"))
        target = as_vector(target, "the target of Affine")
        if self.matrix.ndim != 2 or target.shape not in ((), self.matrix.shape[:1]):
            raise ValueError(
                "Affine needs a matrix, and a target with one entry per row; "
                f"got shapes {self.matrix.shape} and {target.shape}"
            )
        self.target = xp.broadcast_to(target, self.matrix.shape[:1])

    def _requirements(self) -> _checks.Requirements:
        yield from _checks.finite(self, "Affine")
        xp = namespace(self)
        point = xp.linalg.lstsq(self.matrix, self.target.astype(self.matrix.dtype))[0]
        terms = self.matrix * point[None]
        # Data rounded to float32 contradicts itself by about this much.
        slack = _SUM_SLACK**2 * float(np.finfo(np.float32).eps)
        yield (
            abs(terms.sum(axis=1) - self.target.astype(terms.dtype)) <= slack * abs(terms).sum(),
            "Affine is empty (infeasible): its equations contradict each other",
        )


class Custom(Constraint):
    """Your own closed convex set, from its Euclidean `projection(x, *args)`.

    The projections of optax and jaxopt fit: `Custom(projection_l1_ball, args=(2.0,))`.
    """

    functions: Packed

    def __init__(self, projection: Callable[..., PyTree], *, args: tuple[Any, ...] = ()) -> None:
        self.functions = _checks.functions({"projection": projection}, args)

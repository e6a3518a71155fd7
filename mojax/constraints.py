"""Convex sets that x must lie in. A start outside the set is projected onto it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base import checks
from mojax._base.numerics import dot, matmul, norm, ratio, root
from mojax._base.trees import Layout, PyTree, as_parameter, as_scalar, as_vector, namespace
from mojax._forms.forms import SetForm, VectorMap
from mojax._forms.kind import SetKind
from mojax._tracing.packing import pack_functions
from mojax._tracing.traced import trace_user

__all__ = ["Affine", "Ball", "Box", "Constraint", "Custom", "Halfspace", "NonNegative", "Simplex"]

# Bounds such as ten times 0.1 may miss a total of 1 by this many roundings.
_SUM_SLACK = 8


class Constraint(SetKind):
    """The type of all constraints. To add one of your own, use `Custom`."""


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

    def _ordered(self, lower: Any, upper: Any) -> checks.Requirements:
        name = type(self).__name__
        yield lower <= upper, f"{name} has a lower bound above its upper bound, or a NaN bound"
        yield (lower < np.inf) & (upper > -np.inf), f"{name} has a bound that no number meets"

    def _requirements(self) -> checks.Requirements:
        # Bounds of different structures can only be lined up once x is known.
        shapes = {getattr(bound, "shape", None) for bound in (self.lower, self.upper)}
        if None not in shapes and len(shapes - {()}) <= 1:
            yield from self._ordered(self.lower, self.upper)

    def _requirements_on(self, layout: Layout) -> checks.Requirements:
        yield from self._ordered(*self._bounds(layout))


class Box(_Bounded):
    """lower ≤ x ≤ upper. Each bound is a scalar or shaped like x, and may be infinite or None."""

    def _form(self, layout: Layout) -> SetForm:
        return SetForm(bounds=self._bounds(layout))


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0, None)


class Simplex(_Bounded):
    """Σ_j x_j = total over all of x, with lower ≤ x ≤ upper as in `Box`."""

    total: Any

    def __init__(self, total: Any = 1, lower: PyTree = 0, upper: PyTree = np.inf) -> None:
        super().__init__(lower, upper)
        self.total = as_scalar(total, "the total of Simplex")

    def _requirements_on(self, layout: Layout) -> checks.Requirements:
        yield from super()._requirements_on(layout)
        yield from checks.finite(self.total, "the total of Simplex")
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

    def _form(self, layout: Layout) -> SetForm:
        return SetForm(bounds=self._bounds(layout), total=self.total)


class Ball(Constraint):
    """‖x − center‖₂ ≤ radius. `center` is a scalar or shaped like x."""

    radius: Any
    center: PyTree

    def __init__(self, radius: Any = 1, center: PyTree = 0) -> None:
        self.radius = as_scalar(radius, "the radius of Ball")
        self.center = as_parameter(center, "the center of Ball")

    def _requirements(self) -> checks.Requirements:
        yield from checks.non_negative(self.radius, "the radius of Ball")
        yield from checks.finite(self.center, "the center of Ball")

    def _form(self, layout: Layout) -> SetForm:
        spread = layout.spread(self.center, "the center of Ball")

        def project(v: Array) -> Array:
            center, radius = jnp.full_like(v, spread), jnp.asarray(self.radius, v.dtype)
            distance = norm(v - center)
            return jnp.where(distance > radius, center + ratio(radius, distance) * (v - center), v)

        return SetForm(projection=lambda _: project)


class Halfspace(Constraint):
    """⟨normal, x⟩ ≤ offset. `normal` is a scalar or shaped like x."""

    normal: PyTree
    offset: Any

    def __init__(self, normal: PyTree, offset: Any = 0) -> None:
        self.normal = as_parameter(normal, "the normal of Halfspace")
        self.offset = as_scalar(offset, "the offset of Halfspace")

    def _requirements(self) -> checks.Requirements:
        yield from checks.finite(self, "Halfspace")
        length = sum(abs(leaf).sum() for leaf in jax.tree.leaves(self.normal))
        yield length > 0, "the normal of Halfspace must not be zero"

    def _form(self, layout: Layout) -> SetForm:
        spread = layout.spread(self.normal, "the normal of Halfspace")

        def project(v: Array) -> Array:
            normal = jnp.full_like(v, spread)
            excess = dot(normal, v) - jnp.asarray(self.offset, v.dtype)
            return v - jnp.where(excess > 0, excess / dot(normal, normal), 0) * normal

        return SetForm(projection=lambda _: project)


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

    def _requirements(self) -> checks.Requirements:
        yield from checks.finite(self, "Affine")
        xp = namespace(self)
        point = xp.linalg.lstsq(self.matrix, self.target.astype(self.matrix.dtype))[0]
        terms = self.matrix * point[None]
        # Data rounded to float32 contradicts itself by about this much.
        slack = _SUM_SLACK**2 * float(np.finfo(np.float32).eps)
        yield (
            abs(terms.sum(axis=1) - self.target.astype(terms.dtype)) <= slack * abs(terms).sum(),
            "Affine is empty (infeasible): its equations contradict each other",
        )

    def _form(self, layout: Layout) -> SetForm:
        if self.matrix.shape[1] != layout.size:
            raise ValueError(
                f"the matrix of Affine has {self.matrix.shape[1]} columns, which does not fit x "
                f"with {layout.size} coordinates"
            )
        return SetForm(projection=self._projection)

    def _projection(self, dtype: Any) -> VectorMap:
        matrix, target = jnp.asarray(self.matrix, dtype), jnp.asarray(self.target, dtype)
        # With rows of equal length, the pseudo-inverse cannot take a short one for a redundant one.
        lengths = root(jnp.sum(matrix**2, axis=1))
        matrix, target = ratio(matrix, lengths[:, None]), ratio(target, lengths)
        with jax.default_matmul_precision("highest"):
            inverse = jnp.linalg.pinv(matrix)
        return lambda v: v - matmul(inverse, matmul(matrix, v) - target)


class Custom(Constraint):
    """Your own closed convex set, from its Euclidean `projection(x, *args)`.

    The projections of optax and jaxopt fit: `Custom(projection_l1_ball, args=(2.0,))`.
    """

    functions: Any

    def __init__(self, projection: Callable[..., PyTree], *, args: tuple[Any, ...] = ()) -> None:
        self.functions = pack_functions({"projection": projection}, args)

    def _traced(self, layout: Layout, m: int, dtype: Any) -> "Custom":
        def project(given: Any, v: Array) -> Array:
            function, args = given
            return layout.ravel(function(layout.unravel(v), *args), dtype)

        return self._with_functions(
            trace_user(project, "the projection", self.functions, layout.kind(dtype))
        )

    def _form(self, layout: Layout) -> SetForm:
        return SetForm(projection=lambda _: self.functions[0].one)

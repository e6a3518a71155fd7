"""A problem as the solver sees it: traced functions of one flat vector."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax import _checks
from mojax._jacobian import MAX_SEPARATE_ROWS, Jacobian
from mojax._numerics import dot
from mojax._problem import Problem
from mojax._prox import rules
from mojax._prox.compose import compose
from mojax._staging import Traced, trace
from mojax._trees import Layout, PyTree, as_arrays, working_dtype
from mojax.constraints import Constraint
from mojax.penalties import Penalty


class Model(eqx.Module):
    """f, g and the prox. Its leaves are all the numbers that an answer can depend on.

    With a `blend` matrix the objectives are blend @ F: one row gives a weighted sum.
    """

    _smooth: Traced
    _penalty: Traced | None
    _prox: Traced | None
    _project: Traced | None
    valid: Array  # False if a traced number breaks a requirement
    has_user_prox: bool = eqx.field(static=True)
    blend: Array | None = None

    @property
    def m(self) -> int:
        if self.blend is not None:
            return len(self.blend)
        return sum(output.size for output in self._smooth.outputs)

    @property
    def n(self) -> int:
        return self._smooth.jaxpr.invars[0].aval.size

    @property
    def has_prox(self) -> bool:
        return self._prox is not None

    def blended(self, blend: Array | None) -> "Model":
        return dataclasses.replace(self, blend=blend)

    def _mix(self, values: Array) -> Array:
        return values if self.blend is None else dot(self.blend, values)

    def smooth(self, x: Array) -> Array:
        return self._mix(_join(self._smooth(x)))

    def penalty(self, x: Array) -> Array:
        return jnp.zeros(self.m, x.dtype) if self._penalty is None else self._mix(*self._penalty(x))

    def objectives(self, x: Array) -> Array:
        return self.smooth(x) + self.penalty(x)

    def prox(self, v: Array, weights: Array, near: Array) -> Array:
        """argmin_z Σ weights_i·g_i(z) + ½‖z − v‖² within the constraint; `near` is a guess."""
        if self._prox is None:
            return v
        return self._prox(v, self.unblend(weights), near)[0]

    def unblend(self, weights: Array) -> Array:
        """Weights on the blended objectives as weights on the user's."""
        return weights if self.blend is None else dot(self.blend.T, weights)

    def project(self, x: Array) -> Array:
        return x if self._project is None else self._project(x)[0]

    def linearise(self, x: Array) -> tuple[Array, Jacobian]:
        """f(x) and its Jacobian."""
        if self.blend is None and self.m == len(self._smooth.outputs) <= MAX_SEPARATE_ROWS:
            parts, slopes = jax.linearize(self._smooth, x)
            rows = [
                jax.linear_transpose(lambda d, i=i: slopes(d)[i], x)(jnp.ones_like(part))[0]
                for i, part in enumerate(parts)
            ]
            return _join(parts), Jacobian(tuple(rows))
        values, pull_back = jax.vjp(self.smooth, x)
        basis = np.eye(self.m, dtype=x.dtype)
        if self.m <= MAX_SEPARATE_ROWS:
            return values, Jacobian(tuple(pull_back(row)[0] for row in basis))
        return values, Jacobian(jax.vmap(pull_back)(basis)[0])


def _join(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def check(problem: Problem, layout: Layout) -> None:
    """Refuse a problem whose known numbers do not suit x. `build` sees only traced ones."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a mojax.Problem, got {problem!r}; wrap f in mojax.Problem(f)")
    if layout.size == 0:
        raise ValueError("x is empty: it has no coordinates")
    _checks.enforce(rules.requirements(problem, layout))


def build(problem: Problem, layout: Layout, dtype: Any) -> tuple[Model, Any]:
    """Trace the problem, and return it with its dtype, which is wider than `dtype` if f's is."""
    smooth = trace_smooth(problem, layout, dtype)
    dtype = smooth.outputs[0].dtype
    m = sum(output.size for output in smooth.outputs)
    counts = {"penalties": problem._penalty_count, "names": problem.names and len(problem.names)}
    for what, count in counts.items():
        if count not in (None, m):
            raise ValueError(f"got {count} {what} for {m} objectives; give one for each")

    point, weights = jax.ShapeDtypeStruct((layout.size,), dtype), jax.ShapeDtypeStruct((m,), dtype)
    penalised, constrained = bool(problem._penalties), problem.constraint is not None
    nonsmooth = compose(problem, layout, m, dtype)
    requirements = list(rules.requirements(problem, layout))
    parts = (*problem._penalties, problem.constraint)
    for part in parts:
        if isinstance(part, Penalty | Constraint):
            requirements += part._requirements()
    model = Model(
        smooth,
        trace(nonsmooth.values, "the penalty", point) if penalised else None,
        trace(nonsmooth.prox, "the prox or projection", point, weights, point)
        if penalised or constrained
        else None,
        trace(nonsmooth.project, "the projection", point) if constrained else None,
        _checks.all_hold(requirements),
        any(hasattr(part, "functions") for part in parts),
    )
    return model, dtype


def trace_smooth(problem: Problem, layout: Layout, dtype: Any) -> Traced:
    """f on the flat vector, with results of one dtype and of at most one axis."""
    *functions, args = problem._functions.unpack()

    def smooth(flat: Array) -> list[Array]:
        x = layout.unravel(flat)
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
        widest = working_dtype([flat, *(part for part in parts if not part.weak_type)])
        return [part.astype(widest) for part in parts]

    traced = trace(smooth, "f", jax.ShapeDtypeStruct((layout.size,), dtype))
    if traced.outputs[0].dtype != dtype:
        return trace_smooth(problem, layout, traced.outputs[0].dtype)
    return traced.unstacked()


def evaluate(problem: Problem, x: PyTree) -> Array:
    """F(x), for `Problem.__call__`."""
    return _evaluate(problem, jax.tree.map(lambda leaf: leaf[None], as_arrays(x, "x")))


@jax.jit
def _evaluate(problem: Problem, batch: PyTree) -> Array:
    layout = Layout.of_batch(batch)
    model, dtype = build(problem, layout, working_dtype(batch))
    return model.objectives(layout.ravel(batch, dtype)[0])


def count_objectives(problem: Problem, points: PyTree) -> int:
    """m, without compiling anything."""
    return len(_evaluate.eval_shape(problem, points))

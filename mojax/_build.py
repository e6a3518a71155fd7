"""From a `Problem` to its `Model`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mojax import _checks
from mojax._model import Model
from mojax._problem import Problem
from mojax._prox import rules
from mojax._prox.compose import compose
from mojax._staging import Traced, trace
from mojax._trees import Layout, PyTree, as_arrays, working_dtype
from mojax.constraints import Constraint
from mojax.penalties import Penalty


def check(problem: Problem, layout: Layout) -> None:
    """Refuse a problem whose known numbers do not suit x. `build` sees only traced ones."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a mojax.Problem, got {problem!r}; wrap f in mojax.Problem(f)")
    if layout.size == 0:
        raise ValueError("x is empty: it has no coordinates")
    _checks.enforce(rules.requirements(problem, layout))


def build(problem: Problem, layout: Layout, dtype: Any) -> tuple[Model, Any]:
    """Trace the problem, and return it with its dtype, which is wider than `dtype` if f's is."""
    smooth = _trace_smooth(problem, layout, dtype)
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


def _trace_smooth(problem: Problem, layout: Layout, dtype: Any) -> Traced:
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
        return _trace_smooth(problem, layout, traced.outputs[0].dtype)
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

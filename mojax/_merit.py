"""`merit`: how far a point is from weak Pareto optimality."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mojax import _build, _checks, _inputs
from mojax._batch import loop
from mojax._compile import compiled
from mojax._core.state import Goal
from mojax._derivatives.attach import attach
from mojax._inputs import DEFAULT_MAX_ITER, DEFAULT_TOL
from mojax._methods import Adaptive
from mojax._model import Model
from mojax._numerics import norm
from mojax._problem import Problem
from mojax._reach import reach
from mojax._report import warn_of_failures
from mojax._solution import Solution
from mojax._status import Status
from mojax._trees import Layout, PyTree, as_arrays, take, working_dtype

# A point this close to the constraint, relative to max(1, ‖x‖), counts as inside it: other solvers
# meet constraints only to their own tolerance.
_FEASIBILITY = 1e-5


def merit(
    problem: Problem,
    x: PyTree,
    *,
    batched: bool | None = None,
    tol: float | Array = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Solution:
    """The paper's u_0(x) = max_z min_i [F_i(x) − F_i(z)]: how far all objectives can still fall.

    It is 0 exactly at weakly Pareto optimal points. In the result, `fun` is u_0 and `x` is the
    maximiser z. Without `success`, `fun` is only a lower bound; so it is for nonconvex objectives.

    Args:
        x: One point, points along a leading axis, or a `Solution`.
        batched: Whether x has that leading axis. By default, it has if it has two or more axes and
            the problem accepts one of its rows.

    >>> import jax.numpy as jnp, mojax
    >>> problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 2) ** 2)))
    >>> checked = mojax.merit(problem, jnp.array([[1.0, 1.0], [2.0, 0.0]]))
    >>> [round(float(value), 3) for value in checked.fun]
    [0.0, 2.0]
    """
    if isinstance(x, Solution):
        x, batched = x.x, x.status.ndim > 0
    elif batched is None:
        batched = _is_batch(problem, as_arrays(x, "x"))
    points = (_inputs.as_batch if batched else _inputs.as_point)(problem, x, "x")
    tol, max_iter = _inputs.as_tolerance(tol), _checks.count(max_iter, "max_iter")
    return warn_of_failures(_merit(problem, points, tol, max_iter, batched))


@compiled("max_iter", "batched")
def _merit(problem: Problem, points: PyTree, tol: Array, max_iter: int, batched: bool) -> Solution:
    layout, model, points, tol = _inputs.flatten(problem, points, tol)
    plan = loop.Plan(Adaptive(), max_iter)
    width = plan.width(model, len(points))

    def inspect(x: Array) -> tuple[Array, Array]:
        outside = norm(model.project(x) - x) > _FEASIBILITY * jnp.maximum(1, norm(x))
        return model.objectives(x), outside & model.valid

    fun, outside = loop.map_lanes(inspect, points, width)
    finite = jnp.all(jnp.isfinite(fun), axis=1)
    fun = attach(Model.objectives, model, points, fun, finite, width)
    skip = jnp.where(outside, Status.INFEASIBLE.value, jnp.int32(Status.RUNNING))
    reached = reach(plan, model, tol, points, Goal(fun, jnp.ones_like(fun)), skip)

    # All objectives with weight fall alike. Their average has the derivative of u_0 even where z
    # is not unique, and the minimum is the value that z proves.
    gains = fun - reached.fun
    weights = jax.lax.stop_gradient(reached.weights)
    average = jnp.sum(weights * gains, axis=1)
    proven = jax.lax.stop_gradient(jnp.maximum(0, jnp.min(gains, axis=1)))
    value = jnp.where(outside, jnp.inf, proven + (average - jax.lax.stop_gradient(average)))
    solution = reached._replace(fun=value).solution(layout, problem)
    return solution if batched else take(solution, 0)


def _is_batch(problem: Problem, x: PyTree) -> bool:
    leaves, treedef = jax.tree.flatten(x)
    leads = {leaf.shape[:1] for leaf in leaves}
    if len(leads) != 1 or () in leads or max(leaf.ndim for leaf in leaves) < 2:
        return False
    numbers, structure = jax.tree.flatten(problem)
    kinds = tuple(jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in numbers)
    whole = Layout(treedef, tuple(leaf.shape for leaf in leaves))
    return _fits_rows(structure, kinds, whole, working_dtype(x))


@functools.lru_cache(maxsize=64)
def _fits_rows(structure: Any, kinds: tuple[Any, ...], whole: Layout, dtype: Any) -> bool:
    """Whether the problem is about rows of x, judging by the shapes that it accepts and holds."""

    def data_shapes(layout: Layout) -> set[tuple[int, ...]] | None:
        try:
            model = jax.eval_shape(
                lambda problem: _build.build(problem, layout, dtype)[0], structure.unflatten(kinds)
            )
        except (TypeError, ValueError, IndexError):
            return None
        return {leaf.shape for leaf in jax.tree.leaves((model, kinds))}

    if data_shapes(Layout(whole.treedef, tuple(shape[1:] for shape in whole.shapes))) is None:
        return False
    held = data_shapes(whole) or set()
    if any(shape in held for shape in whole.shapes if len(shape) > 1):
        raise ValueError(
            f"x of shape {whole} could be one point or a batch, as the problem accepts both and "
            "holds data of that shape; pass batched=True or batched=False"
        )
    return True

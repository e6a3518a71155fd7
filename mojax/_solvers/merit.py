"""`merit`: how far a point is from weak Pareto optimality."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from mojax._batch import loop
from mojax._batch.chunks import map_lanes
from mojax._derivatives.attach import attach
from mojax._engines.engine import Goal
from mojax._host.compile import compiled
from mojax._host.guest import entry_point
from mojax._host.machine import beside
from mojax._model import feasible
from mojax._results.report import warn_of_failures
from mojax._results.solution import Solution
from mojax._solvers import inputs, outputs
from mojax._solvers.inputs import DEFAULT_MAX_ITER, DEFAULT_TOL
from mojax._solvers.reach import Task, reach
from mojax._statement.methods import Method
from mojax._statement.problem import Problem, stage
from mojax._statement.staged import Staged
from mojax._status import Status
from mojax._values import checks
from mojax._values.fixed import held
from mojax._values.layout import Layout
from mojax._values.trees import PyTree, as_arrays, batch_of_one, take, working_dtype

# A point this close to the constraint, relative to max(1, ‖x‖), counts as inside it: other solvers
# meet constraints only to their own tolerance.
_FEASIBILITY = 1e-5


@entry_point
def merit(
    problem: Problem,
    x: PyTree,
    *,
    batched: bool | None = None,
    method: Method | None = None,
    tol: float | Array = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Solution:
    """The paper's u_0(x) = max_z min_i [F_i(x) − F_i(z)]: how far all objectives can still fall.

    It is 0 exactly at weakly Pareto optimal points. In the result, `fun` is u_0 and `x` is the
    maximiser z, but `violation` is that of the given point. Without `success`, `fun` is only a
    lower bound; so it is for nonconvex objectives.

    Args:
        x: One point, points along a leading axis, or a `Solution`.
        batched: Whether x has that leading axis. By default, it has if it has two or more axes and
            the problem accepts one of its rows.
        method: As for `solve_toward`.

    >>> import jax.numpy as jnp, mojax
    >>> problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 2) ** 2)))
    >>> checked = mojax.merit(problem, jnp.array([[1.0, 1.0], [2.0, 0.0]]))
    >>> [round(float(value), 3) for value in checked.fun]
    [0.0, 2.0]
    """
    staged = None
    if isinstance(x, Solution):
        x, batched = x.x, x.status.ndim > 0
    elif batched is None:
        staged = _staged_for_rows(problem, as_arrays(held(x), "x"))
        batched = staged is not None
    points = (inputs.as_batch if batched else inputs.as_point)(x, "x")
    tol, max_iter = inputs.as_tolerance(tol), checks.count(max_iter, "max_iter")
    choice = inputs.choice_toward(staged or inputs.staged_for(problem, points), method, "merit")
    staged, plan = choice.staged, loop.Plan(choice.engine, max_iter)
    with beside((staged, points)):
        return warn_of_failures(outputs.noted(choice, _merit(staged, points, tol, plan, batched)))


@compiled("plan", "batched")
def _merit(staged: Staged, points: PyTree, tol: Array, plan: loop.Plan, batched: bool) -> Solution:
    model, points, tol = inputs.flatten(plan.engine, staged, points, tol)
    width, frozen = plan.width(model, len(points)), jax.lax.stop_gradient(model)

    def inspect(x: Array) -> tuple[Array, Array]:
        return frozen.objectives(x), plan.engine.is_outside(frozen, x, _FEASIBILITY) & model.valid

    fun, outside = map_lanes(inspect, jax.lax.stop_gradient(points), width)
    finite = jnp.all(jnp.isfinite(fun), axis=1)
    fun = attach(
        lambda model, x: model.for_derivatives().objectives(x), model, points, fun, finite, width
    )
    skip = jnp.where(outside, Status.INFEASIBLE.value, jnp.int32(Status.RUNNING))
    reached, _ = reach(plan, model, tol, Task(points, Goal(fun, jnp.ones_like(fun)), skip))

    # All objectives with weight fall alike. Their average has the derivative of u_0 even where z
    # is not unique, and the minimum is the value that z proves.
    gains = fun - reached.fun
    weights = jax.lax.stop_gradient(reached.weights)
    average = jnp.sum(weights * gains, axis=1)
    proven = jax.lax.stop_gradient(jnp.maximum(0, jnp.min(gains, axis=1)))
    value = jnp.where(outside, jnp.inf, proven + (average - jax.lax.stop_gradient(average)))
    if reached.multipliers is not None:
        reached = reached._replace(multipliers=jnp.where(outside[:, None], 0, reached.multipliers))
    stated, given = jax.lax.stop_gradient((staged, (points, fun)))
    violation = map_lanes(lambda point: feasible.violation(stated, *point), given, width)
    solution = outputs.solution(plan, staged, model, tol, reached)
    status = jnp.where(outside, Status.INFEASIBLE.value, solution.status)
    solution = dataclasses.replace(solution, fun=value, violation=violation, status=status)
    return solution if batched else take(solution, 0)


def _staged_for_rows(problem: Problem, x: PyTree) -> Staged | None:
    """The problem for the rows of x, if the shapes that it accepts and holds say that it is."""
    leaves = jax.tree.leaves(x)
    leads = {leaf.shape[:1] for leaf in leaves}
    if len(leads) != 1 or () in leads or max(leaf.ndim for leaf in leaves) < 2:
        return None

    def attempt(layout: Layout) -> Staged | None:
        try:
            staged = stage(problem, layout, working_dtype(x))
            staged.terms(), staged.regions()
        except (TypeError, ValueError, IndexError):
            return None
        return staged

    for_rows = attempt(Layout.of_batch(x))
    held = {jnp.shape(leaf) for leaf in jax.tree.leaves(for_rows)}
    whole = Layout.of_batch(batch_of_one(x))
    if any(shape in held for shape in whole.shapes if len(shape) > 1) and attempt(whole):
        raise ValueError(
            f"x of shape {whole} could be one point or a batch, as the problem accepts both and "
            "holds data of that shape; pass batched=True or batched=False"
        )
    return for_rows

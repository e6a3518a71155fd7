"""The whole front from one start."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base import checks
from mojax._base.compile import compiled
from mojax._base.numerics import matmul
from mojax._base.status import Status
from mojax._base.trees import PyTree, select, take
from mojax._batch import loop, placement
from mojax._batch.launch import launch
from mojax._engines.engine import Goal, Hint, is_stationary
from mojax._model.model import Model
from mojax._results.report import warn_of_failures
from mojax._results.solution import Solution
from mojax._solvers import inputs, outputs
from mojax._solvers.front import curve, surface
from mojax._solvers.front.ends import Ends, find_ends, stage_count
from mojax._solvers.front.survey import Survey
from mojax._solvers.inputs import DEFAULT_MAX_ITER, DEFAULT_TOL
from mojax._solvers.outputs import Reached
from mojax._solvers.reach import reach
from mojax._statement.methods import Method
from mojax._statement.problem import Problem
from mojax._statement.staged import Staged

# With three or more objectives, each also carries this share of all of them. Otherwise one that
# has no part in the maximum could be left higher than it need be.
_AUGMENTATION = 1e-3


def pareto_front(
    problem: Problem,
    x0: PyTree,
    num_points: int = 100,
    *,
    method: Method | None = None,
    tol: float | Array = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    chunk_size: int | None = None,
    devices: Any = None,
    progress: bool = False,
) -> Solution:
    """Exactly `num_points` evenly spread Pareto optimal points, from one start.

    Distances are measured with each objective scaled to its range, so units do not matter. For two
    objectives the points are in order, from the best F_1 to the best F_2. For more, the m ends
    come first. With fewer points than objectives there are no ends, only compromises.

    `max_iter` limits each of the solves behind a point. `method` is as for `solve_toward`, and the
    other options are those of `solve_batch`.

    >>> import jax.numpy as jnp, mojax
    >>> problem = mojax.Problem(lambda x: (jnp.sum((x - 1) ** 2), jnp.sum((x - 3) ** 2)))
    >>> front = mojax.pareto_front(problem, jnp.array([5.0]), num_points=3)
    >>> [round(float(x), 2) for x in front.x[:, 0]]
    [1.0, 2.0, 3.0]
    """
    points = inputs.as_point(x0.x if isinstance(x0, Solution) else x0)
    tol = inputs.as_tolerance(tol)
    num_points = checks.count(num_points, "num_points")
    options: dict[str, Any] = {
        "max_iter": checks.count(max_iter, "max_iter"),
        "chunk_size": inputs.optional_count(chunk_size, "chunk_size"),
        "devices": placement.as_devices(devices),
    }

    def call(problem: Problem, points: PyTree) -> Solution:
        staged = placement.released(inputs.staged_for(problem, points), options["devices"])
        plan = loop.Plan(inputs.engine_toward(staged, method, "pareto_front"), **options)
        return launch(
            lambda points, bar: _pareto_front(staged, points, tol, bar, plan, num_points),
            [points],
            _solve_count(plan, staged.m, num_points) if progress else None,
        )[0]

    return warn_of_failures(placement.relocated(call, (problem, points), options["devices"]))


def _spacing(m: int) -> ModuleType:
    return curve if m == 2 else surface


def _inner_count(m: int, num_points: int) -> int:
    """How many points are not ends."""
    return 0 if m == 1 else num_points - m if num_points >= m else num_points


def _solve_count(plan: loop.Plan, m: int, num_points: int) -> int:
    inner = _inner_count(m, num_points)
    samples = _spacing(m).ROUNDS * _spacing(m).sample_count(inner) if inner else 0
    return stage_count(plan) * m + samples + inner


@compiled("plan", "num_points")
def _pareto_front(
    staged: Staged,
    points: PyTree,
    tol: Array,
    bar: Array | None,
    plan: loop.Plan,
    num_points: int,
) -> Solution:
    model, starts, tol = inputs.flatten(plan.engine, staged, points, tol)
    return outputs.solution(
        plan, staged, model, _front(plan, model, tol, starts[0], num_points, bar)
    )


def _front(
    plan: loop.Plan, model: Model, tol: Array, x0: Array, num_points: int, bar: Array | None
) -> Reached:
    m, inner = model.m, _inner_count(model.m, num_points)
    ends = find_ends(plan, model, tol, x0, bar)
    if not inner:
        return take(ends.reached, np.arange(num_points) % m)

    pinned = num_points >= m
    between = _between(plan, model, tol, ends, inner, pinned, bar)
    between = select(ends.coincide, take(ends.reached, np.zeros(inner, int)), between)
    if not pinned:
        return between
    front = jax.tree.map(lambda *parts: jnp.concatenate(parts), ends.reached, between)
    if m == 2:
        front = take(front, np.array([0, *range(2, num_points), 1]))
    return front


def _between(
    plan: loop.Plan,
    model: Model,
    tol: Array,
    ends: Ends,
    count: int,
    pinned: bool,
    bar: Array | None,
) -> Reached:
    """Sample the front in rounds, then solve for `count` points placed by the samples.

    All rounds go through one `scan`, so that the solver is compiled once.
    """
    spacing = _spacing(model.m)
    samples = spacing.sample_count(count)
    lanes = jnp.arange(max(count, samples), dtype=jnp.int32)
    if plan.chunk_size is None and jax.default_backend() == "cpu" and count > 2 * samples:
        # Every place in the pool costs time on a CPU, and the early rounds would fill few of them.
        plan = plan._replace(chunk_size=min(plan.width(model, count), max(2 * samples, count // 4)))

    def scaled(fun: Array) -> Array:
        return (fun - ends.ideal[None]) / ends.unit[None]

    def solve_round(
        carry: tuple[Survey, Reached], round_: Array
    ) -> tuple[tuple[Survey, Reached], None]:
        survey = carry[0]
        references, starts = spacing.aim(survey, round_, count, pinned)
        needed = (lanes < jnp.where(round_ < spacing.ROUNDS, samples, count)) & ~ends.coincide
        # Any status of failure spares a lane both its solve and its derivative.
        skip = jnp.where(needed, ends.trouble, Status.MAX_ITER.value)
        targets = ends.ideal[None] + ends.unit[None] * references
        reached = reach(plan, model, tol, starts, _goals(ends, targets), skip, bar)
        # A lane that failed is replaced before any arithmetic can spread its NaNs to a derivative.
        fun, x = select(is_stationary(reached.status), (reached.fun, reached.x), (targets, starts))
        found = Survey(scaled(fun), jax.lax.stop_gradient(x))
        return (
            survey.with_round(round_, take(found, slice(samples))),
            take(reached, slice(count)),
        ), None

    survey = Survey.from_ends(scaled(ends.reached.fun), ends.reached.x, spacing.ROUNDS * samples)
    blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), ends.reached)
    rounds = jnp.arange(spacing.ROUNDS + 1, dtype=jnp.int32)
    return jax.lax.scan(solve_round, (survey, blank), rounds)[0][1]


def _goals(ends: Ends, targets: Array) -> Goal:
    """Aim through each target, along the diagonal of the range-scaled objectives."""
    count, m = targets.shape
    # An objective that is flat across the front must not be the one that attains the maximum.
    targets = jnp.where(ends.flat[None], (ends.ideal + ends.unit)[None], targets)
    hint = Hint(jnp.ones(count, targets.dtype), jnp.ones(count, bool))
    if m == 2:
        return Goal(targets, jnp.tile(ends.unit, (count, 1)), None, hint)
    blend = (jnp.eye(m, dtype=targets.dtype) + _AUGMENTATION) / ends.unit[None]
    return Goal(
        matmul(targets, blend.T), jnp.ones_like(targets), jnp.tile(blend, (count, 1, 1)), hint
    )

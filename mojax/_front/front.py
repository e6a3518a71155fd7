"""The whole front from one start."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax import _checks, _inputs, _model
from mojax._batch import loop, placement
from mojax._batch.progress import with_bar
from mojax._core.state import Goal
from mojax._front import curve, surface
from mojax._front.ends import STAGES, Ends, find_ends
from mojax._inputs import DEFAULT_MAX_ITER, DEFAULT_TOL
from mojax._methods import Adaptive
from mojax._model import Model
from mojax._numerics import matmul
from mojax._problem import Problem
from mojax._reach import Reached, is_stationary, reach
from mojax._report import warn_of_failures
from mojax._solution import Solution
from mojax._status import Status
from mojax._trees import PyTree, select, take

# With three or more objectives, each also carries this share of all of them. Otherwise one that
# has no part in the maximum could be left higher than it need be.
_AUGMENTATION = 1e-3


def pareto_front(
    problem: Problem,
    x0: PyTree,
    num_points: int = 100,
    *,
    tol: float | Array = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    chunk_size: int | None = None,
    devices: Any = None,
    progress: bool = False,
) -> Solution:
    """Exactly `num_points` evenly spread Pareto optimal points, from one start.

    Distances are measured with each objective scaled to its range, so units do not matter. For two
    objectives the points are in order, from the least F_1 to the least F_2. For more, the m ends
    come first. With fewer points than objectives there are no ends, only compromises.

    `max_iter` limits each of the solves behind a point. The options are those of `solve_batch`.

    >>> import jax.numpy as jnp, mojax
    >>> problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 2) ** 2)))
    >>> front = mojax.pareto_front(problem, jnp.array([5.0]), num_points=3)
    >>> [round(float(x), 2) for x in front.x[:, 0]]
    [0.0, 1.0, 2.0]
    """
    points = _inputs.as_point(problem, x0.x if isinstance(x0, Solution) else x0)
    tol = _inputs.as_tolerance(tol)
    options = (
        _checks.count(num_points, "num_points"),
        _checks.count(max_iter, "max_iter"),
        _inputs.optional_count(chunk_size, "chunk_size"),
        placement.as_devices(devices),
    )
    solves = _solve_count(_model.count_objectives(problem, points), options[0]) if progress else 0
    front = with_bar(lambda bar: _pareto_front(problem, points, tol, bar, *options), solves, progress)
    return warn_of_failures(front)


def _spacing(m: int) -> ModuleType:
    return curve if m == 2 else surface


def _inner_count(m: int, num_points: int) -> int:
    """How many points are not ends."""
    return 0 if m == 1 else num_points - m if num_points >= m else num_points


def _solve_count(m: int, num_points: int) -> int:
    inner = _inner_count(m, num_points)
    samples = _spacing(m).ROUNDS * _spacing(m).sample_count(inner) if inner else 0
    return STAGES * m + samples + inner


@partial(jax.jit, static_argnames=("num_points", "max_iter", "chunk_size", "devices"))
def _pareto_front(
    problem: Problem,
    points: PyTree,
    tol: Array,
    bar: Array | None,
    num_points: int,
    max_iter: int,
    chunk_size: int | None,
    devices: tuple[jax.Device, ...] | None,
) -> Solution:
    layout, model, starts, tol = _inputs.flatten(problem, points, tol)
    m, inner = model.m, _inner_count(model.m, num_points)
    width = placement.pool_width(chunk_size, layout.size, m)
    plan = loop.Plan(Adaptive(), max_iter, width, devices=devices)
    ends = find_ends(plan, model, tol, starts[0], bar)
    if not inner:
        return take(ends.reached, np.arange(num_points) % m).solution(layout, problem)

    pinned = num_points >= m
    between = _between(plan, model, tol, ends, inner, pinned, bar)
    single = ends.coincide & (ends.trouble == Status.RUNNING.value)
    between = select(single, take(ends.reached, np.zeros(inner, int)), between)
    if not pinned:
        return between.solution(layout, problem)
    front = jax.tree.map(lambda *parts: jnp.concatenate(parts), ends.reached, between)
    if m == 2:
        front = take(front, np.array([0, *range(2, num_points), 1]))
    return front.solution(layout, problem)


def _between(
    plan: loop.Plan, model: Model, tol: Array, ends: Ends, count: int, pinned: bool, bar: Array | None
) -> Reached:
    """Sample the front in rounds, then solve for `count` points placed by the samples.

    All rounds go through one `scan`, so that the solver is compiled once.
    """
    m, spacing = model.m, _spacing(model.m)
    samples = spacing.sample_count(count)
    lanes = np.arange(max(count, samples))
    skipped = jnp.where(ends.coincide, Status.SUCCESS.value, jnp.int32(Status.RUNNING))
    skipped = jnp.where(ends.trouble == Status.RUNNING.value, skipped, ends.trouble)

    def scaled(fun: Array) -> Array:
        return (fun - ends.ideal[None]) / ends.unit[None]

    def padded(aims: PyTree, used: int) -> PyTree:
        return take(aims, np.minimum(lanes, used - 1)), jnp.asarray(lanes < used)

    def solve_round(carry: PyTree, round_: Array) -> tuple[PyTree, None]:
        known, known_x, _ = carry
        (references, starts), used = jax.lax.cond(
            round_ < spacing.ROUNDS,
            lambda: padded(spacing.sample(round_, samples, known, known_x, m), samples),
            lambda: padded(spacing.place(count, known, known_x, m, pinned), count),
        )
        # Any status but SUCCESS keeps a spare lane's derivative from being worked out.
        skip = jnp.where(used & (skipped != Status.SUCCESS.value), skipped, Status.MAX_ITER.value)
        reached = reach(plan, model, tol, starts, _goals(ends, references), skip, bar)
        found = (scaled(reached.fun), jax.lax.stop_gradient(reached.x))
        found = select(is_stationary(reached.status), found, (references, starts))
        rows = m + round_ * samples + jnp.arange(samples, dtype=round_.dtype)
        known, known_x = (
            table.at[rows].set(new[:samples], mode="drop")
            for table, new in zip((known, known_x), found, strict=True)
        )
        return (known, known_x, take(reached, slice(count))), None

    blank = np.zeros(spacing.ROUNDS * samples, int)
    known, known_x = take((scaled(ends.reached.fun), jax.lax.stop_gradient(ends.reached.x)), np.concatenate([np.arange(m), blank]))
    carry = (known, known_x, jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), ends.reached))
    rounds = jnp.arange(spacing.ROUNDS + 1, dtype=jnp.int32)
    return jax.lax.scan(solve_round, carry, rounds)[0][2]


def _goals(ends: Ends, references: Array) -> Goal:
    """Aim through each reference, in range-scaled objectives, along the diagonal."""
    count, m = references.shape
    # An objective that is flat across the front must not be the one that attains the maximum.
    references = jnp.where(ends.flat[None], 1 + jnp.abs(references), references)
    targets = ends.ideal[None] + ends.unit[None] * references
    if m == 2:
        units = jnp.tile(ends.unit, (count, 1))
        return Goal(targets, units, None, units)
    blend = (jnp.eye(m, dtype=references.dtype) + _AUGMENTATION) / ends.unit[None]
    ones = jnp.ones_like(references)
    return Goal(matmul(targets, blend.T), ones, jnp.tile(blend, (count, 1, 1)), ones)

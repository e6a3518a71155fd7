"""The rounds that lead from one start to the front: ends, samples, and the final points."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import matmul
from mojax._base.status import Status
from mojax._base.trees import select, take
from mojax._batch.loop import Plan
from mojax._engines.engine import Goal, Hint, is_stationary
from mojax._model.model import Model
from mojax._solvers.front import rounds
from mojax._solvers.front.geometry import Scale
from mojax._solvers.front.one_start import curve, ends, surface
from mojax._solvers.front.one_start.ends import Ends
from mojax._solvers.front.one_start.survey import Survey
from mojax._solvers.front.rounds import Phase, Round
from mojax._solvers.front.verdict import is_feasible, with_verdicts
from mojax._solvers.outputs import Reached
from mojax._solvers.reach import UNUSED, Signs, Task

# With three or more objectives, each also carries this share of all of them. Otherwise one that
# has no part in the maximum could be left higher than it need be.
_AUGMENTATION = 1e-3
# Beyond this many points, the idle lanes cost more in the ends' rounds than a loop of their own.
_MOST_SHARED = 1000


class _Known(NamedTuple):
    ends: Ends
    survey: Survey
    sampled: Array  # which rows of the survey are successes
    between: Reached
    curved: Array


def _spacing(m: int) -> ModuleType:
    return curve if m == 2 else surface


def _inner_count(m: int, num_points: int) -> int:
    """How many points are not ends."""
    return 0 if m == 1 else num_points - m if num_points >= m else num_points


def solve_count(plan: Plan, m: int, num_points: int) -> int:
    """Roughly, for a progress bar."""
    inner = _inner_count(m, num_points)
    samples = _spacing(m).ROUNDS * _spacing(m).sample_count(inner) if inner else 0
    return 2 * m * ends.stage_count(plan) + samples + inner


def sweep(
    plan: Plan, model: Model, tol: Array, x0: Array, num_points: int, bar: Array | None
) -> tuple[Reached, Array]:
    """The front, and whether the problem has shown itself not convex."""
    m, count, pinned = model.m, _inner_count(model.m, num_points), num_points >= model.m
    samples = _spacing(m).sample_count(count)
    first, room = Ends.at(plan, model, x0), _spacing(m).ROUNDS * samples if count else 0
    survey = Survey.from_ends(*first.reached[1::-1], room)
    between = rounds.blank(plan, model, count, x0.dtype)
    known = _Known(first, survey, jnp.zeros(m + room, bool), between, jnp.asarray(False))

    phases = [_to_the_ends(plan, model, tol)]
    if not (count and count <= _MOST_SHARED and plan.engine.takes_few_turns):
        alone = plan._replace(devices=None)
        known = rounds.run(alone, model, [phases.pop()], known, bar, ends.LINEAR_ACCURACY)
    if not count:
        return take(known.ends.reached, np.arange(num_points) % m), known.curved
    if plan.chunk_size is None and jax.default_backend() == "cpu" and count > 2 * samples:
        # Every place in the pool costs time on a CPU, and the early rounds would fill few of them.
        plan = plan._replace(chunk_size=min(plan.width(model, count), max(2 * samples, count // 4)))
    known = rounds.run(plan, model, [*phases, _between(m, tol, count, pinned)], known, bar)

    reached, front = known.ends.reached, known.between
    front = select(known.ends.coincide(tol), take(reached, np.zeros(count, int)), front)
    if pinned:
        front = jax.tree.map(lambda *parts: jnp.concatenate(parts), reached, front)
    if pinned and m == 2:
        front = take(front, np.array([0, *range(2, num_points), 1]))
    feasible = jnp.concatenate([is_feasible(plan, model, front), known.sampled])
    front = with_verdicts(front, known.ends.scale, known.survey.fun, feasible)
    return front, known.curved | jnp.any(front.status == Status.DOMINATED.value)


def _to_the_ends(plan: Plan, model: Model, tol: Array) -> Phase:
    def absorb(
        known: _Known, stage: Array, round_: Round, reached: Reached, signs: Signs
    ) -> _Known:
        found = ends.absorb(plan, model, known.ends, stage, round_.task, reached, signs)
        x, fun = found.reached[:2]
        survey = Survey.from_ends(found.scale.scaled(fun), x, len(known.sampled) - model.m)
        sampled = jnp.pad(
            found.reached.status == Status.SUCCESS.value, (0, len(survey.x) - model.m)
        )
        return _Known(found, survey, sampled, known.between, known.curved | jnp.any(signs.curved))

    def aim(known: _Known, stage: Array) -> Round:
        return ends.aim(plan, tol, known.ends, stage)

    return Phase(ends.stage_count(plan), ends.lane_count(plan, model), aim, absorb)


def _between(m: int, tol: Array, count: int, pinned: bool) -> Phase:
    """Sample the front in rounds, then solve for `count` points placed by the samples."""
    spacing = _spacing(m)
    samples = spacing.sample_count(count)
    lanes = max(count, samples)

    def aim(known: _Known, number: Array) -> Round:
        references, starts = spacing.aim(known.survey, number, count, pinned)
        needed = jnp.arange(lanes) < jnp.where(number < spacing.ROUNDS, samples, count)
        skip = jnp.where(needed & ~known.ends.coincide(tol), known.ends.trouble, UNUSED)
        return Round(Task(starts, _goals(known.ends.scale, references), skip), tol)

    def absorb(
        known: _Known, number: Array, round_: Round, reached: Reached, signs: Signs
    ) -> _Known:
        scale, (new, task) = known.ends.scale, take((reached, round_.task), slice(samples))
        # A lane that failed is replaced before any arithmetic can spread its NaNs to a derivative.
        aimed = _aimed_at(scale, task.goals), task.starts
        fun, x = select(is_stationary(new.status), (new.fun, new.x), aimed)
        found = Survey(scale.scaled(fun), jax.lax.stop_gradient(x))
        # There is no room for the last round, and no need.
        rows = m + number * samples + jnp.arange(samples, dtype=number.dtype)
        survey, sampled = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"),
            (known.survey, known.sampled),
            (found, new.status == Status.SUCCESS.value),
        )
        curved = known.curved | jnp.any(signs.curved)
        return _Known(known.ends, survey, sampled, take(reached, slice(count)), curved)

    return Phase(spacing.ROUNDS + 1, lanes, aim, absorb)


def _goals(scale: Scale, references: Array) -> Goal:
    """Aim through each reference, along the diagonal of the range-scaled objectives."""
    count, m = references.shape
    # An objective that is flat across the front must not be the one that attains the maximum.
    targets = scale.ideal[None] + scale.unit[None] * jnp.where(scale.flat[None], 1, references)
    hint = Hint(jnp.ones(count, targets.dtype), jnp.ones(count, bool))
    if m == 2:
        return Goal(targets, jnp.tile(scale.unit, (count, 1)), None, hint)
    blend = (jnp.eye(m, dtype=targets.dtype) + _AUGMENTATION) / scale.unit[None]
    return Goal(
        matmul(targets, blend.T), jnp.ones_like(targets), jnp.tile(blend, (count, 1, 1)), hint
    )


def _aimed_at(scale: Scale, goals: Goal) -> Array:
    """The values that `_goals` aims at."""
    assert goals.reference is not None
    if (m := len(scale.unit)) == 2:
        return goals.reference
    shared = _AUGMENTATION / (1 + m * _AUGMENTATION) * jnp.sum(goals.reference, axis=1)
    targets = (goals.reference - shared[:, None]) * scale.unit[None]
    return jnp.where(scale.flat[None], scale.ideal[None], targets)

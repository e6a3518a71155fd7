"""The rounds of a search: their schedule, each lane's start, and what is kept of its result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base.numerics import epsilon, ratio
from mojax._base.status import Status
from mojax._base.trees import select, take
from mojax._batch.loop import Plan, map_lanes
from mojax._engines.engine import Goal, is_stationary
from mojax._model.model import Model
from mojax._solvers.front import rounds
from mojax._solvers.front.geometry import BLOCK, Scale, squared_distances
from mojax._solvers.front.rounds import Phase, Round
from mojax._solvers.front.search import aiming, crossing
from mojax._solvers.front.search.aiming import Stage
from mojax._solvers.front.search.archive import Archive, evened, merged, thinned
from mojax._solvers.front.verdict import is_feasible, with_verdicts
from mojax._solvers.outputs import Reached
from mojax._solvers.reach import UNUSED, Signs, Task

_EXPLORING, _SETTLING = 6, 3
# A round has at least this many lanes, and this many for each objective.
_LEAST_LANES, _LANES_PER_OBJECTIVE = 100, 8
# An engine that takes few turns has lost its way after this many, and would hold up its round.
_MOST_TURNS = 300
# The archive holds this many rounds' worth of points.
_ARCHIVE = 3
# Each objective carries at least this share of the others, which bounds the trade-offs; or, if
# that is more, this multiple of the root of epsilon.
_LEAST_SHARE, _SHARE_IN_ROOTS = 1e-4, 3
# A point that did not converge is picked only if it is better by this share of the spacing.
_HANDICAP = 0.3
# The same for a start at which the other objectives weigh less than this multiple of their share.
_STUCK, _ONLY = 3, 4
# The keys of one seed's rounds lie this far apart, and so do those of one round's draws.
_KEYS_PER_SEED, _KEYS_PER_ROUND = 2**14, 4


class _Known(NamedTuple):
    archive: Archive
    donors: Array  # the results of the first round, and of the last
    tried: Array  # the values that the last two exploring rounds aimed at, and the later ones
    variation: Array
    unbounded: Array  # which objectives have no minimum


def key_of(seed: Array) -> Array:
    return (seed + 1) * _KEYS_PER_SEED


def _lane_count(m: int, num_points: int) -> int:
    return max(_LEAST_LANES, _LANES_PER_OBJECTIVE * m, num_points)


def _schedule(m: int, starts: int, num_points: int) -> Stage:
    lanes = _lane_count(m, num_points)
    descents = [min(lanes, starts - first) for first in range(0, starts, lanes)]
    counts = [lanes, *descents, *(_EXPLORING + _SETTLING - 1) * [lanes], num_points]
    number = np.arange(len(counts)) - 1 - len(descents)
    kinds = (
        number == number[0],
        number < 0,
        (number >= 0) & (number < _EXPLORING),
        number > _EXPLORING,
    )
    density = np.clip((number + 1) * (lanes // 4), lanes // 4, 3 * lanes // 2)
    return Stage(*kinds, np.array(counts, np.int32), density.astype(np.int32))  # type: ignore[arg-type]


def solve_count(m: int, starts: int, num_points: int) -> int:
    return int(_schedule(m, starts, num_points).used.sum())


def search(
    plan: Plan,
    model: Model,
    tol: Array,
    starts: Array,
    num_points: int,
    key: Array,
    bar: Array | None,
) -> Reached:
    if plan.engine.takes_few_turns:
        plan = plan._replace(max_iter=min(plan.max_iter, _MOST_TURNS))
    rounds_ = _Rounds(plan, model, tol, jax.lax.stop_gradient(starts), num_points, key)
    phase = Phase(len(rounds_.schedule.used), rounds_.lanes, rounds_.aim, rounds_.absorb)
    known = rounds.run(plan, model, [phase], rounds_.first(), bar)
    archive, m = known.archive, model.m

    # With fewer points than objectives there are no ends, only compromises.
    kept = jnp.sum(archive.kept, dtype=jnp.int32)
    spread = (jnp.arange(num_points, dtype=jnp.int32) + m * (num_points < m)) % jnp.maximum(kept, 1)
    front = take(archive.points, spread)
    values = jax.lax.stop_gradient(front.fun)
    if m == 2:
        front, values = take((front, values), jnp.argsort(values[:, 0]))
    is_end = values == jnp.min(values, axis=0, keepdims=True)
    endless = jnp.any(is_end & known.unbounded[None], axis=1)
    front = front._replace(status=jnp.where(endless, Status.UNBOUNDED.value, front.status))
    return with_verdicts(front, archive.scale, values[:0], jnp.full(num_points, kept > 0))


class _Rounds:
    """What all rounds share."""

    def __init__(
        self, plan: Plan, model: Model, tol: Array, starts: Array, num_points: int, key: Array
    ) -> None:
        self.plan, self.model, self.tol, self.key = plan, jax.lax.stop_gradient(model), tol, key
        self.num_points = num_points
        self.lanes = _lane_count(model.m, num_points)
        self.schedule = jax.tree.map(jnp.asarray, _schedule(model.m, len(starts), num_points))
        self.share = max(_LEAST_SHARE, _SHARE_IN_ROOTS * epsilon(starts) ** 0.5)
        self.starts = starts
        self.values, self.feasible = map_lanes(
            self._inspect, starts, plan.width(model, len(starts))
        )

    def _inspect(self, start: Array) -> tuple[Array, Array]:
        bounds = self.model.feasible.bounds
        x = self.model.project(start if bounds is None else jnp.clip(start, *bounds))
        fun = self.model.objectives(x)
        return fun, jnp.all(self.model.feasible.excess(x, fun) <= epsilon(x) ** 0.5)

    def first(self) -> _Known:
        # A geometric mean is a guess of the ranges that no wild start can spoil.
        logs = jnp.log(jnp.abs(self.values - jnp.roll(self.values, 1, axis=0)))
        known, dtype = jnp.isfinite(logs), logs.dtype
        guess = jnp.exp(
            ratio(jnp.sum(logs, axis=0, where=known), jnp.sum(known, axis=0).astype(dtype))
        )
        size, never = _ARCHIVE * self.lanes, jnp.zeros(self.model.m, bool)
        blank = rounds.blank(self.plan, self.model, size, dtype)
        archive = Archive.of(blank, jnp.zeros(size, bool), Scale(0 * guess, guess, never))
        donors = jnp.zeros((2, self.lanes, self.model.n), dtype)
        tried = jnp.full((2 + _SETTLING, self.lanes, self.model.m), jnp.inf, dtype)
        return _Known(archive, donors, tried, guess, never)

    def aim(self, known: _Known, number: Array) -> Round:
        archive, m, lane = known.archive, self.model.m, jnp.arange(self.lanes, dtype=jnp.int32)
        stage = take(self.schedule, number)
        key = self.key + _KEYS_PER_ROUND * (number.astype(jnp.uint32) + 1)
        aims = aiming.aims(archive, known.tried.reshape(-1, m), stage, self.lanes, self.share, key)
        in_turn = jnp.where(stage.seeds, self.lanes * (number - 1), self.lanes // 4 * number) + lane
        origin = jnp.where(stage.ends, lane // m, in_turn) % len(self.starts)
        fresh = stage.explores & (lane >= m) & (lane < self.lanes // 4)
        fresh |= stage.seeds | ~archive.kept[0]
        own = jnp.nan_to_num(archive.scale.scaled(self.values[origin]), nan=0, posinf=0, neginf=0)
        own += self.share * jnp.sum(own, axis=1, keepdims=True)
        aims = aims._replace(references=jnp.where(stage.seeds, own, aims.references))
        near = ~fresh | (~stage.ends & self.feasible[origin])
        near = jnp.where(~stage.explores & aims.on_curve & ~fresh, 2, near.astype(jnp.int32))
        goals = aiming.goals(archive.scale, aims, stage, near, self.share)

        archive, aims, frozen = jax.lax.stop_gradient((archive, aims, goals._replace(hint=None)))
        best = self._best_starts(archive, frozen, aims, ~stage.explores & aims.on_curve)
        rough = jnp.any(archive.kept & (archive.points.status != Status.SUCCESS.value))
        steps = jnp.where(stage.explores | (aims.shun > 0) | rough, crossing.STEPS, 0)
        donors, width = (
            known.donors.reshape(-1, self.model.n),
            self.plan.width(self.model, self.lanes),
        )
        best = crossing.crossed(self.model, best, frozen, donors, steps, key + 2, width)
        skip = jnp.where(lane < stage.used, jnp.int32(Status.RUNNING), UNUSED)
        task = Task(select(fresh, self.starts[origin], best), goals, skip)
        aimed = archive.scale.ideal[None] + archive.scale.unit[None] * aims.references
        # A miss from a fresh start says nothing about a gap.
        aimed = jnp.where(fresh[:, None], jnp.inf, aimed)
        return Round(task, self.tol, None, (aims.on_curve, aimed))

    def _handicaps(self, archive: Archive) -> Array:
        failed = archive.points.status != Status.SUCCESS.value
        handicaps = jnp.where(failed, _HANDICAP / self.lanes, jnp.zeros_like(archive.gaps))
        return jnp.where(archive.kept, handicaps, jnp.inf)

    def _best_starts(
        self, archive: Archive, goals: Goal, aims: aiming.Aims, nearest: Array
    ) -> Array:
        """For each goal, the best kept point; if possible, one that can move and is not shunned."""
        places, weights = (
            archive.places(self.share),
            archive.points.weights * archive.scale.unit[None],
        )
        # A point at which only one objective counts is at the end of its valley.
        stuck = jnp.max(weights, axis=1) > (1 - _ONLY * self.share) * jnp.sum(weights, axis=1)
        handicaps = self._handicaps(archive)
        handicaps = jnp.where(stuck & aims.on_curve, handicaps + _STUCK / self.lanes, handicaps)

        def best(lane: tuple[Goal, Array]) -> Array:
            levels, squares = (
                crossing.level(lane[0], archive.values),
                squared_distances(places, lane[1]),
            )
            # Along a flat stretch, even a point far off is about as good as any.
            costs = jnp.where(nearest, jnp.sqrt(squares) + levels / 10, levels) + handicaps
            return jnp.argmin(jnp.where(squares < aims.shun**2, costs + 2, costs))

        return archive.points.x[map_lanes(best, (goals, aims.references), BLOCK)]

    def absorb(
        self, known: _Known, number: Array, round_: Round, reached: Reached, signs: Signs
    ) -> _Known:
        stage, m, lane = take(self.schedule, number), self.model.m, jnp.arange(self.lanes)
        status = jnp.where(lane < stage.used, reached.status, Status.RUNNING.value)
        reached, x = reached._replace(status=status), jax.lax.stop_gradient(reached.x)
        new = Archive.of(reached, is_feasible(self.plan, self.model, reached), known.archive.scale)

        measured = signs.variation[:m] * jax.lax.stop_gradient(known.archive.scale.unit)
        on_ends = (stage.ends | stage.explores) & is_stationary(status[:m]) & (measured > 0)
        variation = jnp.where(on_ends, measured, known.variation)
        archive = merged(known.archive, new, variation, self.share / 2)

        goals, values = jax.lax.stop_gradient(
            (round_.task.goals._replace(hint=None), archive.values)
        )
        handicaps = self._handicaps(archive)
        picks = map_lanes(
            lambda goal: jnp.argmin(crossing.level(goal, values) + handicaps), goals, BLOCK
        )
        on_curve, aimed = round_.note
        settled = number - (len(self.schedule.used) - _SETTLING)
        tried = known.tried.at[jnp.where(settled < 0, number % 2, 2 + settled)].set(aimed)
        counted = jnp.where(on_curve, lane < stage.used, ~stage.explores & (lane < self.num_points))
        counted &= ~stage.seeds
        archive = archive._replace(picked=archive.picked.at[picks].max(counted))
        diverged = (stage.ends & (status == Status.UNBOUNDED.value))[: self.lanes // m * m]
        archive = thinned(archive, _ARCHIVE * self.lanes, self.share)
        if 2 < m < self.num_points:
            archive = evened(archive, self.num_points, (settled == -1) & ~on_curve)
        return _Known(
            archive,
            jnp.stack([jnp.where(stage.ends, x, known.donors[0]), x]),
            tried,
            variation,
            known.unbounded | jnp.any(diverged.reshape(-1, m), axis=0),
        )

"""The ends of a front: for each objective, a minimiser that is also Pareto optimal.

A minimiser need not be unique, so each end is found in stages, each of which minimises its own
objective plus a share of the others. The first has none, and finds the objectives' ranges. The next
ones break ties, and correct the ranges, which a tie can inflate.

If the last share is not 0, a front that is very steep at its end is cut short by it. One more stage
then returns to that end.

With three or more objectives, all ends could break their ties toward the same corner of the front.
So each prefers another, and m more lanes find the corners: each minimises all objectives but one.

Where the loop has room to spare, scouts do the same once from points across the bounds. A local
minimum is then less likely to pass for an end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._batch.loop import Plan
from mojax._engines.engine import Goal, Hint, Signs, is_stationary
from mojax._front import rounds
from mojax._front.geometry import RANGE_SLACK, Scale, preferences
from mojax._front.rounds import Round
from mojax._front.starts import scattered_around
from mojax._front.verdict import Seen
from mojax._model.model import Model
from mojax._numerics.arithmetic import all_finite, diagonal_of, epsilon, noise
from mojax._solvers.reach import UNUSED, Task
from mojax._solvers.reached import Reached
from mojax._status import Status
from mojax._values.trees import batch_of_one, joined, lengthened, select, take

_RANKING_SHARE = 1e-3  # by which the points so far are ranked as starts for a stage with less
# The derivative is that of a sum with this share, which is unique where the minimiser is not.
_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS = 1e-7, 256
# That share is all that fixes part of the derivative, so its linear solve needs every digit.
LINEAR_ACCURACY = 0.0
# An objective with no minimum keeps this share, so that the front can be traced up to somewhere.
_STAND_IN_SHARE = 0.1
# A share has cut an end short if it cost this much of the range, or this many roundings.
_LEAST_LOSS, _LOSS_IN_ROUNDINGS = 1e-9, 100
# The stage that returns has this fraction of the slope that was cut off as its share.
_RETURN_SHARE = 1e-3
# With scouts, the first stage has this many lanes: for two objectives, and for more.
_WITH_SCOUTS = (16, 30)
# Ends this many times tol apart, relative to their size, are one point if their values agree too.
_SAME_POINT = 10


class Ends(NamedTuple):
    """What one stage hands to the next. The first m lanes are the ends, then come the others."""

    lanes: Reached  # the status of each is that of its last solve
    scale: Scale
    failure: Array  # the status with which a lane was lost, or SUCCESS
    variation: Array  # of each objective, near its end
    pure: tuple[Array, Array]  # x and F of each end after the first stage; F is NaN if that failed
    seen: Seen  # the start, and the point with the least value of each objective so far
    handed: Array  # for each lane, as in `Signs`

    @classmethod
    def at(cls, plan: Plan, model: Model, x0: Array) -> "Ends":
        count, ones = lane_count(plan, model), jnp.ones(model.m, x0.dtype)
        model, x0 = jax.lax.stop_gradient((model, x0))
        x = jnp.tile(x0, (count, 1))
        if (first := _first_scout(model.m)) < count:
            shares = noise((count, model.n), jnp.uint32(1), x0.dtype)
            scouting = (jnp.arange(count) >= first) & all_finite(x0)
            x = select(scouting, scattered_around(model, x0, shares, jnp.uint32(0)), x)
        lanes = rounds.blank(plan, model, count, x0.dtype)._replace(x=x)
        scale, pure = Scale(0 * ones, ones, ones < 0), take(lanes[:2], slice(model.m))
        seen = lengthened(batch_of_one(Seen.at(model, x0)), model.m + 1)
        handed = jnp.zeros((count, plan.engine.handed_count(model)), x0.dtype)
        return cls(lanes, scale, jnp.zeros(count, jnp.int32), ones, pure, seen, handed)

    @property
    def reached(self) -> Reached:
        status = jnp.where(self.failure == Status.SUCCESS.value, self.lanes.status, self.failure)
        return take(self.lanes._replace(status=status), slice(len(self.scale.unit)))

    @property
    def trouble(self) -> Array:
        """The status of an end for which not even a stand-in was found, or RUNNING."""
        usable = _is_usable(self.lanes.status[: len(self.scale.unit)])
        return jnp.max(jnp.where(usable, Status.RUNNING.value, self.reached.status))

    def coincide(self, tol: Array) -> Array:
        """Whether the front is a single point.

        Neither x nor F decides alone: a steep front is short in x, and one with an offset in F.
        """
        x, fun = jax.lax.stop_gradient(self.reached[:2])
        ranges, values = jnp.ptp(fun, axis=0), jnp.abs(fun[0])
        size = jnp.maximum(tol, jnp.max(jnp.abs(x)))
        near = jnp.max(jnp.ptp(x, axis=0)) <= _SAME_POINT * tol * size
        alike = jnp.all(self.scale.flat | (ranges <= tol * values))
        same = (near & alike) | jnp.all(ranges <= RANGE_SLACK * epsilon(tol) * values)
        return same & jnp.all(self.failure[: len(x)] == Status.SUCCESS.value)


def _first_scout(m: int) -> int:
    return 2 * m if m > 2 else m


def lane_count(plan: Plan, model: Model) -> int:
    m, wanted = model.m, _WITH_SCOUTS[model.m > 2]
    has_room = m > (1 if plan.engine.takes_few_turns else 2) and model.feasible.bounds is not None
    return max(_first_scout(m), wanted if has_room and plan.width(model, wanted) == wanted else 0)


def stage_count(plan: Plan) -> int:
    shares = plan.engine.tie_breaking_shares(0)
    return 1 + len(shares) + (shares[-1] > 0 and plan.engine.finishes_ends)


def aim(plan: Plan, tol: Array, ends: Ends, stage: Array) -> Round:
    ends = jax.lax.stop_gradient(ends)
    (count, m), unit, eps = ends.lanes.fun.shape, ends.scale.unit, epsilon(tol)
    lane, ones = np.arange(count, dtype=np.int32), jnp.ones((count, 1), unit.dtype)
    own = np.where(lane[:, None] < m, np.eye(m)[lane % m], 1 - np.eye(m)[lane % m])
    others = np.where(lane[:, None] < m, preferences(m)[lane % m], 1 - own)

    def blend(share: Array) -> Array:
        """For each lane, the one row that mixes the objectives."""
        return ((own.astype(unit.dtype) + share * others.astype(unit.dtype)) / unit[None])[:, None]

    shares = jnp.array((0, *plan.engine.tie_breaking_shares(eps)), unit.dtype)
    is_last, returns = stage >= len(shares) - 1, stage == len(shares)
    lost = (ends.failure != Status.SUCCESS.value)[:, None]
    wanted = shares[jnp.minimum(stage, len(shares) - 1)]
    share = jnp.where(lost, _STAND_IN_SHARE, wanted)
    best = _best_lanes(ends.lanes, blend(jnp.maximum(share, _RANKING_SHARE)))
    starts, handed = ends.lanes.x[best], ends.handed[best] if ends.handed.size else None
    used = lane < jnp.where(is_last, m, jnp.where(stage > 0, _first_scout(m), count))
    # If the first share has not halved a range, no tie had inflated it, and a stage is spared.
    used &= (stage != 2) | ~jnp.all(2 * unit > jnp.ptp(ends.pure[1], axis=0)) | jnp.any(lost)
    # For a loose solve, the first ranges are a good enough measure.
    size = jnp.full(count, is_last if plan.engine.sketching_tol == 1 else stage > 0, unit.dtype)
    if stage_count(plan) > len(shares):
        loss, slope = (part[lane % m] for part in _cut_off(ends))
        used &= ~returns | ((loss > 0) & ~lost[:, 0])
        least = _LAST_SHARE_IN_ROUNDINGS * eps
        again = jnp.maximum(_RETURN_SHARE * slope[:, None], least), loss, ends.pure[0][lane % m]
        share, size, starts = select(returns, again, (share, size, starts))

    hint = Hint(
        size, jnp.full(count, stage > 1), blend(jnp.where(is_last & ~lost, 0, share)), handed
    )
    least = max(_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS * eps)
    stays = lost | (returns & (share < least)) | (not plan.engine.finishes_ends)
    derived = blend(jnp.where(stays, share, least))
    skip = jnp.where(used, jnp.int32(Status.RUNNING), UNUSED)
    task = Task(starts, Goal(0 * ones, ones, blend(share), hint), skip, derived)
    tol = jnp.where(wanted > 0, plan.engine.tie_breaking_tol * tol, tol)
    return Round(
        task, jnp.where(is_last, tol, plan.engine.sketching_tol * tol), is_last & jnp.any(used)
    )


def _best_lanes(lanes: Reached, blends: Array) -> Array:
    """Another lane's point may be a better minimiser of this one's goal than its own."""
    scores = jnp.sum(blends * (lanes.fun - lanes.fun[:1])[None], axis=2)
    known = ~jnp.isnan(scores) & _is_usable(lanes.status)[None]
    best = jnp.argmin(jnp.where(known, scores, jnp.inf), axis=1)
    return jnp.where(jnp.any(known, axis=1), best, jnp.arange(len(best), dtype=best.dtype))


def _cut_off(ends: Ends) -> tuple[Array, Array]:
    """What breaking its ties cost each end, or 0; and that over what the others gained."""
    pure, (_, unit, flat) = ends.pure[1], ends.scale
    changes = (ends.lanes.fun[: len(unit)] - pure) / unit[None]
    loss, rounding = diagonal_of(changes), _LOSS_IN_ROUNDINGS * epsilon(unit)
    gain = loss - jnp.sum(changes, axis=1)
    least = max(_LEAST_LOSS, rounding) + rounding * jnp.abs(diagonal_of(pure)) / unit
    matters = (loss > least) & (gain > _RANKING_SHARE) & ~flat
    return jnp.where(matters, loss, 0), jnp.where(matters, loss / gain, 0)


def absorb(
    plan: Plan, model: Model, ends: Ends, stage: Array, task: Task, reached: Reached, signs: Signs
) -> Ends:
    frozen, m, usable = jax.lax.stop_gradient(model), model.m, _is_usable(reached.status)
    starts = jax.vmap(frozen.project)(task.starts)
    # Where minimisers reach to infinity, a barrier drives x out until it stalls. Such a point
    # has no digits left for the constraints, so the next stage sets out from the start again.
    reach = jnp.maximum(jnp.max(jnp.abs(starts), axis=1), 1) / epsilon(starts) ** 0.75
    drifted = (reached.status == Status.PRECISION.value) & (jnp.max(jnp.abs(reached.x), 1) > reach)
    drifted &= stage == 0
    usable &= ~drifted
    x, fun = select(usable, reached[:2], (starts, jax.vmap(frozen.objectives)(starts)))
    success = reached.status == Status.SUCCESS.value
    pure = take(jax.lax.stop_gradient((x, jnp.where(success[:, None], fun, jnp.nan))), slice(m))
    # A return that fails leaves the end as it was.
    taken = task.needed & (success | (stage <= len(plan.engine.tie_breaking_shares(0))))
    lanes = reached._replace(x=x, fun=fun, nit=ends.lanes.nit + reached.nit)
    lanes = select(taken, lanes, ends.lanes)
    # A lane that found no feasible point may do so from another's.
    lost = ends.failure != Status.SUCCESS.value
    recovers = usable | drifted | (reached.status == Status.INFEASIBLE.value)
    failure = jnp.where(lost | recovers | ~taken, ends.failure, reached.status)

    # The others count towards the ranges while they are being solved for. A range that is too
    # wide shrinks in the next stage, but one that is too narrow would keep all points within it.
    counted = (jnp.arange(len(x)) < m) | (is_stationary(reached.status) & ~lost)
    values = select(counted, lanes.fun, jnp.broadcast_to(lanes.fun[:1], fun.shape))
    variation = signs.variation[:m] * jax.lax.stop_gradient(ends.scale.unit)
    variation = jnp.where(taken[:m], variation, ends.variation)
    seen = _with_least(
        plan, frozen, ends.seen, stage, jax.lax.stop_gradient(reached), task.needed & usable
    )
    # No share costs an end the whole range, unless it has slid along the front. It must not then
    # shrink the range, or it would never return.
    low, high = jnp.min(values, axis=0), jnp.max(values, axis=0)
    slid = (low - seen.least > high - low) & ~lost[:m]
    # Nor must it leave another objective without one.
    before = jnp.max(jnp.where(slid[:, None], seen.fun[1:], -jnp.inf), axis=0)
    high = jnp.where(Scale.between(low, high, variation).flat & (before > high), before, high)
    scale = Scale.between(jnp.where(slid, seen.least, low), high, variation)
    handed = ends.handed
    if signs.handed is not None:
        handed = select(
            taken, select(is_stationary(reached.status), signs.handed, 0 * handed), handed
        )
    pure = select(stage == 0, pure, ends.pure)
    return Ends(lanes, scale, failure, variation, pure, seen, handed)


def _with_least(
    plan: Plan, model: Model, seen: Seen, stage: Array, reached: Reached, usable: Array
) -> Seen:
    """Even a solve that gave up shows how low an objective can be, if its point is feasible."""
    is_loose = plan.engine.sketching_tol > 1
    is_sure = (not is_loose) | (stage == stage_count(plan) - 1)
    is_sure &= reached.status == Status.SUCCESS.value
    # A loose solve gains visibly from what it misses its rows by, so it must meet them closely.
    share = epsilon(reached.x) ** (0.75 if is_loose else 0.5)
    holds = jax.vmap(lambda x, fun: model.feasible.holds(fun, model.feasible.rows(x), share))(
        *reached[:2]
    )
    feasible = usable & (holds | is_sure)
    feasible &= jnp.all(jnp.isfinite(reached.fun), axis=1)
    both = joined(seen, Seen(reached.fun, feasible))
    least = jnp.argmin(jnp.where(both.feasible[:, None], both.fun, jnp.inf), axis=0)
    return take(both, jnp.pad(least, (1, 0)))


def _is_usable(status: Array) -> Array:
    return is_stationary(status) | (status == Status.MAX_ITER.value)

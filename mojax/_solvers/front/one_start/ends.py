"""The ends of a front: for each objective, a minimiser that is also Pareto optimal.

A minimiser need not be unique, so each end is found in stages, each of which minimises its own
objective plus a share of the others. The first has none, and finds the objectives' ranges. The next
ones break ties, and correct the ranges, which a tie can inflate.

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

from mojax._base.numerics import all_finite, epsilon, noise
from mojax._base.status import Status
from mojax._base.trees import select, take
from mojax._batch.loop import Plan
from mojax._engines.engine import Goal, Hint, is_stationary
from mojax._model.model import Model
from mojax._solvers.front import rounds
from mojax._solvers.front.geometry import RANGE_SLACK, Scale, preferences
from mojax._solvers.front.rounds import Round
from mojax._solvers.front.scatter import scattered_around
from mojax._solvers.outputs import Reached
from mojax._solvers.reach import UNUSED, Signs, Task

_RANKING_SHARE = 1e-3  # by which the points so far are ranked as starts for a stage with less
# The derivative is that of a sum with this share, which is unique where the minimiser is not.
_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS = 1e-7, 256
# That share is all that fixes part of the derivative, so its linear solve needs every digit.
LINEAR_ACCURACY = 0.0
# An objective with no minimum keeps this share, so that the front can be traced up to somewhere.
_STAND_IN_SHARE = 0.1
# With scouts, the first stage has this many lanes: for two objectives, and for more.
_WITH_SCOUTS = (16, 30)
# Ends this many times tol apart, relative to their size, are one point if their values agree too.
_SAME_POINT = 10


class Ends(NamedTuple):
    """What one stage hands to the next. The first m lanes are the ends, then come the others."""

    lanes: Reached  # the status of each is that of its last solve
    scale: Scale
    failure: Array  # the status with which a lane was lost, or SUCCESS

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
        return cls(lanes, Scale(0 * ones, ones, ones < 0), jnp.zeros(count, jnp.int32))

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
    has_room = (
        m > 1 and (plan.engine.takes_few_turns or m > 2) and model.feasible.bounds is not None
    )
    return max(_first_scout(m), wanted if has_room and plan.width(model, wanted) == wanted else 0)


def stage_count(plan: Plan) -> int:
    return 1 + len(plan.engine.tie_breaking_shares(0))


def aim(plan: Plan, tol: Array, ends: Ends, stage: Array) -> Round:
    lanes, (_, unit, _), failure = jax.lax.stop_gradient(ends)
    x, fun, count, m, eps = lanes.x, lanes.fun, len(lanes.x), len(unit), epsilon(unit)
    lane = np.arange(count)
    own = np.where(lane[:, None] < m, np.eye(m)[lane % m], 1 - np.eye(m)[lane % m]).astype(x.dtype)
    others = np.where(lane[:, None] < m, preferences(m)[lane % m], 1 - own).astype(x.dtype)

    def blend(share: Array | float) -> Array:
        """For each lane, the one row that mixes the objectives."""
        return ((own + share * others) / unit[None])[:, None]

    shares = jnp.array((0, *plan.engine.tie_breaking_shares(eps)), x.dtype)
    lost, is_last = (failure != Status.SUCCESS.value)[:, None], stage == len(shares) - 1
    share = jnp.where(lost, _STAND_IN_SHARE, shares[stage])
    hint = Hint(
        jnp.full(count, is_last, x.dtype),
        jnp.full(count, stage > 1),
        blend(jnp.where(is_last & ~lost, 0, share)),
    )
    ones = jnp.ones((count, 1), x.dtype)
    # Another lane's point may be a better minimiser of this one's goal than its own.
    scores = jnp.sum(blend(jnp.maximum(share, _RANKING_SHARE)) * (fun - fun[:1])[None], axis=2)
    known = ~jnp.isnan(scores) & _is_usable(lanes.status)[None]
    best = jnp.argmin(jnp.where(known, scores, jnp.inf), axis=1)
    starts = x[jnp.where(jnp.any(known, axis=1), best, lane)]
    used = jnp.where(is_last, m, jnp.where(stage > 0, _first_scout(m), count))
    skip = jnp.where(lane < used, jnp.int32(Status.RUNNING), UNUSED)
    derived = blend(jnp.where(lost, share, max(_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS * eps)))
    task = Task(starts, Goal(0 * ones, ones, blend(share), hint), skip, derived)
    return Round(
        task, jnp.where(shares[stage] > 0, plan.engine.tie_breaking_tol(tol), tol), is_last
    )


def absorb(model: Model, ends: Ends, task: Task, reached: Reached, signs: Signs) -> Ends:
    assert task.needed is not None
    frozen, m, usable = jax.lax.stop_gradient(model), model.m, _is_usable(reached.status)
    starts = jax.vmap(frozen.project)(task.starts)
    x, fun = select(usable, reached[:2], (starts, jax.vmap(frozen.objectives)(starts)))
    lanes = reached._replace(x=x, fun=fun, nit=ends.lanes.nit + reached.nit)
    lanes = select(task.needed, lanes, jax.lax.stop_gradient(ends.lanes))
    # A lane that found no feasible point may do so from another's.
    lost = ends.failure != Status.SUCCESS.value
    recovers = usable | (reached.status == Status.INFEASIBLE.value)
    failure = jnp.where(lost | recovers, ends.failure, reached.status)

    # A corner counts towards the ranges only while it is being solved for.
    lane = jnp.arange(len(x))
    counted = (lane < m) | ((lane < _first_scout(m)) & is_stationary(reached.status) & ~lost)
    values = select(counted, fun, jnp.broadcast_to(fun[:1], fun.shape))
    variation = signs.variation[:m] * jax.lax.stop_gradient(ends.scale.unit)
    scale = Scale.between(jnp.min(values, axis=0), jnp.max(values, axis=0), variation)
    return Ends(lanes, scale, failure)


def _is_usable(status: Array) -> Array:
    return is_stationary(status) | (status == Status.MAX_ITER.value)

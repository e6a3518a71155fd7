"""The ends of a front: for each objective, a minimiser that is also Pareto optimal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import epsilon, tiny
from mojax._base.status import Status
from mojax._base.trees import select, take
from mojax._batch.loop import Plan
from mojax._derivatives import solves
from mojax._engines.engine import Goal, Hint, Lane, is_stationary
from mojax._model.model import Model
from mojax._solvers.outputs import Reached
from mojax._solvers.reach import descend

# A minimiser need not be unique, so each end is found in stages, each of which minimises its own
# objective plus a share of the others. The first has none, and finds the objectives' ranges. The
# next ones break ties, and correct the ranges, which a tie can inflate.
_RANKING_SHARE = 1e-3  # by which the points so far are ranked as starts for a stage with less
# The derivative is that of a sum with this share, which is unique where the minimiser is not.
_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS = 1e-7, 256
# That share is all that fixes part of the derivative, so its linear solve needs every digit.
_LINEAR_ACCURACY = 0.0
# An objective with no minimum keeps this share, so that the front can be traced up to somewhere.
_STAND_IN_SHARE = 0.1
# Roundings of an objective's value within which its range counts as 0.
_RANGE_SLACK = 16
# So does a range below this fraction of its variation: the ends are not solved more exactly.
_LEAST_RANGE = 1e-16
# Ends this many times tol apart, relative to their size, are one point if their values agree too.
_SAME_POINT = 10


class Ends(NamedTuple):
    reached: Reached
    ideal: Array  # each objective's least value over the ends
    unit: Array  # its range, or some other positive size if it is flat
    flat: Array  # whether it is the same at all ends
    coincide: Array  # whether the front is a single point
    trouble: Array  # the status of an end for which not even a stand-in was found, or RUNNING


class _Setting(NamedTuple):
    share: Array
    tol: Array
    is_near: Array  # whether the stage before has broken the ties
    is_last: Array


class _Best(NamedTuple):
    """What one stage hands to the next."""

    x: Array
    fun: Array
    unit: Array
    variation: Array  # of each objective, at about its own end
    failure: Array  # the status with which an end was lost, or SUCCESS


def stage_count(plan: Plan) -> int:
    return 1 + len(plan.engine.tie_breaking_shares(0))


def find_ends(plan: Plan, model: Model, tol: Array, x0: Array, bar: Array | None) -> Ends:
    m, eps = model.m, epsilon(x0)
    frozen, x0 = jax.lax.stop_gradient((model, x0))
    own, ones = jnp.eye(m, dtype=x0.dtype), jnp.ones((m, 1), x0.dtype)

    def blend(share: Array | float, unit: Array) -> Array:
        """For each end, the one row that mixes the objectives."""
        return ((own + share * (1 - own)) / unit[None])[:, None]

    def stage(best: _Best, setting: _Setting) -> tuple[_Best, Lane]:
        lost = best.failure != Status.SUCCESS.value
        share = jnp.where(lost, _STAND_IN_SHARE, setting.share)[:, None]
        last_blend = blend(jnp.where(setting.is_last & ~lost[:, None], 0, share), best.unit)
        hint = Hint(
            jnp.full(m, setting.is_last, x0.dtype), jnp.full(m, setting.is_near), last_blend
        )
        goals = Goal(jnp.zeros_like(ones), ones, blend(share, best.unit), hint)
        # Another objective's end may be a better minimiser of this one than its own.
        tie_breaking = blend(jnp.maximum(share, _RANKING_SHARE), best.unit)
        scores = jnp.sum(tie_breaking * (best.fun - best.fun[:1])[None], axis=2)
        starts = best.x[jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores), axis=1)]
        final = descend(plan, frozen, setting.tol, starts, goals, None, bar)

        usable = _is_usable(final.status)
        x = select(usable, final.x, jax.vmap(frozen.project)(starts))
        fun = jax.vmap(frozen.objectives)(x)
        variation = jax.vmap(plan.engine.variation)(final) * best.unit
        failure = jnp.where(lost | usable, best.failure, final.status)
        return _Best(x, fun, _units(fun, variation)[0], variation, failure), final

    shares = jnp.array((0, *plan.engine.tie_breaking_shares(eps)), x0.dtype)
    tols = jnp.where(shares > 0, plan.engine.tie_breaking_tol(tol), tol)
    best = _Best(jnp.tile(x0, (m, 1)), 0 * own, ones[:, 0], ones[:, 0], jnp.zeros(m, jnp.int32))
    place = jnp.arange(len(shares))
    best, stages = jax.lax.scan(
        stage, best, _Setting(shares, tols, place > 1, place == len(shares) - 1)
    )

    last = take(stages, -1)
    final = last._replace(
        x=best.x,
        nit=jnp.sum(stages.nit, axis=0, dtype=jnp.int32),
        status=jnp.where(best.failure == Status.SUCCESS.value, last.status, best.failure),
    )
    # The scales that the last stage settled on belong to the units that it ran with.
    assert final.goal.blend is not None
    last_unit = 1 / jnp.diagonal(final.goal.blend[:, 0])
    goals = final.goal._replace(
        blend=blend(max(_LAST_SHARE, _LAST_SHARE_IN_ROUNDINGS * eps), last_unit)
    )
    reached = Reached.of(solves.of_goals(plan, model, goals, final, _LINEAR_ACCURACY), final)
    unit, flat = _units(reached.fun, best.variation)
    trouble = jnp.max(jnp.where(_is_usable(last.status), Status.RUNNING.value, final.status))
    coincide = _coincide(best, flat, tol) & jnp.all(best.failure == Status.SUCCESS.value)
    return Ends(reached, jnp.min(reached.fun, axis=0), unit, flat, coincide, trouble)


def _is_usable(status: Array) -> Array:
    return is_stationary(status) | (status == Status.MAX_ITER.value)


def _units(fun: Array, variation: Array) -> tuple[Array, Array]:
    """A positive size for each objective, and whether its range is too small to be one."""
    slack, ranges = _RANGE_SLACK * epsilon(fun), jnp.ptp(fun, axis=0)
    variation = jnp.where(jnp.isfinite(variation) & (variation > tiny(fun) ** 0.5), variation, 1)
    noise = slack * jnp.max(jnp.abs(fun), axis=0) + max(slack**2, _LEAST_RANGE) * variation
    flat = ~(ranges > noise)
    return jnp.where(flat, variation, ranges), flat


def _coincide(best: _Best, flat: Array, tol: Array) -> Array:
    """Neither x nor F decides alone: a steep front is short in x, and one with an offset in F."""
    ranges, values = jnp.ptp(best.fun, axis=0), jnp.abs(best.fun[0])
    size = jnp.maximum(tol, jnp.max(jnp.abs(best.x)))
    near = jnp.max(jnp.ptp(best.x, axis=0)) <= _SAME_POINT * tol * size
    alike = jnp.all(flat | (ranges <= tol * values))
    return (near & alike) | jnp.all(ranges <= _RANGE_SLACK * epsilon(tol) * values)

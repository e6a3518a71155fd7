"""The objectives and the constraints with each kink smoothed by its multiplier.

max(h, 0) is the most of s·h over a share 0 ≤ s ≤ 1. Less (s − s̄)²/2σ, that maximum is smooth in h,
and is attained at the projection of s̄ + σ·h. With σ = 0 the kink is the line s̄·h. The shares of a
ranked group also sum to its rank. Each kink is replaced where it stands, so any nesting works.

A Euclidean norm of k entries u is the most of s·h, for h = u/√k, over shares whose mean square is
at most 1.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._forms.separable import Separable, clip
from mojax._forms.simplex import prox_on_simplex
from mojax._kinks.tape import Site, Tape, is_kink, split
from mojax._model.feasible import row_values
from mojax._model.twins import Twins, twins_of
from mojax._numerics.arithmetic import ratio, tiny
from mojax._statement.staged import Staged, joined, penalty_values
from mojax._tracing.traced import Traced, trace
from mojax._values.constant import Constant
from mojax._values.trees import pytree


class Parts(NamedTuple):
    objectives: Array  # f and the kinked penalties, all minimised
    penalty: Array  # the penalties that have a prox
    constraints: Array
    kinks: Array  # the rows h
    shares: Array  # those at which the maximum is attained


def shares_near(shares: Array, steps: Array, rows: Array, ranks: Sequence[int] = ()) -> Array:
    """The projection of shares + steps·rows, in the metric of the steps."""
    bounds = jnp.zeros((), rows.dtype), jnp.ones((), rows.dtype)
    if not ranks:
        return clip(shares + steps * rows, *bounds)

    def project(shares: Array, steps: Array, rows: Array, rank: Array) -> Array:
        box, none = Separable([], [], bounds), rows[:0]
        return prox_on_simplex(box, rank, shares + steps * rows, none, shares, steps)

    each = np.broadcast_to(np.array(ranks, rows.dtype), rows.shape[:-1])
    steps = jnp.maximum(steps, tiny(steps) ** 0.5)
    return jnp.vectorize(project, signature="(k),(k),(k),()->(k)")(shares, steps, rows, each)


def _in_ball(shares: Array) -> Array:
    """The projection of each group. Its entries have the same step, so that needs no metric."""
    return shares * jax.lax.rsqrt(jnp.maximum(jnp.mean(shares**2, axis=-1, keepdims=True), 1))


class _Smoothing(Tape):
    """For each site it is given the bumps, s̄ and σ, and writes h and the new shares."""

    def kink(self, h: Array, ranks: Sequence[int] = ()) -> Array:
        (bumps, shares, steps), counts, dtype = next(self.bumps), is_kink(h), h.dtype
        # A masked entry of a group is out of reach of its threshold.
        far = jnp.where(h > 0, 1, -1).astype(steps.dtype) * ratio(2, steps) if ranks else 0
        h = jnp.where(counts, h, 0).astype(bumps.dtype)
        still = jax.lax.stop_gradient((shares, steps, jnp.where(counts, h, far)))
        change = shares_near(*still, ranks) - still[0]
        self.rows.append((h, still[0] + change))
        # The function holds max(h, 0) already.
        slope = jnp.where(counts, shares + change - (h > 0).astype(h.dtype), 0)
        rest = jnp.where(counts, bumps - ratio(change**2, 2 * still[1]), 0)
        return (slope * h + rest).astype(dtype)

    def norm(self, u: Array) -> Array:
        bumps, shares, steps = next(self.bumps)
        h = u.astype(bumps.dtype) / u.shape[-1] ** 0.5
        still = jax.lax.stop_gradient((shares, steps, h))
        change = _in_ball(still[0] + still[1] * still[2]) - still[0]
        self.rows.append((h, still[0] + change))
        terms = (shares + change) * h + bumps - ratio(change**2, 2 * still[1])
        return jnp.sum(terms, axis=-1).astype(u.dtype)


@pytree
class Smoothed:
    function: Traced
    # The bounds that are left to the prox, and those that must be rows as it cannot take them.
    kept: Array | None
    left: Array | None
    sites: tuple[Site, ...] = jax.tree.static()
    tied: Constant = jax.tree.static()  # the mask of the second kind

    def within(self, bounds: Array | None) -> "Smoothed":
        tied = self.tied.value
        if bounds is None or not tied.any():
            return dataclasses.replace(self, kept=bounds)
        free = np.array([[-np.inf], [np.inf]], bounds.dtype)
        kept, left = jnp.where(tied[None], free, bounds), jnp.where(tied[None], bounds, free)
        return dataclasses.replace(self, kept=None if tied.all() else kept, left=left)

    @property
    def count(self) -> int:
        return sum(site.size for site in self.sites)

    def zeros(self, like: Array) -> Array:
        return jnp.zeros(self.count, like.dtype)

    def __call__(self, x: Array, shares: Array, steps: Array, bumps: Array) -> Parts:
        return Parts(*self.function(x, bumps, shares, steps))

    def shares_near(self, shares: Array, steps: Array, rows: Array) -> Array:
        """`shares_near` for all sites at once."""
        sites = zip(self.sites, *(split(a, self.sites) for a in (shares, steps, rows)), strict=True)
        each = (
            _in_ball(a + b * c) if site.is_norm else shares_near(a, b, c, site.ranks)
            for site, a, b, c in sites
        )
        return joined([shares[:0], *each])

    def evened(self, values: Array) -> Array:
        """One for each kink, with their mean for all those of a norm."""
        each = (
            jnp.broadcast_to(part.mean(-1, keepdims=True), part.shape) if site.is_norm else part
            for site, part in zip(self.sites, split(values, self.sites), strict=True)
        )
        return joined([values[:0], *each])


def _as_leaders(twins: Twins, bumps: Array, shares: Array, steps: Array) -> tuple[Array, ...]:
    """Each kink is smoothed as its leader is."""
    shares, steps = shares[twins.leaders], steps[twins.leaders] / jnp.abs(twins.factors)
    return twins.bumps(bumps), jnp.where(twins.factors < 0, 1 - shares, shares), steps


def smoothed_of(
    staged: Staged, joint: Traced | None, bounds: Any, tied: np.ndarray, start: Array
) -> Smoothed:
    """`tied` are the coordinates whose prox cannot take their `bounds`."""
    sites = [] if joint is None else joint.program.sites
    sites += [site for _, form, _ in staged.terms() if form.kinked for site in form.kinked.sites]
    twins = twins_of(staged, joint, [], sites, start)

    def function(x: Array, bumps: Array, own: Array, steps: Array) -> Parts:
        given = (bumps, own, steps) if twins is None else _as_leaders(twins, bumps, own, steps)
        tape = _Smoothing(zip(*(split(array, sites) for array in given), strict=True))
        known = staged if joint is None else staged.with_results(joint(x, tape=tape))
        objectives = staged.signed(joined(known.smooth(x)))
        for _, form, owners in known.terms():
            if form.kinked:
                objectives += jnp.asarray(owners, x.dtype) * form.kinked.value(x, tape)
        penalty = penalty_values([t for t in known.terms() if not t.form.kinked], staged.m, x)
        kinks, shares = (joined([x[:0], *(row[k] for row in tape.rows)]) for k in range(2))
        if twins is not None:
            kinks, shares = (
                jnp.where(twins.follows, 0, kinks),
                jnp.where(twins.follows, own, shares),
            )
        return Parts(objectives, penalty, row_values(known, x), kinks, shares)

    each = jax.ShapeDtypeStruct((sum(site.size for site in sites),), staged.dtype)
    traced = trace(function, staged.layout.kind(staged.dtype), each, each, each)
    return Smoothed(traced, None, None, tuple(sites), Constant(tied)).within(bounds)

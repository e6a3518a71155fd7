"""The objectives and the constraints with their kinks as rows, for an engine that uses no prox."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._kinks.tape import Site, Tape, is_kink, leaning, split
from mojax._model.feasible import row_values
from mojax._model.twins import twins_of
from mojax._numerics.arithmetic import chained, root
from mojax._statement.staged import Staged, joined
from mojax._tracing.traced import Traced, trace
from mojax._values.trees import pytree


class Values(NamedTuple):
    constraints: Array
    objectives: Array  # with their penalties, all minimised
    kinks: Array  # the rows h of all sites, one after the other


@pytree
class Kinks:
    """The kinks of L1 come first. Their rows are x less each of `shifts`."""

    # From x, the bumps and the tips to the penalties and the kinks; if `has_all`, also to f and
    # the rows.
    function: Traced
    shifts: Array
    tips: Array  # for each Euclidean norm a bump, and in row 1 the δ of √(‖u‖² + δ²)
    tol: Array  # of the solve, which decides those
    sites: tuple[Site, ...] = jax.tree.static()
    has_all: bool = jax.tree.static()

    def __call__(self, x: Array, bumps: Array) -> list[Array]:
        return self.function(x, bumps, self.tips)

    @property
    def count(self) -> int:
        return sum(site.size for site in self.sites)

    def groups(self) -> Iterator[tuple[slice, Site]]:
        """Each site, with the place of its rows."""
        ends = list(itertools.accumulate(site.size for site in self.sites))
        return zip(map(slice, [0, *ends], ends), self.sites, strict=False)


class _Sides(Tape):
    """A kink is given its bumps, and whether it faces the other way than its leader.

    A norm is given its bumps and its δ, and has no rows.
    """

    def kink(self, h: Array, ranks: Sequence[int] = ()) -> Array:
        (bumps, reversed_), counts = next(self.bumps), is_kink(h)
        self.rows.append(jnp.where(counts, h, 0).astype(bumps.dtype))
        # On the kink itself, the leader has the slope of its lower side.
        return jnp.where(counts, bumps.astype(h.dtype), 0) + jnp.where(reversed_ & (h == 0), h, 0)

    def norm(self, u: Array) -> Array:
        bumps, widths = (part.astype(u.dtype) for part in next(self.bumps))
        return root(jnp.sum(u * u, axis=-1) + widths**2) + bumps


def kinks_of(staged: Staged, joint: Traced | None, start: Array, tol: Array) -> Kinks:
    forms, n, dtype = [term.form for term in staged.terms()], staged.layout.size, staged.dtype
    parts = [jnp.full((1, n), jnp.asarray(f.absolute.shift, dtype)) for f in forms if f.absolute]
    shifts = chained([jnp.zeros((0, n), dtype), *parts])
    every = len(shifts) * [Site((n,))] + ([] if joint is None else joint.program.sites)
    every += [site for form in forms if form.kinked for site in form.kinked.sites]
    sites = [site for site in every if not site.is_norm]
    norms = [Site(site.shape[:-1]) for site in every if site.is_norm]
    twins = twins_of(staged, joint, list(shifts), sites, start)

    def function(x: Array, bumps: Array, tips: Array) -> list[Array]:
        reversed_ = jnp.zeros(bumps.shape, bool) if twins is None else twins.factors < 0
        bumps = bumps if twins is None else twins.bumps(bumps)
        of_kinks = zip(split(bumps, sites), split(reversed_, sites), strict=True)
        of_norms = zip(split(tips[0], norms), split(tips[1], norms), strict=True)
        tape = _Sides(next(of_norms if site.is_norm else of_kinks) for site in every)
        total = jnp.zeros(staged.m, dtype)
        sizes = [leaning(tape, x - shift, -1) for shift in shifts]
        known = staged if joint is None else staged.with_results(joint(x, tape=tape))
        for _, form, owners in known.terms():
            if form.absolute:
                value = jnp.sum(jnp.asarray(form.absolute.weight, dtype) * sizes.pop(0))
            else:
                value = form.kinked.value(x, tape) if form.kinked else form.value(x)
            total += jnp.asarray(owners, dtype) * value
        own = [total, joined([jnp.zeros(0, dtype), *tape.rows])]
        if joint is None:
            return own
        return [*own, staged.signed(joined(known.smooth(x))), row_values(known, x)]

    bumps = jax.ShapeDtypeStruct((sum(site.size for site in sites),), dtype)
    tips = jnp.zeros((2, sum(site.size for site in norms)), dtype)
    # Under a `jit` of its own, a long function is batched and differentiated only once.
    whole = function if joint is None else jax.jit(function)
    traced = trace(whole, staged.layout.kind(dtype), bumps, jax.ShapeDtypeStruct(tips.shape, dtype))
    return Kinks(traced, shifts, tips, tol, tuple(sites), joint is not None)

"""Kinks in the same place, however each is written. One of them then carries the load of all.

A price and a refund on the same flow are such twins, and the load of one is negative. Apart, the
other would seem to hold x against more than both together do. They are found as a presolve finds
parallel rows: each is scaled and hashed to one number, and neighbours in that order are compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._forms.forms import VectorMap
from mojax._kinks.tape import Site, Tape, is_kink
from mojax._model.choices import hull
from mojax._model.modes import modes_of
from mojax._numerics.arithmetic import epsilon, matmul, probe, ratio, root
from mojax._statement.staged import Staged, joined
from mojax._tracing.traced import Traced

# Each row is known by its value and its slopes in so many directions, at one point.
_DIRECTIONS = 3
# That point lies about this share of max(1, |x|) from a start, which may be a special one.
_ASIDE = 1e-2
# Roundings allowed in a value. A slope is a sum whose terms cancel, and is allowed their square.
_ROUNDINGS = 8
# Any number will do that users are unlikely to have in their own slopes.
_TILT = 1 / np.pi


class Twins(NamedTuple):
    """For each kink, h = factor·h of its leader. Most lead themselves."""

    leaders: Array
    factors: Array

    @property
    def follows(self) -> Array:
        return self.leaders != jnp.arange(len(self.leaders))

    def bumps(self, own: Array) -> Array:
        """max(α·h, 0) is |α|·max(h, 0), plus α·h for a negative α."""
        return jnp.abs(self.factors) * own[self.leaders]


class _Tilted(Tape):
    """A kink that is idle at the point still shows in the rows of those around it."""

    def kink(self, h: Array, ranks: Sequence[int] = ()) -> Array:
        super().kink(h, ranks)
        if ranks:
            self.rows[-1] = self.rows[-1][..., :0]
        return _TILT * jnp.where(is_kink(h), h, 0)


def twins_of(
    staged: Staged, joint: Traced | None, shifts: Sequence[Array], sites: Sequence[Site], x: Array
) -> Twins | None:
    """`sites` are those of the kinks at the `shifts`, of the `joint` function and of the penalties.

    Only a kink in the user's own functions can have a negative load.
    """
    is_plain = np.repeat([site.is_plain for site in sites], [site.size for site in sites])
    if joint is None or not any(site.is_plain for site in joint.program.sites):
        return None
    staged, joint, shifts, x = jax.lax.stop_gradient((staged, joint, shifts, x))
    kinked = [term.form.kinked for term in staged.terms() if term.form.kinked]
    own = [*joint.program.sites, *(site for each in kinked for site in each.sites)]

    def rows(x: Array) -> Array:
        tape = _Tilted.blank(own, x.dtype)
        for term in staged.with_results(joint(x, tape=tape)).terms():
            if term.form.kinked:
                term.form.kinked.value(x, tape)
        return joined([*(x - shift for shift in shifts), *tape.rows])

    places = jnp.asarray(np.flatnonzero(is_plain), jnp.int32)
    leaders, factors = _parallel(*_marks(staged, rows, x))
    alone = jnp.arange(len(is_plain), dtype=jnp.int32), jnp.ones(len(is_plain), x.dtype)
    return Twins(alone[0].at[places].set(places[leaders]), alone[1].at[places].set(factors))


def _marks(staged: Staged, rows: VectorMap, start: Array) -> tuple[Array, Array]:
    """The values of the rows near the start, and their slopes."""
    start = jnp.where(jnp.isfinite(start), start, 0)
    lower, upper = hull(staged.regions(), len(start), start.dtype)
    start = jnp.clip(start, lower, upper)
    lengths = jnp.minimum(jnp.maximum(1, jnp.abs(start)), upper - lower)
    moves = lengths[None] * probe((1 + _DIRECTIONS, len(start)), jnp.uint32(0), start.dtype)
    aside = _ASIDE * moves[0]
    x = start + jnp.where((start + aside < lower) | (start + aside > upper), -aside, aside)
    if modes_of(staged.differentiated(), staged.layout.kind(x.dtype)).forward:
        values, slope = jax.linearize(rows, x)
        return values, jax.vmap(slope, out_axes=1)(moves[1:])
    return rows(x), matmul(jax.jacrev(rows)(x), moves[1:].T)


def _parallel(values: Array, slopes: Array) -> tuple[Array, Array]:
    """For each row the leader of its multiples, and its factor over that one."""
    eps, index = epsilon(values), jnp.arange(len(values), dtype=jnp.int32)
    lengths = jnp.where(slopes[:, 0] < 0, -1, 1) * root(jnp.sum(slopes**2, axis=1))
    # How far the kink is, in moves, and which way it faces.
    distances, normals = ratio(values, lengths), ratio(slopes, lengths[:, None])
    order = jnp.argsort(jnp.arcsinh(distances) + normals[:, 1]).astype(jnp.int32)

    def are_alike(a: Array, b: Array) -> Array:
        turn = jnp.max(jnp.abs(normals[a] - normals[b]), axis=1)
        # What rounding does to the slopes, it does to their lengths too.
        blur = _ROUNDINGS * (eps + turn) * (1 + jnp.abs(distances[a]))
        is_near = jnp.abs(distances[a] - distances[b]) <= blur
        return is_near & (turn <= _ROUNDINGS**2 * eps) & (lengths[a] != 0) & (lengths[b] != 0)

    begins = ~are_alike(order, jnp.roll(order, 1))
    first = order[jax.lax.cummax(jnp.where(begins, index, 0))]
    leaders = jnp.zeros_like(index).at[order].set(jnp.where(are_alike(order, first), first, order))
    return leaders, jnp.where(leaders == index, 1, ratio(lengths, lengths[leaders]))

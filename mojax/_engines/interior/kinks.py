"""The two duals of each kink, which share its load.

A kink max(h, 0) is an epigraph variable e with the "bounds" 0 ≤ e and h ≤ e. The rows in which it
occurs hold its true value, on the side where it is. What e adds to that is weighed with the load of
this turn. So no kink is coupled to another, however they are nested, and each is a plain row: the
dual of its other side keeps x from crossing, and cannot exceed the load.

A kink with a negative load repels the solution. It has no duals, like one without a load.
"""

import jax.numpy as jnp
from jax import Array

from mojax._engines.interior import slopes
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.stack import Stack
from mojax._engines.interior.state import State
from mojax._forms.forms import VectorMap
from mojax._numerics.arithmetic import chained, epsilon, ratio, summed, tiny
from mojax._values.trees import select

# A slack or dual that is set by hand keeps this share of itself, to stay near the central path.
KEPT = 0.1
# Once its load has changed by this factor, its slacks and duals are of no more use.
_STALE = 4


def _replaced(rows: Rows, whole: Array, own: Array) -> Array:
    return chained([whole[:, : rows.kinks.start], own], axis=1)


def _shared(rows: Rows, own: Array, loads: Array) -> Array:
    """The dual of each kink's other side stays, as far as the load and its group allow."""
    above, loads = rows.sign[0, rows.kinks] < 0, jnp.maximum(loads, 0)
    other, current = jnp.where(above[None], own, own[::-1])
    share = ratio(other, other + current)
    least = KEPT * ratio(current, other + current) * loads
    other = jnp.where(other <= loads - least, other, jnp.maximum(share, 0.5) * loads)
    # A group's threshold is stationary if as much presses on it from above as from below.
    down, up = (rows.group_mean(jnp.where(side, other, 0)) for side in (above, ~above))
    pressure = jnp.where(above, down, up)
    other *= jnp.where(pressure > 0, ratio(jnp.minimum(down, up), pressure), 1)
    both = jnp.stack([other, jnp.where(summed(own) > 0, jnp.maximum(loads - other, least), 0)])
    return jnp.where(above[None], both, both[::-1])


def carrying(rows: Rows, duals: Array, loads: Array) -> Array:
    return _replaced(rows, duals, _shared(rows, duals[:, rows.kinks], loads))


def rescaled(rows: Rows, duals: Array, loads: Array) -> Array:
    """With the same shares, which an active set must keep even where a load is 0."""
    own = duals[:, rows.kinks]
    shares, loads = ratio(own, summed(own)[None]), jnp.maximum(loads, tiny(own) ** 0.5)
    return _replaced(rows, duals, shares * loads[None])


def rounded(rows: Rows, state: State, jacobian: Stack) -> VectorMap | None:
    """The bumps that give each kink the slope of its duals, which the functions around it see."""
    if not rows.parts.has_all or not rows.model.traits.modes.twice:
        return None
    tilts = ratio(rows.net(state.duals), summed(state.duals))[rows.kinks]
    tilts = jnp.where(state.mode.polishing > 0, 0, tilts)
    return lambda step: tilts * jacobian.apply(step)[rows.kinks]


def margins(rows: Rows, duals: Array, noise: Array) -> Array:
    """x stays clear of a side so steep that the `noise` of its row would show in the objective.

    That is the side of a large price on a shortfall. Its dual takes all but a hair of the load.
    """
    is_steep = rows.is_kink & (duals < epsilon(duals) ** 0.5 * duals[::-1])
    return jnp.where(is_steep, 2 * noise[None], 0)


def _central(h: Array, level: Array) -> Array:
    """The slacks at which both duals meet the barrier, for this `level` of μ over the load."""
    lift = level + level * ratio(level, jnp.hypot(level, h / 2) + jnp.abs(h / 2))
    return lift[None] + jnp.maximum(jnp.stack([h, -h]), 0)


def reloaded(rows: Rows, state: State, values: Array) -> State:
    """With the loads of this point. A kink with a new load starts on the central path."""
    loads = slopes.loads(rows, state.z, state.duals)
    target = state.mode.barrier * rows.full_share[0, rows.kinks]
    live = loads > tiny(loads) ** 0.5
    slacks, duals = state.slacks[:, rows.kinks], state.duals[:, rows.kinks]
    stale = (summed(duals) > _STALE * loads) | (loads > _STALE * summed(duals))
    fresh = (stale | jnp.any((slacks <= 0) | (duals <= 0), axis=0))[None]
    central = _central(values[rows.kinks], ratio(target, loads))
    slacks = jnp.where(live[None], jnp.where(fresh, central, slacks), 0)
    duals = jnp.where(live[None], jnp.where(fresh, ratio(target[None], central), duals), 0)
    duals = _replaced(rows, state.duals, _shared(rows, duals, loads))
    moving = state._replace(slacks=_replaced(rows, state.slacks, slacks), duals=duals)
    held = state._replace(duals=rescaled(rows, state.duals, loads))
    return select(state.mode.polishing > 0, held, moving)

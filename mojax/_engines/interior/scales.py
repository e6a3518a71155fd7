"""What counts as large or small at one point, measured so that no unit of x or of a row matters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import dot, epsilon, ratio, root, summed, tiny
from mojax._engines.interior.rows import Rows
from mojax._engines.interior.stack import Stack
from mojax._engines.interior.state import State

# Roundings allowed in the value of a row.
_SLACK = 4
# A value near 0 is measured against this fraction of its variation instead.
_LEAST_SIZE = 1e-3
# A variation below this many roundings of the value cannot be seen in it.
_VISIBLE = 100
# Nor can one below epsilon to this power, times the size at the start: the slopes have faded.
_FADED = 2.25
# No coordinate counts as softer than this, where 1 changes the goal by its size over the span.
_LEAST_CURVATURE = 1e-6
# At an answer, a force of more than this many sizes per span is one of two rows that pinch x.
_MOST_FORCE = 100


class Scales(NamedTuple):
    span: Array  # how far each coordinate may move
    size: Array  # against which a change in the goal is measured
    variation: Array  # of the goal over the span
    faded: Array  # whether the size is only a floor, as the goal has gone flat
    grain: Array  # the least change in the goal that the spacing of floats around z allows
    vanished: Array  # whether the goal's value is no more than that
    curvature: Array  # for each coordinate, of the objectives, or what their slope amounts to
    stiffness: Array  # the same with the constraints' forces
    row_sizes: Array
    noise: Array  # the rounding error in each row


def measure(
    rows: Rows,
    state: State,
    values: Array,
    jacobian: Stack,
    diagonal: Array,
    aim: Array | float,
    least: Array | float = 0,
) -> Scales:
    """`diagonal` is that of the Lagrangian's Hessian, `aim` the residual that is aimed for, and
    `least` a floor for the size.
    """
    z, eps, sizes = state.z, epsilon(state.z), jacobian.mapped(jnp.abs)
    span, bend = jnp.maximum(state.span, jnp.abs(z)), jnp.abs(diagonal)
    own, others = _forces(rows, state.duals, sizes)
    heights = jnp.abs(rows.lifted(values))

    value = summed((state.duals[1] * heights)[rows.goal])
    # A slope holds until the curvature has used it up, or at the tip of a cone for a little while.
    least_reach = jnp.where(diagonal < 0, 0, _LEAST_SIZE * span)
    linear = dot(
        own, jnp.where(own < bend * span, jnp.maximum(ratio(own, bend), least_reach), span)
    )
    variation, bulk = linear + dot(bend, span**2), dot(bend, z**2)
    first = state.progress.first_size
    floor = _VISIBLE * eps * value + eps**_FADED * first + tiny(z) ** 0.5 + least
    seen = jnp.maximum(jnp.minimum(value, variation), _LEAST_SIZE * linear)
    # A gap that only the spacing of floats leaves open is small enough after a long way down.
    grain = _SLACK * eps**2 * bulk
    size = jnp.maximum(jnp.maximum(seen, floor), jnp.minimum(grain / aim, _LEAST_SIZE * first))
    size = jnp.where((variation == 0) | (value + linear == 0), jnp.maximum(size, first), size)
    if (hint := state.goal.hint) is not None:
        size = jnp.where(hint.size > 0, jnp.clip(size, _LEAST_SIZE * hint.size, hint.size), size)

    curvature = bend + own * (own / size)
    balanced = jnp.minimum(others, _MOST_FORCE * size / span)
    whole = own + jnp.where(state.progress.attempt > 0, balanced, others)
    stiffness = bend + whole * (whole / (size + state.controls.barrier))
    softest = _LEAST_CURVATURE * size / span**2
    # A start that is 0 but for rounding gives a span that is far too short, as the curvature shows.
    known = (state.progress.attempt > 0) & (bend > 0)
    softest = jnp.where(known, jnp.minimum(softest, bend + _LEAST_CURVATURE * size), softest)
    terms = heights + sizes.apply(jnp.abs(z))
    if rows.parts.count:
        terms = rows.lifted(terms, jnp.abs(rows.slopes(values)) * terms[rows.kinks])
    # A sum of squares has the error of its terms, times their length.
    squares = jnp.where(rows.is_goal[1], root(heights) * root(bulk), 0)
    return Scales(
        span,
        size,
        jnp.minimum(variation, first + bulk + linear),
        seen < floor,
        grain,
        value <= grain,
        jnp.where(curvature > tiny(z) ** 0.5 * size / span**2, curvature, size / span**2),
        stiffness + softest,
        terms + _LEAST_SIZE * sizes.apply(span) + tiny(z),
        _SLACK * eps * (terms + squares),
    )


def _forces(rows: Rows, duals: Array, sizes: Stack) -> tuple[Array, Array]:
    """On each coordinate, the summed sizes of the objectives' forces, and of the constraints'."""
    loads = jnp.abs(rows.net(duals))
    if rows.parts.count:
        # A kink that has not chosen a side may yet pull with its whole weight.
        loads += jnp.where(rows.is_kink[0], 2 * jnp.minimum(*duals), 0)
    groups = slice(rows.objectives.start, rows.kinks.stop), rows.constraints
    own, others = (sizes.within(group).combine(loads[group]) for group in groups)
    return own, others


def compliance(jacobian: Stack, stiffness: Array, pinned: Array | float = 0) -> Array:
    """How far each row moves under a unit load, if each coordinate is a spring of its own.

    `pinned` is what bounds and kinks add to those springs, as seen from the other rows.
    """
    return jacobian.mapped(jnp.square).apply(1 / (stiffness + pinned), 1 / stiffness)

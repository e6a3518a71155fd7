"""The derivatives of the rows: in z, and in the bumps of the kinks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._engines.interior.rows import Rows
from mojax._engines.interior.stack import Stack
from mojax._forms.forms import VectorMap
from mojax._model import bending
from mojax._model.kinks import Values
from mojax._numerics.arithmetic import chained, dot, matmul
from mojax._values.trees import take


def linearised(rows: Rows, z: Array, span: Array | None = None) -> tuple[Array, Stack]:
    """The rows and their Jacobian. With a `span`, that need only be rough."""
    model, shifts = rows.model, rows.parts.shifts
    count, dense = model.feasible.row_bounds.shape[1], rows.parts.count - shifts.size
    if rows.parts.has_all or dense:

        def together(z: Array) -> Array:
            constraints, objectives, kinks = model.values(z)
            return chained([constraints, objectives, kinks[shifts.size :]])

        found = bending.jacobian(model, together, z, count + model.m + dense, span)
        places = slice(count), slice(count, count + model.m), slice(count + model.m, None)
        parts = [take(found, place) for place in places]
    else:
        # Apart, the objectives cost no pass for each constraint.
        none = np.zeros(0, z.dtype), np.zeros((0, len(z)), z.dtype)
        constraints = model.jacobian(model.feasible.rows, z, count) if count else none
        (smooth, jacobian), bumps = model.linearise(z), jnp.zeros(shifts.size, z.dtype)
        added = model.jacobian(lambda z: rows.parts(z, bumps)[0], z, model.m)
        parts = [constraints, (smooth + added[0], jnp.asarray(jacobian.rows) + added[1]), none]
    values, slopes = zip(*parts, strict=True)
    kinks = chained([(z[None] - shifts).ravel(), values[2]])
    of_box, of_shifts = (None,) if rows.coordinates.stop else (), len(shifts) * (None,)
    blocks = (*of_box, slopes[0], matmul(rows.mix, slopes[1]), *of_shifts, slopes[2])
    stack = Stack(tuple(block for block in blocks if block is None or len(block)), len(z))
    return rows.joined(z, Values(values[0], values[1], kinks)), stack


def hessian(rows: Rows, z: Array, duals: Array, span: Array, bumps: VectorMap | None) -> Array:
    """Of the Lagrangian, with these bumps for each step. `span` is as for `bending.hessian`."""
    model, known = rows.model, rows.model.hessians

    def weighted(at: Array) -> Array:
        values = rows.joined(at, model.values(at, bumps and bumps(at - z), known is None))
        return dot(rows.at(values, duals).net(duals), values)

    found = bending.hessian(model, model.gradient(weighted), z, span)
    if known is None:
        return found
    weights = dot(rows.mix.T, duals[1, rows.objectives])
    return sum((weight * matrix for weight, matrix in zip(weights, known, strict=True)), found)


def loads(rows: Rows, z: Array, duals: Array) -> Array:
    """The weight that these duals put on each kink."""
    none, multipliers = jnp.zeros(rows.parts.count, z.dtype), rows.net(duals)

    def weighted(bumps: Array) -> Array:
        return dot(multipliers, rows.joined(z, rows.model.values(z, bumps)))

    try:
        return jax.grad(weighted)(none) if none.size else none
    except ValueError:  # A kink lies ahead of a `while_loop`.
        return jax.jacfwd(weighted)(none)

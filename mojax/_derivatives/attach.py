"""Give values that a loop computed the derivative of another function, lane by lane."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mojax._batch.loop import map_lanes
from mojax._trees import PyTree


def attach(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    lanes: PyTree,
    values: PyTree,
    valid: Array,
    width: int,
) -> PyTree:
    """Return `values`, with the derivative of `function(shared, lane)` for each lane.

    A lane that is not `valid` has a derivative of NaN, yet adds nothing to the gradient of a loss
    that masks it out. `function` must not close over traced values.
    """
    return _attach((shared, lanes), *jax.lax.stop_gradient((values, valid)), function, width)


@eqx.filter_custom_jvp
def _attach(inputs: PyTree, values: PyTree, valid: Array, function: Any, width: int) -> PyTree:
    return values


@_attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    (shared, lanes), _, valid, function, width = primals
    shared_dot, lanes_dot = tangents[0]

    def differentiate(item: PyTree) -> PyTree:
        lane, lane_dot, valid = item
        # Transposed, this `where` stops the NaNs of a failed lane from reaching shared inputs.
        dots = jax.tree.map(lambda dot: jnp.where(valid, dot, 0), (shared_dot, lane_dot))
        results, result_dots = eqx.filter_jvp(function, (shared, lane), dots)
        source = sum(jnp.sum(dot).astype(float) for dot in jax.tree.leaves((shared_dot, lane_dot)))

        def finish(result: Array, dot: Array | None) -> Array:
            poison = _nan_if_used(jnp.full_like(result, source), ~valid)
            return poison if dot is None else jnp.where(valid, dot, poison)

        return jax.tree.map(finish, results, result_dots)

    return _attach(*primals), map_lanes(differentiate, (lanes, lanes_dot, valid), width)


def _nan_if_used(tangent: Array, failed: Array) -> Array:
    """NaN if `failed`, else 0; in reverse mode, NaN only if the cotangent is not 0 (or NaN).

    No linear map does this. A linear solve is the one place where JAX lets the forward and the
    reverse rule be stated apart.
    """
    return jax.lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(failed, jnp.nan, jnp.zeros_like(v)),
        transpose_solve=lambda _, v: jnp.where(failed & (abs(v) > 0), jnp.nan, jnp.zeros_like(v)),
    )

"""The arguments that all solvers share, checked and put in one form."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax import _build, _checks
from mojax._model import Model
from mojax._problem import Problem
from mojax._trees import Layout, PyTree, as_arrays, as_vector, working_dtype

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ITER = 10_000


def batch_of_one(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def as_point(problem: Problem, x: PyTree, what: str = "x0") -> PyTree:
    """One point as a batch of one, since that is what the loop runs on."""
    return as_batch(problem, batch_of_one(as_arrays(x, what)), what)


def as_batch(problem: Problem, points: PyTree, what: str = "starts") -> PyTree:
    # A plain list of vectors is a list of points, not a pytree of scalar variables.
    if type(points) is list and points and all(getattr(row, "ndim", 0) == 1 for row in points):
        points = jnp.stack(points)
    points = as_arrays(points, what)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(points)}
    if not counts or (0,) in counts:
        raise ValueError(f"{what} is empty: there is no point to start from")
    if len(counts) > 1 or () in counts:
        raise ValueError(
            f"every array in {what} needs the same leading axis, with one entry per point; "
            f"got shapes {[leaf.shape for leaf in jax.tree.leaves(points)]}"
        )
    _build.check(problem, Layout.of_batch(points))
    return points


def as_tolerance(tol: Any) -> Array:
    tol = as_vector(tol, "tol")
    if tol.ndim != 0:
        raise ValueError(f"tol must be a scalar, got shape {tol.shape}")
    if not isinstance(tol, jax.core.Tracer):
        _checks.enforce(_checks.positive(tol, "tol"))
        # It must still be positive in float32.
        return np.maximum(tol, np.finfo(np.float32).tiny)
    return tol


def optional_count(value: Any, what: str) -> int | None:
    return None if value is None else _checks.count(value, what)


def flatten(problem: Problem, points: PyTree, tol: Array) -> tuple[Layout, Model, Array, Array]:
    """Inside `jit`: the layout, the model, the points as rows, and tol in their dtype."""
    layout = Layout.of_batch(points)
    model, dtype = _build.build(problem, layout, working_dtype(points))
    tol = jax.lax.stop_gradient(jnp.asarray(tol, dtype))
    return layout, requiring(model, _checks.positive(tol, "tol")), layout.ravel(points, dtype), tol


def requiring(model: Model, requirements: _checks.Requirements) -> Model:
    return dataclasses.replace(model, valid=model.valid & _checks.all_hold(requirements))

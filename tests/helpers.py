"""Problems and independent oracles that several test files use."""

import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from benchmarks import orlib

needs_data = pytest.mark.skipif(not orlib.DATA.is_dir(), reason=f"no data folder at {orlib.DATA}")


def slow(*values, **options):
    """A case for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


A, B = np.array([0.0, 1.0, -1.0]), np.array([2.0, -1.0, 0.5])
X0 = np.array([3.0, 2.0, -2.0])
STARTS = np.random.default_rng(0).uniform(-3, 3, (8, 3))


def distances(x, centres, scales, offsets):
    return scales * jnp.sum((x[None] - centres) ** 2, axis=1) + offsets


def base(centres=(A, B), scales=1.0, offsets=0.0, dtype=None, **options):
    """Squared distances, whose Pareto set is the centres' hull. All share one compilation."""
    centres = jnp.asarray(centres, dtype or float)
    scales, offsets = (
        jnp.full(len(centres), jnp.asarray(a), centres.dtype) for a in (scales, offsets)
    )
    return mojax.Problem(distances, args=(centres, scales, offsets), **options)


def off_segment(x, a=A, b=B):
    """The largest distance from the rows of x to the segment ab."""
    x = np.atleast_2d(x)
    along = np.clip((x - a) @ (b - a) / np.sum((b - a) ** 2), 0, 1)
    return np.max(np.linalg.norm(x - a - along[:, None] * (b - a), axis=1))


def least_squares(x, design, targets):
    return jnp.sum((design @ x - targets) ** 2, axis=1)


def regression_data(m, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, n + 2, n)), rng.normal(size=(m, n + 2))


def solve_exactly(objective, constraints=(), tol=1e-12):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    options = {"solver": cp.CLARABEL, "tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
    try:
        problem.solve(**options)
    except cp.SolverError:
        problem.solve(**options, max_step_fraction=0.5, accept_unknown=True)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def differences(function, theta, h=1e-6):
    """The Jacobian by central differences, with theta along the last axis."""
    steps = h * np.eye(len(theta))
    return np.stack([(function(theta + s) - function(theta - s)) / (2 * h) for s in steps], -1)


def assert_derivative(actual, expected):
    assert np.max(np.abs(expected)) > 0
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-6 * np.max(np.abs(expected)))


def fails(status):
    """Expect the one warning that names this status."""
    return pytest.warns(mojax.ConvergenceWarning, match=status.name)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for every program that XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

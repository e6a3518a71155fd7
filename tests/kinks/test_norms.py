"""Euclidean norms, whose kink is at 0."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from benchmarks.large_problems import Large
from mojax._engines.choice import chosen
from mojax._statement.problem import stage
from mojax._values.layout import Layout

METHOD = mojax.AugmentedLagrangian()
GRID = np.arange(6.0).reshape(3, 2) - 2


def _choice(f, x, method=None):
    return chosen(stage(mojax.Problem(f), Layout.of_batch(x[None]), x.dtype), method, False)


@pytest.mark.parametrize(
    ("f", "shapes"),
    [
        (jnp.linalg.norm, [(6,)]),
        (lambda x: jnp.linalg.norm(x, axis=0) @ GRID[0] ** 2, [(2, 3)]),
        (lambda x: jnp.sqrt(x[0] @ x[0]), [(2,)]),
        (lambda x: jnp.sum(jnp.abs(x) ** 2.0) ** 0.5, [(6,)]),
        (lambda x: jnp.sqrt(x[0] ** 2 + jnp.square(x[1]) + x[2] * x[2]).mean(), [(2, 3)]),
        (lambda x: jnp.sqrt(jnp.sum(x[:2] ** 2) + x[2, 0] ** 2), [(5,)]),
        (lambda x: jnp.sqrt(jnp.sum(x**2) + 1e-6), []),
        (lambda x: jnp.sqrt(jnp.sum(x**4)), []),
        (lambda x: jnp.sqrt(x[0] @ x[2] + 9), []),
        (lambda x: jnp.sum(x / jnp.linalg.norm(x)), []),
        (lambda x: jnp.linalg.norm(x) ** 2, []),
        (lambda x: jnp.linalg.norm(jnp.maximum(x, 0)), []),
    ],
)
def test_which_roots_are_norms(f, shapes):
    joint = _choice(f, GRID, METHOD).staged.joint
    assert [site.shape for site in (joint.sites if joint else [])] == shapes


def test_many_norms_choose_the_method_and_others_are_named():
    def variation(x):
        return jnp.sum(jnp.linalg.norm(jnp.diff(x, axis=0), axis=1))

    assert _choice(variation, np.ones((100, 2))).method == METHOD
    assert _choice(jnp.linalg.norm, np.ones((100, 2))).method == mojax.InteriorPoint()
    assert [kink.name for kink in _choice(variation, GRID, mojax.Adaptive()).kinks] == ["norm"]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_isotropic_total_variation_from_a_flat_start(dtype):
    noisy = (100 * (np.arange(16) > 7) + 20 * np.random.default_rng(0).normal(size=(16, 16))).T

    def f(x):
        down, across = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return jnp.sum((x - noisy.astype(dtype)) ** 2), jnp.sum(jnp.sqrt(down**2 + across**2))

    x, start = cp.Variable(noisy.shape), np.zeros(noisy.shape, dtype)
    large = Large(mojax.Problem(f), start, [cp.sum_squares(x - noisy), cp.tv(x)], [], None)
    front = mojax.pareto_front(large.problem, start, 5)
    assert front.success.all() and large.compared(front)[0] < 1e-3
    # Any flat image has no variation, and the best lies far from the start. One corner is free.
    tied = noisy.ravel()[:-1]
    np.testing.assert_allclose(front.fun[-1, 0], np.sum((tied - tied.mean()) ** 2), rtol=1e-2)


@pytest.mark.slow
def test_group_shrinkage_and_its_derivative():
    """Each row of the target shrinks by the weight, or to 0."""

    def solved(target, weight):
        def f(x):
            return jnp.sum((x - target) ** 2) / 2 + weight * jnp.linalg.norm(x, axis=1).sum()

        return mojax.solve(mojax.Problem(f), jnp.zeros_like(target), method=METHOD, tol=1e-10).x

    def exact(target, weight):
        return target * jnp.maximum(0, 1 - weight / jnp.linalg.norm(target, axis=1, keepdims=True))

    np.testing.assert_allclose(solved(GRID, 1.5), exact(GRID, 1.5), atol=1e-6)
    ours, theirs = (jax.jacrev(each, (0, 1))(GRID, 1.5) for each in (solved, exact))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, METHOD], ids=["ip", "al"])
def test_the_end_at_which_a_residual_vanishes(method):
    problem = mojax.Problem(lambda x: (jnp.linalg.norm(x - GRID), jnp.sum(x**2)))
    front = mojax.pareto_front(problem, 0 * GRID, 5, method=method)
    distance, size = np.asarray(front.fun).T
    assert front.success.all() and distance[0] < 1e-3
    np.testing.assert_allclose(distance + size**0.5, np.linalg.norm(GRID), atol=1e-3)


@pytest.mark.slow
def test_two_facilities_that_are_tied_together_move_as_one(dtype):
    sites = np.array([[20.0, 5], [30, 10]])

    def f(x):
        return np.array([3, 1]) @ jnp.linalg.norm(x - sites, axis=1) + 30 * jnp.linalg.norm(
            x[0] - x[1]
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error" if dtype == "float64" else "ignore", mojax.ConvergenceWarning)
        solution = mojax.solve(mojax.Problem(f), np.zeros((2, 2)))
    assert solution.fun[0] == pytest.approx(125**0.5, rel=1e-4 if solution.success else 0.05)
    with pytest.warns(mojax.ConvergenceWarning, match="Euclidean norm"):
        mojax.solve(mojax.Problem(f), np.zeros((2, 2)), method=mojax.Adaptive())


def test_a_root_of_a_long_sum_from_a_python_loop():
    def f(x):
        return jnp.sqrt(sum(1500 * [x[0, 0] ** 2], x[1, 0] ** 2))

    assert [kink.name for kink in _choice(f, GRID, mojax.Adaptive()).kinks] == ["norm"]

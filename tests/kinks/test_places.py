"""Kinks that lie in one place, or only nearly; tips of norms; and steps, which have no slope."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import mojax
from mojax import Problem
from mojax.constraints import Box
from tests.helpers import slow

pytestmark = pytest.mark.optimised


def test_two_kinks_that_are_near_are_two(dtype):
    first, second = (1e4, 1e4 + 3) if dtype == "float32" else (1.7e9, 1.7e9 + 20)
    problem = Problem(lambda x: (jnp.abs(x[0] - first), jnp.abs(x[0] - second)))
    front = mojax.pareto_front(problem, np.array([first]), 5)
    np.testing.assert_allclose(front.x[:, 0], np.linspace(first, second, 5), rtol=0, atol=0.02)


@pytest.mark.parametrize("method", [None, slow(mojax.AugmentedLagrangian())], ids=["ip", "al"])
def test_a_price_and_a_refund_are_one_kink_however_they_are_written(method, dtype):
    def f(w, flows, costs):
        return jnp.sum(3 * jnp.maximum(flows @ w, 0) - 2 * jnp.maximum((-flows) @ w, 0)) + costs @ w

    for seed in range(40):
        rng = np.random.default_rng(seed)
        flows = rng.normal(size=(12, 4))
        costs = 2 * rng.normal(size=4) - 2.5 * flows.sum(axis=0)
        problem = Problem(f, constraint=Box(-1, 1), args=(flows, costs))
        # The sum is that of 2·flow + max(flow, 0).
        prices = np.append(costs + 2 * flows.sum(axis=0), np.ones(12))
        bounds = 4 * [(-1, 1)] + 12 * [(0, None)]
        best = optimize.linprog(prices, np.c_[flows, -np.eye(12)], np.zeros(12), bounds=bounds).fun
        solution = mojax.solve(problem, np.zeros(4), method=method)
        assert solution.fun[0] == pytest.approx(best, abs=1e-3), seed


@pytest.mark.parametrize("n", [5, slow(80)])
def test_a_residual_norm_against_a_norm_from_zeros_is_the_ridge_path(n, dtype):
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(n + 15, n)), rng.normal(size=n + 15)
    problem = Problem(lambda x: (jnp.linalg.norm(matrix @ x - targets), jnp.linalg.norm(x)))
    fun = np.asarray(mojax.pareto_front(problem, np.zeros(n), 8).fun, float)
    gram, ridges = matrix.T @ matrix, np.append(0, np.geomspace(1e-3, 1e8, 2000))
    path = np.array([np.linalg.solve(gram + r * np.eye(n), targets @ matrix) for r in ridges])
    exact = np.c_[np.linalg.norm(path @ matrix.T - targets, axis=1), np.linalg.norm(path, axis=1)]
    on_path = np.interp(fun[:, 1], exact[::-1, 1], exact[::-1, 0])
    np.testing.assert_allclose(fun[:, 0], on_path, atol=1e-3 * np.ptp(exact[:, 0]))
    np.testing.assert_allclose(fun[[0, -1]], exact[[0, -1]], atol=1e-2 * np.ptp(exact[:, 1]))


@pytest.mark.slow
def test_a_volatility_from_an_empty_portfolio(dtype):
    covariance, means = np.array([[4.0, 1], [1, 9]]), np.array([1.0, 2])
    problem = Problem(lambda w: jnp.sqrt(w @ covariance @ w) - 2 * means @ w, constraint=Box(0, 1))
    assert mojax.solve(problem, np.zeros(2)).fun[0] == pytest.approx(15**0.5 - 6, abs=1e-4)


_rng = np.random.default_rng(0)
BAD, GOOD = _rng.normal(size=(200, 2)), _rng.normal(size=(200, 2)) + 1


@pytest.mark.parametrize(
    "f",
    [
        lambda x: ((x < BAD).all(1).mean(), 1 - (x < GOOD).all(1).mean()),
        slow(lambda x: (jnp.mean(jnp.sign(BAD @ x) != 1), x @ x)),
        slow(lambda x: (jnp.where(BAD @ x > 0, 5.0, 0.0).sum(), jnp.sum((x - 1) ** 2))),
        slow(lambda x: (jnp.asarray(BAD)[jnp.argmax(GOOD @ x), 0], x @ x)),
    ],
)
def test_an_objective_that_only_counts_has_no_slope_and_no_success(f, dtype):
    with pytest.warns(mojax.ConvergenceWarning, match=r"no slope.*test_places\.py"):
        front = mojax.pareto_front(Problem(f, constraint=Box(-3, 3)), np.ones(2) / 2, 5)
    assert not front.success.any()


@pytest.mark.slow
def test_a_guard_on_another_coordinate_is_no_step():
    problem = Problem(lambda x: (jnp.where(x[1] > 0, x[0] ** 2, jnp.inf), jnp.sum((x - 1) ** 2)))
    front = mojax.pareto_front(problem, np.ones(2), 3)
    np.testing.assert_allclose(front.x, [[0, 1], [0.5, 1], [1, 1]], atol=1e-3)

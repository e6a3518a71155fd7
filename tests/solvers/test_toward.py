"""`solve_toward` and `merit` against CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from mojax import Status
from mojax.constraints import Box
from mojax.penalties import L1
from tests.helpers import (
    STARTS,
    X0,
    A,
    B,
    base,
    fails,
    least_squares,
    regression_data,
    solve_exactly,
)


def instance(m, seed, units=1.0):
    design, targets = regression_data(m, 3, seed)
    units = np.broadcast_to(units, m)
    data = (design * np.sqrt(units)[:, None, None], targets * np.sqrt(units)[:, None])
    g = [L1(0.5 * units[i], 0.1 * i) for i in range(m)]
    z = cp.Variable(3)
    objectives = cp.hstack(
        [cp.sum_squares(design[i] @ z - targets[i]) + 0.5 * cp.norm1(z - 0.1 * i) for i in range(m)]
    )
    return mojax.Problem(least_squares, g, constraint=Box(-0.5, 0.5), args=data), z, objectives


@pytest.mark.parametrize("m", [2, 3])
def test_solve_toward_matches_cvxpy(m):
    rng = np.random.default_rng(0)
    # The references run from far out of reach to easily attained.
    for seed, level in enumerate([-100, 0, 3, 5, 8, 100]):
        reference, direction = level + rng.normal(size=m), rng.uniform(0.7, 1.3, m)
        units = 10.0 ** rng.uniform(-6, 6, m)
        problem, z, objectives = instance(m, seed, units)
        solution = mojax.solve_toward(problem, X0, reference * units, direction * units)
        solve_exactly(cp.max((objectives - reference) / direction), [cp.abs(z) <= 0.5])
        np.testing.assert_allclose(solution.x, z.value, atol=1e-4)


def test_a_badly_scaled_direction_does_not_slow_the_solve():
    solution = mojax.solve_toward(base(scales=[1, 1e8]), X0, [0, 0])
    np.testing.assert_allclose(solution.x, B + (A - B) / (1 + 1e4), atol=1e-6)
    assert solution.nit < 200


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3])
def test_merit_matches_cvxpy(m):
    problem, z, objectives = instance(m, 0)
    points = np.clip(STARTS / 4, -0.5, 0.5)
    checked = mojax.merit(problem, points)
    for x, value, better in zip(points, checked.fun, checked.x, strict=True):
        expected = -solve_exactly(cp.max(objectives - np.asarray(problem(x))), [cp.abs(z) <= 0.5])
        assert value == pytest.approx(expected, abs=1e-6)
        assert np.min(problem(x) - problem(better)) == pytest.approx(float(value), abs=1e-9)


def test_merit_gives_each_point_a_status():
    points = np.clip(STARTS / 4, -0.5, 0.5)
    points[0, 0], points[1, 0] = 0.6, np.nan
    with fails(Status.INFEASIBLE):
        checked = mojax.merit(instance(2, 0)[0], points)
    assert checked.status.tolist() == [Status.INFEASIBLE, Status.BAD_START] + 6 * [Status.SUCCESS]
    assert np.isposinf(checked.fun[0]) and np.isnan(checked.fun[1])
    with fails(Status.UNBOUNDED):
        mojax.merit(mojax.Problem(lambda x: (x[0], x[0] + x[1])), [0.0, 0.0])


@pytest.mark.slow
def test_merit_tells_a_point_from_a_batch():
    case = mojax.problems.get("JOS1", 3)
    points = np.array([[0.5, 1, 1.5], [1, 1, 1], [0, 2, 1]])
    np.testing.assert_allclose(mojax.merit(case.problem, points).fun, points.var(axis=1), atol=1e-9)
    assert mojax.merit(case.problem, points, batched=False).fun == pytest.approx(points.var())
    np.testing.assert_allclose(
        mojax.merit(case.problem, mojax.solve_batch(case.problem, points)).fun, 0, atol=1e-9
    )
    matrix_problem = mojax.Problem(lambda x: jnp.trace(x.T @ x))
    assert mojax.merit(matrix_problem, points).fun == pytest.approx(np.sum(points**2))
    with pytest.raises(ValueError, match="batched=True or batched=False"):
        mojax.merit(mojax.Problem(lambda x: jnp.sum((x - points) ** 2)), points)

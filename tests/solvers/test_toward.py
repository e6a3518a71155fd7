"""`solve_toward` and `merit` against CVXPY."""

import cvxpy as cp
import jax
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

pytestmark = pytest.mark.optimised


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


@pytest.mark.slow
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


def spheres(sign=1, **options):
    def f(x):
        return jnp.sum(x**2), sign * jnp.sum((x - 2) ** 2)

    return mojax.Problem(f, maximize=[False, sign < 0], **options)


def second_at(first, n=3):
    return (2 * n**0.5 - first**0.5) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [3, 100, 5000])
def test_a_direction_of_zero_is_a_hard_limit(n, dtype):
    limit = 3.7 * n / 3
    with jax.enable_x64(dtype == "float64"):
        solution = mojax.solve_toward(spheres(), np.zeros(n, dtype), [limit, 0], [0, 1])
    np.testing.assert_allclose(solution.fun, [limit, second_at(limit, n)], rtol=2e-4)
    # The weights are the front's normal, and the problem has no constraint to have a multiplier.
    slope = (second_at(limit, n) / limit) ** 0.5
    np.testing.assert_allclose(solution.weights, np.array([slope, 1]) / (1 + slope), atol=2e-3)
    assert solution.multipliers == ()


def test_a_hard_limit_may_be_traced_maximised_idle_or_out_of_reach():
    @jax.jit
    def solved(reference, direction):
        return mojax.solve_toward(spheres(-1, constraint=Box(-9, 9)), X0, reference, direction)

    cases = {
        (0, -2.0, 1, 0): [second_at(2), -2],
        (3.7, 0, 0, 1): [3.7, -second_at(3.7)],
        (20.0, 5, 0, 1): [12, 0],
        (0, 0.0, 1, 1): [3, -3],
    }
    for given, expected in cases.items():
        solution = solved(*np.reshape(given, (2, 2)))
        np.testing.assert_allclose(solution.fun, expected, atol=1e-4)
        assert solution.success and len(solution.multipliers) == 1
    lost = solved(np.array([-1.0, 0]), np.array([0, 1.0]))
    assert lost.status == Status.INFEASIBLE and "hard limit" in lost.message
    assert solved(np.zeros(2), np.zeros(2)).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_the_derivative_in_a_hard_limit():
    def best(limit):
        return mojax.solve_toward(spheres(), X0, [limit, 0], [0, 1]).fun[1]

    assert jax.grad(best)(3.7) == pytest.approx(float(jax.grad(second_at)(3.7)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.05, 0.15, 0.19, 0.3, 0.42, 0.63, 0.83])
def test_from_a_front_in_pieces_the_best_piece_is_found(limit):
    problem = mojax.problems.get("ZDT3", 3).problem
    front = mojax.pareto_front(problem, num_points=20)
    first = np.linspace(0, limit, 100_001)
    second = 1 - first**0.5 - first * np.sin(10 * np.pi * first)
    solution = mojax.solve_toward(problem, front, [limit, 0], [0, 1])
    assert solution.fun[0] <= limit + 1e-8
    assert solution.fun[1] == pytest.approx(second.min(), abs=1e-5)


def test_a_front_as_the_start_passes_over_its_failures():
    with fails(Status.BAD_START):
        batch = mojax.solve_batch(base(), np.vstack([np.full(3, np.nan), STARTS[1:]]))
    np.testing.assert_allclose(mojax.solve_toward(base(), batch, [0, 0]).x, (A + B) / 2, atol=1e-5)

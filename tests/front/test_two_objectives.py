"""Fronts of two objectives, and their ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from benchmarks import orlib
from mojax import Status, pareto_front
from tests.helpers import X0, A, B, base, fails, least_squares, needs_data, off_segment

pytestmark = pytest.mark.optimised


def test_jos1_hypervolume():
    case = mojax.problems.get("JOS1", 1000)
    front = pareto_front(case.problem, case.starts(1)[0])
    assert mojax.metrics.hypervolume(front, [4, 4]) >= 0.995 * (16 - 8 / 3)
    assert np.all(np.diff(front.fun[:, 0]) > 0) and orlib.largest_gap(front.fun) < 1.05


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("number", "x64"), [(1, True), (5, True), (5, False)])
def test_published_frontiers(number, x64):
    portfolio = orlib.read(number)
    with jax.enable_x64(x64):
        x = np.asarray(pareto_front(portfolio.problem, portfolio.equal_weights).x)
    values = portfolio.values(x)
    assert len(x) == 100 and portfolio.error(x) < 1e-4 and orlib.largest_gap(values) <= 1.3
    returns, variances = portfolio.frontier[[0, -1]].T
    np.testing.assert_allclose(values[[0, -1], 0], variances, rtol=1e-4)
    np.testing.assert_allclose(-values[[0, -1], 1], returns, rtol=0, atol=1e-4 * np.ptp(returns))


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_any_number_of_points(count):
    front = pareto_front(base(), X0, count)
    assert front.x.shape == (count, 3) and off_segment(front.x) < 1e-6
    expected = [A, B] if count > 1 else 2 * [(A + B) / 2]
    np.testing.assert_allclose(np.asarray(front.x)[[0, -1]], expected, atol=1e-5)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 2e-4)])
def test_units_and_offsets_do_not_move_the_points(dtype, accuracy):
    expected = pareto_front(base(), X0, 7).x
    for change in ({}, {"scales": [1, 1e6]}, {"scales": [1e-6, 1]}, {"offsets": [10, -10]}):
        front = pareto_front(base(**change, dtype=dtype), X0.astype(dtype), 7)
        np.testing.assert_allclose(front.x, expected, atol=accuracy)


@pytest.mark.slow
def test_objectives_that_do_not_conflict():
    for problem, best in ((base([A, A], scales=[1, 3]), A), (base(scales=[0, 1]), B)):
        np.testing.assert_allclose(pareto_front(problem, X0, 7).x, np.tile(best, (7, 1)), atol=1e-5)
    toi4 = pareto_front(mojax.problems.get("TOI4").problem, [3.0, -1.0, 4.0, 1.0], 7)
    np.testing.assert_allclose(toi4.fun, 1, atol=1e-9)
    assert np.ptp(toi4.x, axis=0).max() < 1e-5
    tridia = pareto_front(mojax.problems.get("TRIDIA").problem, [0.3, -1.0, 0.5], 7)
    np.testing.assert_allclose(tridia.x, 7 * [[0.5, 1, 2]], atol=1e-6)
    best_asset = orlib.Portfolio(
        np.array([0.1, 0.05]), np.array([[0.01, 0.015], [0.015, 0.04]]), None
    )
    np.testing.assert_allclose(
        pareto_front(best_asset.problem, [0.5, 0.5], 7).x, 7 * [[1, 0]], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0, 1])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_end_is_pareto_optimal_among_many_minimisers(coupling, dtype):
    """f₁ = x₁² ignores x₂, and f₂ = (x₁ − 1)² + (x₂ − coupling·x₁ − 3)² wants x₂ = 3 there."""
    design = np.array([[[1, 0], [0, 0]], [[1, 0], [-coupling, 1]]], dtype)
    problem = mojax.Problem(least_squares, args=(design, np.array([[0, 0], [1, 3]], dtype)))
    front = pareto_front(problem, np.array([5, -20], dtype), 7)
    np.testing.assert_allclose(front.fun[0], [0, 1], atol=1e-4)
    np.testing.assert_allclose(np.sum(np.sqrt(front.fun), axis=1), 1, atol=1e-4)


@pytest.mark.slow
def test_an_objective_with_no_minimum():
    case = mojax.problems.get("SD")
    with fails(Status.UNBOUNDED):
        front = pareto_front(case.problem, case.starts(1)[0], 7)
    assert front.status[-1] == Status.UNBOUNDED and "Bound the problem" in front.message[-1]
    # The rest is the part of the front that could be traced, on which F₁·F₂ is constant.
    assert front.success[:-1].all()
    np.testing.assert_allclose(np.prod(front.fun[1:-1], axis=1), (6 + np.sqrt(2)) ** 2, rtol=1e-6)


def test_a_bad_start_fails_every_point():
    with fails(Status.BAD_START):
        assert np.all(pareto_front(base(), X0 * np.nan, 7).status == Status.BAD_START)


@pytest.mark.slow
def test_a_concave_front():
    def zdt2(x):
        h = 1 + jnp.sum(x[1:])
        return x[0], h - x[0] ** 2 / h

    fun = pareto_front(
        mojax.Problem(zdt2, constraint=mojax.constraints.Box(0, 1)), np.full(3, 0.5), 20
    ).fun
    np.testing.assert_allclose(fun[:, 1], 1 - fun[:, 0] ** 2, atol=1e-6)
    assert orlib.largest_gap(fun) < 1.1 and np.ptp(fun[:, 0]) == pytest.approx(1)


@pytest.mark.slow
def test_under_jit_and_vmap():
    centres = np.array([[A, B], [B, 2 * A], [A, A]])
    fronts = jax.jit(jax.vmap(lambda c: pareto_front(base(c), X0, 7)))(centres)
    assert fronts.success.all()
    for k in range(3):
        np.testing.assert_allclose(fronts[k].x, pareto_front(base(centres[k]), X0, 7).x, atol=1e-8)

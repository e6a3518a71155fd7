"""`Adaptive` never reports a success that CVXPY can improve on, and is quick about it."""

import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from benchmarks.rows import ROWS
from tests.helpers import STARTS, base, least_squares, regression_data


def cvxpy_objectives(name, z):
    n = z.size
    j, root2 = np.arange(1, n + 1), np.sqrt(2)
    match name:
        case "JOS1":
            return [cp.sum_squares(z) / n, cp.sum_squares(z - 2) / n]
        case "ZDT1":
            h = 1 + 9 / (n - 1) * cp.sum(z[1:])
            return [z[0], h - cp.geo_mean(cp.hstack([z[0], h]))]
        case "SD":
            return [
                np.array([2, root2, root2, 1]) @ z,
                np.array([2, 2 * root2, 2 * root2, 2]) @ cp.inv_pos(z),
            ]
        case "TOI4":
            return [cp.sum_squares(z[:2]) + 1, cp.sum_squares(z[::2] - z[1::2]) / 2 + 1]
        case "TRIDIA":
            return [(2 * z[0] - 1) ** 2, 2 * (2 * z[0] - z[1]) ** 2, 3 * (2 * z[1] - z[2]) ** 2]
        case "FDS":
            # Scaling inside the power keeps Clarabel's variables near 1.
            return [
                j * n**2 @ ((z - j) / n) ** 4,
                cp.exp(cp.sum(z) / n) + cp.sum_squares(z),
                j * (n - j + 1) @ cp.exp(-z) / (n * (n + 1)),
            ]
    return [(i * (j @ z) - 1) ** 2 for i in range(1, 5)]


def relative_merits(row, solution):
    """max_z min_i (F_i(x) − F_i(z)) / max(1, |F_i(x)|) for each point, with z from CVXPY."""
    z, gain, problem = cp.Variable(row.n), cp.Variable(), row.case.problem
    objectives = cvxpy_objectives(row.name, z)
    if row.l1:
        objectives = [f + (i + 1) / row.n * cp.norm1(z - i) for i, f in enumerate(objectives)]
    lower = 1e-6 if problem.constraint else -np.inf
    for x, fun in zip(np.asarray(solution.x), np.asarray(solution.fun), strict=True):
        z.value = x
        np.testing.assert_allclose([f.value for f in objectives], fun, rtol=1e-7, atol=1e-9)
        sizes = np.maximum(1, np.abs(fun))
        gains = [
            (value - f) / size >= gain
            for f, value, size in zip(objectives, fun, sizes, strict=True)
        ]
        program = cp.Problem(
            cp.Maximize(gain), gains + ([z >= lower] if problem.constraint else [])
        )
        # Even where Clarabel stalls, its last point is a fair rival.
        program.solve(solver=cp.CLARABEL, accept_unknown=True, tol_feas=1e-11, tol_gap_abs=1e-10)
        best = np.min((fun - problem(np.maximum(z.value, lower))) / sizes)
        assert best > -1e-3, "CVXPY did not get near the front, so it proves nothing"
        yield best


def check_row(row, count):
    may_not_finish = row.label == "LFR1/1000/l1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if may_not_finish else "error", mojax.ConvergenceWarning)
        solution = mojax.solve_batch(row.case.problem, row.case.starts(count))
    assert solution.success.mean() >= (0.5 if may_not_finish else 1)
    assert max(relative_merits(row, solution[np.asarray(solution.success)])) <= 1e-4
    at_start = np.array([row.case.problem(x) for x in row.case.starts(count)])
    assert np.all(solution.fun <= at_start + 1e-10 * np.abs(at_start))
    if row.name == "FDS" or row.label.startswith("JOS1/1000"):
        # These are the paper's counts, which are below those of an exactly solved dual.
        assert solution.nit.mean() <= row.iterations[1] / 5


QUICK = {
    "JOS1/1000/l1",
    "ZDT1/5",
    "SD/4",
    "TRIDIA/3",
    "FDS/5/l1",
    "FDS/100",
    "LFR1/30/l1",
    "LFR1/1000",
}


@pytest.mark.parametrize("row", [r for r in ROWS if r.label in QUICK], ids=lambda row: row.label)
def test_every_success_is_on_the_front(row):
    check_row(row, 4)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.label)
def test_every_success_is_on_the_front_from_100_starts(row):
    check_row(row, 100)


def scaled_jos1(x, scales):
    return scales * jnp.stack([jnp.mean(x**2), jnp.mean((x - 2) ** 2)])


@pytest.mark.parametrize("factor", 10.0 ** np.arange(-8, 9, 2))
def test_jos1_in_any_units(factor):
    starts = mojax.problems.get("JOS1", 50).starts(8)
    for scales in ([1, factor], [factor, 1]):
        x = np.asarray(
            mojax.solve_batch(mojax.Problem(scaled_jos1, args=(np.array(scales),)), starts).x
        )
        assert np.ptp(x, axis=1).max() < 1e-5 and x.min() > 0 and x.max() < 2


def test_units_do_not_change_the_path():
    design, targets = regression_data(2, 3)

    def solved(units):
        root = np.sqrt(units)
        data = (design * root[:, None, None], targets * root[:, None])
        return mojax.solve_batch(mojax.Problem(least_squares, args=data), STARTS, tol=1e-9)

    plain, scaled = solved(np.ones(2)), solved(np.array([3e-5, 7e4]))
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-7)
    weights = scaled.weights * np.array([3e-5, 7e4])
    np.testing.assert_allclose(
        weights / weights.sum(axis=1, keepdims=True), plain.weights, atol=1e-6
    )


def test_weights_make_the_point_stationary():
    centres, scales = np.eye(3), np.array([1, 100, 0.01])
    solution = mojax.solve_batch(base(centres, scales), STARTS)
    shares = np.asarray(solution.weights) * scales
    np.testing.assert_allclose(solution.x, shares / shares.sum(axis=1, keepdims=True), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("steepness", [1e2, 3e4])
def test_a_flat_valley_is_not_taken_for_its_bottom(unit, steepness):
    """The step is short long before the end. At a condition number of 1e9, failing is allowed."""
    rows = [[steepness, steepness, 0], [1, -1, 0], [0, 0, 1], [0, 0, 0], [0, 0, 0]]
    design = np.sqrt(unit) * np.array([rows, rows])
    targets = design @ np.ones(3) + np.sqrt(unit) * np.array([[0, 0, 1, 1, 0], [0, 0, -1, 1, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if steepness > 1e3 else "error", mojax.ConvergenceWarning)
        solution = mojax.solve_batch(mojax.Problem(least_squares, args=(design, targets)), STARTS)
    at_bottom = np.abs(solution.x[:, :2] - 1).max(axis=1) < 1e-3
    assert np.all(np.where(solution.success, at_bottom, solution.status == mojax.Status.MAX_ITER))

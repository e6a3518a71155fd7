"""Several constraints at once, against closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import mojax
from benchmarks import orlib
from mojax import Problem, Status, pareto_front, solve_toward
from mojax.constraints import Affine, Ball, Box, Halfspace, Linear, Nonlinear, NonNegative, Simplex
from mojax.penalties import L1, SquaredL2
from tests.helpers import base, fails, needs_data, slow, solve_exactly

CORNERS, EQUAL = np.eye(3)[:2], np.array([1.0, 0, -1])
FREE = [-np.inf, np.inf]


def on_a_plane(rows, lower=-2, upper=2):
    """Two rows in a box, so that all cases share one compilation."""
    matrix, bounds = zip(*rows, strict=True)
    sets = [Box(np.full(3, lower), np.full(3, upper)), Linear(matrix, *np.transpose(bounds))]
    return base(CORNERS, constraint=sets)


@pytest.mark.parametrize(
    ("rows", "x0"),
    [
        ([(EQUAL, [0, 0]), (EQUAL, FREE)], [1, 2, -1]),
        ([(EQUAL, [0, 0]), (EQUAL, [0, 0])], [1, 2, -1]),
        ([(EQUAL, [0, np.inf]), (EQUAL, [-np.inf, 0])], [1, 2, -1]),
        ([(EQUAL, [0, 0]), (0 * EQUAL, [-1, 1])], [1e6, -1e6, -3e5]),
        ([(1e8 * EQUAL, [0, 0]), (EQUAL, FREE)], [1, 2, -1]),
    ],
    ids=["clean", "twice", "pinched", "far start and an empty row", "scaled row"],
)
def test_an_equality_however_it_is_put(rows, x0):
    front = pareto_front(on_a_plane(rows), np.array(x0, float), 7)
    s = 1 - np.asarray(front.x[:, 1])
    np.testing.assert_allclose(front.x, np.stack([s / 2, 1 - s, s / 2], axis=1), atol=1e-7)
    np.testing.assert_allclose(s[[0, 3, -1]], [1, 0.5, 0], atol=1e-6)
    assert front.violation.max() < 1e-9 * np.abs(rows[0][0]).max()


def test_a_fixed_variable():
    rows = [(EQUAL, FREE), (EQUAL, FREE)]
    x = pareto_front(on_a_plane(rows, [-2, -2, 0.3], [2, 2, 0.3]), np.zeros(3), 7).x
    assert np.all(x[:, 2] == 0.3)
    np.testing.assert_allclose(x[:, 0] + x[:, 1], 1, atol=1e-7)


def test_rows_that_contradict_are_named():
    with fails(Status.INFEASIBLE):
        front = pareto_front(on_a_plane([(EQUAL, [1, 2]), (EQUAL, [-1, 0])]), np.zeros(3), 7)
    assert np.all(front.status == Status.INFEASIBLE) and front.violation.min() >= 0.5
    assert "constraint 1 (Linear)" in front.message[0] and "Box" not in front.message[0]


@pytest.mark.slow
def test_a_linear_program_with_a_wide_box_and_an_unused_variable():
    sets = [Box(0, [1e6, 1, 1, 1]), Linear([1, 1, 1, 0], upper=2)]
    problem = Problem(lambda x: (x[0], -x[0] - (x[1] + x[2]) / 2), constraint=sets)
    fun = pareto_front(problem, np.zeros(4), 11).fun
    first = np.linspace(0, 2, 11)
    np.testing.assert_allclose(fun, np.stack([first, -1 - first / 2], axis=1), atol=1e-8)


@pytest.mark.slow
def test_transport_with_a_constant_objective():
    costs, times = np.array([[[100, 150, 200], [120, 110, 170]], [[8, 4, 5], [3, 2, 4]]])
    sets = [
        NonNegative(),
        Nonlinear(lambda x: x.sum(axis=1), upper=[10, 8]),
        Nonlinear(lambda x: x.sum(axis=0), [5, 8, 5], [5, 8, 5]),
    ]
    problem = Problem(lambda x: (jnp.sum(costs * x), jnp.sum(times * x), x.sum()), constraint=sets)
    front = pareto_front(problem, np.zeros((2, 3)), 30)
    fun = np.asarray(front.fun)
    np.testing.assert_allclose(fun[:2], [[2380, 81, 18], [2680, 66, 18]], atol=1e-6)
    np.testing.assert_allclose(fun[:, 1], 81 - (fun[:, 0] - 2380) / 20, atol=1e-6)
    assert np.diff(np.sort(fun[:, 0])).max() < 40 and front.multipliers[0].shape == (30, 2, 3)


def sectors(lower):
    j = np.arange(18)
    mean, deviation = 0.04 + 0.005 * j, 0.1 + 0.01 * (7 * j % 18)
    covariance = np.outer(deviation, deviation) * (0.3 + 0.7 * np.eye(18))
    upper = [0.35, 0.2, 0.2, 0.15, 0.2, 0.15, 0.1, 0.15, 0.15]
    sets = [Simplex(), Linear(np.kron(np.eye(9), [1, 1]), lower, upper)]
    return Problem(
        lambda w: (jnp.sqrt(w @ covariance @ w), mean @ w), constraint=sets, maximize=[False, True]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "accuracy"), [(True, 1e-7), (False, 1e-5)])
def test_sector_bands(x64, accuracy):
    lower, x0 = [0.2, 0.1, 0.1, 0.1, 0.1, 0.05, 0, 0, 0], np.full(18, 1 / 18)
    with jax.enable_x64(x64):
        front = pareto_front(sectors(lower), x0)
        with fails(Status.INFEASIBLE):
            empty = pareto_front(sectors([0.3, 0.2, 0.2, 0.1, 0.2, 0.05, 0, 0, 0]), x0)
    risk, gain = np.asarray(front.fun).T
    ends = [[0.0818151, 0.1247457], [0.0667062, 0.083]]
    np.testing.assert_allclose([risk[[0, -1]], gain[[0, -1]]], ends, atol=accuracy)
    assert np.interp(0.08, gain, risk) == pytest.approx(0.092149, abs=2e-5)
    x = np.asarray(front.x)
    assert np.all((x == 0) | (x > 1e-6)) and np.any(x == 0)
    assert "constraint 0 (Simplex) and constraint 1 (Linear)" in empty.message[0]
    assert empty.nit.max() < 150


@pytest.mark.slow
def test_a_bound_with_a_small_price_is_met_exactly_in_float32():
    """Around point 90 an asset has just left the portfolio. Rounding decides when a solve ends."""
    problem = sectors([0.2, 0.1, 0.1, 0.1, 0.1, 0.05, 0, 0, 0])
    with jax.enable_x64(False):
        for k in range(12):
            x = np.asarray(pareto_front(problem, np.full(18, (1 + k / 1000) / 18)).x)
            assert np.all((x == 0) | (x > 1e-6))


def test_a_disc_and_a_half_plane_that_do_not_meet():
    sets = [Ball(), Box(-9, 9), Halfspace([-1, -1], -3)]
    with fails(Status.INFEASIBLE):
        solution = mojax.solve(base(np.eye(2), constraint=sets), np.zeros(2))
    assert "constraint 0 (Ball) and constraint 2 (Halfspace)," in solution.message
    assert solution.nit < 40 and solution.violation > 0.1


@pytest.mark.parametrize("x64", [slow(True), slow(False)])
def test_volatility_with_a_risk_free_asset(x64):
    variances, mean = np.array([0, 0.08**2, 0.15**2]), np.array([0, 0.06, 0.1])
    problem = Problem(lambda w: (jnp.sqrt(variances @ w**2), -mean @ w), constraint=Simplex())
    with jax.enable_x64(x64):
        front = pareto_front(problem, np.full(3, 1 / 3), 50)
    risk, gain = np.asarray(front.fun).T * [[1], [-1]]
    np.testing.assert_allclose(np.asarray(front.x)[[0, -1]], np.eye(3)[[0, 2]], atol=1e-6)
    on_line = risk < 0.0726126
    np.testing.assert_allclose(gain[on_line], 1.003466 * risk[on_line], atol=1e-6)
    assert on_line.sum() > 20


def test_every_kind_at_once_with_its_multipliers():
    """CVXPY's dual values are the changes in the weighted sum per unit of each bound."""
    rng = np.random.default_rng(3)
    centres, matrix, normal = (
        2 * rng.normal(size=(2, 8)),
        rng.normal(size=(3, 8)),
        rng.normal(size=8),
    )
    sets = [
        Box(-0.3, 0.8),
        Simplex(1, None),
        Ball(1.2, 0.05),
        Halfspace(normal, 0.1),
        Affine(matrix[0], 0.2),
        Linear(matrix[1:], [-0.1, -50], [0.1, 50]),
        Nonlinear(lambda x: jnp.exp(x[:2]), upper=[1.2, 9]),
    ]
    problem = base(centres, g=[L1(1.5), SquaredL2(np.arange(8) / 8)], constraint=sets)
    solution = solve_toward(problem, np.full(8, 5.0), problem(np.zeros(8)))

    z = cp.Variable(8)
    penalties = cp.hstack([1.5 * cp.norm1(z), np.arange(8) / 8 @ z**2])
    objectives = cp.hstack([cp.sum_squares(z - centre) for centre in centres]) + penalties
    rows = matrix[1:] @ z
    pairs = [
        (z >= -0.3, z <= 0.8),
        (None, cp.sum(z) == 1),
        (None, cp.norm(z - 0.05) <= 1.2),
        (None, normal @ z <= 0.1),
        (None, matrix[:1] @ z == 0.2),
        (rows >= [-0.1, -50], rows <= [0.1, 50]),
        (None, cp.exp(z[:2]) <= [1.2, 9]),
    ]
    sides = [side for pair in pairs for side in pair if side is not None]
    solve_exactly(np.asarray(solution.weights) @ objectives, sides)
    np.testing.assert_allclose(solution.x, z.value, atol=1e-5)
    for ours, (lower, upper) in zip(solution.multipliers, pairs, strict=True):
        theirs = (0 if lower is None else lower.dual_value) - upper.dual_value
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
        np.testing.assert_array_equal(ours == 0, np.abs(theirs) < 1e-6)
    for special in (0, -0.3, 0.8):
        np.testing.assert_array_equal(solution.x == special, np.abs(z.value - special) < 1e-6)
    assert sum(bool(np.any(entry)) for entry in solution.multipliers) >= 4


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Box(-0.3, 0.5), lambda z: [z >= -0.3, z <= 0.5]),
        slow(Simplex(), lambda z: [0 * cp.sum(z) >= -1, cp.sum(z) == 1, z >= 0]),
        slow(Ball(0.5), lambda z: [0 * cp.sum(z) >= -1, cp.norm(z) <= 0.5]),
        slow(Halfspace([1, 2, 0], -1), lambda z: [0 * cp.sum(z) >= -1, z[0] + 2 * z[1] <= -1]),
    ],
    ids=["box", "simplex", "ball", "halfspace"],
)
def test_adaptive_has_multipliers_too(ours, theirs):
    centres, z = np.array([[2, 1.6, -1], [1, 0.7, -2]]), cp.Variable(3)
    weight = 0.4 * isinstance(ours, Box | Simplex)
    problem = base(centres, g=L1(weight) if weight else None, constraint=ours)
    solution = mojax.solve(problem, np.zeros(3), tol=1e-9)
    objectives = cp.hstack([cp.sum_squares(z - c) + weight * cp.norm1(z) for c in centres])
    solve_exactly(np.asarray(solution.weights) @ objectives, sides := theirs(z))
    expected = sides[0].dual_value - sides[1].dual_value
    assert solution.method == mojax.Adaptive() and np.abs(expected).max() > 0.1
    np.testing.assert_allclose(solution.multipliers[0], expected, atol=1e-5)


def test_scipys_classes():
    sets = [
        optimize.Bounds(0, [0.9, np.inf]),
        optimize.LinearConstraint([[1, -1]], lb=0.3),
        optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
    ]
    solution = mojax.solve(Problem(lambda x: -x[0] - x[1], constraint=sets), [5.0, 5.0])
    expected = (np.sqrt(2 - 0.09) + np.array([0.3, -0.3])) / 2
    np.testing.assert_allclose(solution.x, expected, atol=1e-9)


@pytest.mark.slow
@needs_data
def test_port5_with_ten_sector_bands():
    portfolio = orlib.read(5)
    bands = np.arange(225) % 10 == np.arange(10)[:, None]
    sets = [Simplex(), Linear(bands, 0.03, 0.2)]
    problem = Problem(
        lambda w: (w @ portfolio.covariance @ w, portfolio.mean @ w),
        constraint=sets,
        maximize=[False, True],
    )
    z = cp.Variable(225)
    for variance, gain in np.asarray(pareto_front(problem, portfolio.equal_weights, 12).fun):
        sides = [cp.sum(z) == 1, z >= 0, bands @ z >= 0.03, bands @ z <= 0.2]
        sides.append(1e3 * portfolio.mean @ z >= 1e3 * gain - 1e-10)
        best = solve_exactly(1e3 * cp.quad_form(z, portfolio.covariance, True), sides) / 1e3
        assert variance == pytest.approx(best, rel=1e-4)

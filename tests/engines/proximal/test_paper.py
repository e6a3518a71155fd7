"""Algorithms 1, 2 and 3 against the paper's counts and theorems, zfista, and FISTA."""

import itertools
import json

import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest

import mojax
from benchmarks import orlib
from benchmarks.rows import ALGORITHMS, MAX_ITER, ROWS
from mojax import Status
from tests.helpers import (
    X0,
    A,
    B,
    base,
    fails,
    least_squares,
    needs_data,
    off_segment,
    regression_data,
)

QUICK = {"JOS1/5", "JOS1/5/l1", "ZDT1/5", "TOI4/4"}


@pytest.mark.parametrize("algorithm", [1, 2, 3])
@pytest.mark.parametrize(
    "row",
    [pytest.param(r, id=r.label, marks=[] if r.label in QUICK else pytest.mark.slow) for r in ROWS],
)
def test_iteration_counts(row, algorithm):
    """With the paper's 100 starts; with 1,000 only where the mean of 100 is too noisy.

    More starts are not always better. On LFR1/30/l1, about one in 250 begins where the smooth parts
    are optimal already, keeps ℓ = 1, and takes some 700 steps instead of 9.
    """
    method, published = ALGORITHMS[f"Algorithm {algorithm}"], row.iterations[algorithm - 1]

    def agrees(count):
        starts = row.case.starts(count)
        solution = mojax.solve_batch(row.case.problem, starts, method=method, max_iter=MAX_ITER)
        assert solution.success.all()
        return abs(float(np.mean(solution.nit)) / published - 1) <= 0.15

    assert agrees(100) or algorithm not in row.reproducible or agrees(1000)


@needs_data
def test_algorithm_2_matches_zfista():
    runs = json.loads((orlib.DATA / "zfista_runs.json").read_text())["runs"]
    for (name, n, g), group in itertools.groupby(runs, lambda r: (r["problem"], r["n"], r["g"])):
        x0, x, nit = zip(*((r["x0"], r["x"], r["nit"]) for r in group), strict=True)
        problem = mojax.problems.get(name, n, l1=g == "l1").problem
        solution = mojax.solve_batch(problem, np.array(x0), method=mojax.Accelerated())
        assert solution.nit.tolist() == list(nit)
        np.testing.assert_allclose(solution.x, x, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("method", "bound"),
    [
        (mojax.ProximalGradient(backtrack=False), lambda k: 1 / (2 * k)),
        (mojax.Accelerated(backtrack=False), lambda k: 2 / (k + 1) ** 2),
    ],
)
def test_rates_of_convergence(method, bound):
    """JOS1 has L = 2/n ≤ ℓ = 1, and while mean(x) is in [0, 2], u_0(x) is the variance of x."""
    case = mojax.problems.get("JOS1", 200)
    starts = case.starts(5)
    history = mojax.solve_batch(
        case.problem, starts, method=method, max_iter=1500, history=mojax.Record(x=True)
    ).history
    for x0, nit, x, fun in zip(
        starts, *map(np.asarray, (history.nit, history.x, history.fun)), strict=True
    ):
        k, x = nit[nit > 0], x[nit > 0]
        assert len(k) > 50 and np.all((x.mean(axis=1) > 0) & (x.mean(axis=1) < 2))
        # The Pareto points c·1 below F(x⁰) have c in this range, and R is largest at an end of it.
        ends = max(0, 2 - np.sqrt(fun[0, 1])), min(2, np.sqrt(fun[0, 0]))
        radius = max(np.sum((x0 - c) ** 2) for c in ends)
        assert np.all(x.var(axis=1) <= radius * bound(k))
        assert np.all(fun[nit > 0] <= fun[0])


def test_no_iterate_rises_above_the_start():
    case = mojax.problems.get("FDS", 5, l1=True)
    solution = mojax.solve_batch(
        case.problem, case.starts(20), method=mojax.Accelerated(), max_iter=400, history=True
    )
    fun = np.asarray(solution.history.fun)
    assert np.all(np.nanmax(fun[:, 1:], axis=1) <= fun[:, 0])


def test_one_objective_gives_the_iterates_of_fista():
    design, targets = regression_data(1, 10)
    lipschitz = 2 * np.linalg.norm(design[0], 2) ** 2
    problem = mojax.Problem(least_squares, mojax.penalties.L1(0.5), args=(design, targets))
    method = mojax.Accelerated(lipschitz, backtrack=False)
    with fails(Status.MAX_ITER):
        ours = mojax.solve(
            problem, np.zeros(10), method=method, max_iter=40, history=mojax.Record(x=True)
        )
    fista = jaxopt.ProximalGradient(
        lambda x: least_squares(x, design, targets)[0],
        jaxopt.prox.prox_lasso,
        stepsize=1 / lipschitz,
    )
    x = jnp.zeros(10)
    state = fista.init_state(x, 0.5)
    for k in range(1, 41):
        x, state = fista.update(x, state, 0.5)
        np.testing.assert_allclose(ours.history.x[k], x, atol=1e-12)


def test_momentum_family():
    a, b, lipschitz = 0.5, 0.1, 20
    method = mojax.Accelerated(lipschitz, backtrack=False, a=a, b=b)
    ours = mojax.solve(base([A]), X0, method=method, max_iter=200, history=mojax.Record(x=True))
    x, y, t = X0, X0, 1.0
    for k in range(1, 20):
        z, following = y - 2 * (y - A) / lipschitz, np.sqrt(t * t - a * t + b) + 0.5
        x, y, t = z, z + (t - 1) / following * (z - x), following
        np.testing.assert_allclose(ours.history.x[k], x, atol=1e-12)


def test_unscaled_dual_reaches_the_same_point():
    scaled, unscaled = (
        mojax.solve(base(), X0, method=mojax.Accelerated(dual=d)) for d in ("scaled", "unscaled")
    )
    np.testing.assert_allclose(unscaled.x, scaled.x, atol=1e-5)
    assert off_segment(scaled.x, A, B) < 1e-5


def test_a_fixed_step_that_is_too_long_fails():
    with fails(Status.NOT_FINITE):
        mojax.solve(base([A]), X0, method=mojax.ProximalGradient(0.01, backtrack=False))


def test_float32():
    problem, x0 = base(scales=[0.1, 0.3], dtype=np.float32), np.float32(X0)
    solution = mojax.solve(problem, x0, method=mojax.Accelerated())
    assert solution.x.dtype == np.float32 and off_segment(solution.x) < 1e-3
    with fails(Status.PRECISION):
        assert mojax.solve(problem, x0, method=mojax.Accelerated(), tol=1e-12).nit < 500

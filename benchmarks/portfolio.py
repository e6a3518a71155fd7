"""Portfolio fronts of 100 points, against CVXPY and jaxopt's weighted sums."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jaxopt
import numpy as np

import mojax
from benchmarks import orlib, tails
from benchmarks.timing import seconds, table, timed

POINTS = 100
# Every solver must come this close to the published variance.
ACCURACY = 1e-4


def _cvxpy(portfolio: orlib.Portfolio) -> Callable[[], Any]:
    """One parametrised problem, re-solved for each return. It is told the range of returns."""
    x, target = cp.Variable(len(portfolio.mean)), cp.Parameter()
    # Unscaled, the variance is too small for Clarabel's default tolerance to meet ACCURACY.
    risk = cp.quad_form(x, cp.psd_wrap(portfolio.covariance / portfolio.frontier[0, 1]))
    problem = cp.Problem(cp.Minimize(risk), [x >= 0, cp.sum(x) == 1, portfolio.mean @ x >= target])

    def solve(value: float) -> Any:
        target.value = value
        problem.solve(solver=cp.CLARABEL)
        return x.value

    targets = np.linspace(portfolio.frontier[0, 0], portfolio.frontier[-1, 0], POINTS)
    return lambda: np.array([solve(value) for value in targets])


def _jaxopt(portfolio: orlib.Portfolio, tol: float) -> Callable[[], Any]:
    """Evenly spaced weighted sums under `vmap`. It is told both objectives' ranges."""
    returns, variances = np.ptp(portfolio.frontier, axis=0)

    def weighted(x: Any, share: Any) -> Any:
        risk, gain = x @ portfolio.covariance @ x, portfolio.mean @ x
        return share * risk / variances - (1 - share) * gain / returns

    solver = jaxopt.ProjectedGradient(
        weighted, jaxopt.projection.projection_simplex, tol=tol, maxiter=10_000
    )
    solve = jax.jit(jax.vmap(lambda share: solver.run(portfolio.equal_weights, 1.0, share).params))
    return lambda: solve(np.linspace(0, 1, POINTS))


def _race(
    name: str, problem: mojax.Problem, risk: Any, mean: np.ndarray, sides: list[Any]
) -> list[str]:
    """CVXPY minimises the risk at each of our returns, which gives our error too."""
    (x,), target, start = risk.variables(), cp.Parameter(), np.full(len(mean), 1 / len(mean))
    (ours,) = timed(lambda: mojax.pareto_front(problem, start), repeats=3)
    risks, returns = np.asarray(ours.result.fun).T
    rows = [x >= 0, cp.sum(x) == 1, mean @ x / np.ptp(returns) >= target, *sides]
    program = cp.Problem(cp.Minimize(risk / np.ptp(risks)), rows)

    def solve(value: float) -> float:
        target.value = value / np.ptp(returns) - 1e-9
        return float(program.solve(solver=cp.CLARABEL))

    (theirs,) = timed(lambda: np.array([solve(value) for value in returns]), repeats=1)
    error = np.max(np.abs(risks / np.ptp(risks) - theirs.result))
    times = seconds(ours.first), seconds(ours.later), seconds(theirs.later)
    return [name, *times, f"{theirs.later / ours.later:.1f}", f"{error:.0e}"]


def _with_constraints(portfolio: orlib.Portfolio) -> Iterator[list[str]]:
    mean, covariance, x = portfolio.mean, portfolio.covariance, cp.Variable(225)
    bands = np.arange(225) % 10 == np.arange(10)[:, None]
    sets = [mojax.constraints.Simplex(), mojax.constraints.Linear(bands, 0.03, 0.2)]
    problem = mojax.Problem(
        lambda w: (w @ covariance @ w, mean @ w), constraint=sets, maximize=[False, True]
    )
    risk = cp.quad_form(x, cp.psd_wrap(covariance))
    yield _race(
        "port5, ten sector bands", problem, risk, mean, [bands @ x >= 0.03, bands @ x <= 0.2]
    )

    returns = tails.scenarios(1000)
    risk = cp.sum_largest(-returns @ cp.Variable(tails.ASSETS), 50) / 50
    yield _race("CVaR, 1,000 scenarios", tails.cvar(returns), risk, returns.mean(axis=0), [])


def main() -> None:
    if not (orlib.DATA / "orlib").is_dir():
        print("\nThe portfolio benchmark is skipped: set MOJAX_DATA to a folder that holds orlib/.")
        return
    portfolio = orlib.read(5)
    problem = portfolio.problem
    # jaxopt gets the loosest tolerance that is accurate enough.
    tols = (10.0**-k for k in range(2, 9))
    tol = next(tol for tol in tols if portfolio.error(_jaxopt(portfolio, tol)()) <= ACCURACY)
    jitted = jax.jit(lambda start: mojax.pareto_front(problem, start).x)
    calls = {
        "mojax `pareto_front`": lambda: mojax.pareto_front(problem, portfolio.equal_weights).x,
        "the same under `jit`": lambda: jitted(portfolio.equal_weights),
        "CVXPY with Clarabel": _cvxpy(portfolio),
        f"jaxopt weighted sums, tol {tol:.0e}": _jaxopt(portfolio, tol),
    }
    timings = timed(*calls.values(), repeats=7)
    table(
        "The port5 front, 100 points",
        ["solver", "first call", "later calls", "ratio", "error in variance", "largest gap / mean"],
        (
            [
                name,
                seconds(timing.first),
                seconds(timing.later),
                f"{timing.later / timings[0].later:.1f}",
                f"{portfolio.error(timing.result):.0e}",
                f"{orlib.largest_gap(portfolio.values(timing.result)):.2f}",
            ]
            for name, timing in zip(calls, timings, strict=True)
        ),
    )
    header = ["problem", "first call", "later calls", "CVXPY", "ratio", "difference in risk"]
    table("Portfolios with constraints and tails", header, _with_constraints(portfolio))

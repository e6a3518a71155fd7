"""What the gradient of a loss on a 100-point front costs, over the front itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mojax
from benchmarks import orlib
from benchmarks.timing import seconds, table, timed

# Times are at the default tolerance. Differences need a tight one, as they divide its error by h.
TOL, TIGHT_TOL = 1e-5, 1e-12


def _regressions(m: int, n: int = 50) -> tuple[Callable[..., Any], Any]:
    """m least-squares tasks with a shared l1 penalty; the gradient is in all the targets."""
    rng = np.random.default_rng(0)
    design, targets = rng.normal(size=(m, 2 * n, n)), rng.normal(size=(m, 2 * n))

    def front(targets: Any, tol: Any) -> Any:
        tasks = [lambda x, i=i: jnp.mean((design[i] @ x - targets[i]) ** 2) for i in range(m)]
        return mojax.pareto_front(
            mojax.Problem(tasks, mojax.penalties.L1(0.05)), np.zeros(n), tol=tol
        )

    return front, targets


def _portfolio() -> tuple[Callable[..., Any], Any]:
    """port5; the gradient is in the mean returns."""
    portfolio = orlib.read(5)

    def front(mean: Any, tol: Any) -> Any:
        return mojax.pareto_front(
            portfolio._replace(mean=mean).problem, portfolio.equal_weights, tol=tol
        )

    return front, portfolio.mean


def _measure(name: str, front: Callable[..., Any], parameter: Any) -> list[str]:
    def loss(parameter: Any, tol: Any) -> Any:
        return jnp.sum(front(parameter, tol).x ** 2)

    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    alone, both = timed(lambda: value(parameter, TOL), lambda: gradient(parameter, TOL))
    direction, h = np.random.default_rng(1).normal(size=parameter.shape) * np.abs(parameter), 1e-6
    above, below = (value(parameter + s * direction, TIGHT_TOL) for s in (h, -h))
    difference = (above - below) / (2 * h)
    error = abs(np.sum(both.result * direction) / difference - 1)
    times = (alone.first, both.first, alone.later, both.later)
    return [name, *map(seconds, times), f"{both.later / alone.later:.2f}", f"{error:.0e}"]


def main() -> None:
    cases = {"lasso, m = 2, n = 50": _regressions(2), "lasso, m = 3, n = 50": _regressions(3)}
    if (orlib.DATA / "orlib").is_dir():
        cases["port5"] = _portfolio()
    table(
        "The gradient of a loss on a 100-point front",
        [
            "problem",
            "front, first",
            "gradient, first",
            "front",
            "gradient",
            "ratio",
            "against differences",
        ],
        (_measure(name, *case) for name, case in cases.items()),
    )

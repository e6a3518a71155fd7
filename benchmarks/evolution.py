"""Hypervolume against time, beside pymoo's NSGA-II with a population of 100, on JOS1."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem

import mojax
from benchmarks.timing import seconds, table, timed

BUDGETS = (0.1, 1, 3, 10, 30)  # seconds
REFERENCE = (4, 4)
TRUE_HYPERVOLUME = 16 - 8 / 3  # under the front √F₁ + √F₂ = 2


class _Jos1(Problem):
    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = np.stack([np.mean(x**2, axis=1), np.mean((x - 2) ** 2, axis=1)], axis=1)


def _share(points: Any) -> str:
    return f"{mojax.metrics.hypervolume(points, REFERENCE) / TRUE_HYPERVOLUME:.2%}"


def _nsga2(n: int) -> Iterator[str]:
    algorithm = NSGA2(pop_size=100)
    algorithm.setup(_Jos1(n_var=n, n_obj=2, xl=-2, xu=4), termination=("n_gen", 10**9), seed=0)
    began = time.perf_counter()
    for budget in BUDGETS:
        algorithm.next()
        while time.perf_counter() - began < budget:
            algorithm.next()
        yield _share(algorithm.pop.get("F"))


def _row(n: int) -> list[Any]:
    case = mojax.problems.get("JOS1", n)
    (ours,) = timed(partial(mojax.pareto_front, case.problem, case.starts(1)[0]))
    return [n, _share(ours.result), seconds(ours.first), seconds(ours.later), *_nsga2(n)]


def main() -> None:
    header = ["n", "mojax", "first call", "later calls", *(f"NSGA-II, {t} s" for t in BUDGETS)]
    table("Share of the true hypervolume on JOS1", header, map(_row, (5, 50, 1000)))

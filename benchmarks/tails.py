"""Time and memory of a front as the rows of a kinked penalty grow tenfold."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import mojax
from benchmarks.timing import once, seconds, table

ASSETS, POINTS = 30, 20


def _front(returns: Any) -> mojax.Solution:
    tail = mojax.penalties.Largest(lambda w: -returns @ w, len(returns) // 20)
    problem = mojax.Problem(
        lambda w: (0.0, returns.mean(axis=0) @ w),
        [tail, None],
        constraint=mojax.constraints.Simplex(),
        maximize=[False, True],
    )
    return mojax.pareto_front(problem, np.full(ASSETS, 1 / ASSETS), POINTS)


def _rows() -> Iterator[list[str]]:
    before = None
    for count in (200, 2_000, 20_000):
        rng = np.random.default_rng(0)
        returns = rng.standard_t(4, (count, ASSETS)) * rng.uniform(0.01, 0.03, ASSETS)
        returns += 0.01 * rng.normal(size=(count, 1)) + rng.uniform(0, 0.003, ASSETS)
        program = jax.jit(_front).lower(returns).compile()
        front, time = once(functools.partial(program, returns))
        used: Any = program.memory_analysis()
        memory = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        growth = (
            ["", ""] if before is None else [f"{time / before[0]:.1f}", f"{memory / before[1]:.1f}"]
        )
        before = time, memory
        outcome = f"{front.success.sum()} of {POINTS}", f"{np.median(front.nit):.0f}"
        yield [
            f"{count:,}",
            seconds(time),
            growth[0],
            f"{memory / 1e6:.1f} MB",
            growth[1],
            *outcome,
        ]


def main() -> None:
    header = ["scenarios", "time", "growth", "memory", "growth", "successes", "median iterations"]
    table("CVaR against return", header, _rows())

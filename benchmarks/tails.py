"""Time and memory of a front as the rows of a kinked penalty grow tenfold."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import mojax
from benchmarks.timing import seconds, table, timed

ASSETS, POINTS = 30, 20


def scenarios(count: int) -> np.ndarray:
    """Generated returns, with fat tails and a common factor."""
    rng = np.random.default_rng(0)
    own = rng.standard_t(4, (count, ASSETS)) * rng.uniform(0.01, 0.03, ASSETS)
    return own + 0.01 * rng.normal(size=(count, 1)) + rng.uniform(0, 0.003, ASSETS)


def cvar(returns: Any) -> mojax.Problem:
    return mojax.Problem(
        lambda w: (0.0, returns.mean(axis=0) @ w),
        [mojax.penalties.Largest(lambda w: -returns @ w, len(returns) // 20), None],
        constraint=mojax.constraints.Simplex(),
        maximize=[False, True],
    )


def _front(returns: Any) -> mojax.Solution:
    return mojax.pareto_front(cvar(returns), np.full(ASSETS, 1 / ASSETS), POINTS)


def _rows() -> Iterator[list[str]]:
    before = None
    for count in (200, 2_000, 20_000):
        returns = scenarios(count)
        program = jax.jit(_front).lower(returns).compile()
        ((front, _, time),) = timed(functools.partial(program, returns), repeats=3)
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

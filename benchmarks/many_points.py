"""The cost of a surface of ten times as many points: squared distances to three points."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import mojax
from benchmarks.timing import seconds, table, timed

COUNTS = (1_000, 2_000, 10_000, 20_000)


def main() -> None:
    corners = np.array([[0, 0], [1, 0], [0, 1]])
    problem = mojax.Problem(lambda x: jnp.sum((x - corners) ** 2, axis=1))
    timings = timed(
        *(partial(mojax.pareto_front, problem, np.zeros(2), k) for k in COUNTS), repeats=3
    )
    table(
        "Many points on a surface",
        ["points", "later calls", "over that of 1,000", "successes"],
        (
            [
                f"{count:,}",
                seconds(later),
                f"{later / timings[0].later:.1f}",
                f"{front.success.sum():,}",
            ]
            for count, (front, _, later) in zip(COUNTS, timings, strict=True)
        ),
    )

"""The 19 rows of the paper's table of costs, with the figures it reports."""

from typing import Any, NamedTuple

import mojax

ALGORITHMS: dict[str, Any] = {
    "Algorithm 1": mojax.ProximalGradient(),
    "Algorithm 2": mojax.Accelerated(),
    "Algorithm 3": mojax.NaiveAccelerated(),
}
# Algorithm 1 needs more than the default on a few starts.
MAX_ITER = 200_000


class Row(NamedTuple):
    name: str
    n: int
    l1: bool
    iterations: tuple[float, float, float]  # the mean for each algorithm
    seconds: tuple[float, float, float]
    # The algorithms, from 1, whose count does not depend on how exactly the dual is solved.
    reproducible: tuple[int, ...]

    @property
    def case(self) -> mojax.problems.Case:
        return mojax.problems.get(self.name, self.n, l1=self.l1)

    @property
    def label(self) -> str:
        return f"{self.name}/{self.n}" + ("/l1" if self.l1 else "")


_ALL = (1, 2, 3)
# From Tanabe, Fukuda and Yamashita, arXiv:2202.10994, "Average computational costs".
ROWS = [
    Row("JOS1", 5, False, (23.82, 27.89, 27.89), (0.032, 0.029, 0.027), _ALL),
    Row("JOS1", 5, True, (22.2, 21.26, 28.09), (0.783, 0.355, 0.336), _ALL),
    Row("JOS1", 1000, False, (3203.05, 155, 155), (3.674, 0.26, 0.207), _ALL),
    Row("JOS1", 1000, True, (2901.5, 732.72, 644.11), (183.957, 47.913, 46.197), _ALL),
    Row("ZDT1", 5, False, (38.81, 11.03, 8.87), (0.743, 0.279, 0.234), (1, 2)),
    Row("ZDT1", 1000, False, (32.68, 14.3, 9.986), (1.738, 0.84, 0.634), ()),
    Row("SD", 4, False, (36.58, 33.02, 32.94), (1.063, 0.806, 1.026), _ALL),
    Row("TOI4", 4, False, (3.95, 4.57, 5.18), (0.013, 0.018, 0.015), _ALL),
    Row("TOI4", 4, True, (20.95, 18.41, 22.9), (1.109, 0.841, 1.035), _ALL),
    Row("TRIDIA", 3, False, (3177.21, 6.35, 172.89), (94.447, 0.981, 5.842), ()),
    Row("TRIDIA", 3, True, (1348.16, 25.8, 860.9), (79.562, 3.892, 78.616), ()),
    Row("FDS", 5, False, (286.4, 152.35, 170.83), (22.897, 12.719, 14.433), ()),
    Row("FDS", 5, True, (127.48, 91.39, 13178.25), (16.611, 12.15, 1330.424), (1, 2)),
    Row("FDS", 100, False, (644.45, 117.27, 158.72), (3805.058, 4007.926, 3607.842), ()),
    Row("FDS", 100, True, (767.81, 177.37, 474.55), (4773.474, 5412.802, 5880.479), ()),
    Row("LFR1", 30, False, (9.18, 11.67, 6.69), (4.904, 8.335, 4.362), _ALL),
    Row("LFR1", 30, True, (8.91, 11.4, 1224.37), (10.337, 10.184, 160.399), (1, 2)),
    Row("LFR1", 1000, False, (8.54, 10.07, 8.36), (10.928, 13.804, 10.916), _ALL),
    Row("LFR1", 1000, True, (8.55, 10.31, 8.56), (26.669, 31.038, 26.566), _ALL),
]

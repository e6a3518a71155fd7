"""The paper's whole experiment: `python -m benchmarks.paper FOLDER` writes its pictures there."""

import pathlib
import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import mojax
from benchmarks.rows import ALGORITHMS, MAX_ITER, ROWS
from benchmarks.timing import set_up, table, timed
from mojax import metrics, plot

STARTS = 100
LABELS = ("plain", "accelerated", "naively accelerated")  # the paper's Algorithms 1, 2 and 3
_WIDE = (5, 10, 20, 50, 100, 200, 500, 1000)
SIZES = {
    "JOS1": _WIDE,
    "ZDT1": _WIDE,
    "SD": (4,),
    "TOI4": (4,),
    "TRIDIA": (3,),
    "FDS": (5, 10, 20, 50, 100),
    "LFR1": (30, 100, 1000),
}
PROBLEMS = [
    (name, n, l1)
    for name, sizes in SIZES.items()
    for n in sizes
    for l1 in ((False,) if name in ("ZDT1", "SD") else (False, True))
]


class Run(NamedTuple):
    fun: np.ndarray  # of the starts that converged
    iterations: float
    seconds: float  # per start


def _run(name: str, n: int, l1: bool) -> list[Run]:
    case = mojax.problems.get(name, n, l1=l1)
    solve = partial(mojax.solve_batch, case.problem, case.starts(STARTS), max_iter=MAX_ITER)
    timings = timed(*(partial(solve, method=method) for method in ALGORITHMS.values()), repeats=1)
    return [
        Run(np.asarray(s.fun)[np.asarray(s.success)], float(np.mean(s.nit)), later / STARTS)
        for s, _, later in timings
    ]


def _costs(runs: list[Run]) -> dict[str, list[float]]:
    """The six measures for each algorithm, turned so that smaller is better."""
    fronts = [run.fun for run in runs]
    joint = np.concatenate(fronts)
    nadir = joint[metrics.non_dominated(joint)].max(axis=0)

    def reciprocal(value: float) -> float:
        return 1 / value if value > 0 else np.inf

    return {
        "time": [run.seconds for run in runs],
        "iterations": [run.iterations for run in runs],
        "purity": [reciprocal(metrics.purity(front, joint)) for front in fronts],
        "hypervolume": [reciprocal(metrics.hypervolume(front, nadir)) for front in fronts],
        "spread Γ": [metrics.spread_gamma(front, joint) for front in fronts],
        "spread Δ": [metrics.spread_delta(front, joint) for front in fronts],
    }


def _spread_out_near_1(ax: Any) -> None:
    """Most ratios are nearly 1 and a few are huge, so the axis is logarithmic in τ − 1."""
    hair = 1e-5
    scale = (lambda ratio: np.arcsinh((ratio - 1) / hair), lambda place: 1 + hair * np.sinh(place))
    ax.set_xscale("function", functions=scale)
    ticks = [1, 1.0001, 1.001, 1.01, 1.1, 2, 10]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set_xlim(1, 30)


def _profiles(results: list[list[Run]], path: pathlib.Path) -> None:
    costs = list(map(_costs, results))
    figure, wins = Figure(figsize=(13, 7), layout="constrained"), []
    for ax, measure in zip(np.ravel(figure.subplots(2, 3)), costs[0], strict=True):
        by_algorithm = dict(zip(LABELS, np.transpose([c[measure] for c in costs]), strict=True))
        plot.performance_profile(by_algorithm, ax=ax).set_title(measure)
        if measure == "hypervolume":
            _spread_out_near_1(ax)
        shares = metrics.performance_profile(by_algorithm)[1].values()
        wins.append([measure, *(f"{share[0]:.0%}" for share in shares)])
    figure.savefig(path, dpi=80)
    title = f"Share of the {len(results)} problems on which each is best, ties included"
    table(title, ["measure", *LABELS], wins)


def _jos1(path: pathlib.Path) -> None:
    case = mojax.problems.get("JOS1", 50, l1=True)
    runs = [
        mojax.solve_batch(
            case.problem, case.starts(STARTS), method=method, max_iter=2000, history=True
        )
        for method in ALGORITHMS.values()
    ]
    figure, labels = Figure(figsize=(13, 4), layout="constrained"), list(LABELS)
    early, end, residual = np.ravel(figure.subplots(1, 3))
    values: list[Any] = [run.history.fun for run in runs if run.history]
    plot.front(*(v[:, 10] for v in values), values[0][:, 0], labels=[*labels, "k = 0"], ax=early)
    early.set_title("JOS1, n = 50, with ℓ1: k = 0 and k = 10")
    plot.front(*runs, labels=labels, ax=end).set_title("at the end")
    plot.convergence(*(run[0] for run in runs), labels=labels, ax=residual)
    residual.set_title("‖x − y‖∞ from one start")
    figure.savefig(path, dpi=80)


def main(folder: pathlib.Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    results = {problem: _run(*problem) for problem in PROBLEMS}
    lines = []
    for row in ROWS:
        runs = results[row.name, row.n, row.l1]
        counts = [
            f"{run.iterations:.1f} / {theirs:g}"
            for run, theirs in zip(runs, row.iterations, strict=True)
        ]
        counts = [
            f"**{text}**" if k in row.reproducible else text for k, text in enumerate(counts, 1)
        ]
        times = [
            f"{run.seconds * 1e3:.2g} ms / {theirs:g} s"
            for run, theirs in zip(runs, row.seconds, strict=True)
        ]
        lines.append([row.label, *counts, *times])
    header = [f"{what} {k}" for what in ("iterations", "time") for k in (1, 2, 3)]
    table(
        "Mean cost of one start under Algorithms 1, 2 and 3: here / published",
        ["row", *header],
        lines,
    )
    failed = sum(STARTS - len(run.fun) for runs in results.values() for run in runs)
    print(f"\nStarts that did not converge: {failed} of {len(results) * len(ALGORITHMS) * STARTS}.")
    _profiles(list(results.values()), folder / "profiles.png")
    _jos1(folder / "jos1.png")


if __name__ == "__main__":
    set_up()
    main(pathlib.Path(sys.argv[1]))

"""How much of each classical front a search finds, over five seeds."""

import warnings
from collections.abc import Iterator

import mojax
from benchmarks import classics
from benchmarks.timing import table

SCORED = ("zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "tnk", "osy", "welded_beam", "kursawe")
SCORED_IN_3D = ("dtlz1", "dtlz2", "dtlz4", "dtlz5", "dtlz7")


def _scores() -> Iterator[list[str]]:
    for name in SCORED + SCORED_IN_3D:
        fronts = [mojax.pareto_front(classics.problem(name), seed=seed) for seed in range(5)]
        shares = [classics.share(name, front.fun) for front in fronts]
        yield [
            name,
            f"{min(shares):.3f} to {max(shares):.3f}",
            f"{min(int(front.success.sum()) for front in fronts)}",
            f"{max(0, *(classics.shortfall(name, front.fun) for front in fronts)):.4f}",
            f"{max(classics.unevenness(name, front.fun) for front in fronts):.2f}"
            if name in SCORED
            else "",
        ]


def main() -> None:
    header = ["problem", "share", "fewest successes", "most beaten by", "largest gap / mean"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mojax.ConvergenceWarning)
        table("Searched fronts", header, _scores())

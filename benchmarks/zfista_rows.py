"""Algorithm 2 against zfista, the authors' package, on the 19 rows and the same 100 starts."""

import contextlib
import io
import math
import signal
import statistics
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from zfista import problems as theirs

import mojax
from benchmarks.rows import ROWS, Row
from benchmarks.timing import seconds, table, timed

# zfista gets this long for a row, or this many times as long as mojax took if that is more.
LEAST_SECONDS, LEAST_RATIO = 15, 100


class _OutOfTime(BaseException):
    """Not an Exception, which zfista would catch."""


def _their_problem(row: Row) -> Any:
    m = len(row.case.problem(row.case.lower))
    options: dict[str, Any] = {}
    if row.l1:
        options = {"l1_ratios": np.arange(1, m + 1) / row.n, "l1_shifts": np.arange(m)}
    if row.name not in ("SD", "TOI4", "TRIDIA"):
        options["n_features"] = row.n
    return getattr(theirs, {"LFR1": "LinearFunctionRank1"}.get(row.name, row.name))(**options)


def _run_zfista(row: Row, starts: np.ndarray, cap: int) -> tuple[list[Any], float]:
    """The starts that finish within `cap` seconds, and the time they took."""

    def stop(*_: Any) -> None:
        raise _OutOfTime

    problem, results, spent = _their_problem(row), [], float(cap)
    signal.signal(signal.SIGALRM, stop)
    signal.alarm(cap)
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            for start in starts:
                options = {"nesterov": True, "tol": 1e-5, "tol_internal": 1e-11}
                results.append(problem.minimize_proximal_gradient(start, **options))
                spent = time.perf_counter() - began
    except _OutOfTime:
        pass
    signal.alarm(0)
    return results, spent


def main() -> None:
    measured: list[float] = []
    scaled: list[float] = []

    def lines() -> Iterator[list[Any]]:
        for row in ROWS:
            problem, starts = row.case.problem, row.case.starts(100)
            solve = partial(mojax.solve_batch, problem, method=mojax.Accelerated())
            plain, jitted = timed(
                partial(solve, starts), partial(jax.jit(solve), starts), repeats=5
            )
            ours = min(plain, jitted, key=lambda timing: timing.later)
            cap = max(LEAST_SECONDS, math.ceil(LEAST_RATIO * ours.later))
            results, spent = _run_zfista(row, starts, cap)
            done = len(results)
            # If not even one start finished, each of the 100 is counted as taking the whole cap.
            whole = spent * len(starts) / max(done, 1)
            scaled.append(whole / ours.later)
            measured.append((spent if done == len(starts) else cap) / ours.later)
            fun = np.asarray(ours.result.fun[:done])
            errors = [
                np.max(abs(r.fun - f) / np.maximum(1, abs(f)))
                for r, f in zip(results, fun, strict=True)
            ]
            yield [
                row.label,
                seconds(plain.first),
                seconds(plain.later),
                seconds(jitted.later),
                f"{done} in {seconds(spent)}",
                ("" if done == len(starts) else "≥ ") + f"{measured[-1]:,.0f}",
                ("" if done == len(starts) else "≈ " if done else "≳ ") + f"{scaled[-1]:,.0f}",
                f"{statistics.median(errors):.0e}" if errors else "",
            ]

    header = [
        "row",
        "first call",
        "later calls",
        "under `jit`",
        "zfista: starts",
        "ratio",
        "ratio per start",
        "median ΔF",
    ]
    table("Accelerated against zfista", header, lines())
    for name, ratios in (("Ratio (a bound)", measured), ("Ratio per start", scaled)):
        print(
            f"\n{name}: least {min(ratios):,.0f}, "
            f"geometric mean {statistics.geometric_mean(ratios):,.0f}."
        )

"""The command's options, and its run from start to exit code."""

import argparse
import contextlib
import pathlib
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax

from mojax import problems
from mojax._cli import folders, outputs, process, scenarios, solving, sources
from mojax._cli.fingerprint import fingerprint, finished, marked
from mojax._cli.scenarios import Scenario
from mojax._results.solution import Solution
from mojax._solvers.inputs import DEFAULT_MAX_ITER, DEFAULT_TOL
from mojax._status import ConvergenceWarning
from mojax._values.trees import lane_count
from mojax._version import __version__

_SOME_FAILED, _BAD_INPUT = 1, 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"mojax: error: {message} (see --help)\n")


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, got {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mojax",
        description="Trace a Pareto front, in float64, and write it as a table and a picture.",
        epilog="Exit code: 0 if every point converged, 1 if some did not, 2 for bad input.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "problem",
        help=f"one of {', '.join(problems.NAMES + problems.CLASSICS)}; or file.py:name, for a "
        "mojax.Problem of your own or a function that returns one",
    )
    keywords: dict[str, Any] = {"type": scenarios.assignment, "action": "append", "default": []}
    add("--set", metavar="NAME=VALUE", help="an argument for that function", **keywords)
    add(
        "--sweep",
        metavar="NAME=V1,V2,...",
        help="one scenario for each of these arguments; several sweeps give their product",
        **keywords,
    )
    add("--n", type=_at_least(1), help="the number of variables")
    add("--l1", action="store_true", help="add the paper's l1 penalties to a built-in problem")
    add(
        "--method",
        choices=["front", *solving.METHODS],
        default="front",
        help="front (the default) spreads points evenly, and searches from many starts where x has "
        "finite bounds; the others descend from each start, and the last three are the "
        "paper's Algorithms 1, 2 and 3",
    )
    add("--points", type=_at_least(1), default=100, help="front points or random starts (100)")
    add(
        "--seed",
        type=_at_least(0),
        default=0,
        help="of the random starts, which for your own problem are uniform in [-1, 1] (0)",
    )
    add(
        "--starts",
        type=pathlib.Path,
        metavar="FILE",
        help="starts instead of random ones: one per row of a CSV or .npy file, or an earlier "
        "front.csv or front.npz",
    )
    add("--tol", type=float, default=DEFAULT_TOL, help="the stopping tolerance (%(default)s)")
    add("--max-iter", type=_at_least(1), default=DEFAULT_MAX_ITER, help="per solve (%(default)s)")
    switch = argparse.BooleanOptionalAction
    add("--progress", action=switch, help="show a progress bar; by default, in a terminal")
    add("--cache", action=switch, default=True, help="keep compiled programs for the next run (on)")
    add(
        "--out",
        type=pathlib.Path,
        metavar="DIR",
        help="where to write front.csv, .png, .html and .npz; without it, nothing is written. "
        "Run again, a sweep or a large batch keeps what it has finished there",
    )
    add("--version", action="version", version=f"mojax {__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with jax.enable_x64(True), process.caching(options.cache), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the summary says the same
            return _run(options)
    except KeyboardInterrupt:
        print("mojax: interrupted", file=sys.stderr)
        return process.INTERRUPTED
    except Exception as error:  # The user's f can raise anything.
        print(f"mojax: error: {_in_one_line(error)}", file=sys.stderr)
        return _BAD_INPUT


def _in_one_line(error: Exception) -> str:
    kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
    return kind + str(error).strip().partition("\n")[0]


def _run(options: argparse.Namespace) -> int:
    planned = scenarios.scenarios(options.set, options.sweep)
    make = sources.maker(options, planned[0].arguments)
    with contextlib.ExitStack() as stack:
        if options.out is not None:
            stack.enter_context(folders.claimed(options.out, (each.folder for each in planned)))
        if options.sweep:
            return _run_sweep(options, planned, make)
        solution = _run_scenario(options, planned[0], make(planned[0].arguments), True)
        return 0 if solution.success.all() else _SOME_FAILED


def _run_sweep(
    options: argparse.Namespace,
    planned: list[Scenario],
    make: Callable[[dict[str, Any]], sources.Job],
) -> int:
    out = options.out
    if out is not None:
        # If this sweep stops early, the last one's table must not pass for that of its scenarios.
        outputs.retire(out, outputs.SWEEP)
    found: list[tuple[Scenario, Solution]] = []
    for scenario in planned:
        try:
            job = make(scenario.arguments)
            found.append((scenario, _run_scenario(options, scenario, job, not found)))
        except Exception as error:
            print(f"mojax: {scenario.label} failed: {_in_one_line(error)}", file=sys.stderr)
            if out is not None:
                outputs.retire(out / scenario.folder, outputs.FRONT)
                _name_survivors(out / scenario.folder, outputs.FRONT)
    converged = sum(bool(solution.success.all()) for _, solution in found)
    print(f"{converged} of {len(planned)} scenarios converged at every point")
    if out is not None:
        if found:
            print(outputs.write_sweep(out, found, options.problem))
        if any(solution.success.any() for _, solution in found):
            folders.discard(out, (folders.EARLIER + name for name in outputs.SWEEP))
        _name_survivors(out, outputs.SWEEP)
    return 0 if converged == len(planned) else _SOME_FAILED if found else _BAD_INPUT


def _name_survivors(folder: pathlib.Path, names: Sequence[str]) -> None:
    if paths := folders.survivors(folder, names):
        print(f"The last results that converged are in {', '.join(map(str, paths))}", flush=True)


def _run_scenario(
    options: argparse.Namespace, scenario: Scenario, job: sources.Job, is_first: bool
) -> Solution:
    title = f"{options.problem}, n = {job.layout.size}" + ", with l1" * options.l1
    title += f", {scenario.label}" * bool(scenario.swept)
    if is_first and not job.are_random:
        count, size = lane_count(job.starts), job.layout.size
        skipped = "".join(f"\nSkipped {note}" for note in job.notes)
        print(f"Read {count} starts of size {size} from {options.starts}{skipped}", flush=True)
    if options.out is None:
        return _solve(options, job, title, None, None)

    folder, job_print, solution = options.out / scenario.folder, None, None
    folder.mkdir(exist_ok=True)
    if scenario.swept or solving.chunk_count(options, job) > 1:
        job_print = fingerprint(options, job, scenario.arguments)
        solution = finished(folder / outputs.ARCHIVE, job, job_print)
    if solution is None:
        solution = _solve(options, job, title, folder, job_print)
        mark = job_print and marked(job, job_print, solution)
        print(outputs.write_all(folder, solution, title, mark), flush=True)
    else:
        print(f"{title}: kept from an earlier run\n{solution}", flush=True)
        outputs.write_missing(folder, solution, title)
    solving.discard_chunks(folder)
    if not solution.success.any():
        _name_survivors(folder, outputs.FRONT)
    return solution


def _solve(
    options: argparse.Namespace,
    job: sources.Job,
    title: str,
    folder: pathlib.Path | None,
    job_print: str | None,
) -> Solution:
    began = time.perf_counter()
    solution = process.interruptibly(lambda: solving.solved(options, job, folder, job_print))
    print(f"{title}: {options.method}, {time.perf_counter() - began:.1f} s with compilation")
    print(solution, flush=True)
    return solution

"""Where the command line gets its problem and its starts."""

import argparse
import contextlib
import inspect
import pathlib
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mojax import problems
from mojax._cli.starts import Starts, read
from mojax._front.front import MAX_ON_CURVE
from mojax._front.starts import point_like_the_bounds
from mojax._statement.problem import Problem
from mojax._values.layout import Layout
from mojax._values.trees import PyTree

# The most random starts, whose table takes gigabytes; and the most values of x, which take 8 GB.
_MOST_DRAWN, _MOST_NUMBERS = 10_000_000, 1_000_000_000


class Job(NamedTuple):
    problem: Problem
    starts: PyTree  # along a leading axis
    are_random: bool
    notes: list[str]  # on what was skipped in the file of starts

    @property
    def layout(self) -> Layout:
        return Layout.of_batch(self.starts)


def model_file(options: argparse.Namespace) -> str | None:
    """None for a built-in problem."""
    is_own = ":" in options.problem or options.problem.endswith(".py")
    return options.problem.rpartition(":")[0] if is_own else None


def maker(options: argparse.Namespace, names: Iterable[str]) -> Callable[[dict[str, Any]], Job]:
    """From a scenario's arguments, which have these names, to its job. Each file is read once."""
    _check_points(options)
    given = None if options.starts is None else read(options.starts, options.n)
    if model_file(options) is not None:
        if options.l1:
            raise ValueError("--l1 is for the built-in problems; give your own its penalties as g")
        make = _read_problem(options.problem, list(names))
        return lambda arguments: _job(options, make(arguments), given)
    if names:
        raise ValueError("--set and --sweep need a function of your own, as file.py:name")
    n = options.n or (given and Layout.of_batch(given.shaped(None, options.n)[0]).size)
    # A front needs ends, which some of the problems have only with a penalty or in a box.
    bounded = options.method == "front" and not options.l1
    case = problems.get(options.problem, n, l1=options.l1, bounded=bounded)
    return lambda _: _job(options, case, given)


def _check_points(options: argparse.Namespace) -> None:
    most, what = (MAX_ON_CURVE, "a front") if options.method == "front" else (_MOST_DRAWN, "starts")
    if options.points > most:
        raise ValueError(f"--points can be at most {most:,} for {what}, got {options.points:,}")
    if (numbers := options.points * (options.n or 1)) > _MOST_NUMBERS:
        raise ValueError(f"--points times --n can be at most {_MOST_NUMBERS:,}, got {numbers:,}")


def _job(options: argparse.Namespace, source: Problem | problems.Case, given: Starts | None) -> Job:
    n, problem = options.n, source if isinstance(source, Problem) else source.problem
    if given is not None:
        starts, notes = given.shaped(problem, n)
        if n not in (None, size := Layout.of_batch(starts).size):
            raise ValueError(
                f"--n is {n}, but the starts in {options.starts} have {size} coordinates"
            )
        return Job(problem, starts, False, notes)
    if isinstance(source, problems.Case):
        if n not in (None, len(source.lower)):
            raise ValueError(f"--n is {n}, but {source.name} has {len(source.lower)} variables")
        return Job(problem, source.starts(options.points, options.seed), True, [])
    if n is not None:
        drawn = np.random.default_rng(options.seed).uniform(-1, 1, (options.points, n))
        return Job(problem, drawn, True, [])
    with contextlib.suppress(ValueError):
        if options.method == "front":
            return Job(problem, point_like_the_bounds(problem), True, [])
    raise ValueError("give the number of variables with --n, or starts with --starts FILE")


@contextlib.contextmanager
def _located(file: str, reference: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{file}, line {lines[-1]}" if lines else reference
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error


def _read_problem(reference: str, names: list[str]) -> Callable[[dict[str, Any]], Any]:
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"name your problem as file.py:name, got {reference!r}")
    path = pathlib.Path(file)
    if not path.is_file():
        raise FileNotFoundError(f"no such file: {file}")
    # As when Python runs the file itself, it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    with _located(file, reference):
        found: Any = runpy.run_path(file, run_name=path.stem).get(name)
        is_function = callable(found) and not isinstance(found, Problem)
        if is_function:
            inspect.signature(found).bind(**dict.fromkeys(names))
    if names and found is not None and not is_function:
        raise ValueError(f"--set and --sweep need a function, but {name} in {file} is none")

    def make(arguments: dict[str, Any]) -> Any:
        with _located(file, reference):
            made = found(**arguments) if is_function else found
        if not isinstance(made, Problem | problems.Case):
            what = "is not defined" if found is None else f"gives a {type(made).__name__}"
            raise ValueError(
                f"{name} in {file} {what}; it must be a mojax.Problem, or a function that "
                "returns one"
            )
        return made

    return make

"""Where the command line gets its problem and its starts."""

import argparse
import pathlib
import runpy
import sys
import traceback

import numpy as np

from mojax import problems
from mojax._statement.problem import Problem


def problem_and_starts(options: argparse.Namespace) -> tuple[Problem, np.ndarray]:
    given = None if options.starts is None else _read_starts(options.starts)
    n = options.n or (None if given is None else given[0].size)
    if given is not None and given[0].size != n:
        raise ValueError(
            f"--n is {n}, but the starts in {options.starts} have {given[0].size} coordinates"
        )

    source: Problem | problems.Case
    if ":" in options.problem or options.problem.endswith(".py"):
        if options.l1:
            raise ValueError("--l1 is for the built-in problems; give your own its penalties as g")
        source = _read_problem(options.problem)
    else:
        # A front needs ends, which some of the problems have only with a penalty or in a box.
        bounded = options.method == "front" and not options.l1
        source = problems.get(options.problem, n, l1=options.l1, bounded=bounded)

    if given is not None:
        return (source if isinstance(source, Problem) else source.problem), given
    if isinstance(source, problems.Case):
        if n not in (None, len(source.lower)):
            raise ValueError(f"--n is {n}, but {source.name} has {len(source.lower)} variables")
        return source.problem, source.starts(options.points, options.seed)
    if n is None:
        raise ValueError("give the number of variables with --n, or starts with --starts FILE.npy")
    return source, np.random.default_rng(options.seed).uniform(-1, 1, (options.points, n))


def _read_problem(reference: str) -> Problem | problems.Case:
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"name your problem as file.py:name, got {reference!r}")
    path = pathlib.Path(file)
    if not path.is_file():
        raise FileNotFoundError(f"no such file: {file}")
    # As when Python runs the file itself, it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        found = runpy.run_path(file, run_name=path.stem).get(name)
        if callable(found) and not isinstance(found, Problem):
            found = found()
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{file}, line {lines[-1]}" if lines else reference
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    if not isinstance(found, Problem | problems.Case):
        what = "is not defined" if found is None else f"gives a {type(found).__name__}"
        raise ValueError(
            f"{name} in {file} {what}; it must be a mojax.Problem, or a function that returns one"
        )
    return found


def _read_starts(path: pathlib.Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            starts = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a .npy file of numbers: {error}") from error
    if starts.ndim == 0 or starts.size == 0 or starts.dtype.kind not in "fiu":
        raise ValueError(
            f"{path} must hold real starts, one per row; got {starts.dtype} of shape {starts.shape}"
        )
    return np.atleast_2d(starts).astype(float)

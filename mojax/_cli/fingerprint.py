"""What tells a job's own results from those of any other model, data or options."""

import argparse
import hashlib
import pathlib
import re
import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mojax._cli.sources import Job, model_file
from mojax._host.guest import entry_point
from mojax._model.feasible import feasible_of, row_values
from mojax._results import files
from mojax._results.solution import Solution
from mojax._solvers.inputs import as_batch, staged_for
from mojax._statement.staged import Staged, joined, penalty_values
from mojax._values.trees import take
from mojax._version import __version__

_DECIDING = ("method", "points", "seed", "tol", "max_iter")
# About the step of a central difference, so that f is called only where a solver might call it.
_STEP = 1e-6
# The share of an objective's size by which the solver's own sum for it may differ.
_ROUNDING = 1e-9


def fingerprint(options: argparse.Namespace, job: Job, arguments: dict[str, Any]) -> str:
    """It holds the traced problem, and so all the code and the data that reach the solver."""
    starts = as_batch(job.starts)
    staged = staged_for(job.problem, starts)
    x = staged.layout.ravel(take(starts, 0), staged.dtype)
    traced = jax.make_jaxpr(_values)(staged, x)
    stated = eqx.tree_pformat(job.problem, short_arrays=True)
    with np.printoptions(threshold=sys.maxsize):
        stated += repr([getattr(kind, "where", None) for kind in staged._constraints])
    settings = [getattr(options, name) for name in _DECIDING]
    text = repr((__version__, settings, sorted(arguments.items()), str(job.layout), job.are_random))
    parts = [re.sub(r"0x[0-9a-f]+", "", f"{text}{stated}{traced}").encode(errors="replace")]
    parts += map(_as_bytes, jax.tree.leaves((staged, traced.consts, starts)))
    if (file := model_file(options)) is not None:
        parts.append(pathlib.Path(file).read_bytes())
    return _digest(parts)


def marked(job: Job, job_print: str, solution: Solution) -> str:
    """What to save with a solution of the job that has this fingerprint."""
    return job_print + _digest(map(_as_bytes, _host_values(job, solution)))


def finished(path: pathlib.Path, job: Job, job_print: str) -> Solution | None:
    """The solution in this file, if it is whole and the job as it is today still gives it."""
    try:
        solution, mark = files.load_marked(path, take(job.starts, 0))
    except (OSError, ValueError):
        return None
    if mark is None or not mark.startswith(job_print):
        return None
    values = _host_values(job, solution)
    if mark != job_print + _digest(map(_as_bytes, values)):
        return None
    return solution if not values or _agrees(solution, values[0]) else None


def _agrees(solution: Solution, fun: np.ndarray) -> bool:
    """The data may have changed during the solve. And without a success, nothing vouches for it."""
    solved = np.asarray(solution.success)
    if not solved.any():
        return False
    stored = np.asarray(solution.fun)[solved]
    return bool(np.all(np.abs(fun[solved] - stored) <= _ROUNDING * np.abs(stored).max(axis=0)))


@entry_point
def _host_values(job: Job, solution: Solution) -> list[np.ndarray]:
    """The trace shows nothing of a function that calls the host, so its values must."""
    staged = staged_for(job.problem, as_batch(job.starts))
    if not staged.calls_host():
        return []
    x = staged.layout.ravel(as_batch(solution.x), staged.dtype)
    return list(map(np.asarray, jax.tree.leaves(_values_around(staged, x))))


@jax.jit
def _values_around(staged: Staged, x: jax.Array) -> Any:
    """At each point and to either side: the price of an unused resource shows only in a slope."""
    # Unequal steps, so that changes to two slopes do not cancel.
    shares = np.random.default_rng(0).uniform(1, 2, (1, x.shape[1])).astype(x.dtype)
    step = _STEP * shares * jnp.maximum(1, jnp.abs(x))
    sides = [x - step, x + step]
    if (bounds := feasible_of(staged).bounds) is not None:
        sides = [jnp.clip(side, *bounds[:, None]) for side in sides]
    return [jax.lax.map(partial(_values, staged), points) for points in (x, *sides)]


def _values(staged: Staged, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The objectives, and the rows of the constraints."""
    penalties = staged.signed(penalty_values(staged.terms(), staged.m, x))
    return joined(staged.smooth(x)) + penalties, row_values(staged, x)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _as_bytes(leaf: Any) -> bytes:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes()

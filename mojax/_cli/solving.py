"""One job's solve. Many starts go in chunks, and each is kept until the whole has been saved."""

import argparse
import dataclasses
import pathlib
import shutil
import sys
from typing import Any

import jax
import numpy as np

from mojax._batch import progress as bars
from mojax._cli.fingerprint import finished, marked
from mojax._cli.sources import Job
from mojax._engines.engine import unless_feasible
from mojax._front.front import MAX_SEARCHED, MAX_STARTS, pareto_front
from mojax._front.starts import DEFAULT_STARTS, is_boxed
from mojax._results import files
from mojax._results.solution import Solution
from mojax._solvers.solve import solve_batch
from mojax._statement import methods
from mojax._values.trees import lane_count, take

METHODS: dict[str, methods.Method] = {
    "adaptive": methods.Adaptive(),
    "interior-point": methods.InteriorPoint(),
    "augmented-lagrangian": methods.AugmentedLagrangian(),
    "proximal-gradient": methods.ProximalGradient(),
    "accelerated": methods.Accelerated(),
    "naive-accelerated": methods.NaiveAccelerated(),
}
# A chunk has about this many numbers, and a number of starts between the other two.
_NUMBERS, _FEWEST, _MOST = 2_000_000, 100, 20_000
_CHUNKS = ".mojax-chunks"


def chunk_count(options: argparse.Namespace, job: Job) -> int:
    size = min(max(_NUMBERS // max(job.layout.size, 1), _FEWEST), _MOST)
    return 1 if options.method == "front" else -(-lane_count(job.starts) // size)


def discard_chunks(folder: pathlib.Path) -> None:
    shutil.rmtree(folder / _CHUNKS, ignore_errors=True)


def solved(
    options: argparse.Namespace, job: Job, folder: pathlib.Path | None, job_print: str | None
) -> Solution:
    progress = sys.stderr.isatty() if options.progress is None else options.progress
    shared = {"tol": options.tol, "max_iter": options.max_iter}
    if options.method == "front":
        return _front(options, job, progress=progress, **shared)
    shared["method"], chunks = METHODS[options.method], chunk_count(options, job)
    if chunks == 1 or folder is None or job_print is None:
        return solve_batch(job.problem, job.starts, progress=progress, **shared)

    (folder / _CHUNKS).mkdir(exist_ok=True)
    count, parts, kept = lane_count(job.starts), [], 0
    size = -(-count // chunks)
    with bars.shown(progress, count, "start", chunks * size):
        for k in range(chunks):
            path = folder / _CHUNKS / f"{k}.npz"
            if (part := finished(path, job, job_print)) is None:
                # The last chunk is filled up, so that it needs no program of its own.
                rows = np.minimum(np.arange(k * size, (k + 1) * size), count - 1)
                part = solve_batch(job.problem, take(job.starts, rows), **shared)
                files.save_marked(path, part, marked(job, job_print, part))
            else:
                kept += 1
                bars.report(size)
            parts.append(jax.tree.leaves(jax.device_get(part)))
    if kept:
        print(f"Kept {kept} of {chunks} chunks from an earlier run", flush=True)
    leaves = [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]
    whole = jax.tree.unflatten(jax.tree.structure(part), leaves)
    return dataclasses.replace(whole, status=unless_feasible(whole.status, whole.success.any()))


def _front(options: argparse.Namespace, job: Job, **shared: Any) -> Solution:
    starts, given = None, 0 if job.are_random else lane_count(job.starts)
    if options.points <= MAX_SEARCHED:
        if given > 1:
            starts = job.starts if given <= MAX_STARTS else None
        elif is_boxed(job.problem, job.layout):
            starts = DEFAULT_STARTS
    if given > 1 and starts is None:
        print(
            f"Only the first start is used: a search takes at most {MAX_STARTS:,} starts and "
            f"{MAX_SEARCHED:,} points. To descend from each start, pass --method",
            flush=True,
        )
    x0 = take(job.starts, 0) if starts is None or isinstance(starts, int) else None
    return pareto_front(job.problem, x0, options.points, starts=starts, seed=options.seed, **shared)

"""Running a compiled solver from Python: on several cores, and under a progress bar."""

import concurrent.futures
from collections.abc import Callable, Sequence
from typing import Any

import jax

from mojax._base.trees import PyTree
from mojax._base.unstable import at_top_level, thread_settings
from mojax._batch import progress

# The waiting thread wakes this often, in seconds: a signal may have been delivered to another.
_POLL = 0.1


def launch(
    call: Callable[[PyTree, Any], PyTree], shares: Sequence[PyTree], count: progress.Count | None
) -> list[PyTree]:
    """`call(share, bar)` for all shares at once, with a bar if there is a count for it.

    Inside a JAX transformation there is no bar: the program may run long after this call.
    """
    if count is None or not at_top_level():
        return [call(shares[0], None)] if len(shares) == 1 else _in_threads(call, shares, None)
    with progress.shown(count) as bar:
        return _in_threads(call, shares, bar)


def _in_threads(
    call: Callable[[PyTree, Any], PyTree], shares: Sequence[PyTree], bar: progress.Bar | None
) -> list[PyTree]:
    """This thread only waits, so that Python can run whatever handler the user has for Ctrl-C."""
    settings = thread_settings()

    def work(share: PyTree) -> PyTree:
        with settings():
            return jax.block_until_ready(call(share, None if bar is None else bar.number))

    with concurrent.futures.ThreadPoolExecutor(len(shares)) as threads:
        try:
            jobs = [threads.submit(work, share) for share in shares]
            while concurrent.futures.wait(jobs, _POLL).not_done:
                if bar is not None:
                    bar.tick()
        finally:
            if bar is not None:
                bar.cancelled = True
    return [job.result() for job in jobs]

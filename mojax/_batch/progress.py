"""A progress bar. Python runs the loop a slice of turns at a time, so Ctrl-C can stop it too."""

import contextlib
import dataclasses
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from mojax._host.compile import is_rehearsal, setting
from mojax._status import Status
from mojax._unstable import at_top_level

# A slice takes about this many seconds, or this many times the quickest, which is all overhead.
INTERVAL, _OVER_QUICKEST = 0.1, 10
# The number of turns grows by at most this factor from one slice to the next.
_MOST_GROWTH = 4
FOREVER = np.float32(np.inf)


@dataclasses.dataclass
class _Bar:
    display: Any
    total: int
    solves: int  # about how many it takes to reach the total
    solved: list[int] = dataclasses.field(default_factory=list)  # each report, from any thread
    closed: bool = False
    owner: Any = dataclasses.field(default_factory=threading.current_thread)


class _Stderr:
    """It may be a pipe whose reader has gone."""

    def write(self, text: str) -> None:
        # What stayed in its buffer would fail again at exit, and change the exit code.
        raw = getattr(getattr(sys.stderr, "buffer", None), "raw", None)
        with contextlib.suppress(OSError):
            if raw is None:
                print(text, end="", file=sys.stderr, flush=True)
            else:
                raw.write(text.encode(sys.stderr.encoding, "replace"))

    def flush(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


def is_shown() -> bool:
    return _bar.get() is not None and at_top_level()


def report(finished: int = 0) -> None:
    """Only the caller's thread draws: Jupyter opens a socket for each one that prints."""
    if (bar := _bar.get()) is None or is_rehearsal():
        return
    if bar.closed:
        raise InterruptedError("the call that this thread works for has ended")
    bar.solved.extend([finished] if finished else [])
    if threading.current_thread() is bar.owner:
        done = min(sum(bar.solved), bar.solves) * bar.total // bar.solves
        advance(bar.display, done - bar.display.n)


def advance(display: Any, count: int) -> None:
    if display.bar_format:  # it has been compiling
        display.bar_format = None
        display.reset()
    display.update(count)


def in_slices(advance: Callable[[Any, Any], tuple[Any, Any]], run: Any) -> Any:
    """The result of `advance(run, turns)`, once no lane of that `Run` is running."""
    if not is_shown():
        return advance(run, FOREVER)[1]
    turns, quickest, left = 1.0, np.inf, _running(run)
    while True:
        began, before = time.monotonic(), left
        run, result = advance(run, np.float32(turns))
        report(before - (left := _running(run)))
        if not left:
            return result
        took = max(time.monotonic() - began, 1e-9)
        quickest = min(quickest, took)
        turns *= min(_MOST_GROWTH, max(INTERVAL, _OVER_QUICKEST * quickest) / took)


def _running(run: Any) -> int:
    return int(np.sum(np.asarray(run.lanes.status) == Status.RUNNING))


@contextlib.contextmanager
def displayed(wanted: bool, total: int | None, unit: str) -> Iterator[Any]:
    """Inside a JAX transformation there is no bar: the program may run long after this call."""
    if not wanted or not at_top_level():
        yield None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm falls back to text, which is fine, and warns about it.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    # By default tqdm would leave a thread behind, and fix the start method of multiprocessing.
    attributes = {"monitor_interval": 0, "_lock": threading.RLock()}
    # A bar that TQDM_DISABLE has turned off gets no format of its own.
    kind = type("Bar", (tqdm,), attributes | {"bar_format": None})
    options = {"bar_format": "{desc}: compiling", "miniters": 0, "dynamic_ncols": True}
    with kind(total=total, desc="mojax", unit=unit, file=_Stderr(), **options) as display:
        yield display


@contextlib.contextmanager
def shown(wanted: bool, total: int, unit: str, solves: int) -> Iterator[None]:
    """A bar that the solves within report to."""
    with displayed(wanted, total, unit) as display:
        if display is None:
            yield
            return
        bar = _Bar(display, total, solves)
        try:
            with setting(_bar, bar):
                yield
                report(solves)  # lanes that failed at the start never ran
        finally:
            bar.closed = True

"""A progress bar fed from inside a compiled loop, which also lets Ctrl-C stop that loop."""

import contextlib
import itertools
import signal
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._compile import at_top_level

# The loop reports back about this often, in seconds.
_INTERVAL = 0.1
# The number of turns between reports changes by at most this factor at a time, up to a cap.
_MAX_SPEEDUP, _MAX_TURNS = 4, 1000


class _Bar:
    def __init__(self, display: Any, interrupted: Callable[[], bool]) -> None:
        self.display, self.interrupted = display, interrupted
        self.turns, self.last = 1.0, time.monotonic()
        self.lock = threading.Lock()  # several devices report at once

    def update(self, finished: int) -> int:
        with self.lock:
            self.display.update(min(finished, self.display.total - self.display.n))
            now = time.monotonic()
            speedup = min(_MAX_SPEEDUP, _INTERVAL / max(now - self.last, 1e-9))
            self.turns, self.last = min(max(1.0, self.turns * speedup), _MAX_TURNS), now
            return 0 if self.interrupted() else int(self.turns)


# The compiled program gets only a number, so that a new bar does not compile it again.
_bars: dict[int, _Bar] = {}
_numbers = itertools.count()


def report(bar: Array, finished: Array) -> Array:
    """Count `finished` lanes, and learn how many turns to take before the next report."""

    def update(bar: np.ndarray, finished: np.ndarray) -> np.ndarray:
        return np.asarray(_bars[int(bar)].update(int(finished)), np.int32)

    shape = jax.ShapeDtypeStruct((), jnp.int32)
    return jax.pure_callback(update, shape, bar, finished)


def with_bar(call: Callable[[Any], Any], total: int, wanted: bool) -> Any:
    """Return `call(bar)`, showing a bar of `total` solves meanwhile if one is wanted.

    Inside a JAX transformation there is no bar: the program may run long after this call.
    """
    if not wanted or not at_top_level():
        return call(None)
    with warnings.catch_warnings():
        # Without ipywidgets tqdm falls back to text, which is fine, and warns about it.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    number = next(_numbers)
    with tqdm(total=total, desc="mojax", unit="solve", miniters=0) as display:
        try:
            with _deferred_interrupt() as interrupted:
                _bars[number] = _Bar(display, interrupted)
                result = jax.block_until_ready(call(np.int32(number)))
        finally:
            _bars.pop(number, None)
        display.update(total - display.n)  # lanes that failed at the start never ran
    return result


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C until the block ends, and yield a test for it that works in any thread.

    Python runs signal handlers only in the main thread, which is waiting inside XLA. The byte that
    the interpreter writes to its wakeup socket arrives at once.
    """
    if threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    seen = threading.Event()
    reader, writer = socket.socketpair()
    reader.setblocking(False)
    writer.setblocking(False)

    def interrupted() -> bool:
        with contextlib.suppress(BlockingIOError):
            if signal.SIGINT in reader.recv(64):
                seen.set()
        return seen.is_set()

    with reader, writer:
        handler = signal.signal(signal.SIGINT, lambda *_: seen.set())
        wakeup = signal.set_wakeup_fd(writer.fileno())
        try:
            yield interrupted
        finally:
            signal.set_wakeup_fd(wakeup)
            signal.signal(signal.SIGINT, handler)
    if seen.is_set():
        signal.raise_signal(signal.SIGINT)

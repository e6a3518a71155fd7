"""What the command does to its process: a cache of compiled programs, and a prompt Ctrl-C."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs

from mojax._host.threads import awaited, in_thread
from mojax._unstable import reread_cache_settings

INTERRUPTED = 130
# The oldest programs are deleted once the cache is larger than this.
_MAX_CACHE_BYTES = 500_000_000
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w*)"

_Result = TypeVar("_Result")


@contextlib.contextmanager
def caching(enabled: bool) -> Iterator[None]:
    """Keep compiled programs in the user's cache folder, unless JAX has been given another."""
    settings: dict[str, object] = {} if enabled else {"jax_enable_compilation_cache": False}
    show: Callable[..., None] = warnings.showwarning
    if enabled and jax.config.values["jax_compilation_cache_dir"] is None:
        # A cache that cannot be written, or has no home folder, costs time and nothing else.
        with contextlib.suppress(OSError, RuntimeError):
            folder = platformdirs.user_cache_path("mojax", appauthor=False) / "programs"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _trim(list(os.scandir(folder)))
            settings["jax_compilation_cache_dir"] = str(folder)
            settings["jax_persistent_cache_min_compile_time_secs"] = 0
            show = partial(_mend, folder, show)
    before = {name: jax.config.values[name] for name in settings}
    try:
        _apply(settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
            warnings.filterwarnings("always", _UNREADABLE)
            warnings.showwarning = show
            yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reread_cache_settings()


def _mend(folder: Path, show: Callable[..., None], message: Any, *args: Any) -> None:
    """JAX never overwrites an entry. So one that it cannot read is deleted, with its namesakes."""
    if (found := re.match(_UNREADABLE, str(message))) is None:
        return show(message, *args)
    with contextlib.suppress(OSError):
        for entry in folder.glob(f"{found[1]}-*"):
            entry.unlink()


def _trim(entries: list[os.DirEntry[str]]) -> None:
    total = 0
    for entry in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MAX_CACHE_BYTES:
            os.remove(entry.path)


def interruptibly(work: Callable[[], _Result]) -> _Result:
    """Nothing can stop XLA while it compiles or runs, so Ctrl-C ends the whole process."""
    try:
        return awaited(in_thread(lambda: jax.block_until_ready(work())))
    except KeyboardInterrupt:
        sys.stdout.flush()
        print("\nmojax: interrupted", file=sys.stderr, flush=True)
        os._exit(INTERRUPTED)

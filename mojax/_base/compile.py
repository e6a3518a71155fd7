"""`jax.jit` for the solvers, and a rehearsal that compiles several programs side by side."""

import concurrent.futures
import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from mojax._base.unstable import CPU_OPTIONS, at_top_level, jit_is_disabled, thread_settings

# XLA then compiles in less than half the time, and the program runs about three times as long.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# So many kinds of call are remembered as rehearsed.
_REMEMBERED = 1024

_Prepare = Callable[[Any, tuple[Any, ...]], Any]
_preparing: contextvars.ContextVar[_Prepare | None] = contextvars.ContextVar("mojax", default=None)


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`, with the `static` arguments named. A call with `light=True` says that the
    program has too little to do to be worth optimising.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnames=static)
        # Only the outermost `jit` may have compiler options.
        outermost = [
            jax.jit(function, static_argnames=static, compiler_options=options or None)
            for options in (CPU_OPTIONS, CPU_OPTIONS | _UNOPTIMISED)
        ]

        @functools.wraps(function)
        def call(*args: Any, light: bool = False) -> Any:
            if not at_top_level():
                return nested(*args)
            prepare = _preparing.get()
            return outermost[light](*args) if prepare is None else prepare(outermost[light], args)

        return call

    return decorate


def is_rehearsal() -> bool:
    return _preparing.get() is not None


def rehearsed(call: Callable[..., Any], key: Hashable, *args: Any) -> Any:
    """`call(*args)`, which runs several `compiled` programs in turn.

    The first time for this key and these shapes, a dry run comes before it, in which each program
    returns zeros. XLA compiles one in another thread while Python traces the next.
    """
    leaves, structure = jax.tree.flatten(args)
    kinds = [(type(leaf), jax.typeof(leaf)) for leaf in leaves]
    new = _first_time(hash((key, structure, *kinds)))
    if new and not jit_is_disabled():
        new.clear()
        with _collector_paused(), concurrent.futures.ThreadPoolExecutor() as threads:
            token = _preparing.set(functools.partial(_prepare, threads, {}))
            try:
                call(*args)
            finally:
                _preparing.reset(token)
    return call(*args)


@functools.lru_cache(_REMEMBERED)
def _first_time(digest: int) -> list[bool]:
    """A mark for the caller to clear. A mistake costs only time, so a hash will do as the key."""
    return [True]


def _prepare(
    threads: concurrent.futures.Executor, seen: dict[Any, Any], jitted: Any, args: tuple[Any, ...]
) -> Any:
    traced, settings = jitted.trace(*args), thread_settings()
    if (key := (jitted, traced.jaxpr)) not in seen:
        lowered = traced.lower()

        def work() -> None:
            # JAX keeps the result for the real call, which also meets any error again.
            with settings():
                lowered.compile()

        threads.submit(work)
        seen[key] = jax.tree.map(
            lambda kind: np.broadcast_to(np.zeros((), kind.dtype), kind.shape), traced.out_info
        )
    return seen[key]


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that live on, and Python would search them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()

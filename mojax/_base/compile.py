"""`jax.jit` for the solvers' entry points."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from mojax._base.unstable import CPU_OPTIONS, at_top_level


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`, with the `static` arguments named."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnames=static)
        if not CPU_OPTIONS:
            return nested
        # Only the outermost `jit` may have compiler options.
        outermost = jax.jit(function, static_argnames=static, compiler_options=CPU_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (outermost if at_top_level() else nested)(*args)

        return call

    return decorate

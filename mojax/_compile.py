"""`jax.jit` for the solvers' entry points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

# JAX 0.10 has two code generators for CPUs. The older one compiles these loops of many small
# kernels in about half the time, and they run as fast. Later versions have only one.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}


def at_top_level() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return type(jax.extend.core.find_top_trace(())).__name__ == "EvalTrace"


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

"""Timing calls, and printing the results as Markdown."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float  # seconds, with compilation
    later: float  # the median of the later calls


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def timed(*calls: Callable[[], Any], repeats: int = 7) -> list[Timing]:
    """Time the calls in turn, so that a slow spell of the machine falls on all of them."""
    firsts = [once(call) for call in calls]
    rounds = [[once(call)[1] for call in calls] for _ in range(repeats)]
    return [
        Timing(*first, statistics.median(times))
        for first, times in zip(firsts, zip(*rounds, strict=True), strict=True)
    ]


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:,.{2 if value < 100 else 0}f} s"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as soon as it has been measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def set_up() -> None:
    """Switch to float64, start the backend so that no first call pays for that, and name it."""
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.jit(lambda x: x + 1)(0.0))
    device = jax.devices()[0]
    print(
        f"Device: {device.device_kind} ({device.platform}), {os.cpu_count()} CPU cores, "
        f"{platform.machine()}; Python {platform.python_version()}, JAX {jax.__version__}; float64."
    )

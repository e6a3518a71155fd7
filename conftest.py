"""Settings for the tests and the doctests, made before JAX starts its backend."""

import os
from collections.abc import Iterator
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

from mojax._base.unstable import CPU_OPTIONS

# Compiling takes most of the tests' time, and their problems are small.
_flags = {"xla_backend_optimization_level": 0, **CPU_OPTIONS}
os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={v}".lower() for k, v in _flags.items()))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)

_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 45_000


@pytest.fixture(autouse=True)
def _room_for_programs() -> Iterator[None]:
    """A compiled front holds hundreds of memory maps, and Linux allows a process 65,530."""
    yield
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()

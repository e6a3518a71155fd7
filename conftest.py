"""Settings for the tests and the doctests, made before JAX starts its backend."""

import os
import time
from collections.abc import Iterator

os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

from mojax._host.maps import has_room
from mojax._unstable import CPU_OPTIONS

# Compiling takes most of the tests' time, and their problems are small. `make` clears these flags
# for the tests that are marked `optimised`.
_flags = {"xla_backend_optimization_level": 0, **CPU_OPTIONS}
os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={v}".lower() for k, v in _flags.items()))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


def pytest_runtest_setup(item: pytest.Item) -> None:
    """Start no slow test after `SLOW_TESTS_UNTIL`, a Unix time that CI sets."""
    if item.get_closest_marker("slow") and time.time() > float(
        os.getenv("SLOW_TESTS_UNTIL", "inf")
    ):
        pytest.skip("not run: the time for slow tests is used up")


@pytest.fixture(params=["float32", "float64"])
def dtype(request: pytest.FixtureRequest) -> Iterator[str]:
    """For a test that runs in both. The first is what users get."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True)
def _room_for_programs() -> None:
    """Enough that none is freed during a test, which may be counting compilations."""
    if not has_room(100):
        jax.clear_caches()

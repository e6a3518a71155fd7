"""Where lanes run: how many at a time, and on which devices and cores."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mojax import _checks
from mojax._compile import at_top_level
from mojax._trees import PyTree, take

# On a CPU, the pool holds about this many coordinates, so that its vectors stay in cache.
_CPU_POOL = 12_000
# Up to this many, the cache gains less than a refilling pool would add to the compilation.
_CPU_ALL_AT_ONCE = 50_000
# Beyond this many lanes, a wider pool only waits longer for its slowest inner loop.
_CPU_MAX_LANES = 256
# An accelerator wants all the lanes it can hold: this many Jacobian entries.
_ACCELERATOR_POOL = 2**26
# A batch with fewer coordinates than this is done before a second thread has woken.
_WORTH_A_THREAD = 2_500
_AXIS = "lanes"


def as_devices(devices: Any) -> tuple[jax.Device, ...] | None:
    """`devices=` is a sequence of devices, or a number to take from `jax.devices()`."""
    if devices is None:
        return None
    if isinstance(devices, int):
        if _checks.count(devices, "devices") > jax.device_count():
            raise ValueError(f"asked for {devices} devices, but JAX has {jax.device_count()}")
        return tuple(jax.devices()[:devices])
    devices = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError("devices must be a non-empty list such as jax.devices(), or their number")
    return devices


def default_width(count: int, n: int, m: int) -> int:
    """How many of `count` lanes to run at a time, unless `chunk_size` says."""
    if jax.default_backend() != "cpu":
        return max(1, _ACCELERATOR_POOL // (n * m))
    if count * n <= _CPU_ALL_AT_ONCE and count <= _CPU_MAX_LANES:
        return count
    return max(1, min(_CPU_MAX_LANES, _CPU_POOL // n))


def _padded(lanes: PyTree, parts: int) -> tuple[PyTree, int]:
    """Repeat the last lane until the count divides by `parts`; also return the old count."""
    count = len(jax.tree.leaves(lanes)[0])
    if count % parts:
        lanes = take(lanes, np.minimum(np.arange(count + -count % parts), count - 1))
    return lanes, count


def across_devices(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    lanes: PyTree,
    devices: tuple[jax.Device, ...] | None,
) -> PyTree:
    """`function(shared, lanes)`, with each device running its own loop on its share of the lanes.

    Without `shard_map` the devices would wait for each other at every turn.
    """
    if devices is None:
        return function(shared, lanes)
    mesh = Mesh(np.array(devices), (_AXIS,))
    lanes, count = _padded(lanes, len(devices))
    everywhere, split = PartitionSpec(), PartitionSpec(_AXIS)
    results = jax.shard_map(
        function, mesh=mesh, in_specs=(everywhere, split), out_specs=split, check_vma=False
    )(shared, lanes)
    # Every process gets the whole result, so that it can be read anywhere.
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
    return take(results, slice(count))


def across_cores(call: Callable[[PyTree], PyTree], lanes: PyTree) -> PyTree:
    """`call(lanes)` for a compiled `call`, with a share of the lanes on each CPU core.

    XLA runs one loop on one core unless its arrays are too large for the cache.
    """
    leaves = jax.tree.leaves(lanes)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parts = min(cores or 1, len(leaves[0]), sum(leaf.size for leaf in leaves) // _WORTH_A_THREAD)
    if parts < 2 or jax.default_backend() != "cpu" or not at_top_level():
        return call(lanes)
    lanes, count = _padded(jax.tree.map(np.asarray, lanes), parts)
    size = -(-count // parts)
    shares = [take(lanes, slice(k * size, (k + 1) * size)) for k in range(parts)]

    # The first call compiles, and returns as soon as its loop has been launched.
    results = [call(shares[0])]
    x64 = jax.enable_x64.value

    def work(share: PyTree) -> PyTree:
        with jax.enable_x64(x64):  # JAX's context managers hold for one thread only
            return jax.block_until_ready(call(share))

    with concurrent.futures.ThreadPoolExecutor(parts - 1) as threads:
        results += threads.map(work, shares[1:])
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results))

"""Time per iteration and peak memory as starts, variables and objectives grow.

Each case runs in a process of its own, whose peak resident memory includes Python and JAX.
"""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mojax
from benchmarks.timing import seconds, set_up, table, timed

ITERATIONS, VECTORS = 30, 8


def _batch(starts: int, n: int) -> tuple[Any, Any]:
    """A fixed number of iterations of Algorithm 2 on JOS1."""
    case = mojax.problems.get("JOS1", n)
    points = jax.device_put(case.starts(starts))
    options: dict[str, Any] = {"method": mojax.Accelerated(), "tol": 1e-12, "max_iter": ITERATIONS}
    return (
        lambda: mojax.solve_batch(case.problem, points, **options).nit,
        lambda nit: f"{nit.mean():.0f} iterations",
    )


def _one_pass(n: int) -> float:
    """NumPy's time to subtract two of as many vectors as an iteration keeps: the memory's share."""
    vectors, passes = [np.ones(n) for _ in range(VECTORS)], ITERATIONS * VECTORS

    def run() -> None:
        for k in range(passes):
            np.subtract(*(vectors[(k + ahead) % VECTORS] for ahead in (0, 3, 6)))

    return timed(run)[0].later / passes


def _objectives(m: int, n: int) -> tuple[Any, Any]:
    """100 starts of `Adaptive` on m weighted squared distances with an l1 penalty."""
    rng = np.random.default_rng(0)
    centres, weights = rng.normal(size=(m, n)), rng.uniform(1, 10, (m, n))
    problem = mojax.Problem(
        lambda x: jnp.sum(weights * (x - centres) ** 2, axis=1), mojax.penalties.L1(0.1)
    )
    starts = 3 * rng.normal(size=(100, n))
    return (
        lambda: mojax.solve_batch(problem, starts).success,
        lambda ok: f"{ok.sum()} of 100 converged",
    )


def _gradient(m: int, n: int) -> tuple[Any, Any]:
    """The gradient of a `solve_toward` answer with respect to all m·n centres."""
    rng = np.random.default_rng(0)
    centres, weights = rng.normal(size=(m, n)), rng.uniform(1, 10, (m, n))

    def loss(centres: Any) -> Any:
        problem = mojax.Problem(
            lambda x: jnp.sum(weights * (x - centres) ** 2, axis=1) / n, mojax.penalties.L1(1 / n)
        )
        return jnp.mean(mojax.solve_toward(problem, np.zeros(n), np.zeros(m)).x ** 2)

    gradient = jax.jit(jax.grad(loss))
    return lambda: gradient(centres), lambda g: "finite" if np.isfinite(g).all() else "not finite"


_KINDS = {"batch": _batch, "objectives": _objectives, "gradient": _gradient}


def _measure(kind: str, *sizes: int) -> tuple[float, float, str, str]:
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.scaling", kind, *map(str, sizes)]
    first, later, peak, outcome = json.loads(
        subprocess.check_output(command, text=True).splitlines()[-1]
    )
    return first, later, f"{peak / 1e9:.2f} GB", outcome


def _batches() -> Iterator[list[str]]:
    sizes = [(10**k, 50) for k in range(2, 6)] + [(8, 10**k) for k in range(3, 7)]
    for starts, n in sizes:
        first, later, peak, _ = _measure("batch", starts, n)
        each = later / ITERATIONS
        yield [
            f"{starts:,}",
            f"{n:,}",
            seconds(first),
            seconds(each),
            f"{each / (starts * n) * 1e9:.1f} ns",
            f"{_one_pass(n) / n * 1e9:.2f} ns" if n >= 10**5 else "",
            peak,
        ]


def main() -> None:
    header = [
        "starts",
        "n",
        "first call",
        "per iteration",
        "per iteration and coordinate",
        "one NumPy pass, per coordinate",
        "peak memory",
    ]
    table(f"Scaling: {ITERATIONS} iterations of Accelerated on JOS1", header, _batches())
    cases = {
        "`solve_batch`, m = 50, n = 100, 100 starts": _measure("objectives", 50, 100),
        "gradient of `solve_toward`, m = 2, n = 100,000": _measure("gradient", 2, 100_000),
    }
    table(
        "Many objectives, and a large gradient",
        ["case", "first call", "later calls", "peak memory", "outcome"],
        (
            [name, seconds(first), seconds(later), *rest]
            for name, (first, later, *rest) in cases.items()
        ),
    )


def _peak_bytes() -> int:
    """This process's own peak. On Linux, `ru_maxrss` would start from its parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    set_up()
    call, describe = _KINDS[sys.argv[1]](*map(int, sys.argv[2:]))
    (timing,) = timed(call, repeats=3)
    print(json.dumps([timing.first, timing.later, _peak_bytes(), describe(timing.result)]))

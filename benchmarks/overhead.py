"""What the method costs over a bare loop, and what a first call costs, on JOS1 with n = 1000."""

import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import mojax
from benchmarks.timing import once, seconds, set_up, table, timed

STEPS = 155  # what Algorithm 2 takes from every start
FRESH_PROCESSES = 3


def _objectives(x: Any) -> Any:
    return jnp.stack([jnp.mean(x**2), jnp.mean((x - 2) ** 2)])


def _bare(x0: Any) -> Any:
    def step(_: Any, carry: Any) -> Any:
        x, y, t = carry
        z = y - jax.grad(lambda x: jnp.mean(_objectives(x)))(y)
        following = jnp.sqrt(t * t + 0.25) + 0.5
        return z, z + (t - 1) / following * (z - x), following

    return jax.lax.fori_loop(0, STEPS, step, (x0, x0, 1.0))[0]


def _calls() -> dict[str, Callable[[], Any]]:
    case = mojax.problems.get("JOS1", 1000)
    starts, shares = jax.device_put((case.starts(100), np.linspace(0, 1, 100)))
    solver = jaxopt.ProximalGradient(
        lambda x, share: _objectives(x) @ jnp.stack([share, 1 - share]), tol=1e-5
    )
    weighted = jax.jit(jax.vmap(lambda x, share: solver.run(x, None, share).params))
    bare = jax.jit(jax.vmap(_bare))
    adaptive = jax.jit(lambda starts: mojax.solve_batch(case.problem, starts).x)
    return {
        "mojax `Accelerated`": lambda: (
            mojax.solve_batch(case.problem, starts, method=mojax.Accelerated()).x
        ),
        "bare loop": lambda: bare(starts),
        "jaxopt `ProximalGradient`": lambda: weighted(starts, shares),
        "mojax `Adaptive`": lambda: mojax.solve_batch(case.problem, starts).x,
        "the same under `jit`": lambda: adaptive(starts),
    }


def _first_call(name: str) -> float:
    """In a process of its own, so that no solver finds JAX's caches warmed by another."""
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.overhead", name]
    return float(subprocess.check_output(command, text=True).split()[-1])


def main() -> None:
    calls = _calls()
    rounds = [[_first_call(name) for name in calls] for _ in range(FRESH_PROCESSES)]
    firsts = [statistics.median(times) for times in zip(*rounds, strict=True)]
    timings = timed(*calls.values(), repeats=21)
    table(
        "JOS1, n = 1000, 100 starts",
        [
            "solver",
            "first call",
            "over jaxopt's",
            "later calls",
            "over the bare loop",
            "distance to the Pareto set",
        ],
        (
            [
                name,
                seconds(first),
                f"{first / firsts[2]:.2f}",
                seconds(timing.later),
                f"{timing.later / timings[1].later:.2f}",
                f"{np.max(np.ptp(timing.result, axis=1)) / 2:.0e}",
            ]
            for name, first, timing in zip(calls, firsts, timings, strict=True)
        ),
    )


if __name__ == "__main__":
    set_up()
    print(once(_calls()[sys.argv[1]])[1])

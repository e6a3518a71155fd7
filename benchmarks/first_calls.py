"""What a person waits for: first calls, each in a process of its own."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mojax
from benchmarks.timing import once, seconds, set_up, table

N = 10
METHODS = ("InteriorPoint", "Adaptive")
FRESH_PROCESSES = 5


def _distances(x: Any, centres: Any) -> list[Any]:
    return [jnp.sum((x - centre) ** 2) for centre in centres]


def _measure(case: str, m: int) -> list[float]:
    """The first call. For mojax also a rerun with another number in f, and then its gradient."""
    centres = np.random.default_rng(0).normal(size=(m, N))
    if case == "jaxopt":
        import jaxopt

        solver = jaxopt.ProjectedGradient(
            lambda x, shares: shares @ jnp.stack(_distances(x, centres)),
            jaxopt.projection.projection_box,
            tol=1e-5,
        )
        solve = jax.jit(jax.vmap(lambda shares: solver.run(jnp.zeros(N), (-1, 1), shares).params))
        return [once(lambda: solve(np.random.default_rng(0).dirichlet(np.ones(m), 100)))[1]]

    def trace(scale: Any) -> Any:
        problem = mojax.Problem(
            lambda x: _distances(x, [scale * centre for centre in centres]),
            constraint=mojax.constraints.Box(-1, 1),
        )
        return mojax.pareto_front(problem, np.zeros(N), method=getattr(mojax, case.split()[0])()).x

    calls = [lambda: trace(jnp.asarray(1.0)), lambda: trace(jnp.asarray(1.1))]
    calls += [lambda: jax.grad(lambda scale: jnp.sum(trace(scale) ** 2))(1.0)]
    return [once(call)[1] for call in (calls[2:] if case.endswith("gradient") else calls)]


def _fresh(case: str, m: int) -> list[float]:
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.first_calls", case, str(m)]
    return list(map(float, subprocess.check_output(command, text=True).splitlines()[-1].split()))


def _rows() -> Iterator[list[Any]]:
    for method in METHODS:
        for m in (2, 3):
            cases = ("jaxopt", method, f"{method} gradient")
            repeats = range(FRESH_PROCESSES if method == METHODS[0] else 1)
            runs = [[time for case in cases for time in _fresh(case, m)] for _ in repeats]
            theirs, first, rerun, gradient, alone = np.median(runs, axis=0)
            ratios = (f"{first / theirs:.1f}", f"{rerun / first:.3f}")
            gradients = (f"{time / first:.1f}" for time in (gradient, alone))
            yield [f"`{method}`", m, seconds(first), *ratios, *gradients]


def _command_twice() -> list[float]:
    command = [sys.executable, "-m", "mojax", "JOS1", "--n", "50", "--l1", "--progress"]
    with tempfile.TemporaryDirectory() as folder:
        own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        options: dict[str, Any] = {"env": own | {"XDG_CACHE_HOME": folder}}
        texts = [subprocess.run(command, capture_output=True, **options).stdout for _ in range(2)]
    return [float(re.findall(rb"([\d.]+) s with", text)[0]) for text in texts]


def main() -> None:
    header = ["method", "objectives", "first call", "over jaxopt's", "a rerun over it"]
    table("First calls", [*header, "then the gradient, over it", "the gradient alone"], _rows())
    first, second = np.median([_command_twice() for _ in range(3)], axis=0)
    print(
        f"\nThe command's solve takes {first} s, and {second / first:.2f} of that in a second run."
    )


if __name__ == "__main__":
    set_up()
    print(*_measure(sys.argv[1], int(sys.argv[2])))

"""The seven test problems of the paper, with the boxes that its starts are drawn from.

With `l1=True`, objective i gets the penalty g_i = (i/n)·‖x − (i − 1)‖₁.

>>> import mojax
>>> case = mojax.problems.get("JOS1", n=50, l1=True)
>>> case.starts(100, seed=0).shape
(100, 50)
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._base import checks
from mojax._statement.problem import Problem
from mojax.constraints import Box
from mojax.penalties import L1

__all__ = ["NAMES", "Case", "get"]

_ROOT2 = math.sqrt(2)
# ZDT1 and SD are not differentiable at 0.
_ABOVE_ZERO = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A test problem, and the box `lower` to `upper` for its starts."""

    name: str
    problem: Problem
    lower: np.ndarray
    upper: np.ndarray

    def starts(self, count: int = 100, seed: int = 0) -> np.ndarray:
        """`count` points drawn uniformly from the box."""
        shape = (checks.count(count, "count"), len(self.lower))
        return np.random.default_rng(seed).uniform(self.lower, self.upper, shape)


def _indices(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _jos1(x: Array) -> tuple[Array, ...]:
    return jnp.mean(x**2), jnp.mean((x - 2) ** 2)


def _zdt1(x: Array) -> tuple[Array, ...]:
    h = 1 + 9 / (len(x) - 1) * jnp.sum(x[1:])
    return x[0], h - jnp.sqrt(x[0] * h)


def _sd(x: Array) -> tuple[Array, ...]:
    volume = jnp.array([2, _ROOT2, _ROOT2, 1], x.dtype)
    compliance = jnp.array([2, 2 * _ROOT2, 2 * _ROOT2, 2], x.dtype)
    return jnp.sum(volume * x), jnp.sum(compliance / x)


def _toi4(x: Array) -> tuple[Array, ...]:
    return x[0] ** 2 + x[1] ** 2 + 1, ((x[0] - x[1]) ** 2 + (x[2] - x[3]) ** 2) / 2 + 1


def _tridia(x: Array) -> tuple[Array, ...]:
    return (2 * x[0] - 1) ** 2, 2 * (2 * x[0] - x[1]) ** 2, 3 * (2 * x[1] - x[2]) ** 2


def _fds(x: Array) -> tuple[Array, ...]:
    n, j = len(x), _indices(x)
    return (
        jnp.sum(j * (x - j) ** 4) / float(n**2),
        jnp.exp(jnp.mean(x)) + jnp.sum(x**2),
        jnp.sum(j * (n - j + 1) * jnp.exp(-x)) / float(n * (n + 1)),
    )


def _lfr1(x: Array) -> tuple[Array, ...]:
    total = jnp.sum(_indices(x) * x)
    return tuple((i * total - 1) ** 2 for i in range(1, 5))


class _Entry(NamedTuple):
    f: Callable[[Array], tuple[Array, ...]]
    m: int
    n: int  # the default
    sizes: tuple[float, float]  # the least and the greatest n
    box: tuple[Any, Any]  # of the starts
    classical: tuple[Any, Any] | None = None  # bounds that give its front an end, if it lacks one
    positive: bool = False  # whether the paper keeps x above 0


_SD_BOX = ((1, _ROOT2, _ROOT2, 1), 3)
_CATALOGUE = {
    "JOS1": _Entry(_jos1, 2, 5, (1, math.inf), (-2, 4)),
    "ZDT1": _Entry(_zdt1, 2, 5, (2, math.inf), (_ABOVE_ZERO, 0.01), (_ABOVE_ZERO, 1), True),
    "SD": _Entry(_sd, 2, 4, (4, 4), _SD_BOX, _SD_BOX, True),
    "TOI4": _Entry(_toi4, 2, 4, (4, 4), (-2, 5)),
    "TRIDIA": _Entry(_tridia, 3, 3, (3, 3), (-1, 1)),
    "FDS": _Entry(_fds, 3, 5, (1, math.inf), (-2, 2), (-2, 2)),
    "LFR1": _Entry(_lfr1, 4, 30, (1, math.inf), (-1, 1)),
}
NAMES = tuple(_CATALOGUE)


def get(name: str, n: int | None = None, *, l1: bool = False, bounded: bool = False) -> Case:
    """One of `NAMES`, with n variables: by default, the fewest that the paper uses.

    SD, TOI4 and TRIDIA are defined for one n only. ZDT1 and SD have the constraint x ≥ 1e-6, as in
    the paper. Without `l1`, they and FDS have an objective with no minimum, so their fronts have no
    end; `bounded=True` confines ZDT1 to [1e-6, 1], and SD and FDS to the box of their starts.
    """
    name = name.upper()
    if name not in _CATALOGUE:
        raise ValueError(f"unknown problem {name!r}; choose from {', '.join(NAMES)}")
    entry = _CATALOGUE[name]
    n = entry.n if n is None else checks.count(n, "n")
    least, most = entry.sizes
    if not least <= n <= most:
        raise ValueError(f"{name} needs n {'=' if least == most else '≥'} {least}, got {n}")
    g = [L1(i / n, i - 1) for i in range(1, entry.m + 1)] if l1 else None
    constraint = Box(_ABOVE_ZERO, None) if entry.positive else None
    if bounded and entry.classical is not None:
        constraint = Box(*entry.classical)
    lower, upper = (np.full(n, bound, float) for bound in entry.box)
    return Case(name, Problem(entry.f, g, constraint=constraint), lower, upper)

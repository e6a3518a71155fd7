"""Seeded discrete problems for `reliability`, each result checked against all their designs."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import mojax
from benchmarks import piecewise
from mojax.constraints import Box, Integer, Linear

POINTS = 10


class Case(NamedTuple):
    """Linear objectives of whole numbers from 0 to `most`, under linear rows."""

    costs: np.ndarray
    most: int
    rows: tuple[np.ndarray, np.ndarray, np.ndarray]
    is_exact: bool  # whether mojax promises the true front

    def holds(self, x: np.ndarray) -> np.ndarray:
        values = x @ self.rows[0].T
        return np.all((values >= self.rows[1]) & (values <= self.rows[2]), axis=-1)

    def feasible_values(self) -> np.ndarray:
        n = self.costs.shape[1]
        designs = np.indices(n * [self.most + 1], np.int8).reshape(n, -1).T
        return designs[self.holds(designs)] @ self.costs.T


def ranged(rng: np.random.Generator) -> Case:
    """A demand whose upper bound stands for infinity, and a gate x₀ ≤ M·x₁. Some are infeasible."""
    matrix = np.array([rng.integers(10, 40, 4), [-1, np.round(10 ** rng.uniform(0, 12)), 0, 0]])
    least, most = np.array([rng.integers(50, 550), 0]), np.array([10 ** rng.uniform(3, 12), np.inf])
    return Case(rng.integers(1, 12, (2, 4)).astype(float), 5, (matrix, least, most), True)


def totals(rng: np.random.Generator) -> Case:
    """Too many yes-or-no choices to be enumerated by mojax, with one exact total."""
    weights = rng.integers(100, 1000, (1, 18)).astype(float)
    total = np.round(weights.sum(axis=1) * rng.uniform(0.02, 0.5))
    return Case(rng.integers(1, 100, (2, 18)).astype(float), 1, (weights, total, total), False)


def _of_whole_numbers(case: Case, dtype: str, **options: Any) -> Iterator[str]:
    sets = [Box(0, case.most), Integer(), Linear(*case.rows)]
    problem = mojax.Problem(lambda x: case.costs @ x, constraint=sets)
    front = mojax.pareto_front(problem, np.zeros(case.costs.shape[1], dtype), POINTS, **options)
    rivals = case.feasible_values()
    for status, x in zip(front.status, np.asarray(front.x, float), strict=True):
        name, fun = mojax.Status(status).name, case.costs @ x
        beaten = np.any(np.all(rivals <= fun, axis=1) & np.any(rivals < fun, axis=1))
        wrong = not case.holds(x) or np.any(x % 1) or (beaten and case.is_exact)
        is_false = wrong if name == "SUCCESS" else name == "INFEASIBLE" and len(rivals) > 0
        yield "false" if is_false or name == "UNBOUNDED" else name


def _of_plants(rng: np.random.Generator, dtype: str, **options: Any) -> Iterator[str]:
    """Three plants, each of which makes nothing unless it is opened. M spans twelve decades."""
    costs = np.hstack([rng.uniform(1, 10, (2, 3)), rng.uniform(5, 30, (2, 3))])
    gates = np.hstack([-np.eye(3), np.diag(10 ** rng.uniform(1, 12, 3))])
    rows = np.vstack([np.repeat([1, 0], 3), gates]), np.array([10.0, 0, 0, 0]), np.full(4, np.inf)
    upper, opened = np.repeat([8.0, 1.0], 3), np.repeat([False, True], 3)
    sets = [Box(0, upper), Integer(opened), Linear(*rows)]
    problem = mojax.Problem(lambda x: costs @ x, constraint=sets)
    front = mojax.pareto_front(problem, np.zeros(6, dtype), POINTS, **options)
    designs = {
        own: piecewise.Case(problem, upper, costs, (np.r_[0, 0, 0, own], np.r_[8, 8, 8, own]), rows)
        for own in itertools.product([0, 1], repeat=3)
    }
    for status, x in zip(front.status, np.asarray(front.x, float), strict=True):
        name = mojax.Status(status).name
        is_false = name in ("INFEASIBLE", "UNBOUNDED")
        if name == "SUCCESS":
            design = designs[tuple(x[opened])]
            is_false = max(design.miss(x), design.gain(x, costs @ x)) > piecewise.VISIBLE[dtype]
        yield "false" if is_false else name


KINDS = {"ranged": ranged, "totals": totals, "plants": None}


def outcomes(kind: str, seed: int, dtype: str, **options: Any) -> Iterator[tuple[str, str]]:
    """As in `piecewise`."""
    rng, draw = np.random.default_rng(seed), KINDS[kind]
    if draw is None:
        names = _of_plants(rng, dtype, **options)
    else:
        names = _of_whole_numbers(draw(rng), dtype, **options)
    return (("pareto_front", name) for name in names)

"""Classical test problems on pymoo's own definitions, their reference fronts, and two scores."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.gradient
from jax import Array

import mojax
from benchmarks.orlib import DATA
from mojax.constraints import Box, Constraint, Nonlinear

# These fronts are read from the data folder. They are from pymoo-data, by Julian Blank.
RECORDED = ("kursawe", "osy", "tnk", "welded_beam")
# A step this long in a reference front, in ranges, parts two pieces.
_LEAST_BREAK = 0.08
# Against 5,000 points of DTLZ5's curve, the best possible 100 have a share of only 0.9896.
_STEPS = {"dtlz5": 500}


@functools.cache
def definition(name: str) -> Any:
    pymoo.gradient.activate("jax")
    from pymoo.problems import get_problem

    return get_problem(name)


def in_numpy(name: str) -> Any:
    """The same for pymoo's algorithms, which JAX's small eager operations would slow down."""
    theirs = definition(name)
    from pymoo.core.problem import Problem

    @jax.jit
    def both(x: Array) -> dict[str, Array]:
        out: dict[str, Any] = {}
        theirs._evaluate(x, out)
        return {key: jnp.column_stack(v) if isinstance(v, list) else v for key, v in out.items()}

    class Compiled(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            # Padding keeps each batch to one compiled shape.
            padded = np.resize(x, (-(-len(x) // 100) * 100, x.shape[1]))
            out |= {key: np.array(value)[: len(x)] for key, value in both(padded).items()}

    sizes = {key: getattr(theirs, key) for key in ("n_var", "n_obj", "n_ieq_constr", "xl", "xu")}
    return Compiled(**sizes)


def problem(name: str) -> mojax.Problem:
    theirs = definition(name)

    def part(x: Array, key: str) -> Array:
        out: dict[str, Any] = {}
        theirs._evaluate(x[None], out)
        return jnp.ravel(jnp.asarray(out[key]))

    sets: list[Constraint] = [Box(theirs.xl, theirs.xu)]
    if theirs.n_ieq_constr:
        sets.append(Nonlinear(lambda x: part(x, "G"), upper=0))
    return mojax.Problem(lambda x: part(x, "F"), constraint=sets)


@functools.cache
def reference(name: str) -> np.ndarray:
    """A dense sample of the true front."""
    if name in RECORDED:
        return np.loadtxt(DATA / "fronts" / f"{name}.pf")
    theirs = definition(name)
    if not name.startswith(("dtlz", "zdt")):
        return np.asarray(theirs.pareto_front())
    # On these fronts the first m − 1 coordinates are free, and the others are all 0 or all ½.
    free = theirs.n_obj - 1 - (name == "dtlz5")
    steps = np.linspace(0, 1, _STEPS.get(name, 5000 if free == 1 else 200))
    grid = np.stack(np.meshgrid(*free * [steps]), axis=-1).reshape(-1, free)
    x = np.full((len(grid), theirs.n_var), 0.5 * (name.startswith("dtlz") and name != "dtlz7"))
    x[:, :free] = grid ** (0.01 if name == "dtlz4" else 1)
    values = np.unique(theirs.evaluate(x), axis=0)
    return values[mojax.metrics.non_dominated(values)]


def _scaled(name: str, values: Any) -> np.ndarray:
    return (np.asarray(values) - reference(name).min(axis=0)) / np.ptp(reference(name), axis=0)


@functools.cache
def _whole_volume(name: str) -> float:
    front = _scaled(name, reference(name))
    return mojax.metrics.hypervolume(front, np.full(front.shape[1], 1.1))


def share(name: str, values: Any) -> float:
    """Of the reference front's hypervolume, with each objective scaled to its range, up to 1.1."""
    points = _scaled(name, values)
    return mojax.metrics.hypervolume(points, np.full(points.shape[1], 1.1)) / _whole_volume(name)


def shortfall(name: str, values: Any) -> float:
    """The most by which a reference point beats one of these in every objective, in ranges."""
    front = _scaled(name, reference(name))
    return max(float(np.min(point - front, axis=1).max()) for point in _scaled(name, values))


def unevenness(name: str, values: Any) -> float:
    """For two objectives: the largest gap within a piece, over the mean of those."""
    front, points = _scaled(name, reference(name)), _scaled(name, values)
    front, points = (part[np.argsort(part @ [1, -1])] for part in (front, points))
    apart = np.linalg.norm(np.diff(front, axis=0), axis=1) > _LEAST_BREAK
    begins, ends = front[:-1][apart] @ [1, -1], front[1:][apart] @ [1, -1]
    places = points @ [1, -1]
    across = np.any((places[:-1, None] < ends - 0.02) & (places[1:, None] > begins + 0.02), axis=1)
    gaps = np.linalg.norm(np.diff(points, axis=0), axis=1)[~across]
    return float(gaps.max() / gaps.mean())

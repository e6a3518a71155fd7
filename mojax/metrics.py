"""Measures of a front's quality. All objectives are minimised.

`points` is an array with one row of objective values per point, or a `Solution`. These functions
use NumPy and moocore, so they do not run under `jit`.
"""

from collections.abc import Mapping
from typing import Any

import moocore
import numpy as np

from mojax._results.solution import Solution

__all__ = [
    "hypervolume",
    "igd_plus",
    "knee",
    "non_dominated",
    "performance_profile",
    "purity",
    "spread_delta",
    "spread_gamma",
]


def _as_points(points: Any, what: str = "points", m: int | None = None) -> np.ndarray:
    if isinstance(points, Solution):
        points = np.reshape(points.fun, (-1, points.weights.shape[-1]))
    array = np.array(points, float)
    if array.size == 0 and array.ndim < 2:
        array = array.reshape(0, m or 1)
    if array.ndim != 2 or array.shape[1] != (m or array.shape[1]):
        raise ValueError(
            f"{what} must have one row per point and {m or 'm'} columns, one per objective; "
            f"got shape {array.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if bad.size:
        raise ValueError(
            f"{what} has NaN or inf in row {bad[0]} ({bad.size} such rows in all); drop failed "
            "points first, as in solution[solution.success]"
        )
    return array


def non_dominated(points: Any) -> np.ndarray:
    """A mask of the points that no other point dominates. Equal points are all kept.

    >>> non_dominated([[1, 3], [2, 2], [3, 3]]).tolist()
    [True, True, False]
    """
    array = _as_points(points)
    if len(array) == 0 or array.shape[1] == 1:
        return array[:, 0] == array.min(initial=np.inf)
    return np.asarray(moocore.is_nondominated(array, keep_weakly=True))


def hypervolume(points: Any, reference: Any) -> float:
    """The volume between the points and `reference`. Points beyond it add nothing.

    >>> hypervolume([[1, 3], [2, 2]], reference=[4, 4])
    5.0
    """
    corner = _as_points([reference], "reference")[0]
    array = _as_points(points, m=len(corner))
    array = array[(array < corner).all(axis=1)]
    if len(array) == 0 or len(corner) == 1:
        return float(corner[0] - array.min(initial=corner[0]))
    return float(moocore.hypervolume(array, ref=corner))


def igd_plus(points: Any, front: Any) -> float:
    """IGD+: the mean distance from a point of the true `front` to the region `points` dominate."""
    target = _as_points(front, "front")
    array = _as_points(points, m=target.shape[1])
    if len(target) == 0:
        raise ValueError("front is empty")
    return float(moocore.igd_plus(array, ref=target)) if len(array) else np.inf


def _on_joint_front(points: Any, others: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points that lie on the joint front, and that front."""
    rivals = [_as_points(other, "others") for other in others]
    own = _as_points(points, m=rivals[0].shape[1] if rivals else None)
    everything, index = np.unique(np.concatenate([own, *rivals]), axis=0, return_inverse=True)
    joint = non_dominated(everything)
    mine = np.isin(np.arange(len(everything)), index[: len(own)])
    return everything[joint & mine], everything[joint]


def purity(points: Any, *others: Any) -> float:
    """The share of the joint front of `points` and all `others` that `points` holds."""
    own, joint = _on_joint_front(points, others)
    return len(own) / max(len(joint), 1)


def _gaps(points: Any, others: tuple[Any, ...]) -> np.ndarray | None:
    """For each objective, the gaps between neighbours, and to both ends of the joint front."""
    own, joint = _on_joint_front(points, others)
    if len(own) < 2:
        return None
    return np.diff(np.vstack([joint.min(axis=0), np.sort(own, axis=0), joint.max(axis=0)]), axis=0)


def spread_gamma(points: Any, *others: Any) -> float:
    """The paper's Γ: the largest gap in any objective. Smaller is better.

    Only points on the joint front with `others` count. With fewer than two of them, it is inf.
    """
    gaps = _gaps(points, others)
    return np.inf if gaps is None else float(gaps.max())


def spread_delta(points: Any, *others: Any) -> float:
    """The paper's Δ: how uneven the gaps of `spread_gamma` are, from 0 for an even, whole front."""
    gaps = _gaps(points, others)
    if gaps is None:
        return np.inf
    inner, whole = gaps[1:-1], gaps.sum(axis=0)
    uneven = gaps[0] + gaps[-1] + np.abs(inner - inner.mean(axis=0)).sum(axis=0)
    return float(np.max(uneven / np.where(whole > 0, whole, 1)))


def performance_profile(costs: Mapping[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Dolan and Moré's profiles, from each solver's cost on every problem. Smaller is better.

    Returns the ratios τ at which any profile steps up, and for each solver the share of problems on
    which its cost is within τ times the best. A cost of inf or NaN marks a failure. For a measure
    where larger is better, pass its reciprocal.

    >>> ratios, shares = performance_profile({"a": [1, 4], "b": [2, 1]})
    >>> ratios.tolist(), shares["a"].tolist()
    ([1.0, 2.0, 4.0], [0.5, 0.5, 1.0])
    """
    rows = [np.array(cost, float) for cost in costs.values()]
    if not rows or any(
        row.ndim != 1 or row.size == 0 or row.shape != rows[0].shape for row in rows
    ):
        raise ValueError("costs must give each solver one number for each of the same problems")
    table = np.where(np.isnan(rows), np.inf, rows)
    if (table < 0).any():
        raise ValueError("costs must not be negative")
    best = table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(np.isinf(table), np.inf, np.where(table == best, 1, table / best))
    steps = np.unique(np.append(ratios[np.isfinite(ratios)], 1))
    shares = (ratios[:, :, None] <= steps).mean(axis=1)
    return steps, dict(zip(costs, shares, strict=True))


def knee(points: Any) -> int:
    """The index of the best compromise: the least sum of objectives, each scaled to its range.

    For two objectives, that point lies farthest below the line between the ends.

    >>> knee([[0, 100], [1, 20], [5, 10], [10, 0]])
    1
    """
    array = _as_points(points)
    if len(array) == 0:
        raise ValueError("points is empty, so it has no knee")
    candidates = np.flatnonzero(non_dominated(array))
    front = array[candidates]
    ranges = np.ptp(front, axis=0)
    scaled = (front - front.min(axis=0)) / np.where(ranges > 0, ranges, 1)
    return int(candidates[np.argmin(scaled.sum(axis=1))])

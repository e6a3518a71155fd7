"""The Jacobian of a NumPy function by differences, with no knowledge of its units or its noise.

The first steps suit values that are right to the last digit. Where the slopes then fail to predict
one more difference, or are 0 on a staircase such as printing makes, the noise is measured as in
ECnoise (Moré and Wild, 2011), and sets the step as in Shi, Xie, Xuan and Nocedal (2022).
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

# A step is a share of its coordinate. Below this size, a coordinate may be near 0 rather than in
# small units, and a step for the size 1 is tried too.
_SMALL = 1e-2
# Roundings allowed in a value.
_ROUNDINGS = 8
# These, at a first step, say that it has left the domain. Later steps may go far beyond where the
# function is meant to work, so there any error does.
_REFUSALS = (ValueError, ArithmeticError, AssertionError)
# Shi's bounds on the testing ratio, for central differences.
_TOO_SHORT, _TOO_LONG = 1.5, 6
# The factor α between steps. With Shi's 3, rounded values can lie on a line and hide their noise.
_GROWTH = np.e
# So many of the shortest steps show the noise: nine values, where ECnoise asks for seven or more.
_SAMPLED = 4
# The longest step, as a share of its coordinate or of 1. A whole one could land on a pole at 0.
_REACH = 0.5
# Where a row does not move over that step, it is tried over so many more decades.
_DECADES = 6
# A look that leaves the domain is cut to a tenth so often, and is then as short as a first step.
_RETREATS = 5
# Stairs that the first steps miss show within so many of those, which is about a hundredth of x.
_LONG_LOOK = 1000
# Six digits of a slope are enough, as its error costs the objective only its square.
_ENOUGH = 1e-6

_Function = Callable[[np.ndarray], np.ndarray]
_Line = Callable[[float], np.ndarray]  # the change in the values, by the distance along it


def jacobian_of(function: _Function, x: np.ndarray, here: np.ndarray) -> np.ndarray:
    """`here` is its value at x, in the dtype in which it is returned."""
    if not np.isfinite(here).all():
        return np.full((here.size, x.size), np.nan)
    line, eps = functools.partial(_line, function, x, here), float(np.finfo(here.dtype).eps)
    share, sizes = eps ** (1 / 3), np.where(x == 0, _SMALL**2, np.abs(x))
    steps, spans = (x + share * sizes) - x, np.maximum(sizes, 1)
    with np.errstate(all="ignore"):
        slopes = np.stack([_first_slope(function, x, here, *each) for each in enumerate(steps)], 1)
        rounding = _ROUNDINGS * eps * (np.abs(here) + np.nansum(np.abs(slopes * x), axis=1))
        disputes = np.zeros_like(slopes)
        for k in np.flatnonzero(sizes < _SMALL).tolist():
            # The longer step is the better, if it agrees with the shorter as far as that can tell.
            longer = _slope(line(_axis(x, k)), share)
            dispute = np.abs(longer - slopes[:, k]) * steps[k]
            agrees = dispute <= rounding
            slopes[agrees, k], disputes[~agrees, k] = longer[agrees], dispute[~agrees]
            steps[k] = share if agrees.all() else steps[k]

        across = _uneven(x.size) * steps
        allowed = rounding + share * np.abs(slopes) @ across
        flat = slopes == 0
        missed = np.abs(_slope(line(across), 1) - slopes @ across)
        is_exact = (missed <= allowed) & ~flat.all(axis=1)
        widths = _widths(line, flat & ~is_exact[:, None], spans)
        stairs, spans = (
            _stairs(line, flat, is_exact, spans * widths, share * steps * widths),
            spans * widths,
        )
        noisy = np.where(flat, stairs, (~is_exact | stairs.any(axis=1))[:, None])
        hidden = _hidden_stairs(line(across), slopes @ across, np.abs(slopes) @ across, rounding)
        noisy |= hidden[:, None] > 0
        # Noise that is too slight to show in the row may still be all that a tiny step has seen.
        noisy |= (disputes > 0) & (share**0.5 * disputes <= allowed[:, None])
        lines = {k: line(_axis(x, k)) for k in np.flatnonzero(noisy.any(axis=0)).tolist()}
        ladders = {k: _ladder(share * sizes[k], _REACH * spans[k]) for k in lines}
        # The steps of a tiny coordinate may be too short to meet the noise that others do.
        least = np.max([_noise(lines[k], ladders[k]) for k in lines], axis=0, initial=0)
        least = np.where(least > rounding, least, np.maximum(least, hidden))
        for k in lines:
            found = _noisy_slope(lines[k], ladders[k], least, noisy[:, k])
            slopes[:, k] = np.where(np.isnan(found), slopes[:, k], found)
    return slopes


def _axis(x: np.ndarray, k: int) -> np.ndarray:
    return np.arange(x.size) == k


def _uneven(count: int) -> np.ndarray:
    """Shares with which rounded values cannot fall in step."""
    return np.random.default_rng(0).uniform(0.5, 1, count)


def _line(function: _Function, x: np.ndarray, here: np.ndarray, direction: np.ndarray) -> _Line:
    """It is NaN outside the domain."""

    @functools.cache
    def change(distance: float) -> np.ndarray:
        try:
            return function(x + distance * direction).astype(float) - here
        except Exception:
            return np.full(here.shape, np.nan)

    return change


def _first_slope(
    function: _Function, x: np.ndarray, here: np.ndarray, k: int, step: float
) -> np.ndarray:
    """An error that no edge of the domain explains is raised."""
    refusals = {}

    def change(distance: float) -> np.ndarray:
        try:
            return function(x + distance * _axis(x, k)).astype(float) - here
        except _REFUSALS as refusal:
            refusals[distance] = refusal
            return np.full(here.shape, np.nan)

    slope = _slope(change, step)
    if step in refusals and -step in refusals:
        raise refusals[step]
    return slope


def _slope(change: _Line, step: float) -> np.ndarray:
    """Central, or of the same order from one side where the other is outside the domain."""
    changes = {1: change(step), -1: change(-step)}
    total = changes[1] - changes[-1]
    for side, near in changes.items():
        if np.any(wanted := np.isfinite(near) & ~np.isfinite(total)):
            total = np.where(wanted, side * (4 * near - change(2 * side * step)), total)
    return total / (2 * step)


def _widths(
    line: Callable[[np.ndarray], _Line], level: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """How many spans of each coordinate it takes to move its `level` rows, as in large units."""
    widths = np.ones_like(spans)
    for k in np.flatnonzero(level.any(axis=0)).tolist():
        change, rows = line(_REACH * spans[k] * _axis(spans, k)), level[:, k]
        for width in 10.0 ** np.arange(_DECADES + 1):
            moved = rows & ((change(width) != 0) | (change(-width) != 0))
            widths[k], rows = width if moved.any() else widths[k], rows & ~moved
            if not rows.any():
                break
    return widths


def _stairs(
    line: Callable[[np.ndarray], _Line],
    flat: np.ndarray,
    is_exact: np.ndarray,
    spans: np.ndarray,
    nudges: np.ndarray,
) -> np.ndarray:
    """Which of the `flat` entries are so only because the values are rounded."""
    doubted, stairs = flat & ~is_exact[:, None], np.zeros_like(flat)
    # In an exact row, a 0 is most likely true: one short look serves all columns that are alike.
    patterns, groups = np.unique(flat & is_exact[:, None], axis=1, return_inverse=True)
    for group in np.flatnonzero(patterns.any(axis=0)).tolist():
        rows, columns = patterns[:, group], groups.ravel() == group
        change = line(columns * _uneven(len(spans)) * spans)
        doubted |= np.outer(rows & (change(_inside(change, _SMALL, rows)) != 0), columns)
    for k, side in itertools.product(range(len(spans)), (1, -1)):
        if not (rows := doubted[:, k] & ~stairs[:, k]).any():
            continue
        change = line(side * _axis(spans, k))
        far = _inside(change, _REACH * spans[k], rows)
        # Stairs are level at another height too, where a hinge slopes.
        if (rows := rows & (change(far) != 0)).any():
            stairs[:, k] |= rows & (change(far + nudges[k]) == change(far))
    return stairs


def _hidden_stairs(
    change: _Line, slope: np.ndarray, terms: np.ndarray, rounding: np.ndarray
) -> np.ndarray:
    """How far the values jump within a longer step, as those of a printed term beside an exact one.

    Without jumps, their mean slope over that step lies between the slopes at its ends.
    """
    last = change(_LONG_LOOK + 1) - change(_LONG_LOOK)
    jumps = np.abs(change(_LONG_LOOK) / _LONG_LOOK - (slope + last) / 2)
    is_stair = jumps > np.abs(last - slope) + terms / _LONG_LOOK + rounding
    # The first step that holds a jump tells its height.
    heights = np.zeros_like(slope)
    for distance in np.geomspace(2, _LONG_LOOK, 10) if is_stair.any() else ():
        left = np.abs(
            change(distance) - distance * (slope + (last - slope) * distance / _LONG_LOOK / 2)
        )
        heights = np.where(is_stair & (heights == 0) & (left > jumps), left / 2, heights)
    return heights


def _inside(change: _Line, distance: float, rows: np.ndarray) -> float:
    for _ in range(_RETREATS):
        if np.isfinite(change(distance)[rows]).all():
            break
        distance /= 10
    return distance


def _ladder(first: float, longest: float) -> np.ndarray:
    """Growing steps. Those that show the noise are below the first, where no bend hides it."""
    count = int(np.log(longest / first) / np.log(_GROWTH)) + _SAMPLED + 1
    return longest / _GROWTH ** np.arange(count)[::-1]


def _noise(change: _Line, ladder: np.ndarray) -> np.ndarray:
    """The most by which the values at the shortest steps leave a parabola."""
    steps = ladder[:_SAMPLED]
    distances = np.concatenate([steps, -steps, [0]])
    changes = np.stack([change(distance) for distance in distances[:-1]])
    changes = np.pad(changes, [(0, 1), (0, 0)])
    inside = np.isfinite(changes).all(axis=1)
    powers, changes = np.vander(distances[inside] / steps[-1], 3), changes[inside]
    return np.max(np.abs(changes - powers @ np.linalg.pinv(powers) @ changes), axis=0)


def _noisy_slope(
    change: _Line, ladder: np.ndarray, least: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """In these rows, at the longest step whose truncation error is like the noise; else NaN.

    Shi's testing ratio is |f(αh) − α·f(h) + α·f(−h) − f(−αh)| / (2 + 2α), over the noise,
    which is taken to be no less than `least`.
    """
    seen, slope = _noise(change, ladder), np.full(rows.shape, np.nan)
    for step, longer in itertools.pairwise(ladder):
        found, next_found = _slope(change, step), _slope(change, longer)
        truncation = longer * np.abs(next_found - found) / (1 + _GROWTH)
        # On a staircase, the noise shows only with the first stair.
        seen = np.where(seen > 0, seen, 2 * longer * np.abs(next_found))
        noise = np.fmax(seen, least)
        rows = rows & (truncation <= _TOO_LONG * noise)
        slope = np.where(rows, found, slope)
        rows &= noise >= _ENOUGH * step * np.abs(found)
        if not rows.any():
            return slope
    return np.where(rows & (truncation < _TOO_SHORT * noise), next_found, slope)

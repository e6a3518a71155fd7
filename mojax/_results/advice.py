"""What a status means for this problem: which constraints conflict, or which kink is in the way."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from mojax._status import Status
from mojax._values.trees import is_traced

# What users call the primitives that have a kink, if not by the same name.
_CALLED = {
    "max": "maximum, clip or a ReLU",
    "min": "minimum or clip",
    "reduce_max": "max",
    "reduce_min": "min",
    "norm": "a Euclidean norm",
}
_MOST_NAMED = 5
_STALLED = (Status.PRECISION, Status.LINE_SEARCH, Status.MAX_ITER)
ONLY_LOCAL = (
    "The problem is not convex, so this front may be only local. To search from many starts, pass "
    "starts=100 to pareto_front."
)
NO_CONFLICT = "As far as was found, the objectives do not conflict: one point is the best in all."


class Notes(NamedTuple):
    """What a result remembers of its problem."""

    constraints: tuple[str, ...] = ()  # the kind of each
    kinks: tuple[str, ...] = ()  # the primitives with a kink that the method took for smooth
    lines: tuple[str, ...] = ()  # where each was written
    roundings: tuple[str, ...] = ()  # the line of a step that leaves f no slope

    @property
    def has_designs(self) -> bool:
        return not {"Integer", "OneOf", "AtMost"}.isdisjoint(self.constraints)


def messages(solution: Any) -> list[str]:
    """One for each point, flat."""
    notes, codes = solution._notes, np.ravel(solution.status)
    texts = {status: status.message for status in map(Status, np.unique(codes))}
    if notes.kinks:
        texts |= {status: _about_kinks(notes, status) for status in _STALLED}
    if notes.roundings:
        texts[Status.PRECISION] = (
            f"f has no slope where it rounds, counts or compares ({notes.roundings[0]}), so no "
            "point can be shown to be optimal. State a rounding with mojax.constraints.Integer, "
            "and put a smooth stand-in, such as jax.nn.sigmoid, in place of a comparison."
        )
    result = [texts[code] for code in codes.tolist()]
    infeasible = np.flatnonzero((codes == Status.INFEASIBLE) | (codes == Status.NOT_FOUND))
    if infeasible.size and notes.constraints and not is_traced(solution.multipliers):
        loaded = [_is_loaded(entry, codes.size) for entry in solution.multipliers]
        for k in infeasible:
            result[k] += _about_conflict(notes.constraints, [each[k] for each in loaded])
    return result


def _is_loaded(entry: Any, count: int) -> np.ndarray:
    parts = [np.reshape(a, (count, np.size(a) // count)) for a in jax.tree.leaves(entry)]
    return (np.abs(np.concatenate(parts, axis=1)) > 0).any(axis=1)


def _about_conflict(kinds: tuple[str, ...], loaded: list[bool]) -> str:
    names = [f"constraint {k} ({kinds[k]})" for k, is_loaded in enumerate(loaded) if is_loaded]
    text = f" At fault: {' and '.join(names)}, in the rows whose multipliers are not 0."
    # The limits of `solve_toward` are a constraint of its own, which has no entry.
    limits = " A reference whose direction is 0 is a hard limit, and may be out of reach."
    return text * bool(names) + limits * (len(kinds) > len(loaded))


def _about_kinks(notes: Notes, status: Status) -> str:
    places = itertools.zip_longest(notes.kinks[:_MOST_NAMED], notes.lines[:_MOST_NAMED])
    used = [_CALLED.get(name, name) + (f" ({line})" if line else "") for name, line in places]
    return (
        f"The solve stalled, probably on a kink that was not lifted: {' or '.join(used)}. "
        "mojax.InteriorPoint() lifts most kinks, and mojax.penalties has L1, Abs, Hinge and "
        "Largest. For one that lies deep inside f, as in a network, use a smooth stand-in such as "
        f"jax.nn.softplus, or train with mojax.common_descent. If it is no kink: {status.message}"
    )

"""Which sums of penalties and a constraint have an exact prox here."""

import itertools
from typing import Any

import numpy as np

from mojax import _checks, constraints, penalties
from mojax._problem import Problem
from mojax._prox.blocks import differ_only_in_weight, support
from mojax._trees import Layout, namespace

SEPARABLE = (penalties.L1, penalties.SquaredL2)


def flat_numbers(penalty: Any, layout: Layout) -> tuple[Any, Any]:
    """The weight and the shift of an L1 or SquaredL2, with weight 0 outside `where`."""
    name = type(penalty).__name__
    weight = layout.spread(penalty.weight, f"the weight of {name}")
    if penalty.where.value is not None:
        weight = namespace(weight).where(support(penalty, layout), weight, 0)
    return weight, layout.spread(penalty.shift, f"the shift of {name}")


def requirements(problem: Problem, layout: Layout) -> _checks.Requirements:
    """All that the penalties and the constraint must meet, alone and together."""
    constraint = problem.constraint
    if constraint is not None:
        yield from constraint._requirements_on(layout)
    separable = [p for p in problem._penalties if isinstance(p, SEPARABLE)]
    coupled: list[tuple[Any, np.ndarray]] = []
    for penalty in problem._penalties:
        if isinstance(penalty, penalties.CustomSum):
            if constraint is not None:
                yield False, _refusal(penalty, constraint)
        elif not isinstance(penalty, SEPARABLE):
            coupled.append((penalty, support(penalty, layout)))
            yield coupled[-1][1].any(), f"{type(penalty).__name__} selects no coordinate of x"

    if isinstance(constraint, constraints.Simplex):
        for penalty, _ in coupled:
            yield False, _refusal(penalty, constraint)
    elif isinstance(constraint, constraints.Box):
        lower, upper = constraint._bounds(layout)
        for penalty, mask in coupled:
            yield ~mask | ((lower == -np.inf) & (upper == np.inf)), _refusal(penalty, constraint)
    elif constraint is not None:
        coupled.append((constraint, np.ones(layout.size, bool)))

    for (a, mask_a), (b, mask_b) in itertools.combinations(coupled, 2):
        yield differ_only_in_weight(a, b) or not np.any(mask_a & mask_b), _refusal(a, b)
    for penalty, (other, mask) in itertools.product(separable, coupled):
        weight, shift = flat_numbers(penalty, layout)
        if isinstance(penalty, penalties.SquaredL2):
            # With one weight across the block, it only moves v and shortens the step.
            fits = weight.ndim == 0 or weight == weight[np.argmax(mask)]
        elif isinstance(other, penalties.GroupL2):
            fits = (weight == 0) | (shift == 0)
        else:
            fits = weight == 0
        yield ~mask | fits, _refusal(penalty, other)


def _refusal(a: Any, b: Any) -> str:
    def name(part: Any) -> str:
        kind = "the constraint " if isinstance(part, constraints.Constraint) else ""
        return kind + type(part).__name__

    return (
        f"the sum of {name(a)} and {name(b)} on the same coordinates has no exact prox here. Give "
        "them disjoint coordinates with where=, or supply the prox of the whole sum, constraint "
        "included, with mojax.penalties.Custom or mojax.penalties.CustomSum"
    )

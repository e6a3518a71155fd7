"""What the traces of the user's functions show, before any method is chosen."""

from typing import NamedTuple

import numpy as np

from mojax._kinks import lifting, paths, steps
from mojax._kinks.tape import Site
from mojax._statement.staged import Staged
from mojax._tracing.program import OPEN_ENDED, Operation, Program
from mojax._tracing.rewriting import side_by_side

_TELLING = frozenset({*paths.KINKED, *paths.COMPARISONS, *OPEN_ENDED, "sqrt", "pow"})


class Survey(NamedTuple):
    joint: Program | None = None  # see `Staged`
    lifted: tuple[Operation, ...] = ()  # the kinks that are its sites
    left: tuple[Operation, ...] = ()
    shape_the_front: bool = False  # whether solutions are likely to lie on the lifted ones
    step: Operation | None = None  # that leaves an objective no slope
    norms: tuple[Site, ...] = ()  # the Euclidean ones

    @property
    def rows(self) -> int:
        """Those of the kinks. Only `AugmentedLagrangian` has some for the norms too."""
        sites = self.joint.sites if self.joint else []
        return sum(site.size for site in sites if not site.is_norm)


def survey(staged: Staged) -> Survey:
    discrete = [form.discrete for _, form in staged.regions() if form.discrete]
    none = np.zeros(staged.layout.size, bool)
    stepped = np.any([none, *(each.mask for each in discrete if each.count is None)], axis=0)
    counted = np.any([none, *(each.mask for each in discrete if each.count is not None)], axis=0)
    found = Survey(step=steps.without_slope(staged.smooth.program, stepped, counted))
    if _TELLING.isdisjoint(operation.name for operation in staged.operations()):
        return found
    whole = side_by_side([function.program for function in staged.differentiated()])
    program, lifted, left, outer, norms = lifting.lift(whole, staged.constants(), staged.dtype)
    is_of_use = program.sites or any(step.operation.is_open_ended for step in program.steps)
    joint = program if is_of_use else None
    return Survey(joint, tuple(lifted), tuple(left), outer, found.step, tuple(norms))

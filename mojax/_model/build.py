"""From a staged problem to its `Model`."""

import itertools
from functools import partial

import jax

from mojax._base import checks
from mojax._model import rules
from mojax._model.compose import projection_of, prox_of
from mojax._model.model import Model
from mojax._statement.staged import Staged, penalty_values
from mojax._tracing.traced import trace


def check(staged: Staged) -> None:
    """Refuse a sum whose known numbers give it no exact prox. `build` sees only traced ones."""
    checks.enforce(rules.requirements(staged.terms(), staged.regions(), staged.layout.size))


def build(staged: Staged) -> Model:
    """Inside `jit`: put the penalties and the constraint together, and trace them once."""
    staged = staged.hoisted()
    terms, regions, m, dtype = staged.terms(), staged.regions(), staged.m, staged.dtype
    point, weights = staged.layout.kind(dtype), jax.ShapeDtypeStruct((m,), dtype)
    region = regions[0].form if regions else None
    project = projection_of(region, dtype)
    together = rules.requirements(terms, regions, staged.layout.size)
    return Model(
        staged.smooth,
        trace(partial(penalty_values, terms, m), point) if terms else None,
        trace(prox_of(terms, region, project, dtype), point, weights, point)
        if terms or regions
        else None,
        trace(project, point) if regions else None,
        checks.all_hold(itertools.chain(staged.requirements(), together)),
        staged.layout.size,
        staged.has_user_prox,
    )

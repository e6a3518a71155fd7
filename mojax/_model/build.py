"""From a staged problem to its `Model`."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._forms.forms import SetForm
from mojax._kinks.tape import Tape
from mojax._model import choices, rules
from mojax._model.bending import constant_hessians
from mojax._model.compose import pieces, projection_of, prox_of, tied_coordinates
from mojax._model.feasible import feasible_of
from mojax._model.kinks import kinks_of
from mojax._model.model import Model, Traits
from mojax._model.modes import are_dear, modes_of
from mojax._model.smoothed import smoothed_of
from mojax._statement.staged import Region, Staged, Term, penalty_values
from mojax._statement.wrapped import is_wrapped
from mojax._tracing.traced import Traced, trace
from mojax._values import checks
from mojax._values.constant import Constant

_ROOTS = frozenset({"sqrt", "pow"})


def _left_to_prox(staged: Staged, as_rows: bool) -> tuple[list[Term], list[Region]]:
    terms, regions = staged.terms(), staged.regions()
    if not as_rows:
        return terms, regions
    return [t for t in terms if not t.form.kinked], [r for r in regions if not r.form.is_explicit]


def check(staged: Staged, as_rows: bool) -> None:
    """Refuse a sum whose known numbers give it no exact prox. `build` sees only traced ones."""
    checks.enforce(rules.requirements(*_left_to_prox(staged, as_rows), staged.layout.size))


def build(staged: Staged, as_rows: bool, as_prox: bool, start: Any = 0, tol: Any = 0) -> Model:
    """Inside `jit`: the penalties and the constraints, traced once as rows, as a prox, or both.

    With both, the prox gets the penalties that have one, the bounds, and a set that has no rows.
    Only rows need a `start`, near which the functions may be evaluated, and `tol`.
    """
    joint = None if staged.joint is None else Traced(staged.constants(), staged.joint, ()).hoisted()
    staged = staged.hoisted()
    m, dtype, feasible = staged.m, staged.dtype, feasible_of(staged)
    point, weights = staged.layout.kind(dtype), jax.ShapeDtypeStruct((m,), dtype)
    start, tol = jnp.full(point.shape, start, dtype), jnp.asarray(tol, dtype)
    requirements, tied = list(staged.requirements()), []
    requirements += choices.requirements(staged.regions(), point.size, dtype)
    prox = projection = smoothed = None
    if as_prox:
        terms, regions = _left_to_prox(staged, as_rows)
        requirements += rules.requirements(terms, regions, point.size)
        region = regions[0].form if regions else None
        tied = tied_coordinates(terms, region, point.size)
        if as_rows:
            mask = np.any([np.zeros(point.size, bool), *tied], axis=0)
            smoothed = smoothed_of(staged, joint, feasible.bounds, mask, start)
            region = region if smoothed.kept is None else SetForm(bounds=tuple(smoothed.kept))
        project = projection_of(region, dtype)
        if terms or region:
            prox = trace(prox_of(terms, region, project, dtype), point, weights, point, point)
        projection = trace(lambda v: project(v, 1), point) if region else None
    smooth = _with_finite_slopes(staged, joint)
    model = Model(
        smooth,
        None if smooth is staged.smooth else staged.smooth,
        trace(partial(penalty_values, staged.terms(), m), point) if staged.terms() else None,
        prox,
        projection,
        pieces(staged.terms(), dtype),
        feasible,
        None if as_prox else kinks_of(staged, joint, start, tol),
        smoothed,
        checks.all_hold(requirements),
        _traits(staged, as_rows, tied),
    )
    return (
        model if as_prox else dataclasses.replace(model, hessians=constant_hessians(model, dtype))
    )


def _with_finite_slopes(staged: Staged, joint: Traced | None) -> Traced:
    """f, with a derivative even where one of its lifted norms is 0."""
    if joint is None or not any(site.is_norm for site in joint.program.sites):
        return staged.smooth

    def smooth(x: Array) -> list[Array]:
        tape = Tape.blank(joint.program.sites, x.dtype)
        return staged.with_results(joint(x, tape=tape)).smooth(x)

    return trace(smooth, staged.layout.kind(staged.dtype))


def _traits(staged: Staged, as_rows: bool, tied: list[np.ndarray]) -> Traits:
    functions = staged.functions()
    differentiated = staged.differentiated() if as_rows else functions[:1]
    callbacks = [each for each in staged.operations() if "callback" in each.name]
    names = {each.name for function in differentiated for each in function.program.operations()}
    return Traits(
        n=staged.layout.size,
        maximize=staged.maximize,
        has_user_prox=len(functions) > 1,
        tied=Constant(tied),
        modes=modes_of(differentiated, staged.layout.kind(staged.dtype)),
        is_dear=are_dear(differentiated),
        has_roots=not are_dear(differentiated) and not _ROOTS.isdisjoint(names),
        is_kinked=staged.is_kinked,
        skips_nan=bool(callbacks) and all(map(is_wrapped, callbacks)),
        data=max((np.size(leaf) for leaf in jax.tree.leaves(functions)), default=0),
        can_share_cores=staged.can_share_cores(),
    )

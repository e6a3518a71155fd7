"""The constraints as bounds on x, smooth rows, and limits on the objectives."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mojax._forms.forms import SetForm
from mojax._model.choices import Choices, choices_of, hull
from mojax._numerics.arithmetic import chained, ratio
from mojax._statement.staged import Staged
from mojax._tracing.traced import Traced, trace
from mojax._values.trees import pytree


@pytree
class Feasible:
    """Each pair of bounds has the lower ones in row 0 and the upper ones in row 1.

    Multipliers come in one vector: for the bounds, the rows and the limits, if there are any.
    Each is the change in the weighted objectives per unit of the bound that is met.
    """

    bounds: Array | None
    _rows: Traced | None
    row_bounds: Array
    limits: Array | None  # for objectives that are minimised; inf where there is none
    choices: Choices | None  # the rest is then its relaxation
    is_simplex: bool = jax.tree.static()
    can_be_missed: bool = jax.tree.static()  # by a method that never leaves the bounds
    is_convex: bool = jax.tree.static()  # whatever the user's functions are

    def rows(self, x: Array) -> Array:
        return x[:0] if self._rows is None else self._rows.one(x)

    def excess(self, fun: Array, values: Array) -> Array:
        """By how much each row and each limit is missed, or 0. `values` are those of `rows`."""
        limits = fun[:0] if self.limits is None else fun - self.limits
        return jnp.maximum(0, chained([_excess(values, self.row_bounds), limits]))

    def missed(self, fun: Array, values: Array) -> Array:
        """The bound that each misses, if it misses one."""
        lower, upper = self.row_bounds
        limits = fun[:0] if self.limits is None else self.limits
        return chained([jnp.where(values < lower, lower, upper), limits])

    def holds(self, fun: Array, values: Array, share: float) -> Array:
        """Whether no row or limit is missed by more than this share of its bound."""
        return jnp.all(self.excess(fun, values) <= share * jnp.abs(self.missed(fun, values)))


def feasible_of(staged: Staged) -> Feasible:
    forms, dtype = [region.form for region in staged.regions()], staged.dtype
    boxes = [_box(staged, form) for form in forms if form.bounds]
    rows = [form.rows for form in forms if form.rows]
    limits = [_limits(staged, form) for form in forms if form.limits is not None]
    row_bounds = [_pair((each.lower, each.upper), math.prod(each.shape), dtype) for each in rows]
    bounds = functools.reduce(_intersection, boxes) if boxes else None
    if (choices := choices_of(staged.regions(), staged.layout.size, dtype)) is not None:
        # Only a stepped entry needs all that bounds it, so that its levels can be counted.
        widest = jnp.stack(hull(staged.regions(), staged.layout.size, dtype))
        bounds = widest if bounds is None else jnp.where(choices.stepped[None], widest, bounds)
    return Feasible(
        bounds,
        trace(functools.partial(row_values, staged), staged.layout.kind(dtype)) if rows else None,
        chained([jnp.zeros((2, 0), dtype), *row_bounds], axis=1),
        functools.reduce(lambda a, b: jnp.where(b < a, b, a), limits) if limits else None,
        choices,
        len(forms) == 1 and forms[0].total is not None,
        bool(rows or limits or len(boxes) > 1),
        not limits and not staged.has_constraint_functions(),
    )


def row_values(staged: Staged, x: Array) -> Array:
    parts = [form.rows.values(x) for _, form in staged.regions() if form.rows]
    return chained(parts) if parts else x[:0]


def _pair(bounds: Any, size: int, dtype: Any) -> Array:
    return jnp.stack([jnp.full(size, jnp.asarray(bound, dtype)) for bound in bounds])


def _box(staged: Staged, form: SetForm) -> Array:
    return _pair(form.bounds, staged.layout.size, staged.dtype)


def _limits(staged: Staged, form: SetForm) -> Array:
    limits = staged.signed(jnp.asarray(form.limits, staged.dtype))
    return jnp.where(jnp.isnan(limits), jnp.inf, limits)


def _intersection(a: Array, b: Array) -> Array:
    return jnp.where(jnp.stack([b[0] > a[0], b[1] < a[1]]), b, a)


def _excess(values: Array, bounds: Array) -> Array:
    return jnp.maximum(bounds[0] - values, values - bounds[1])


def violation(staged: Staged, x: Array, fun: Array, values: Array | None = None) -> Array:
    """The most by which a point misses a constraint, in that one's units.

    `fun` is minimised, and `values` are those of the rows, if they are known.
    """
    excesses = [jnp.zeros(1, x.dtype)]
    values = row_values(staged, x) if values is None else values
    for _, form in staged.regions():
        if form.bounds:
            excesses.append(_excess(x, _box(staged, form)))
        if (rows := form.rows) is not None:
            own, values = jnp.split(values, [math.prod(rows.shape)])
            bounds = _pair((rows.lower, rows.upper), len(own), x.dtype)
            excesses.append(rows.excess(x) if rows.excess else _excess(own, bounds))
        if form.limits is not None:
            excesses.append(fun - _limits(staged, form))
    return jnp.max(chained(excesses))


def by_constraint(staged: Staged, feasible: Feasible, multipliers: Array) -> tuple[Any, ...]:
    """One point's multipliers, as an entry for each of the user's constraints.

    Where several set the same bound, they share its multiplier.
    """
    forms = [region.form for region in staged.regions()]
    sizes = [0 if feasible.bounds is None else staged.layout.size]
    sizes += [math.prod(form.rows.shape) for form in forms if form.rows]
    of_bounds, *of_rows, of_limits = jnp.split(multipliers, list(itertools.accumulate(sizes)))

    def owned(form: SetForm) -> Array:
        """Where this constraint sets the bound or limit that is met."""
        if form.limits is not None:
            return jnp.asarray(_limits(staged, form) == feasible.limits, multipliers.dtype)
        lower, upper = jnp.asarray(_box(staged, form) == feasible.bounds)
        return jnp.where(of_bounds > 0, lower, upper).astype(multipliers.dtype)

    def entry(form: SetForm) -> Any:
        if form.rows:
            return of_rows.pop(0).reshape(form.rows.shape)
        if form.bounds and not form.discrete:
            owners = sum(
                owned(other)
                for other in forms
                if other.bounds and not (other.rows or other.discrete)
            )
            return staged.layout.variables(of_bounds * ratio(owned(form), jnp.asarray(owners)))
        if form.limits is not None:
            owners = sum(owned(other) for other in forms if other.limits is not None)
            return staged.signed(of_limits * ratio(owned(form), jnp.asarray(owners)))
        return multipliers[:0]

    return tuple(map(entry, forms))

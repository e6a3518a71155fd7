"""The Lagrangian of one lane, and the augmented one.

    min over x in the prox's set of  max_i (row_i(x) − top_i),  such that  lower ≤ rows(x) ≤ upper

The maximum, the rows and the kinks are each the most of a linear function of their multipliers.
Taking off the squared distance from the present estimates makes each smooth, and the multipliers
that attain it are the next estimates. The penalties that have a prox enter it with their weights.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from mojax._engines.engine import Goal, mixed
from mojax._engines.lagrangian.state import Duals
from mojax._forms.forms import VectorMap
from mojax._forms.separable import clip
from mojax._model.bending import bending
from mojax._model.model import Model
from mojax._model.smoothed import Parts, shares_near
from mojax._numerics.arithmetic import chained, dot, probe


class Point(NamedTuple):
    """The augmented Lagrangian at one x."""

    x: Array
    gradient: Array  # of all but the penalties that have a prox
    penalty: Array  # the values of those
    weights: Array  # of the objectives
    values: Duals  # of the rows
    duals: Duals  # that attain the maximum


class Lagrangian:
    """Its rows are, in order: the limits, the constraints, and the bounds that the prox leaves."""

    def __init__(self, model: Model, goal: Goal) -> None:
        model = model.holding(goal.design)
        assert model.smoothed is not None and goal.direction is not None
        self.model, self.smoothed, self.count = model, model.smoothed, len(goal.direction)
        self.mix, tops = mixed(model, goal)
        self.tops, limits = tops[: self.count], tops[self.count :]
        groups = [jnp.stack([jnp.full_like(limits, -jnp.inf), limits]), model.feasible.row_bounds]
        groups += [] if self.smoothed.left is None else [self.smoothed.left]
        self.lower, self.upper = chained(groups, axis=1)
        self.constraints = slice(len(limits), len(limits) + groups[1].shape[1])

    def rows(self, x: Array, objectives: Array, constraints: Array) -> tuple[Array, Array]:
        """Those of the goal, and the others."""
        mixes, bounded = dot(self.mix, objectives), x[:0] if self.smoothed.left is None else x
        return mixes[: self.count] - self.tops, chained([mixes[self.count :], constraints, bounded])

    def values(self, x: Array, parts: Parts) -> Duals:
        return Duals(
            *self.rows(x, parts.objectives + parts.penalty, parts.constraints), parts.kinks
        )

    def straight(self, x: Array, shares: Array, bumps: Array | None = None) -> Parts:
        """With each kink as the line of its share."""
        zeros = jnp.zeros_like(shares)
        return self.smoothed(x, shares, zeros, zeros if bumps is None else bumps)

    def weights(self, duals: Duals) -> Array:
        return dot(self.mix.T, chained([duals.goal, duals.rows[: self.constraints.start]]))

    def weighted(self, x: Array, parts: Parts, duals: Duals) -> Array:
        """The smooth part of the Lagrangian, but for a constant."""
        goal, rows = self.rows(x, parts.objectives, parts.constraints)
        return dot(duals.goal, goal) + dot(duals.rows, rows)

    def gradient(self, x: Array, duals: Duals) -> Array:
        """That of `weighted`, for fixed multipliers."""
        smooth = self.model.gradient(
            lambda x: self.weighted(x, self.straight(x, duals.kinks), duals)
        )
        return smooth(x)

    def loads(self, x: Array, duals: Duals) -> Array:
        """The weight of each kink in the Lagrangian."""

        def weighted(bumps: Array) -> Array:
            return self.weighted(x, self.straight(x, duals.kinks, bumps), duals)

        return self.model.gradient(weighted)(0 * duals.kinks) if duals.kinks.size else duals.kinks

    def ascended(self, duals: Duals, steps: Duals, values: Duals, shares: Array) -> Duals:
        """The prox of the conjugate, after a step along the rows' values."""
        goal = duals.goal
        if self.count > 1:
            level = jax.lax.stop_gradient(dot(goal, values.goal))
            goal = shares_near(goal[None], steps.goal[None], (values.goal - level)[None], (1,))[0]
        above, below = (
            duals.rows + steps.rows * (values.rows - bound) for bound in (self.upper, self.lower)
        )
        rows = jnp.where((above > 0) | (self.lower == self.upper), above, jnp.minimum(below, 0))
        return Duals(goal, rows, shares)

    def at(self, x: Array, duals: Duals, steps: Duals) -> Point:
        def smooth_part(x: Array) -> tuple[Array, tuple[Array, Duals, Duals]]:
            parts = self.smoothed(x, duals.kinks, steps.kinks, jnp.zeros_like(duals.kinks))
            still = jax.lax.stop_gradient(parts)
            values = self.values(jax.lax.stop_gradient(x), still)
            attained = self.ascended(duals, steps, values, still.shares)
            return self.weighted(x, parts, attained), (still.penalty, values, attained)

        gradient, (penalty, values, attained) = self.model.gradient(smooth_part, True)(x)
        return Point(x, gradient, penalty, self.weights(attained), values, attained)

    def missed(self, rows: Array) -> Array:
        return rows - clip(rows, self.lower, self.upper)

    def terms(self, x: Array, span: Array, shares: Array) -> Duals:
        """About how large the terms of each row are, if the coordinates are as long as the span."""
        unravel = ravel_pytree(self.values(x, self.straight(x, shares)))[1]

        def rows(u: Array) -> Array:
            z = x + u * span
            return ravel_pytree(self.values(z, self.straight(z, shares)))[0]

        # Terms cancel along x in a balance, and along a random move by chance.
        moves = jnp.stack([jnp.ones_like(x), probe(x.shape, jnp.uint32(0), x.dtype)])
        changes = jax.vmap(self.along(rows, jnp.zeros_like(x)))(moves)
        return unravel(jnp.max(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0), axis=0))

    def along(self, function: VectorMap, u: Array) -> VectorMap:
        """The product with the Jacobian of a function of other unknowns than x."""
        free = dataclasses.replace(self.model.feasible, bounds=None)
        return bending(dataclasses.replace(self.model, feasible=free), function, u)

    def proximal(self, v: Array, weights: Array, near: Array, lengths: Array) -> Array:
        """The prox, with these step lengths for the coordinates."""
        z = self.model.prox(v, weights, near, lengths)
        # The prox knows the problem's bounds, and those that hold a design lie within them.
        return z if self.model.feasible.choices is None else self.within_bounds(z)

    def within_bounds(self, x: Array) -> Array:
        return x if self.smoothed.kept is None else clip(x, *self.smoothed.kept)

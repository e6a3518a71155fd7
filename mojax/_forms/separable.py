"""The prox of any mix of L1 and SquaredL2 terms within bounds, one coordinate at a time."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._numerics.arithmetic import dot, matmul


class Piece(NamedTuple):
    """A `Coordinatewise` term, with the objectives that hold it."""

    owners: Array  # (m,): how often each objective holds the term
    weight: Array
    shift: Array


def one_sided_slopes(
    absolute: list[Piece], squared: list[Piece], x: Array, weights: Array
) -> tuple[Array, Array]:
    """The slope of Σ_i w_i·g_i in each coordinate, just below x and just above."""
    below = above = jnp.zeros_like(x)
    for owners, weight, shift in squared:
        below = above = above + 2 * dot(owners, weights) * weight * (x - shift)
    for owners, weight, shift in absolute:
        strength = dot(owners, weights) * weight
        below += jnp.where(x > shift, strength, -strength)
        above += jnp.where(x < shift, -strength, strength)
    return below, above


class Separable:
    """Σ_i w_i·g_i for coordinatewise g_i, with what does not depend on w worked out once."""

    def __init__(
        self, absolute: list[Piece], squared: list[Piece], bounds: tuple[Array, Array] | None
    ) -> None:
        self.absolute, self.squared, self.bounds = absolute, squared, bounds
        none = jnp.zeros(0)
        self.kinks, self.slopes = _kinks_and_slopes(absolute) if absolute else (none, none)

    def frozen(self) -> "Separable":
        """Without derivatives."""
        frozen = copy.copy(self)
        vars(frozen).update(jax.lax.stop_gradient(vars(self)))
        return frozen

    def stiffness(self, weights: Array, squares: Any = 1) -> Array:
        """The curvature of the prox's objective: 1, plus that of the squared terms."""
        total = jnp.ones((), weights.dtype)
        for piece in self.squared:
            total += 2 * dot(piece.owners, weights) * piece.weight * squares
        return total

    def prox(self, v: Array, weights: Array, squares: Any = 1) -> tuple[Array, Array]:
        """The prox z, and dz/dv, which is 0 where z rests on a kink or a bound.

        Distances from v are measured in units whose `squares` are given.
        """
        stiffness = self.stiffness(weights, squares)
        for piece in self.squared:
            v += 2 * dot(piece.owners, weights) * piece.weight * squares * piece.shift

        def stationary(interval: int) -> Array:
            slope = dot(self.slopes[interval], weights) * squares if self.absolute else 0
            return (v - slope) / stiffness if self.squared else v - slope

        # Walk down from the interval above the last kink. `where` keeps the derivative of the
        # piece that is taken, where min and max would average two at a tie.
        z, free = stationary(len(self.kinks)), jnp.ones(v.shape, bool)
        for k in reversed(range(len(self.kinks))):
            kink, below = self.kinks[k], stationary(k)
            free = jnp.where(z > kink, free, below <= kink)
            z = jnp.where(z > kink, z, jnp.where(below > kink, kink, below))
        if self.bounds is not None:
            free &= (z >= self.bounds[0]) & (z <= self.bounds[1])
            z = clip(z, *self.bounds)
        return z, jnp.where(free, 1 / stiffness, 0)


def clip(z: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, this does not halve the derivative on a bound."""
    return jnp.where(z < lower, lower, jnp.where(z > upper, upper, z))


def _kinks_and_slopes(pieces: list[Piece]) -> tuple[Array, Array]:
    """The K shifts in order, and each objective's slope on the K + 1 intervals around them."""
    shifts = jnp.stack(jnp.broadcast_arrays(*(piece.shift for piece in pieces)))
    rank = jnp.argsort(jnp.argsort(shifts, axis=0), axis=0)
    intervals = jnp.arange(len(pieces) + 1)
    signed = [
        jnp.where(rank[k].reshape(1, -1) < intervals[:, None], 1, -1).astype(shifts.dtype)
        * piece.weight.reshape(1, -1)
        for k, piece in enumerate(pieces)
    ]
    owners = jnp.stack([piece.owners for piece in pieces])
    slopes = matmul(jnp.stack(jnp.broadcast_arrays(*signed), axis=-1), owners)
    return jnp.sort(shifts, axis=0), slopes

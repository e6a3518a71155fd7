"""A problem as the engines see it: traced functions of one flat vector, all to be minimised."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._forms.forms import VectorMap
from mojax._forms.separable import Piece
from mojax._model import differences
from mojax._model.feasible import Feasible
from mojax._model.jacobian import MAX_SEPARATE_ROWS, Jacobian
from mojax._model.kinks import Kinks, Values
from mojax._model.modes import Modes, in_both_modes
from mojax._model.smoothed import Smoothed
from mojax._numerics.arithmetic import chained, dot, epsilon, probe
from mojax._statement.staged import joined, signed
from mojax._tracing.traced import Traced
from mojax._values import checks
from mojax._values.constant import Constant
from mojax._values.trees import pytree


class Traits(NamedTuple):
    """What is known of a problem when it is compiled."""

    n: int
    maximize: tuple[bool, ...]
    has_user_prox: bool
    tied: Constant  # the masks of coordinates that must share one unit
    modes: Modes  # of the functions that get differentiated
    is_dear: bool  # whether they are like a simulator
    is_kinked: bool  # whether f is, where its kinks are not rows
    has_roots: bool  # whose slope at 0 may be NaN
    skips_nan: bool  # whether they return at once from a point that is NaN
    data: int  # the size of the largest array that a function reads
    can_share_cores: bool


@pytree
class Model:
    """f, g and the constraints. Its leaves are all the numbers that an answer can depend on.

    With a `blend` matrix the objectives are blend @ F: one row gives a weighted sum. With `units`
    every function takes u, where x = units·u.
    """

    _smooth: Traced
    _written: Traced | None  # f as the user wrote it, where the first has its norms lifted
    _penalty: Traced | None
    _prox: Traced | None
    _project: Traced | None
    pieces: tuple[list[Piece], list[Piece]]  # the absolute and the squared terms
    feasible: Feasible
    kinks: Kinks | None  # for an engine with rows and no prox
    smoothed: Smoothed | None  # for one with both
    valid: Array  # False if a traced number breaks a requirement
    traits: Traits = jax.tree.static()
    hessians: Array | None = None  # of f, if they are constant and worth keeping; no derivative
    blend: Array | None = None
    units: Array | None = None

    @property
    def m(self) -> int:
        return len(self.traits.maximize if self.blend is None else self.blend)

    @property
    def n(self) -> int:
        return self.traits.n

    @property
    def has_prox(self) -> bool:
        return self._prox is not None

    def requiring(self, requirements: checks.Requirements) -> "Model":
        return dataclasses.replace(self, valid=self.valid & checks.all_hold(requirements))

    def for_derivatives(self) -> "Model":
        """That of a solve takes forward mode under `vmap`, which is then transposed."""
        if (modes := self.traits.modes).forward and modes.reverse:
            return self

        def change(node: Any) -> Any:
            is_prox = node is self._prox or node is self._project
            return in_both_modes(node, modes) if isinstance(node, Traced) and not is_prox else node

        return jax.tree.map(change, self, is_leaf=lambda node: isinstance(node, Traced))

    def holding(self, design: Array | None) -> "Model":
        """With bounds that hold the discrete entries of this point, unless it is NaN."""
        choices, bounds, smoothed = self.feasible.choices, self.feasible.bounds, self.smoothed
        if design is None or choices is None or bounds is None:
            return self
        feasible = dataclasses.replace(self.feasible, bounds=choices.confined(design, bounds))
        smoothed = smoothed and smoothed.within(feasible.bounds)
        return dataclasses.replace(self, feasible=feasible, smoothed=smoothed)

    def without_counts(self) -> "Model":
        assert self.feasible.choices is not None
        counts = [(count + jnp.inf, smallest) for count, smallest in self.feasible.choices.counts]
        choices = dataclasses.replace(self.feasible.choices, counts=counts)
        return dataclasses.replace(
            self, feasible=dataclasses.replace(self.feasible, choices=choices)
        )

    def blended(self, blend: Array | None) -> "Model":
        return dataclasses.replace(self, blend=blend)

    def in_units(self, units: Array | None) -> "Model":
        return dataclasses.replace(self, units=units)

    def _mix(self, values: Array) -> Array:
        return values if self.blend is None else dot(self.blend, values)

    def _x(self, u: Array) -> Array:
        return u if self.units is None else self.units * u

    def smooth(self, u: Array) -> Array:
        return self._mix(signed(joined(self._smooth(self._x(u))), self.traits.maximize))

    def penalty(self, u: Array) -> Array:
        if self._penalty is None:
            return jnp.zeros(self.m, u.dtype)
        return self._mix(self._penalty.one(self._x(u)))

    def objectives(self, u: Array) -> Array:
        return self.smooth(u) + self.penalty(u)

    def as_written(self, x: Array) -> tuple[Array, Array]:
        """F and the constraints' rows, with nothing lifted, blended or rescaled."""
        own = dataclasses.replace(
            self, _smooth=self._written or self._smooth, blend=None, units=None
        )
        return own.objectives(x), self.feasible.rows(x)

    def values(self, x: Array, bumps: Array | None = None, with_f: bool = True) -> Values:
        """All that an engine with rows needs. `with_f` is whether f counts in the objectives."""
        assert self.kinks is not None
        bumps = jnp.zeros(self.kinks.count, x.dtype) if bumps is None else bumps
        penalty, kinks, *rest = self.kinks(x, bumps)
        smooth, constraints = rest or (self.smooth(x) if with_f else 0, self.feasible.rows(x))
        return Values(constraints, penalty + smooth if with_f else penalty, kinks)

    def inspected(self, x: Array) -> tuple[Array, Array]:
        """F and the constraints' rows, with what they share done once."""
        if self.kinks is not None and self.kinks.has_all:
            return self.values(x)[1::-1]
        return self.objectives(x), self.feasible.rows(x)

    def prox(self, v: Array, weights: Array, near: Array, steps: Array | float = 1) -> Array:
        """argmin_z Σ weights_i·g_i(z) + ½Σ (z − v)²/steps in the constraint; `near` is a guess."""
        if self._prox is None:
            return v
        if self.units is None:
            return self._prox.one(v, self.unblend(weights), near, steps * jnp.ones_like(v))
        z = self._prox.one(self._x(v), self.unblend(weights), self._x(near), steps * self.units**2)
        return z / self.units

    def unblend(self, weights: Array) -> Array:
        """Weights on the blended objectives as weights on the user's."""
        return weights if self.blend is None else dot(self.blend.T, weights)

    def project(self, x: Array) -> Array:
        """The nearest point of the constraint, in the user's own units."""
        return x if self._project is None else self._project.one(x)

    def off_the_tip(self, x: Array) -> Array:
        """A start, moved a little if it has no slope, as 0 has none for the root of a square."""
        if not self.traits.has_roots:
            return x
        frozen, still = jax.lax.stop_gradient((self, x))
        slopes = frozen.gradient(lambda x: jnp.sum(chained(frozen.inspected(x))))(still)
        lengths = epsilon(x) ** 0.5 * jnp.maximum(1, jnp.abs(still))
        moves = lengths * jnp.abs(probe(x.shape, jnp.uint32(0), x.dtype))
        if (bounds := frozen.feasible.bounds) is not None:
            moves = jnp.where(still + moves < bounds[1], moves, -moves)
        return jnp.where(jnp.isnan(slopes), x + moves, x)

    def gradient(self, function: Callable[[Array], Any], has_aux: bool = False) -> Any:
        return (jax.grad if self.traits.modes.reverse else jax.jacfwd)(function, has_aux=has_aux)

    def jacobian(self, function: VectorMap, u: Array, count: int) -> tuple[Array, Array]:
        """Its `count` values and their Jacobian, by the mode with fewer passes."""
        forward, reverse, _ = self.traits.modes
        mode = jax.jacrev if reverse and (count < len(u) or not forward) else jax.jacfwd
        return mode(lambda u: 2 * (function(u),), has_aux=True)(u)[::-1]

    def linearise(self, u: Array) -> tuple[Array, Jacobian]:
        """f(u) and its Jacobian."""
        if self.traits.modes.twice:
            return self._linearised(u)
        values, jacobian = Model._linearised(*jax.lax.stop_gradient((self, u)))
        span, found = jnp.maximum(1, jnp.abs(u)), (values, jacobian.rows)
        values, rows = differences.moving(Model.smooth, self, u, span, found)
        return values, Jacobian(rows)

    def _linearised(self, u: Array) -> tuple[Array, Jacobian]:
        if not self.traits.modes.reverse:
            values, matrix = self.jacobian(self.smooth, u, self.m)
            return values, Jacobian(matrix)
        if self.blend is None and self.m == len(self._smooth.outputs) <= MAX_SEPARATE_ROWS:
            parts, slopes = jax.linearize(self._parts, u)
            rows = [
                jax.linear_transpose(lambda d, i=i: slopes(d)[i], u)(jnp.ones_like(part))[0]
                for i, part in enumerate(parts)
            ]
            return joined(parts), Jacobian(tuple(rows))
        values, pull_back = jax.vjp(self.smooth, u)
        basis = np.eye(self.m, dtype=u.dtype)
        if self.m <= MAX_SEPARATE_ROWS:
            return values, Jacobian(tuple(pull_back(row)[0] for row in basis))
        return values, Jacobian(jax.vmap(pull_back)(basis)[0])

    def _parts(self, u: Array) -> list[Any]:
        parts = zip(self._smooth(self._x(u)), self.traits.maximize, strict=True)
        return [-part if maximised else part for part, maximised in parts]

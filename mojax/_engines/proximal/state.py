"""What a solve carries from one turn to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mojax._engines.engine import Goal, is_running, stopped
from mojax._model.model import Model
from mojax._numerics.arithmetic import all_finite, epsilon, norm, normalise
from mojax._status import Status
from mojax._values.trees import select


class Memory(NamedTuple):
    """What only `Adaptive` needs."""

    start_fun: Array  # F(x⁰), which no iterate may exceed
    arrival_slope: Array  # J(x)·(x − previous)
    best_residual: Array
    curved: Array | None = None  # whether negative curvature was met; kept only for a front


class Units(NamedTuple):
    """`Adaptive` steps in u, where x = lengths·u. The state's x stays in the user's units."""

    lengths: Array
    stretch: Array  # by how much a prox that ties coordinates keeps their units too short
    due: Array  # the iteration at which they are measured next
    changes: Array


class State(NamedTuple):
    x: Array
    previous: Array
    smooth: Array  # f(x)
    penalty: Array  # g(x)
    momentum: Array  # t
    inertia: Array  # γ, in y = x + γ·(x − previous)
    # The scales s of the subproblem are unit·level. The unit is fixed at the start. The level moves
    # in discrete steps, so its derivative is exactly zero.
    unit: Array
    level: Array
    weights: Array  # λ_i / s_i, normalised: the multipliers in the objectives' own units
    residual: Array
    start_size: Array  # ‖x⁰‖
    setbacks: Array  # turns that point to a stall, since the last progress
    nit: Array
    status: Array
    memory: Memory | None
    goal: Goal
    units: Units | None = None
    gap: Array | None = None

    @property
    def fun(self) -> Array:
        return self.smooth + self.penalty

    @property
    def running(self) -> Array:
        return is_running(self)

    @property
    def extrapolated(self) -> Array:
        """The paper's y."""
        return self.x + self.inertia * (self.x - self.previous)

    @property
    def scales(self) -> Array:
        return self.unit * self.level

    @property
    def multipliers(self) -> Array:
        """The last step's weights as multipliers for the current scales: the dual's warm start."""
        return normalise(self.weights * self.scales)

    def without_momentum(self, when: Array | bool = True) -> "State":
        momentum, inertia = jnp.where(when, 1, self.momentum), jnp.where(when, 0, self.inertia)
        return self._replace(momentum=momentum, inertia=inertia)

    def with_more_momentum(self, a: float = 0, b: float = 0.25) -> "State":
        following = following_momentum(self.momentum, a, b)
        return self._replace(momentum=following, inertia=(self.momentum - 1) / following)

    def moved_to(self, z: Array, smooth: Array, penalty: Array, multipliers: Array) -> "State":
        moved = self._replace(x=z, previous=self.x, smooth=smooth, penalty=penalty)
        return moved._replace(weights=normalise(multipliers / self.scales), nit=self.nit + 1)

    def stopped(self, *verdicts: tuple[Array, Status]) -> "State":
        return stopped(self, *verdicts)

    def has_diverged(self, size: Array) -> Array:
        """Whether a point of this norm is so far out that no finite solution is plausible."""
        return size * epsilon(size) ** 2 > jnp.maximum(1, self.start_size)


def following_momentum(t: Array, a: float = 0, b: float = 0.25) -> Array:
    return jnp.sqrt(t * t - a * t + b) + 0.5


def initial_state(model: Model, x0: Array, goal: Goal) -> State:
    """The state at the projection of x0, with all scales 1."""
    x = model.project(x0)
    one, ones = jnp.ones((), x.dtype), jnp.ones(model.m, x.dtype)
    state = State(
        x=x,
        previous=x,
        smooth=model.smooth(x),
        penalty=model.penalty(x),
        momentum=one,
        inertia=jnp.zeros_like(one),
        unit=ones,
        level=ones,
        weights=ones / model.m,
        residual=jnp.full_like(one, jnp.inf),
        start_size=norm(x),
        setbacks=jnp.int32(0),
        nit=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
        memory=None,
        goal=goal,
        gap=jnp.full_like(one, jnp.inf),
    )
    finite = jnp.all(jnp.isfinite(x0)) & all_finite(state.fun)
    return state.stopped((~model.valid, Status.INVALID_INPUT), (~finite, Status.BAD_START))


def settle(state: State, moved: State, retry: State, accept: Array, usable: Array) -> State:
    """End a turn: move, retry with larger scales, or cope with a y outside the domain of f.

    A rejected step is one more turn, not a loop of its own, so under `vmap` nobody waits for it.
    """
    exhausted = ~(jnp.max(retry.scales) < float(jnp.finfo(state.x.dtype).max) ** 0.9)
    retry = retry.stopped((exhausted, Status.LINE_SEARCH))
    from_x = state.without_momentum().stopped((state.inertia == 0, Status.NOT_FINITE))
    # `retry` and `from_x` keep x, so the long vectors are chosen between only once.
    kept = select(state.running, select(usable, retry, from_x), state)
    kept = kept._replace(x=state.x, previous=state.previous)
    settled = select(state.running & usable & accept, moved, kept)
    return settled._replace(goal=state.goal, units=state.units)

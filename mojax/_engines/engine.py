"""What an engine must offer. The loop, history, devices and derivatives ask for nothing else."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from mojax._base.numerics import normalise
from mojax._base.status import Status
from mojax._model.model import Model

# The state of one start: a named tuple of arrays, of the engine's own design. All have `x`, `fun`,
# `weights`, `residual`, `nit`, `status` and `goal`, which mean what they do in a `Solution`.
Lane: TypeAlias = Any


class Goal(NamedTuple):
    """What one lane minimises, where that is not just "all objectives, from here"."""

    reference: Array | None = None  # minimise max_i (F_i − reference_i) / direction_i
    direction: Array | None = None
    blend: Array | None = None  # see `Model`


class Answer(NamedTuple):
    """The differentiable part of a solution, in the user's objectives."""

    x: Array
    fun: Array
    weights: Array


class Engine(abc.ABC):
    """A method as the loop sees it. It is compiled in, so it must be hashable."""

    moving: ClassVar[tuple[str, ...]]  # the fields of a lane that have a derivative

    @abc.abstractmethod
    def start(self, model: Model, x0: Array, goal: Goal) -> Lane:
        """The lane before its first turn, or with the status that keeps it from starting."""

    @abc.abstractmethod
    def turn(self, model: Model, tol: Array, lane: Lane) -> Lane:
        """One iteration, or one rejected trial of it. A finished lane stays as it is."""

    @abc.abstractmethod
    def resume(self, model: Model, lane: Lane) -> Lane:
        """Set a lane running again. The problem may have changed since it stopped."""

    @abc.abstractmethod
    def retrace(self, model: Model, tol: Array, max_iter: int, begun: Lane, final: Lane) -> Lane:
        """`final` again, with its moving fields as functions of the model and of `begun`."""

    @abc.abstractmethod
    def answer(self, model: Model, goal: Goal, final: Lane, accuracy: float) -> Answer:
        """The result of a solve toward a reference, as a function of the model and the goal.

        `accuracy` is the relative residual that an iterative linear solve should aim for.
        """

    def moving_part(self, lane: Lane) -> dict[str, Any]:
        return {name: getattr(lane, name) for name in self.moving}

    @staticmethod
    def with_moving_part(lane: Lane, part: dict[str, Any]) -> Lane:
        return jax.lax.stop_gradient(lane)._replace(**part)


def is_running(lane: Lane) -> Array:
    return lane.status == Status.RUNNING.value


def stopped(lane: Lane, *verdicts: tuple[Array, Status]) -> Lane:
    """Give a running lane the status of the first condition that holds."""
    status = lane.status
    for holds, verdict in reversed(verdicts):
        status = jnp.where(is_running(lane) & holds, verdict.value, status)
    return lane._replace(status=status)


def limited(lane: Lane, first: Array, max_iter: int) -> Lane:
    """Stop a lane that has taken `max_iter` steps since its `nit` was `first`."""
    limit = min(max_iter, jnp.iinfo(first.dtype).max)
    return stopped(lane, (lane.nit - first >= limit, Status.MAX_ITER))


def is_stationary(status: Array) -> Array:
    """Whether a solve got as far as it could, so that the equation behind its derivative holds."""
    return (status == Status.SUCCESS.value) | (status == Status.PRECISION.value)


def answer_at(model: Model, goal: Goal, x: Array, weights: Array) -> Answer:
    return Answer(x, model.objectives(x), normalise(model.blended(goal.blend).unblend(weights)))

"""What a solve carries from one turn to the next."""

from typing import NamedTuple

from jax import Array

from mojax._engines.engine import Goal


class Controls(NamedTuple):
    """The numbers that steer the Newton step."""

    barrier: Array  # μ, in the goal's units
    ridge: Array  # the share of the Hessian that was added to make it positive
    caution: Array  # the stiffness of a tether to the current point
    softness: Array  # δ: how far a row gives under load, relative to the coordinates in it


class Progress(NamedTuple):
    """What the verdict remembers."""

    first_size: Array
    variation: Array  # of the goal, over the span
    best_residual: Array
    best_level: Array
    setbacks: Array  # turns without progress
    attempt: Array  # 0 until converged; then the number of the next try at an exact answer
    curved: Array  # whether negative curvature was met


class State(NamedTuple):
    """`slacks` and `duals` have a row for lower bounds and one for upper, laid out as in `Rows`.

    In a converged lane, the slack of each bound that is met is 0, and so is the dual of each other.
    """

    x: Array
    z: Array  # x kept strictly within its bounds, and then the thresholds of `Kinks`
    span: Array  # a first idea of how far each coordinate may move
    slacks: Array
    duals: Array
    controls: Controls
    progress: Progress
    residual: Array
    nit: Array
    status: Array
    goal: Goal

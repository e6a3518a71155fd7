"""Solved lanes, as the engines propose them."""

from typing import NamedTuple

from jax import Array

from mojax._engines.engine import Answer, Lane


class Reached(NamedTuple):
    """The first four fields are those of an `Answer`."""

    x: Array
    fun: Array
    weights: Array
    multipliers: Array | None
    residual: Array
    gap: Array  # how much lower Σ weights_i·F_i can get, by the engine's proof
    nit: Array
    status: Array

    @classmethod
    def of(cls, answers: Answer, final: Lane) -> "Reached":
        return cls(*answers, final.residual, final.gap, final.nit, final.status)

"""The solution of one subproblem as a differentiable function of the subproblem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mojax._core.dual import hessian_from
from mojax._core.simplex_qp import solve_on_face
from mojax._core.subproblem import Subproblem


def solved_step(
    subproblem: Subproblem, multipliers: Array, z: Array, nudge: Array
) -> tuple[Array, Array]:
    """z and λ again, given their values, but now moving with the subproblem and with `nudge`."""
    multipliers, z = jax.lax.stop_gradient((multipliers, z))
    if len(multipliers) > 1:
        multipliers = _optimal((subproblem, nudge), multipliers, z)
    return subproblem.candidate(multipliers, z, nudge).z, multipliers


@eqx.filter_custom_jvp
def _optimal(inputs: tuple[Subproblem, Array], multipliers: Array, z: Array) -> Array:
    return multipliers


@_optimal.def_jvp
def _optimal_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """λ stays on its face of the simplex, and moves so that ∇ω stays level across that face."""
    inputs, _, z = primals
    multipliers = _optimal(*primals)

    def gradient(inputs: tuple[Subproblem, Array], multipliers: Array) -> Array:
        return inputs[0].candidate(multipliers, z, inputs[1]).gradient

    _, tilt = eqx.filter_jvp(lambda inputs: gradient(inputs, multipliers), (inputs,), (tangents[0],))
    if tilt is None:
        return multipliers, jnp.zeros_like(multipliers)
    slopes = jax.linearize(lambda multipliers: gradient(inputs, multipliers), multipliers)[1]
    hessian = hessian_from(slopes, multipliers)
    return multipliers, solve_on_face(hessian, tilt, multipliers > 0, jnp.zeros_like(multipliers))

"""Products of a constant matrix with a vector, in the layout that a CPU is quick at.

Under `vmap`, XLA transposes the whole matrix each time that its last axis is summed over, which
takes longer than the product. A function and its gradient sum over different axes, so the matrix is
kept both ways.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mojax._tracing.program import Operation, Product, Program, Step

# In entries. A smaller matrix is transposed in no time, and a larger one is not worth the memory.
_LEAST, _MOST = 2**12, 2**21


def product_in(equation: Any) -> Product | None:
    """What the equation is, if it multiplies a vector by a matrix that is worth keeping twice."""
    if equation.primitive.name != "dot_general":
        return None
    *operands, result = (atom.aval for atom in (*equation.invars, *equation.outvars))
    summed, batched = equation.params["dimension_numbers"]
    side = int(operands[1].ndim == 2)
    plain = (
        (operands[1 - side].ndim, operands[side].ndim, result.ndim) == (1, 2, 1)
        and not batched[0]
        and not any(axis for each in (*operands, result) for axis in each.sharding.spec)
        and operands[0].dtype == operands[1].dtype == result.dtype
        and result.dtype in (jnp.float32, jnp.float64)
        # A CPU obeys a named algorithm, but has only one precision.
        and isinstance(equation.params["precision"], tuple | None)
    )
    return (
        Product(side, summed[side][0]) if plain and _LEAST <= operands[side].size <= _MOST else None
    )


def both_ways(program: Program) -> Program:
    """The same function. Its new steps work on constants, and should be done ahead."""
    if jax.default_backend() != "cpu":
        return program
    known, steps, fresh = set(program.constants), [], itertools.count(-1, -1)
    layouts: dict[int, tuple[int, int]] = {}
    for step in program.steps:
        product = step.operation.product
        if step.is_fixed_by(known):
            known.update(step.writes)
        elif product is not None and (matrix := step.reads[product.side]) in known:
            if matrix not in layouts:
                layouts[matrix] = next(fresh), next(fresh)
                steps.append(Step(_LAYOUTS, (matrix,), layouts[matrix]))
            pair = layouts[matrix][::-1] if product.axis else layouts[matrix]
            step = Step(_PRODUCT, (step.reads[1 - product.side], *pair), step.writes)
        steps.append(step)
    return Program(program.constants, program.arguments, tuple(steps), program.results)


def _times(vector: Array, matrix: Array, axis: int) -> Array:
    dimensions = ((0,), (axis,)), ((), ())
    return jax.lax.dot_general(vector, matrix, dimensions, jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def _product(vector: Array, matrix: Array, transposed: Array) -> Array:
    return _times(vector, matrix, 0)


def _product_and_tangent(operands: Any, dots: Any) -> tuple[Array, Array]:
    """The plain derivative, so nothing but speed is lost where JAX drops this rule."""
    (vector, matrix, transposed), (vector_dot, matrix_dot, _) = operands, dots
    result, terms = _times(vector, matrix, 0), []
    if not isinstance(vector_dot, SymbolicZero):
        terms.append(_times(vector_dot, transposed, 1))
    if not isinstance(matrix_dot, SymbolicZero):
        terms.append(_times(vector, matrix_dot, 0))
    return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)


_product.defjvp(_product_and_tangent, symbolic_zeros=True)
_LAYOUTS = Operation("layouts", None, lambda matrix: (matrix, jnp.transpose(matrix)))
_PRODUCT = Operation("dot_general", "both ways", lambda *operands: [_product(*operands)])

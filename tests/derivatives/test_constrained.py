"""Derivatives through `InteriorPoint`, in every number of a constraint or a kinked penalty."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from mojax.constraints import Box, Limits, Linear, Nonlinear
from mojax.penalties import Abs, Hinge, Largest
from tests.derivatives.test_derivatives import check, outputs
from tests.helpers import assert_derivative, differences

pytestmark = pytest.mark.optimised

CENTRES = np.array([[2.0, 1, -1, 0.5], [1, 2, -2, -0.5]])
THETA = np.array([1.0, 0.9, 1.3, 0.6, 1.4, 5.0])


def f(x, scale):
    return jnp.sum((x - scale * CENTRES) ** 2, axis=1) + 0.1 * jnp.sum(x**4)


def rows(theta):
    """A bound, a matrix, a closed-over value and their bounds are met. The last row is not."""
    matrix = jnp.array([[1, theta[1], 0, 0], [0, 0, 1, 1]])
    sets = [
        Box(-theta[3], 3),
        Linear(matrix, upper=jnp.array([theta[2], theta[5]])),
        Nonlinear(lambda x: theta[1] * x[0] ** 2 + jnp.exp(x[3]), theta[4], theta[4]),
    ]
    return mojax.Problem(f, constraint=sets, args=(theta[0],))


def kinks(theta):
    g = [
        Abs(lambda x: jnp.diff(x) - theta[1] / 9, theta[2]) + Hinge(lambda x: x**2 - theta[3], 2),
        Largest(lambda x, a: a * x, 2, theta[4], args=(theta[1],)),
    ]
    limit = Limits([None, theta[5] + 0.4])
    return mojax.Problem(f, g, constraint=limit, args=(theta[0],), maximize=False)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [rows, kinks])
def test_toward(problem):
    def function(theta):
        solution = mojax.solve_toward(problem(theta), np.zeros(4), [0, 6 * (problem is kinks)])
        return jnp.concatenate([outputs(solution), *map(jnp.ravel, solution.multipliers)])

    multipliers = check(function, THETA)[8:]
    assert np.count_nonzero(multipliers) == (3 if problem is rows else 1)


@pytest.mark.slow
def test_solve_and_its_start():
    check(lambda t: outputs(mojax.solve(rows(t), jnp.array([0.1, 0.2, t[0] / 9, 0.3]))), THETA)


@pytest.mark.slow
def test_a_front():
    check(lambda theta: outputs(mojax.pareto_front(rows(theta), np.zeros(4), 5)), THETA)


@pytest.mark.slow
def test_second_derivatives():
    def loss(theta):
        return jnp.sum(jnp.sin(mojax.solve_toward(rows(theta), np.zeros(4), [0, 0]).x))

    both = jax.jit(
        lambda theta: jax.jacfwd(lambda t: 2 * (jax.grad(loss)(t),), has_aux=True)(theta)
    )
    assert_derivative(both(THETA)[0], differences(lambda theta: both(theta)[1], THETA))

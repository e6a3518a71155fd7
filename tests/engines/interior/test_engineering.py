"""Constrained problems from pymoo, on its own definitions."""

import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from benchmarks import classics
from mojax.constraints import Box, Limits
from mojax.penalties import Largest
from tests.helpers import needs_data

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("bnh", [0, 3]),
        ("srn", [15, -15]),
        ("srn", [-20, -20]),
        ("srn", [0, 0]),
        pytest.param("welded_beam", [0.2, 0.2, 0.2, 0.15], marks=needs_data),
    ],
)
def test_a_front_from_an_infeasible_start(name, x0):
    problem, theirs = classics.problem(name), classics.definition(name)
    assert theirs.evaluate(np.array(x0, float))[1].max() > 0
    front = mojax.pareto_front(problem, np.array(x0, float))
    fun, excess = theirs.evaluate(np.asarray(front.x))
    assert len(fun) == 100 and front.success.all() and excess.max() < 1e-8
    assert classics.share(name, fun) >= 0.995


def test_the_two_bar_truss():
    def lengths(x):
        return jnp.sqrt(np.array([16, 1]) + x[2] ** 2)

    stress = Largest(lambda x: np.array([20, 80]) * lengths(x) / (x[2] * x[:2]))
    sets = [Box([0, 0, 1], [0.01, 0.01, 3]), Limits([None, 1e5])]
    problem = mojax.Problem(lambda x: (x[:2] @ lengths(x), 0.0), [None, stress], constraint=sets)
    volume, largest = np.asarray(mojax.pareto_front(problem, [0.005, 0.005, 2], 40).fun).T
    np.testing.assert_allclose(volume[[0, -1]], [0.004, 0.051387], rtol=1e-5)
    # The height stays 2 until the second bar is as thick as it may be; then it grows.
    stiffest = np.maximum(2, 80 / np.sqrt(np.maximum((0.01 * largest) ** 2 - 6400, 1e-9)))
    np.testing.assert_allclose(volume * largest, (400 + 100 * stiffest**2) / stiffest, rtol=1e-6)

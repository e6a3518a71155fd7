"""Indices that are meant to be clamped or dropped, or that only seem to be out of range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax

TARGET = np.array([1.0, 2.0, 3.0])


def ones_up_to(count):
    return (jnp.arange(3) < count).astype(int)


# Each is x again.
SAME = {
    "drop": lambda x: x.at[7].set(0.0, mode="drop"),
    "add": lambda x: x.at[-7].add(1.0, mode="drop"),
    "clip": lambda x: jnp.append(x[:2], x.at[jnp.array(7)].get(mode="clip")),
    "masks": lambda x: x[ones_up_to(3) + ones_up_to(3) - ones_up_to(2) - ones_up_to(1)],
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", SAME)
def test_an_index_that_is_meant_is_solved(name, x64):
    with jax.enable_x64(x64):
        problem = mojax.Problem(lambda x: jnp.sum((SAME[name](x) - TARGET) ** 2))
        solution = mojax.solve(problem, np.zeros(3))
    assert solution.success
    np.testing.assert_allclose(solution.x, TARGET, atol=1e-3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.at[7].set(0.0, mode="drop")[3],
        lambda x: x.at[jnp.array(3)].get(),
        lambda x: x[ones_up_to(1) + ones_up_to(2) + ones_up_to(3)].sum(),
    ],
)
def test_a_plain_index_is_still_named(f):
    with pytest.raises(IndexError, match="index 3, "):
        mojax.Problem(f)(TARGET)

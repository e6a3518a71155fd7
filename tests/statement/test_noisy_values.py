"""`from_numpy` of values that are printed or rounded, against slopes and fronts in closed form."""

import warnings

import jax
import numpy as np
import pytest

import mojax
from tests.helpers import slow

_rng = np.random.default_rng(0)
POINTS = np.vstack([[3, -2], [0, 0], [1, 1], [1e-9, 2], [1e-4, -1e-6], _rng.normal(size=(20, 2))])


def printed(digits):
    return lambda value: float(f"{value:.{digits}g}")


def single(value):
    return float(np.float32(value))


def jittered(value):
    return value + 1e-4 * np.sin(1e12 * value)


def bowls(x):
    return np.array([np.sum((x - 1) ** 2), np.sum((x + 1) ** 2)]) + 100


def jacobians(fun, size, points):
    return np.asarray(jax.vmap(jax.jacfwd(mojax.from_numpy(fun, size)))(points))


# Each with the most by which it changes a value between 100 and 1,000.
ROUNDINGS = {f"{d} digits": (printed(d), 10.0 ** (3 - d) / 2) for d in range(3, 16)} | {
    "float32": (single, 3e-5),
    "jitter": (jittered, 1e-4),
    "rescaled": (lambda value: np.pi * printed(6)(value / np.pi), 2e-3),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ROUNDINGS)
def test_slopes_are_right_to_the_noise_and_an_ignored_coordinate_has_none(name, x64):
    rounded, noise = ROUNDINGS[name]
    points = np.column_stack([POINTS, POINTS[::-1, 0]])
    with jax.enable_x64(x64):
        found = jacobians(lambda x: list(map(rounded, bowls(x[:2]))), 2, points)
    exact = 2 * np.stack([POINTS - 1, POINTS + 1], axis=1)
    # A central difference over ±0.5 errs by at most twice the noise.
    np.testing.assert_allclose(found[..., :2], exact, atol=2 * noise + 1e-3)
    assert np.all(found[..., 2] == 0)


@pytest.mark.parametrize("digits", [4, 6, 9])
def test_the_step_suits_a_curve_that_ends_at_an_edge(digits):
    points = np.abs(POINTS)
    found = jacobians(lambda x: printed(digits)(np.sum(np.sin(np.sqrt(x) ** 2)) + 3), 1, points)
    # The best step leaves an error of the order noise^(2/3), and a few times that at the edge.
    np.testing.assert_allclose(found[:, 0], np.cos(points), atol=10 * 10 ** (2 / 3 * (1 - digits)))


def test_a_printed_term_beside_an_exact_one():
    found = jacobians(lambda x: printed(6)(100 + (x[0] - 5) ** 2) + x[1] ** 2, 1, POINTS)
    np.testing.assert_allclose(found[:, 0], 2 * (POINTS - [5, 0]), atol=2e-3)


def test_a_printed_term_and_an_exact_one_in_the_same_coordinate():
    points = np.linspace(1, 9, 20)[:, None]
    found = jacobians(lambda x: printed(5)(100 + (x[0] - 5) ** 2) + np.pi * x[0], 1, points)
    np.testing.assert_allclose(found[:, 0], 2 * (points - 5) + np.pi, atol=0.1)


def test_a_coordinate_in_large_units_shows_its_slope():
    units = np.array([0.01, 1e4])
    found = jacobians(lambda x: printed(5)(np.sum((x / units - 4) ** 2)), 1, np.zeros((1, 2)))
    np.testing.assert_allclose(found[0, 0], -8 / units, rtol=0.1)


def test_a_level_stretch_of_an_exact_function_has_no_slope():
    def fun(x):
        if np.max(x) > 0.2:
            raise RuntimeError("a look further out must not fail the solve")
        return [np.sum(np.maximum(np.abs(x) - 0.1, 0)), x[0] + max(x[1] - 0.1, 0), 7]

    found = jacobians(fun, 3, np.array([[0, 0], [0.05, 0.099]]))
    np.testing.assert_allclose(found, 2 * [[[0, 0], [1, 0], [0, 0]]], rtol=1e-9, atol=0)


def test_exact_values_take_few_calls_beyond_two_for_each_entry():
    calls = []
    jacobians(
        lambda x: calls.append(x) or [x[0], np.sum(np.exp(x))], 2, np.arange(1.0, 11)[None] / 5
    )
    assert len(calls) <= 1 + 2 * 10 + 5


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ["6 digits", slow("float32"), slow("3 digits"), slow("9 digits")])
def test_the_front_is_right_to_the_noise(name, x64):
    rounded, noise = ROUNDINGS[name]
    f = mojax.from_numpy(lambda x: list(map(rounded, bowls(x))), 2)
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*PRECISION", mojax.ConvergenceWarning)
        front = mojax.pareto_front(mojax.Problem(f), np.array([3.0, -2.0]), 5)
    x = np.asarray(front.x, float)
    nearest = np.clip(x.mean(axis=1, keepdims=True), -1, 1)
    assert np.all(np.sum((x - nearest) ** 2, axis=1) <= noise + 1e-5)
    np.testing.assert_allclose([bowls(x[0])[0], bowls(x[-1])[1]], 100, atol=2 * noise + 1e-5)
    assert np.all(np.diff(nearest[:, 0]) < -0.1)

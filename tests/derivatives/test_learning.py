"""End to end with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import mojax
from tests.helpers import X0, A, B, assert_derivative, differences


@pytest.mark.slow
def test_a_hidden_parameter_is_recovered_from_pareto_points():
    def points(log_stiffness):
        def f(x):
            return jnp.sum(jnp.exp(log_stiffness - log_stiffness.mean()) * (x - A) ** 2), jnp.sum(
                (x - B) ** 2
            )

        return mojax.pareto_front(mojax.Problem(f), X0, 6, tol=1e-8).x

    hidden, optimiser = jnp.array([1.0, -0.7, -0.3]), optax.adam(0.1)

    @jax.jit
    def update(guess, state, observed):
        x, pull_back = jax.vjp(points, guess)
        updates, state = optimiser.update(pull_back(x - observed)[0], state)
        return optax.apply_updates(guess, updates), state, x

    guess = jnp.zeros(3)
    state = optimiser.init(guess)
    observed = update(hidden, state, jnp.zeros((6, 3)))[2]
    for _ in range(300):
        guess, state, _ = update(guess, state, observed)
    np.testing.assert_allclose(guess - guess.mean(), hidden, atol=1e-3)


@pytest.mark.parametrize("normalize", [False, True])
def test_a_two_task_network_lowers_both_losses(normalize):
    images, digits = load_digits(return_X_y=True)
    images, rng = images[:400] / 16, np.random.default_rng(0)
    labels = {"odd": digits[:400] % 2, "large": digits[:400] // 5}
    params = {
        "trunk": 0.1 * rng.normal(size=(64, 16)),
        "heads": {k: 0.1 * rng.normal(size=16) for k in labels},
    }

    def losses(params):
        hidden = jnp.tanh(images @ params["trunk"])
        return jnp.stack(
            [
                optax.sigmoid_binary_cross_entropy(hidden @ params["heads"][k], labels[k]).mean()
                for k in labels
            ]
        )

    optimiser = optax.chain(mojax.common_descent(normalize=normalize), optax.adam(0.02))

    @jax.jit
    def update(params, state):
        updates, state = optimiser.update(jax.jacrev(losses)(params), state, params)
        return optax.apply_updates(params, updates), state

    before, state = losses(params), optimiser.init(params)
    for _ in range(100):
        params, state = update(params, state)
    assert np.all(losses(params) < before / 3)


def combined(gradients, **options):
    transformation = mojax.common_descent(**options)
    return transformation.update(gradients, transformation.init(None))[0]


@pytest.mark.parametrize("m", [1, 2, 6])
def test_the_direction_is_the_shortest_in_the_hull(m):
    """d is the shortest exactly if ⟨g_i, d⟩ ≥ ‖d‖² for all i, with equality for some."""
    rng = np.random.default_rng(m)
    gradients = (rng.normal(size=(m, 4)) + 1) * np.geomspace(1e-2, 1e2, m)[:, None]
    d = np.asarray(combined(gradients))
    assert np.min(gradients @ d) == pytest.approx(d @ d, rel=1e-8)
    np.testing.assert_allclose(combined(gradients[::-1]), d, rtol=1e-8)
    units = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    np.testing.assert_allclose(
        combined(np.float32(1e-25 * gradients), normalize=True), combined(units), atol=1e-5
    )


def test_zero_and_nan_gradients_and_the_derivative():
    gradients = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 3]])
    for normalize in (False, True):
        assert np.abs(combined(gradients * [[1], [0], [1]], normalize=normalize)).max() < 1e-14
    assert np.isnan(combined(gradients * [[1], [np.nan], [1]])).all()

    def function(flat):
        return combined(flat.reshape(3, 3))

    assert_derivative(
        jax.jacrev(function)(gradients.ravel()), differences(function, gradients.ravel())
    )


def test_plain_gradients_are_refused():
    params = {"w": np.ones((3, 2))}
    with pytest.raises(ValueError, match="one gradient per objective"):
        mojax.common_descent().update(params, optax.EmptyState(), params)

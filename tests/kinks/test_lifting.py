"""Which kinks are lifted, and what is said of the others."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from mojax import Adaptive, InteriorPoint, Problem, Status
from mojax._model import build
from mojax._solvers import inputs
from mojax.constraints import Box, Simplex
from tests.helpers import fails

X = np.array([0.3, -1.2, 0.7, 2.0, -0.4, 1.1])


def choice(f, method=None, x=X, newton_if_small=True):
    staged = inputs.staged_for(Problem(f), inputs.as_point(x))
    return inputs.chosen(staged, method, newton_if_small)


@jax.custom_jvp
def own_abs(x):
    return jnp.abs(x)


own_abs.defjvps(lambda dot, _, x: jnp.sign(x) * dot)

LIFTED = [
    (lambda x: own_abs(x).sum(), 6),
    (lambda x: jnp.clip(x, -1, 1) @ X, 12),
    (lambda x: jax.lax.clamp(-1.0, x, 1.0) @ X, 12),
    (lambda x: jnp.maximum(x, -np.inf) @ X, 6),
    (lambda x: jnp.linalg.norm(x, np.inf), 13),
    (lambda x: jnp.ptp(x.reshape(2, 3), axis=0) @ X[:3], 12),
    (lambda x: jnp.max(jnp.where(X > 0, -x, -np.inf)), 6),
    (lambda x: jnp.sort(x) @ X, 30),
    (lambda x: -jnp.sort(-x)[:2].sum() + jnp.sort(x)[0], 12),
    (lambda x: jnp.sort(x)[:2].mean() + jnp.sort(x)[::-1][:3].sum(), 12),
    (lambda x: jnp.sort(x.reshape(3, 2), axis=0)[1:].sum(), 6),
    (lambda x: jax.lax.top_k(x, 3)[0] @ X[:3], 18),
    (lambda x: jnp.median(x), 30),
    (lambda x: jax.lax.cummin(x, reverse=True) @ X, 11),
    (lambda x: jax.nn.leaky_relu(x) @ X, 6),
    (lambda x: jnp.where(x > 1, 2 + 5 * (x - 1), 2 * x).sum(), 6),
    (lambda x: jnp.where(x[:3] > x[3:], x[:3], x[3:]).sum(), 3),
    (lambda x: jnp.sum(3 * jax.nn.relu(x) - jax.nn.relu(-2 * x)), 12),
    (lambda x: jax.checkpoint(jnp.abs)(x).sum(), 6),
    (lambda x: jnp.sum(jnp.maximum(x, 0.5) ** 2), 6),
]


@pytest.mark.parametrize(("f", "count"), LIFTED)
def test_a_lifted_function_keeps_its_values_and_slopes(f, count):
    model = build.build(choice(f).staged, True, False)
    assert model.kinks.count == count
    both = jax.jit(jax.value_and_grad(lambda x: model.values(x).objectives[0]))
    for found, expected in zip(both(X), jax.value_and_grad(f)(X), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert np.isnan(both(X * np.nan)[0]) == np.isnan(f(X * np.nan))


@pytest.mark.parametrize(
    ("f", "jump"),
    [
        (lambda x: 3 * jax.nn.relu(x[0]) - jax.nn.relu(-2 * x[0]), 1),
        (lambda x: jnp.where(x[0] <= 0, -x[0], 4 * x[0]) + jnp.minimum(0, x[0]), 4),
        (lambda x: jnp.exp(abs(x[0])), 2),
        (lambda x: jnp.where(x[0] < 0, x[0], jnp.where(x[0] < 1, 3 * x[0], 7 * x[0] - 4)), 2),
        (lambda x: jnp.where(x[0] > 0, 1 + x[0], 0), 0),
    ],
)
def test_the_loads_at_one_place_add_up_to_the_jump_in_slope(f, jump):
    model, x = build.build(choice(f).staged, True, False), jnp.zeros(6)
    loads = jax.grad(lambda bumps: model.values(x, bumps).objectives[0])(
        np.zeros(model.kinks.count)
    )
    slopes = jax.jacfwd(lambda x: model.values(x).kinks)(x)[:, 0]
    loads = jnp.where(model.values(x).kinks == 0, loads, 0)
    assert np.count_nonzero(loads) <= 1 and loads @ abs(slopes) == pytest.approx(jump)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.sum(jnp.maximum(x, 0) ** 2 + jax.nn.relu(-x) ** 3 + jnp.clip(x, 0) ** 2.0),
        lambda x: jax.nn.softplus(x).sum() + jax.nn.logsumexp(x) + jax.nn.log_softmax(x)[0],
        lambda x: x @ jnp.abs(X) + jnp.sum(x * abs(x)) + jnp.log(abs(x)).sum(),
    ],
)
@pytest.mark.parametrize("method", [None, Adaptive()])
def test_smooth_compositions_are_neither_lifted_nor_blamed(f, method):
    chosen = choice(f, method)
    assert chosen.staged.joint is None and not chosen.kinks


def network(x):
    hidden = jax.nn.relu(np.linspace(-1, 1, 30)[:, None] * x[None, :50] + 0.1)
    return jnp.mean(abs(hidden @ x[50:] - 1))


@pytest.mark.parametrize(
    ("f", "method"),
    [
        (lambda x: abs(x - 1).sum(), InteriorPoint),
        (lambda x: jnp.log(jnp.maximum(x[0], x[1])), InteriorPoint),
        (network, Adaptive),
        (lambda x: jnp.log(jnp.clip(jax.nn.sigmoid(x), 1e-7, 1)).sum(), Adaptive),
        (lambda x: abs(x[:, None] * np.ones(20_000)).sum(), mojax.AugmentedLagrangian),
    ],
)
def test_only_kinks_that_a_solution_is_likely_to_lie_on_choose_the_method(f, method):
    assert isinstance(choice(f, x=np.ones(100), newton_if_small=False).method, method)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_masked_constant_and_single_entries_of_a_maximum(dtype):
    """The least largest entry, and the least sum of the three largest, are both those of ones."""

    def f(x):
        masked = jnp.max(jnp.where(X > 0, x, jnp.array([-1e30, -np.inf] * 3, dtype)))
        padded = jnp.sort(jnp.append(x, dtype(-5)))[-3:].mean()
        return masked + padded + jnp.max(x[:1]) - x[0] + jnp.max(jnp.append(x, dtype(2)))

    solution = mojax.solve(
        Problem(f, constraint=Simplex(6, upper=np.where(X > 0, 9, 1))), X.astype(dtype)
    )
    np.testing.assert_allclose(solution.x, 1, atol=1e-5)


def stalls_in_a_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, abs(c[1])), (0, x))[1].sum()


def turnover(w):
    return jnp.sum(w**2 * np.arange(1, 7)), jnp.abs(w - 1 / 6).sum()


def line_of(function):
    return rf"test_lifting\.py:{inspect.getsourcelines(function)[1] + 1}\b"


def test_a_kink_that_is_not_lifted_is_named_with_its_line():
    with pytest.warns(mojax.ConvergenceWarning, match=rf"abs \({line_of(stalls_in_a_loop)}"):
        mojax.solve(
            Problem(lambda x: stalls_in_a_loop(x - X) + x @ x / 9), X + 1, method=InteriorPoint()
        )


@pytest.mark.slow
def test_a_method_chosen_by_name_lifts_nothing_and_ends_early():
    with pytest.warns(mojax.ConvergenceWarning, match=rf"abs \({line_of(turnover)}.*InteriorPoint"):
        front = mojax.pareto_front(
            Problem(turnover, constraint=Simplex()), X, 12, method=Adaptive()
        )
    assert front.nit[1:-1].max() < 2000


def test_rounding_that_leaves_no_slope_is_no_success(tmp_path):
    def f(x):
        a, b, c = jnp.round(x)
        return -(a**2) - c**2, b - a

    with pytest.warns(mojax.ConvergenceWarning, match=rf"no slope.*{line_of(f)}.*Integer"):
        front = mojax.pareto_front(
            Problem(f, constraint=Box(-50, 50), maximize=True), 10 * np.ones(3), 5
        )
    mojax.save(tmp_path / "front.npz", front)
    assert not front.success.any() and mojax.load(tmp_path / "front.npz").message == front.message
    with fails(Status.PRECISION):
        mojax.solve(Problem(lambda x: jnp.floor(10 * x[0]) ** 2 + x[1] ** 2), np.ones(2))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.sum((x + jax.lax.stop_gradient(jnp.round(x) - x)) ** 2),
        lambda x: jnp.sum((x - jnp.floor(x)) ** 2),
        lambda x: jnp.round(X) @ x,
    ],
)
def test_rounding_beside_a_slope_is_left_alone(f):
    assert choice(f).step is None


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x[6], "index 6, .* axis 0 with size 6, at test_lifting.py"),
        (lambda x: x[-7], "index -7,"),
        (lambda x: jax.jit(lambda m: m[1, 3])(x.reshape(2, 3)), "index 3, .* axis 1 with size 3"),
        (lambda x: x[jnp.array([1, 9])].sum(), "index 9,"),
        (lambda x: x[jnp.arange(6) + 1].sum(), "index 6,"),
        (lambda x: x.at[8].set(0).sum(), "index 8,"),
    ],
)
def test_a_constant_index_out_of_range_is_named(f, message):
    with pytest.raises(IndexError, match=message):
        mojax.solve(Problem(f), X)


def test_an_index_that_is_meant_to_be_clamped_passes():
    assert Problem(lambda x: x.at[9].get(mode="clip") + x[-6] + x[5])(X) == X[5] + X[0] + X[5]

"""`InteriorPoint` in the shared loop: batches, history, steps, files and odd functions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from mojax import InteriorPoint, Problem, Status
from mojax._results.states import Controls, Progress
from mojax.constraints import Box, Linear, Nonlinear
from mojax.penalties import L1
from tests.helpers import STARTS, A, B, fails, off_segment, slow
from tests.results.test_storage import FIXTURES, assert_identical

TREES = {"a": STARTS[:, 0], "b": STARTS[:, 1:]}


def tree_problem():
    def f(x):
        flat = jnp.append(x["a"], x["b"])
        return jnp.sum((flat - A) ** 2), -jnp.sum((flat - B) ** 2)

    sets = [Box({"a": 0.5, "b": -2}, 2), Linear([1, 1, 1], upper=0.5)]
    return Problem(f, L1(0.1), constraint=sets, maximize=[False, True], names=["near", "far"])


def run(starts, **options):
    """One compilation serves every call with the same `max_iter` and kind of start."""
    record = mojax.Record(x=True)
    return mojax.solve_batch(tree_problem(), starts, history=record, chunk_size=3, **options)


def test_a_batch_with_a_bad_start():
    starts = {"a": TREES["a"].copy(), "b": TREES["b"]}
    starts["a"][3] = np.nan
    clean = run(TREES, max_iter=40)
    with fails(Status.BAD_START):
        spoilt = run(starts, max_iter=40)
    assert clean.method == InteriorPoint() and clean.violation.max() < 1e-12
    np.testing.assert_allclose(np.delete(spoilt.fun, 3, 0), np.delete(clean.fun, 3, 0), rtol=1e-12)
    np.testing.assert_allclose(clean.history.fun[np.arange(8), clean.nit], clean.fun, rtol=1e-12)
    assert clean.multipliers[0]["b"].shape == (8, 2) and np.all(clean.fun[:, 1] < 0)
    # From a feasible start, a descent loses in no objective.
    inside = run({"a": 1 + TREES["a"] / 6, "b": TREES["b"] / 6 - 1}, max_iter=40)
    gains = (inside.history.fun[:, 0] - inside.fun) * np.array([1, -1])
    assert np.all(gains > -1e-9) and np.all(np.max(gains, axis=1) > 0.01)


def as_an_exported_program_of_version_2_returns_it(solution):
    with np.load(FIXTURES / "version_2_interior.npz") as file:
        mode, evidence = (
            kind(*(file[f"{name}.{field}"] for field in kind._fields))
            for name, kind in (("controls", Controls), ("progress", Progress))
        )
    state = solution._state._replace(mode=mode, evidence=evidence)
    return dataclasses.replace(solution, _state=state)


def test_a_file_of_version_2_keeps_its_iterate(tmp_path):
    old = mojax.load(FIXTURES / "version_2_interior.npz")
    with np.load(FIXTURES / "version_2_interior.npz") as file:
        for field in ("z", "slacks", "duals", "nit"):
            np.testing.assert_array_equal(getattr(old._state, field), file[f"state.{field}"])
    np.testing.assert_allclose(old.fun, jax.vmap(tree_problem())(old.x))
    mojax.save(tmp_path / "run.npz", as_an_exported_program_of_version_2_returns_it(old))
    assert_identical(mojax.load(tmp_path / "run.npz"), old)


@pytest.mark.slow
def test_a_saved_solve_goes_on_as_if_it_had_not_stopped(tmp_path):
    with fails(Status.MAX_ITER):
        paused = run(TREES, max_iter=4)
    mojax.save(tmp_path / "run.npz", paused)
    assert_identical(mojax.load(tmp_path / "run.npz"), paused)
    whole = run(TREES, max_iter=40)
    saved = [mojax.load(FIXTURES / f"version_{k}_interior.npz") for k in (2, 3)]
    for earlier in (paused, *saved, as_an_exported_program_of_version_2_returns_it(saved[0])):
        resumed = run(earlier, max_iter=40)
        np.testing.assert_allclose(resumed.fun, whole.fun, atol=1e-8)
        assert resumed.maximize == (False, True)
    np.testing.assert_array_equal(run(paused, max_iter=40).nit, whole.nit)


@pytest.mark.slow
def test_steps_devices_and_the_bar(capsys):
    whole = mojax.solve_batch(tree_problem(), TREES, devices=3, progress=True)
    assert "8/8" in capsys.readouterr().err
    state = mojax.init(tree_problem(), {"a": STARTS[0, 0], "b": STARTS[0, 1:]})
    while state.status == Status.RUNNING:
        state = mojax.step(tree_problem(), state)
    assert state.success and state.nit == whole.nit[0]
    np.testing.assert_allclose(state.fun, whole.fun[0], atol=1e-10)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sum(x**2)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, g: (2 * g * x,))


@jax.custom_jvp
def on_the_host(x):
    kind = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: np.sum(np.square(x)), kind, x, vmap_method="sequential")


@on_the_host.defjvp
def _(primals, tangents):
    slope = jax.pure_callback(
        lambda x: 2 * np.asarray(x), primals[0], *primals, vmap_method="sequential"
    )
    return on_the_host(*primals), slope @ tangents[0]


@pytest.mark.parametrize("square", [slow(reverse_only), slow(on_the_host)])
def test_functions_without_a_second_derivative(square):
    problem = Problem(
        lambda x: (square(x - A), square(x - B)), constraint=Nonlinear(square, upper=99)
    )
    assert off_segment(mojax.solve_toward(problem, STARTS[0], [0, 0]).x) < 1e-6


@pytest.mark.slow
def test_its_stated_sizes_work():
    """n = 2,000; and 100,000 rows, which hold a point within a polygon that is nearly a disc."""
    target = np.linspace(-1, 1, 2000)
    sets = [Box(0, 1), Linear(np.ones(2000), upper=125)]
    x = mojax.solve(
        Problem(lambda x: jnp.sum((x - target) ** 2), constraint=sets), np.zeros(2000)
    ).x
    np.testing.assert_allclose(x, np.maximum(target - 0.5, 0), atol=1e-3)
    angles = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    polygon = Linear(np.stack([np.cos(angles), np.sin(angles)], axis=1), upper=1)
    problem = Problem(lambda x: jnp.sum((x - np.array([3, 4])) ** 2), constraint=polygon)
    np.testing.assert_allclose(mojax.solve(problem, np.zeros(2)).x, [0.6, 0.8], atol=1e-4)

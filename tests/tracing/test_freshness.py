"""Answers follow what the user's functions compute now, and only new structure compiles."""

import dataclasses
import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mojax
from mojax import constraints, penalties
from tests.helpers import compilations


def square(x, t):
    return jnp.sum((x - t) ** 2)


def least(problem):
    return float(mojax.solve(problem, np.zeros(1), tol=1e-9).x[0])


def in_a_dict():
    held = {"t": 1.0}
    return lambda x: square(x, held["t"]), (), lambda t: held.update(t=t)


def in_a_rebound_dict():
    held = {"t": 1.0}

    def change(t):
        nonlocal held
        held = {"t": t}

    return lambda x: square(x, held["t"]), (), change


def in_a_rebound_tuple():
    held = (1,)

    def change(t):
        nonlocal held
        held = (int(t),)

    return lambda x: square(x, held[0]), (), change


def in_an_array():
    held = np.ones(1)
    return lambda x: square(x, held), (), held.fill


def in_a_redefined_jit_helper():
    helper = jax.jit(lambda x: x - 1.0 * np.ones(1))

    def change(t):
        nonlocal helper
        helper = jax.jit(lambda x: x - t * np.ones(1))

    return lambda x: square(helper(x), 0), (), change


def read_by_a_partial():
    f, _, change = in_a_dict()
    return functools.partial(lambda scale, x: scale * f(x), 2.0), (), change


def read_by_a_module():
    f, _, change = in_a_dict()

    class Loss(eqx.Module):
        scale: float

        def __call__(self, x):
            return self.scale * f(x)

    return Loss(2.0), (), change


def read_by_a_vmapped_helper():
    f, _, change = in_a_dict()
    helper = jax.vmap(f)
    return lambda x: helper(x).sum(), (), change


def in_a_dataclass():
    held = dataclasses.make_dataclass("Settings", ["t"])(1.0)
    return lambda x, held: square(x, held.t), (held,), functools.partial(setattr, held, "t")


def inside_control_flow():
    held = {"t": 1.0}

    def f(x):
        part = held["t"] / 5
        x = jax.lax.scan(lambda x, _: (x - part, None), x, length=2)[0]
        x = jax.lax.cond(x[0] > 0, lambda: x - part, lambda: -part + x)
        x = jax.checkpoint(lambda x: x - part)(x)
        return square(x, jax.lax.while_loop(lambda c: c < part / 2, lambda c: c + part, 0.0))

    return f, (), lambda t: held.update(t=t)


@pytest.mark.parametrize(
    "case",
    [
        in_a_dict,
        in_a_rebound_dict,
        in_a_rebound_tuple,
        in_an_array,
        in_a_redefined_jit_helper,
        read_by_a_partial,
        read_by_a_module,
        read_by_a_vmapped_helper,
        in_a_dataclass,
        inside_control_flow,
    ],
)
def test_a_changed_number_is_seen_and_compiles_nothing(case):
    f, args, change = case()
    problem = mojax.Problem(f, args=args)
    assert least(problem) == pytest.approx(1) and problem([1.0])[0] == pytest.approx(0)
    change(3.0)
    with compilations() as seen:
        assert least(problem) == least(mojax.Problem(f, args=args)) == pytest.approx(3)
        assert np.asarray(problem([3.0]))[0] == pytest.approx(0)
    assert not seen


@pytest.mark.slow
def test_one_f_over_a_traced_loop_variable():
    def answers(values):
        def f(x):
            return square(x, t)

        found = []
        for t in values:  # noqa: B007
            found.append(mojax.solve_toward(mojax.Problem(f), np.zeros(1), 0.0).x[0])
        return jnp.stack(found)

    values = jnp.array([1.0, 2, 3])
    np.testing.assert_allclose(answers(values), values)
    np.testing.assert_allclose(jax.jit(answers)(values), values)
    np.testing.assert_allclose(jax.grad(lambda values: answers(values).sum())(values), 1)


CELL = """
data = np.array([{t}, 2 * {t}])
def f(x):
    return jnp.sum((x - data) ** 2), jnp.sum((x + {t}) ** 2) + 0 * jax.nn.softplus(x[0])
g = mojax.penalties.Custom(lambda x: {t} * jnp.sum(x**2), lambda v, s: v / (1 + 2 * s * {t}))
front = mojax.pareto_front(mojax.Problem(f, g), np.zeros(2), 3)
"""


def test_a_rerun_cell_compiles_no_solver():
    def first_end(t):
        names = {"np": np, "jax": jax, "jnp": jnp, "mojax": mojax}
        exec(CELL.format(t=t), names)
        return np.asarray(names["front"].x)[0]

    np.testing.assert_allclose(first_end(1.0), [0.5, 1], atol=1e-6)
    with compilations() as seen:
        np.testing.assert_allclose(first_end(3.0), [0.75, 1.5], atol=1e-6)
    assert not seen


@pytest.mark.parametrize(
    "options",
    [
        lambda t: {"constraint": constraints.Custom(lambda v: jnp.clip(v, -9, t[0]))},
        lambda t: {"g": penalties.Custom(lambda x: 0.0, lambda v, _: jnp.minimum(v, t[0]))},
        lambda t: {"g": penalties.CustomSum(lambda x: 0.0, lambda v, _: jnp.minimum(v, t[0]))},
    ],
    ids=["projection", "prox", "whole prox"],
)
def test_functions_in_penalties_and_constraints(options):
    bound = [1.0]
    problem = mojax.Problem(square, args=(5.0,), **options(bound))
    assert least(problem) == 1
    bound[0] = 3.0
    with compilations() as seen:
        assert least(problem) == least(mojax.Problem(square, args=(5.0,), **options([3.0]))) == 3
    assert not seen


def with_jvp(t):
    function = jax.custom_jvp(lambda x: 0 * x)
    function.defjvp(lambda x, dot: (function(*x), 2 * (x[0] - t) * dot[0]))
    return function


def with_jvps(t):
    function = jax.custom_jvp(jnp.sign)
    function.defjvps(lambda dot, _, x: 2 * (x - np.full(1, t)) * dot)
    return function


def with_vjp(t):
    function = jax.custom_vjp(lambda x: 0 * x)
    function.defvjp(lambda x: (function(x), x), lambda x, back: (2 * (x - t) * back,))
    return function


@pytest.mark.parametrize("make", [with_jvp, with_jvps, with_vjp])
def test_functions_that_differ_only_in_their_rules(make):
    def one_step(t):
        problem = mojax.Problem(lambda x: make(t)(x).sum())
        method = mojax.ProximalGradient(2, backtrack=False)
        return np.asarray(mojax.solve(problem, np.zeros(1), method=method).x)[0]

    assert (one_step(1.0), one_step(3.0)) == (1, 3)
    with compilations() as seen:
        assert one_step(3.0) == 3
    assert not seen


def test_numbers_that_cannot_be_lifted_compile_again():
    def problem(t):
        def solved(x):
            return jax.lax.custom_linear_solve(
                lambda v: t * v, x, lambda _, v: v / t, symmetric=True
            )

        return mojax.Problem(lambda x: square(solved(x), 1))

    assert [least(problem(t)) for t in (1.0, 3.0)] == pytest.approx([1, 3])


def test_work_on_constants_stays_out_of_the_loop():
    matrix = np.array([[2.0, 1], [1, 3]])
    problem = mojax.Problem(lambda x: square(x, jnp.linalg.solve(matrix, np.ones(2))))
    solve = jax.jit(lambda x0: mojax.solve(problem, x0).x)
    np.testing.assert_allclose(solve(np.zeros(2)), [0.4, 0.2])
    assert str(jax.make_jaxpr(solve)(np.zeros(2))).count("name=solve") == 1


@pytest.mark.slow
def test_no_tracer_leaks():
    def compromise(target):
        problem = mojax.Problem(lambda x: (jnp.sum(x**2), square(x, target)))
        return mojax.solve_toward(problem, jnp.zeros(2), reference=[0.0, 0.0]).x

    with jax.checking_leaks():
        jacobian = jax.jit(jax.jacrev(compromise))(jnp.array([2.0, 1.0]))
    np.testing.assert_allclose(jacobian, np.eye(2) / 2, atol=1e-8)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_dropped_f_frees_its_arrays(wrap):
    def solve_once():
        data = jnp.arange(17.0)
        mojax.solve(mojax.Problem(wrap(lambda x: square(x, data))), np.zeros(17))
        return weakref.ref(data)

    reference = solve_once()
    gc.collect()
    assert reference() is None


def test_an_empty_part_of_the_result():
    def f(x):
        pair = jnp.stack([square(x, 0), square(x, 2)])
        return jnp.concatenate([pair, np.zeros((0, 2)) @ x])

    np.testing.assert_allclose(mojax.solve(mojax.Problem(f), [3.0, -1.0]).x, 1, atol=1e-5)
    assert mojax.merit(mojax.Problem(f), [2.0, 0.0]).fun == pytest.approx(2)

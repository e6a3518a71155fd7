"""Fronts from many starts, on pymoo's own definitions and on closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import mojax
from benchmarks import classics
from mojax import Adaptive, Problem, Status, metrics, pareto_front
from mojax.constraints import Box, Linear, Nonlinear
from tests.helpers import A, B, base, differences, fails, needs_data, off_segment, slow

SHARES = dict.fromkeys(["zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "dtlz5"], 0.99)
SHARES |= dict.fromkeys(["tnk", "osy", "welded_beam"], 0.995) | {"dtlz2": 0.93, "dtlz7": 0.94}


def assert_good(name, front):
    fun = np.asarray(front.fun, float)
    assert len(fun) == 100 and front.success.all() and metrics.non_dominated(fun).all()
    assert pdist(fun / np.ptp(fun, axis=0)).min() > 1e-4
    assert classics.share(name, fun) >= SHARES[name] and classics.shortfall(name, fun) < 0.01
    if fun.shape[1] == 2:
        assert np.all(np.diff(fun[:, 0]) > 0) and classics.unevenness(name, fun) <= 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[needs_data] * (name in classics.RECORDED)) for name in SHARES],
)
def test_the_classics(name):
    for seed in range(5):
        front = pareto_front(classics.problem(name), seed=seed)
        assert_good(name, front)
        assert front.violation.max() < 1e-8


@pytest.mark.slow
def test_a_front_that_has_no_slope_almost_anywhere():
    for seed in range(5):
        front = pareto_front(classics.problem("dtlz4"), seed=seed)
        assert classics.share("dtlz4", front.fun) >= 0.85


@pytest.mark.parametrize(
    ("name", "x64", "method"),
    [
        slow("zdt3", False, None),
        slow("dtlz7", False, None),
        pytest.param("welded_beam", False, None, marks=[pytest.mark.slow, needs_data]),
        slow("zdt3", True, Adaptive()),
        slow("dtlz2", True, Adaptive()),
    ],
    ids=str,
)
def test_in_float32_and_with_adaptive(name, x64, method):
    with jax.enable_x64(x64):
        front = pareto_front(classics.problem(name), method=method)
    assert_good(name, front)


@pytest.mark.slow
@needs_data
@pytest.mark.filterwarnings("ignore::mojax.ConvergenceWarning")
def test_kursawes_cusps():
    problem = classics.problem("kursawe")
    for seed in range(5):
        front = pareto_front(problem, seed=seed)
        assert classics.share("kursawe", front.fun) >= 0.97 and metrics.non_dominated(front).all()
        np.testing.assert_allclose(front.fun, jax.vmap(problem)(front.x), atol=1e-9)
        good = front[front.success]
        assert len(good) >= 30 and classics.shortfall("kursawe", good.fun) < 0.01
        for step in 1e-3 * np.concatenate([np.eye(3), -np.eye(3)]):
            assert np.min(good.fun - jax.vmap(problem)(good.x + step), axis=1).max() < 1e-4


@pytest.mark.slow
def test_valleys_whose_best_is_not_in_the_middle():
    def shifted(x):
        y = x[1:] - np.linspace(-3.3, 2.9, 9)
        height = 91 + jnp.sum(y**2 - 10 * jnp.cos(4 * np.pi * y))
        return x[0], height - jnp.sqrt(x[0] * height)

    bounds = Box(np.r_[0, np.full(9, -5)], np.r_[1, np.full(9, 5)])
    assert_good("zdt4", pareto_front(Problem(shifted, constraint=bounds)))


def two_intervals(lower=(0.1, 0.6), upper=(0.4, 0.9), floor=-np.inf):
    """All calls share one compilation. f is NaN where x₂ is below the floor."""

    def f(x):
        spoil = 0 * jnp.log(x[1] - max(floor, -9.0))
        return 100 * jnp.sum(x**2) + spoil, (x[0] - 1) ** 2 + x[1] ** 2

    def rows(x):
        return [(x[0] - lower[0]) * (x[0] - upper[1]), -(x[0] - upper[0]) * (x[0] - lower[1])]

    return Problem(f, constraint=[Box(np.full(2, -2), 2), Nonlinear(rows, upper=0)])


@pytest.mark.parametrize("floor", [-np.inf, -0.5], ids=["plain", "with bad starts"])
def test_two_intervals_are_evenly_covered(floor):
    front = pareto_front(two_intervals(floor=floor), num_points=50)
    x, fun = np.asarray(front.x), np.asarray(front.fun)
    (gap,) = np.flatnonzero(np.diff(x[:, 0]) > 0.1)
    np.testing.assert_allclose(x[[0, gap, gap + 1, -1], 0], [0.1, 0.4, 0.6, 0.9], atol=1e-8)
    steps = np.delete(np.linalg.norm(np.diff(fun, axis=0) / np.ptp(fun, axis=0), axis=1), gap)
    assert np.abs(x[:, 1]).max() < 1e-8 and steps.max() < 1.1 * steps.min()
    assert "only local" not in repr(front)


def test_the_seed_makes_it_repeatable():
    first, again, other = (pareto_front(two_intervals(), num_points=50, seed=s) for s in (3, 3, 4))
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)


@pytest.mark.slow
def test_nothing_feasible_and_nothing_finite():
    with fails(Status.INFEASIBLE):
        front = pareto_front(two_intervals((0.1, 0.95), (0.05, 0.9)), num_points=50)
    assert np.all(front.status == Status.INFEASIBLE) and "(Nonlinear)" in front.message[0]
    with fails(Status.BAD_START):
        assert not pareto_front(two_intervals(floor=3.0), num_points=50).success.any()


def steps(x):
    (x,) = x
    first = jnp.select([x <= 1, x <= 3, x <= 4], [-x, x - 2, 4 - x], x - 4)
    return first, (x - 5) ** 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mojax.ConvergenceWarning")
def test_a_front_with_kinks_and_a_gap():
    problem = Problem(steps, constraint=Box([-5], [10]))
    front = pareto_front(problem, num_points=50)
    for found in (front, pareto_front(problem, [0.0], 50)):
        x = np.asarray(found.x[found.success, 0])
        assert np.all(((x > 1 - 1e-6) & (x < 2 + 1e-3)) | ((x > 4 - 1e-6) & (x < 5 + 1e-6)))
    x = np.asarray(front.x[:, 0])
    assert front.success.sum() >= 48 and np.sort(np.diff(x))[-2] < 0.06
    np.testing.assert_allclose(
        [x[0], x[x < 3].max(), x[x > 3].min(), x[-1]], [1, 2, 4, 5], atol=0.02
    )


@pytest.mark.slow
def test_an_earlier_front_extends_and_loses_no_piece():
    problem = classics.problem("zdt3")
    earlier = pareto_front(problem, num_points=20)
    extended = pareto_front(problem, starts=earlier)
    assert_good("zdt3", extended)
    np.testing.assert_array_equal(pareto_front(problem, earlier).fun, extended.fun)
    for front in (earlier, extended):
        assert np.sum(np.diff(front.fun[:, 0]) > 0.09) == 4


@pytest.mark.slow
def test_the_gradient_on_tnk():
    def loss(ripple):
        def rows(x):
            wave = ripple * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
            return [1 + wave - x @ x, jnp.sum((x - 0.5) ** 2) - 0.5]

        sets = [Box(np.zeros(2), np.pi), Nonlinear(rows, upper=0)]
        return jnp.mean(jnp.sin(pareto_front(Problem(lambda x: x, constraint=sets)).fun * 3) ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    for ripple in (0.1, 0.13):
        for h in (1e-5, 1e-6):
            expected = differences(lambda r: both(r[0])[0], np.array([ripple]), h)
            np.testing.assert_allclose(both(ripple)[1], expected[0], rtol=1e-3)


@pytest.mark.slow
def test_one_program_with_one_engine_under_jit_vmap_and_devices():
    def trace(centre, seed):
        problem = base([centre, B], constraint=Linear([0, 0, 1], upper=9))
        return pareto_front(problem, np.zeros(3), 7, starts=20, seed=seed, devices=3)

    centres, seeds = np.array([A, 2 * A]), np.arange(2)
    lowered = jax.jit(jax.vmap(trace)).lower(centres, seeds)
    assert lowered.as_text().count("potrf") == 1
    fronts = lowered.compile()(centres, seeds)
    assert fronts.success.all()
    for x, centre in zip(np.asarray(fronts.x), centres, strict=True):
        np.testing.assert_allclose(x[[0, 3, -1]], [centre, (centre + B) / 2, B], atol=1e-3)
        assert off_segment(x, centre) < 1e-7


@pytest.mark.slow
def test_a_batch_of_trees_as_starts():
    def f(x):
        return (x["a"] ** 2 - 1) ** 2 + x["a"] / 4 + x["b"] @ x["b"], jnp.sum(
            (x["b"] - 1) ** 2
        ) - x["a"] / 1e9

    problem = Problem(f, constraint=Box({"a": -2, "b": np.full(2, -2)}, 2))
    starts = {"a": np.array([1.0, np.nan, -1.2]), "b": np.zeros((3, 2))}
    for front in (pareto_front(problem, None, 5, starts=starts), pareto_front(problem, None, 5)):
        assert front.x["b"].shape == (5, 2) and np.all(front.x["a"] < -1)


@pytest.mark.parametrize(
    ("options", "constraint", "message"),
    [
        ({}, None, "shape of x without x0"),
        ({}, Box(0, 1), "shape of x without x0"),
        ({}, Box(np.zeros(3), [1, 1, np.inf]), "some bounds are infinite"),
        ({"x0": A, "starts": 0}, None, "starts must be at least 1"),
        ({"x0": A, "starts": 2.5}, None, "whole number"),
        ({"x0": A, "starts": True}, None, "a count, a batch"),
        ({"x0": A, "starts": np.zeros((4, 2))}, None, "each of the starts"),
        ({"x0": A, "starts": 10**9}, None, "at most 100,000"),
        ({"x0": A, "starts": 9, "num_points": 2001}, None, "at most 2,000 in a search"),
        ({"x0": A, "num_points": 10**7}, None, "at most 1,000,000"),
        ({"x0": A, "seed": 0.5}, None, "seed must be a whole number"),
    ],
)
def test_it_says_what_it_needs(options, constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pareto_front(base(constraint=constraint), **options)


@pytest.mark.parametrize("name", mojax.problems.CLASSICS)
def test_the_built_in_classics_are_pymoos(name):
    theirs = classics.definition(name.lower())
    case = mojax.problems.get(name.replace("_", " "), theirs.n_var)
    np.testing.assert_allclose([case.lower, case.upper], [theirs.xl, theirs.xu], atol=1e-20)
    x = case.starts(200)
    fun, rows = theirs.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_allclose(jax.vmap(case.problem)(x), fun, rtol=1e-12, atol=1e-14)
    if rows.size:
        ours = jax.vmap(case.problem.constraint[1].functions.unpack()[0])(x)
        factors = np.transpose(ours) / rows
        assert factors.min() > 0
        np.testing.assert_allclose(factors, np.tile(factors[0], (200, 1)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 3])
def test_strict_float32_and_few_points(m):
    centres = np.eye(3, dtype=np.float32)[:m]
    problem = base(centres, dtype=np.float32, constraint=Box(np.full(3, -2), 2))
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with strict[0], strict[1]:
        front = pareto_front(problem, np.zeros(3, np.float32), 2, starts=5)
    assert front.x.dtype == np.float32 and front.x.min() > -1e-3
    np.testing.assert_allclose(front.x.sum(axis=1), 1, atol=1e-3)

"""`train_front`, against weighted sums that know the scales, and against `pareto_front`."""

import gc
import itertools
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mojax
from benchmarks import training_problems as tasks
from benchmarks.large_problems import unevenness
from benchmarks.training_problems import hypervolume_ratio, weighted_sums
from mojax import Status, constraints, penalties
from tests.helpers import fails, slow

ADAM = optax.adam(3e-3)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("make", "m", "least"),
    [(tasks.digits, 2, 1.05), (tasks.bounded, 2, 1.8), (tasks.digits, 3, 1), (tasks.convex, 3, 1)],
)
def test_it_beats_weighted_sums_that_know_the_scales(make, m, least, seed):
    task = make(seed, m)
    front = mojax.train_front(task.problem, task.params, task.batches(2000))
    theirs = weighted_sums(task, lambda: task.batches(2000), ADAM)()
    assert hypervolume_ratio(front.fun, theirs) >= least
    assert m > 2 or unevenness(np.asarray(front.fun)) <= 1.5


@pytest.fixture(scope="module")
def trained():
    task = tasks.convex(0)
    with jax.enable_x64(False):
        return task, mojax.train_front(task.problem, task.params, task.batches(2000))


def test_on_a_convex_problem_it_finds_the_front(trained):
    task, front = trained
    exact = mojax.pareto_front(task.problem, task.params, 10)
    assert hypervolume_ratio(front.fun, exact.fun) > 0.99 and np.all(front.nit == 2000)
    np.testing.assert_allclose(front.fun, jax.vmap(task.problem)(front.x), rtol=1e-5)


def test_trained_points_are_no_successes_and_no_failures(trained, tmp_path):
    _, front = trained
    assert np.all(front.status == Status.TRAINED) and not front.success.any()
    assert repr(front).startswith("Solution: 10 of 10 trained") and "TRAINED" not in repr(front)
    assert mojax.metrics.knee(front) in (4, 5) and len(mojax.merge(front, front)) == 10
    assert len(mojax.plot.front(front).collections) == 1
    mojax.save(tmp_path / "front.npz", front)
    assert mojax.load(tmp_path / "front.npz").to_dataframe().equals(front.to_dataframe())


def test_it_trains_on_from_an_earlier_result(trained):
    task, front = trained
    more = mojax.train_front(task.problem, front, task.batches(50), optimizer=optax.sgd(1e-2))
    np.testing.assert_allclose(more.fun / task.scales, front.fun / task.scales, atol=0.15)
    finer = mojax.train_front(task.problem, front, task.batches(300), 19)
    assert hypervolume_ratio(finer.fun, front.fun) > 1.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lasso", "simplex", "groups", "box"])
def test_a_prox_gives_the_exact_fronts_points(kind):
    task = tasks.convex(1)

    def f(w, *batch):
        both = task.scales * task.losses(w, *batch)
        return (both[0], 0.0) if kind in ("lasso", "groups") else both

    options = {
        "lasso": {"g": [None, penalties.L1(1e-3)]},
        "groups": {"g": [None, penalties.GroupL2(1, np.arange(20) // 2)]},
        "simplex": {"constraint": constraints.Simplex()},
        "box": {"constraint": constraints.Box(0, 0.3)},
    }
    problem = mojax.Problem(f, args=task.data, **options[kind])
    front = mojax.train_front(problem, task.params, task.batches(2000))
    exact = mojax.pareto_front(problem, task.params, 10)
    assert hypervolume_ratio(front.fun, exact.fun) > 0.98 and front.violation.max() < 1e-6
    assert np.sum(front.x == 0) > 0.7 * np.sum(exact.x == 0) > 0


@pytest.mark.slow
def test_a_module_with_a_key_a_seed_a_short_batch_and_a_bar(capsys):
    inputs = np.linspace(-1, 1, 100, dtype="f")[:, None]

    def f(net, inputs, key=None, step=0):
        noise = 0 if key is None else 0.01 * jax.random.normal(jax.random.fold_in(key, step))
        outputs = jax.vmap(net)(inputs + noise)
        return jnp.mean((outputs - inputs) ** 2), -jnp.mean((outputs + inputs) ** 2)

    problem = mojax.Problem(f, args=(inputs,), names=["up", "down"], maximize=[False, True])
    net, rng = eqx.nn.MLP(1, 1, 16, 1, key=jax.random.key(0)), np.random.default_rng(0)
    rows = [rng.integers(100, size=32 if k < 599 else 5) for k in range(600)]
    batches = [[inputs[each], jax.random.key(1), k] for k, each in enumerate(rows)]
    front = mojax.train_front(problem, net, batches, 3, progress=True)
    slopes = [float(front[k].x(jnp.ones(1))[0]) for k in range(3)]
    np.testing.assert_allclose(slopes, [1, 0, -1], atol=0.15)
    shown = capsys.readouterr().err
    assert "600/600" in shown and ", up " in shown and ", down -" in shown


def spheres(x, centre):
    return jnp.sum(x**2), jnp.sum((x - centre) ** 2)


PROBLEM, START = mojax.Problem(spheres, args=(np.ones(2),)), np.zeros(2)


def steps(count):
    return itertools.repeat((np.ones(2),), count)


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(0.05), slow(optax.lbfgs()), slow(optax.lion(1e-3))]
)
def test_any_optimiser_and_a_start_where_a_loss_is_flat(optimizer):
    front = mojax.train_front(PROBLEM, START, steps(1500), 5, optimizer=optimizer)
    assert unevenness(np.asarray(front.fun)) < 1.2
    np.testing.assert_allclose(front.x[::2, 0], [0, 0.5, 1], atol=0.03)


@pytest.mark.parametrize("x64", [False, slow(True)])
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.sophia(3e-3, weight_decay=0),
        optax.MultiSteps(optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau(0.99)), 2),
    ],
    ids=["sophia", "plateau"],
)
def test_optimisers_that_need_the_loss(optimizer, x64):
    with jax.enable_x64(x64):
        front = mojax.train_front(PROBLEM, START, steps(1500), 3, optimizer=optimizer)
    np.testing.assert_allclose(front.x[:, 0], [0, 0.5, 1], atol=0.03)


def scaled(kind, factor):
    """An error against a size that is 0, with no slope, at the start."""

    def f(x, centre):
        size, error = spheres(x, centre)
        beyond = jnp.sum(jnp.maximum(x - 0.75, 0) ** 2)
        return error, factor * {"in f": size, "penalty": 0.0, "hinge": beyond}[kind]

    g = [None, penalties.SquaredL2(factor)] if kind == "penalty" else None
    return mojax.Problem(f, g, args=(np.ones(2),))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("kind", "factor"),
    [("in f", 1e-6), slow("in f", 1e-20), slow("in f", 1e12), slow("penalty", 1e-6)],
)
def test_a_factor_on_a_loss_that_starts_flat_moves_no_copy(kind, factor, x64):
    with jax.enable_x64(x64):
        front = mojax.train_front(scaled(kind, factor), START, steps(1500), 3)
    np.testing.assert_allclose(front.x[:, 0], [1, 0.5, 0], atol=0.03)


@pytest.mark.parametrize("x64", [False, slow(True)])
def test_a_loss_that_is_0_all_around_the_start(x64):
    with jax.enable_x64(x64):
        front = mojax.train_front(scaled("hinge", 1e-6), START, steps(4000), 3)
    np.testing.assert_allclose(front.x[:, 0], [1, 0.875, 0.75], atol=0.03)


def test_one_point_is_a_compromise():
    np.testing.assert_allclose(mojax.train_front(PROBLEM, START, steps(1500), 1).x, 0.5, atol=0.02)


def test_a_copy_that_diverges_fails_alone():
    def poisoned(x, centre):
        return jnp.array(spheres(x, centre)) * jnp.where(x[0] > 0.95, jnp.nan, 1)

    with fails(Status.NOT_FINITE):
        front = mojax.train_front(mojax.Problem(poisoned, args=(np.ones(2),)), START, steps(2000))
    assert front.status.tolist() == 9 * [Status.TRAINED] + [Status.NOT_FINITE]
    assert unevenness(np.asarray(front.fun[:9])) < 1.5 and front.x[8, 0] > 0.75
    with fails(Status.UNBOUNDED):
        mojax.train_front(PROBLEM, START + 3, steps(3), optimizer=optax.sgd(1e3))


def test_batches_are_read_once_and_not_kept():
    seen, buffer = [], np.zeros(2, "f")

    def batches():
        for _ in range(1000):
            buffer[:] = 1
            seen.append(weakref.ref(view := buffer[:]))
            yield view
            buffer[:] = np.nan
        gc.collect()
        assert sum(each() is not None for each in seen) <= 2

    assert np.all(mojax.train_front(PROBLEM, START, batches(), 2).status == Status.TRAINED)


def stated(g=None, constraint=None):
    return mojax.Problem(spheres, g, constraint=constraint, args=(np.ones(2),))


REFUSALS = {
    "batches is empty": {"batches": iter([])},
    "batches must be an iterable": {"batches": steps},
    "batch 1 has another structure": {"batches": [(np.ones(2),), ({"a": np.ones(2)},)]},
    "batch 2 has another structure": {"batches": [*steps(2), (np.ones((2, 1)),)]},
    "a batch must be like problem.args": {"batches": [(np.ones(2), np.ones(2))]},
    "give the Problem args=": {"problem": mojax.Problem(spheres)},
    "two or more losses": {"problem": mojax.Problem(jnp.vdot, args=(np.ones(2),))},
    "cannot take the constraint Linear": {"problem": stated(None, constraints.Linear([1, 1], 0))},
    "cannot take the constraint AtMost": {"problem": stated(None, constraints.AtMost(1))},
    "cannot take Hinge": {"problem": stated(penalties.Hinge(jnp.sin))},
    "optimizer must be one such as": {"optimizer": optax.adam},
    "cannot take this optimizer .Lookahead": {"optimizer": optax.lookahead(ADAM, 5, 0.5)},
    "at most 1,000": {"num_points": 1001},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_its_cause(message):
    arguments = {"problem": PROBLEM, "params": START, "batches": steps(2)} | REFUSALS[message]
    with pytest.raises((TypeError, ValueError), match=message):
        mojax.train_front(**arguments)

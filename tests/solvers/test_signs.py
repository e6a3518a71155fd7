"""Maximised objectives, and limits, in the user's own signs everywhere."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mojax
from mojax import Adaptive, InteriorPoint, metrics
from mojax.constraints import Box, Limits
from mojax.penalties import L1
from tests.helpers import STARTS, X0, base, slow

SIGNS = np.array([1, -1])


def yields(x):
    return 93 + 4.3 * x[0] - 0.15 * x[0] ** 2, 9563 - 132 * x[0] - 0.97 * x[0] ** 2


def test_two_maximised_objectives(tmp_path):
    def front(limits):
        sets = [Box(0, 40), Limits(limits)]
        return mojax.pareto_front(mojax.Problem(yields, constraint=sets, maximize=True), [20.0], 20)

    whole = front([0, -np.inf])
    ends = [[123.81667, 7471.7189], [93, 9563]]
    np.testing.assert_allclose(np.asarray(whole.fun)[[0, -1]], ends, rtol=1e-6)
    assert metrics.non_dominated(whole).all() and "(maximised): 93 to 123.817" in repr(whole)
    assert (
        metrics.hypervolume(whole, [90, 7000]) == metrics.hypervolume(-whole.fun, [-90, -7000]) > 0
    )
    assert (metrics.pick(whole, [1, 0]), metrics.knee(whole)) == (0, metrics.knee(-whole.fun))
    np.testing.assert_array_equal(whole.to_dataframe()[["F1", "F2"]], whole.fun)
    np.testing.assert_array_equal(mojax.plot.front(whole).collections[0].get_offsets(), whole.fun)
    plt.close("all")
    mojax.save(tmp_path / "front.npz", whole)
    assert mojax.load(tmp_path / "front.npz").maximize == (True, True)

    part = front([100, 8000])
    fun = np.asarray(part.fun)
    np.testing.assert_allclose([fun[-1, 0], fun[0, 1]], [100, 8000], rtol=1e-10)
    gaps = np.linalg.norm(np.diff(fun, axis=0) / np.ptp(fun, axis=0), axis=1)
    assert gaps.max() < 1.05 * gaps.mean()
    # One more unit of the second, at the first end, costs this much of the first.
    x = float(part.x[0, 0])
    assert part.multipliers[1][0, 1] == pytest.approx((4.3 - 0.3 * x) / (132 + 1.94 * x), rel=1e-5)


SOLVERS = {
    "solve": lambda p, s, **method: mojax.solve_batch(
        p, STARTS, history=True, max_iter=99, **method
    ),
    "toward": lambda p, s, **method: mojax.solve_toward(p, X0, s * [1, 3], [1, 2], **method),
    "merit": lambda p, s, **method: mojax.merit(p, X0, **method),
    "front": lambda p, s, **method: mojax.pareto_front(p, X0, 5, **method),
}


@pytest.mark.parametrize(
    ("solver", "method"),
    [
        ("solve", mojax.Accelerated()),
        *(slow(solver, InteriorPoint()) for solver in ("solve", "toward")),
        *(slow(solver, Adaptive()) for solver in ("merit", "front")),
    ],
    ids=str,
)
def test_maximising_minus_f_is_minimising_f(solver, method):
    plain = SOLVERS[solver](base(g=L1(0.3)), np.ones(2), method=method)
    turned = base(scales=SIGNS, g=L1(0.3), maximize=[False, True])
    mirrored = SOLVERS[solver](turned, SIGNS, method=method)
    np.testing.assert_allclose(mirrored.x, plain.x, atol=1e-10)
    np.testing.assert_allclose(mirrored.weights, plain.weights, atol=1e-9)
    np.testing.assert_allclose(mirrored.fun, plain.fun * (1 if solver == "merit" else SIGNS))
    if solver == "solve":
        np.testing.assert_allclose(mirrored.history.fun, plain.history.fun * SIGNS)
        np.testing.assert_allclose(jax.vmap(turned)(mirrored.x), mirrored.fun)

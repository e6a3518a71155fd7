import numpy as np

import mojax
from tests.helpers import X0, least_squares, regression_data


def test_a_stride_keeps_every_kth_iterate_and_the_last():
    problem = mojax.Problem(least_squares, args=regression_data(2, 3))
    full, thin = (
        mojax.solve(problem, X0, max_iter=100, history=h)
        for h in (mojax.Record(x=True), mojax.Record(7))
    )
    nit = int(full.nit)
    assert nit % 7 and full.history.nit.tolist() == [*range(nit + 1)] + [-1] * (100 - nit)
    assert np.isnan(full.history.fun[nit + 1 :]).all() and thin.history.x is None
    np.testing.assert_array_equal(np.asarray(full.history.x)[[0, nit]], [X0, full.x])
    np.testing.assert_allclose(full.history.fun[5], problem(full.history.x[5]))
    assert full.history.residual[nit] == full.residual

    kept = [*range(0, nit, 7), nit]
    assert thin.history.nit[: len(kept)].tolist() == kept
    np.testing.assert_allclose(thin.history.fun[: len(kept)], np.asarray(full.history.fun)[kept])

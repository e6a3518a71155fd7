"""Solutions made up for pictures, so that nothing needs solving."""

import numpy as np

import mojax

HOSTILE = [
    "</script><script>window.ran=1</script>",
    "<b>$a$ & %{x}</b>",
    "<img src=x onerror=window.ran=1>",
]


def made_up(m, names=None, failed=(3,), count=30):
    """Points on the unit sphere, with x = 10·F."""
    rng = np.random.default_rng(0)
    fun = np.abs(rng.normal(size=(count, m)))
    fun /= np.linalg.norm(fun, axis=1, keepdims=True)
    status = np.isin(np.arange(count), failed) * int(mojax.Status.PRECISION)
    return mojax.Solution(
        10 * fun, fun, fun, 0 * fun[:, 0], 0 * status, status, names=names and tuple(names[:m])
    )

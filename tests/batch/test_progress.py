import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import mojax
from tests.helpers import STARTS, X0, base, compilations


def test_one_bar_and_the_same_answer(capsys):
    shown = mojax.solve_batch(base(), STARTS, progress=True)
    bar = capsys.readouterr().err
    assert "8/8" in bar and bar.count("\n") == 1
    with compilations() as seen:
        mojax.solve_batch(base(), STARTS, progress=True)
    assert not seen
    np.testing.assert_allclose(shown.x, mojax.solve_batch(base(), STARTS).x, atol=1e-12)


@pytest.mark.slow
def test_one_bar_for_a_front(capsys):
    assert mojax.pareto_front(base(), X0, 5, progress=True, devices=2).success.all()
    bar = capsys.readouterr().err
    assert "100%" in bar and bar.count("\n") == 1


def test_no_callback_unless_a_bar_is_shown():
    for progress in (False, True):
        program = jax.make_jaxpr(lambda x, p=progress: mojax.solve_batch(base(), x, progress=p))(
            STARTS
        )
        assert "callback" not in str(program)


ENDLESS = """
import numpy as np, mojax
problem = mojax.Problem(lambda x: (x.sum(), x[0]))
method = mojax.ProximalGradient(lipschitz=1e3)
mojax.solve_batch(problem, np.ones((100, 2000)), method=method, max_iter=10**9, progress=True)
"""


def test_ctrl_c_stops_a_run():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            # The bar is drawn again only once the compiled loop is running.
            for _ in range(5):
                process.stderr.readline()
            time.sleep(0.3)
            assert process.poll() is None
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert errors.strip().endswith("KeyboardInterrupt") and "Xla" not in errors


def test_an_ignored_interrupt_does_not_stop_a_run():
    def f(x):
        jax.debug.callback(lambda: os.kill(os.getpid(), signal.SIGINT))
        return base()(x)

    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        solution = mojax.solve_batch(mojax.Problem(f), STARTS, progress=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert solution.success.all()

import importlib
import os
import re
import signal
import subprocess
import sys
import threading
import time
from unittest import mock

import jax
import numpy as np
import pytest

import mojax
from mojax._batch import placement, progress
from tests.helpers import (
    STARTS,
    X0,
    base,
    compilations,
    fails,
    least_squares,
    regression_data,
)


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


def test_no_bar_inside_a_transformation(capsys):
    solve = jax.jit(lambda x: mojax.solve_batch(base(), x, progress=True))
    assert solve(STARTS).success.all() and not capsys.readouterr().err
    assert not re.search("callback|custom_call", solve.lower(STARTS).as_text())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"chunk_size": 3}, {"devices": 3, "chunk_size": 2}])
def test_slices_of_one_turn_change_nothing(options, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_MOST_GROWTH", 1)
    problem = mojax.Problem(least_squares, args=regression_data(2, 3))
    options = options | {"history": mojax.Record(stride=2), "max_iter": 9}
    with fails(mojax.Status.MAX_ITER):
        plain, shown = (mojax.solve_batch(problem, STARTS, progress=p, **options) for p in (0, 1))
    for ours, expected in zip(*map(jax.tree.leaves, (shown, plain)), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-12)


def test_only_the_callers_thread_draws(monkeypatch):
    threads = set()
    monkeypatch.setattr(progress._Stderr, "write", lambda *_: threads.add(threading.get_ident()))
    monkeypatch.setattr(placement, "core_count", lambda: 3)
    assert mojax.solve_batch(base(), np.tile(STARTS, (400, 1)), progress=True).success.all()
    assert threads == {threading.get_ident()}


def test_a_bar_that_is_disabled(monkeypatch, capsys):
    # tqdm reads the variable when it is imported.
    monkeypatch.setenv("TQDM_DISABLE", "1")
    others = {name: module for name, module in sys.modules.items() if not name.startswith("tqdm")}
    with mock.patch.dict(sys.modules, others, clear=True):
        silent = importlib.import_module("tqdm.auto")
    monkeypatch.setitem(sys.modules, "tqdm.auto", silent)
    assert mojax.solve_batch(base(), STARTS, progress=True).success.all()
    with progress.displayed(True, 2, "step") as bar:
        progress.advance(bar, 1)
        bar.set_postfix_str("as in training")
    assert not capsys.readouterr().err


QUIET = """
import multiprocessing, threading, numpy as np, mojax
case = mojax.problems.get("JOS1", 50)
assert mojax.solve_batch(case.problem, case.starts(200), progress=True).success.all()
assert multiprocessing.get_start_method(allow_none=True) is None
assert not any(thread.daemon for thread in threading.enumerate())
print("done")
"""


def test_the_bar_is_all_that_is_left_behind():
    result = subprocess.run([sys.executable, "-c", QUIET], capture_output=True, text=True)
    assert result.stdout == "done\n", result.stderr
    assert all(line.startswith("mojax:") for line in result.stderr.strip().splitlines())


def test_a_pipe_that_nobody_reads(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with open(writer, "wb") as gone:
        output = subprocess.check_output([sys.executable, "-c", QUIET], stderr=gone, timeout=120)
    assert output == b"done\n"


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

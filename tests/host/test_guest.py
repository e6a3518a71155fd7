"""A call in someone else's process."""

import gc
import pickle
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import mojax
from mojax._batch import placement
from mojax._host import machine
from tests.helpers import X0, A, B, base, off_segment, slow


def simulated(entered):
    """Squared distances, from a simulator that keeps a work array."""
    work, busy = np.zeros((2, 3)), threading.Lock()

    def simulate(x):
        entered.append(busy.acquire(blocking=False))
        np.subtract(x, [A, B], out=work)
        time.sleep(1e-4)
        result = np.sum(work**2, axis=1), 2 * work
        if entered[-1]:
            busy.release()
        return result

    def call(x):
        kinds = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((2,), (2, 3)))
        return jax.pure_callback(simulate, tuple(kinds), x, vmap_method="sequential")

    f = jax.custom_jvp(lambda x: call(x)[0])
    f.defjvp(lambda x, dot: (call(*x)[0], call(*x)[1] @ dot[0]))
    return mojax.Problem(f)


@pytest.mark.parametrize(
    "solved",
    [
        lambda problem: mojax.solve_batch(problem, np.linspace(X0, -X0, 40)),
        slow(lambda problem: mojax.solve_batch(problem, np.linspace(X0, -X0, 40), devices=2)),
        slow(lambda problem: mojax.pareto_front(problem, X0, 60, method=mojax.Adaptive())),
    ],
)
def test_a_simulator_is_entered_by_one_thread_at_a_time(solved, monkeypatch):
    monkeypatch.setattr(placement, "core_count", lambda: 2)
    monkeypatch.setattr(placement, "_WORTH_A_THREAD", 1)
    entered = []
    # Threads that have yet to compile would not meet.
    solution = list(map(solved, 2 * [simulated(entered)]))[-1]
    assert all(entered) and solution.success.all() and off_segment(solution.x) < 1e-4


LATE = """
import threading, numpy as np, mojax
case = mojax.problems.get("JOS1", 3)

def work():
    threading.main_thread().join()
    print(mojax.pareto_front(case.problem, np.zeros(3), progress=True).success.sum())

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    assert subprocess.check_output([sys.executable, "-c", LATE], timeout=120) == b"100\n"


def test_the_collector_and_blas_are_left_alone(monkeypatch):
    def state():
        return gc.isenabled(), [each["num_threads"] for each in threadpool_info()]

    def listen(event, *_, **__):
        if event.endswith(("mlir_module_duration", "compile_duration")):
            seen.append(state())

    jnp.linalg.cholesky(jnp.eye(2))  # which loads BLAS
    before, seen = state(), []
    monkeypatch.setattr(placement, "core_count", lambda: 2)
    problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 1) ** 2)))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        mojax.pareto_front(problem, np.zeros(7), 9)
        mojax.solve_batch(problem, np.ones((80, 70)), method=mojax.InteriorPoint())
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(seen) > 10 and all(each == before for each in seen)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.core_count() == cores


def test_the_arrays_device_decides(monkeypatch):
    widths, width = [], placement.default_width
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        "mojax._batch.loop.default_width", lambda *sizes: widths.append(width(*sizes)) or widths[-1]
    )
    home = jax.devices("cpu")[1]
    solution = mojax.solve_batch(base(), jax.device_put(np.ones((1003, 3)), home))
    assert solution.x.devices() == {home} and max(widths) <= 256


def test_a_problem_and_its_solution_can_be_sent_to_another_process():
    problem = base(g=mojax.penalties.L1(0.1, where=slice(2)))
    both = problem, mojax.solve(problem, X0, method=mojax.ProximalGradient())
    copies = pickle.loads(pickle.dumps(both))
    assert jax.tree.structure(copies) == jax.tree.structure(both)
    np.testing.assert_allclose(copies[0](copies[1].x), both[1].fun)


def test_a_shard_map_that_checks_its_values_is_told_not_to():
    def solved(centre):
        return mojax.solve(mojax.Problem(lambda x: jnp.sum((x - centre) ** 2)), jnp.ones(1)).x

    mesh, split = jax.make_mesh((2,), ("d",), devices=jax.devices()[:2]), jax.P("d")
    centres = jax.device_put(np.arange(2.0), jax.NamedSharding(mesh, split))
    with pytest.raises((TypeError, ValueError), match="check_vma=False"):
        jax.shard_map(solved, mesh=mesh, in_specs=split, out_specs=split)(centres)


@pytest.mark.parametrize("is_mapped", [False, True])
def test_an_error_of_the_users_gets_no_advice_on_shard_map(is_mapped):
    def f(x):
        raise ValueError("time-varying demand")

    def solved():
        return mojax.solve(mojax.Problem(f), jnp.ones(1)).x

    mesh = jax.make_mesh((2,), ("d",), devices=jax.devices()[:2])
    mapped = jax.shard_map(solved, mesh=mesh, in_specs=(), out_specs=jax.P())
    with pytest.raises(ValueError, match="time-varying demand") as caught:
        mapped() if is_mapped else solved()
    assert "check_vma" not in str(getattr(caught.value, "__notes__", ""))

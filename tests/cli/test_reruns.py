"""A command that runs again into the same folder: what it keeps, and what it leaves behind."""

import contextlib
import errno
import itertools
import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from matplotlib.figure import Figure

import mojax
from mojax._cli import main, solving
from tests.helpers import slow

MODEL = """
import pathlib, jax.numpy as jnp, numpy as np, mojax
from mojax.constraints import Box, Nonlinear

def number():
    return float(pathlib.Path("data.txt").read_text())

def plain(k=1, success=0):
    target = k * number()
    return mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - target) ** 2)))

def host(part):
    # The data matters only far from (3, 3), which is the first start.
    data = number()
    near = lambda x: max(0.0, 2.5 - x[0]) ** 3
    own = {
        "objective": lambda x: data * near(x),
        "late": lambda x: number() * near(x),
        "slope": lambda x: data * x[1],
    }
    extra = mojax.from_numpy(own.get(part, lambda x: 0.0), 1)
    f = lambda x: -(jnp.stack([x[0] ** 2, (x[0] - 1) ** 2]) + x[1] + extra(x))
    sets = [Box(np.array([-5.0, 0]), np.array([5.0, 5]))]
    if part == "constraint":
        sets.append(Nonlinear(mojax.from_numpy(lambda x: near(x) / data, 1), upper=5.0))
    return mojax.Problem(f, mojax.penalties.L1(0.1), constraint=tuple(sets), maximize=True)
"""
PLAIN = "model.py:plain --n 2 --points 3 --method accelerated --out out"
HOST = "model.py:host --starts starts.npy --out out --method accelerated"
FRONT = ["front.csv", "front.html", "front.npz", "front.png"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(pathlib.Path(mojax.__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    np.save("starts.npy", [[3.0, 3], [-1, 1], [0.5, 2], [2, 2]])
    # Drawing takes most of a run's time.
    monkeypatch.setattr(Figure, "savefig", lambda _, file, **__: file.write(os.urandom(8)))
    return tmp_path


def run(text, data=1):
    pathlib.Path("data.txt").write_text(str(data))
    return main([*text.split(), "--no-cache"])


def contents(pattern="**/*"):
    paths = pathlib.Path("out").glob(pattern)
    return {path.as_posix(): path.read_bytes() for path in paths if path.is_file()}


def survive(good):
    """Whether all these files have been set aside unchanged."""
    aside = {name.replace("earlier-", ""): data for name, data in contents("**/earlier-*").items()}
    return aside == {name: data for name, data in good.items() if "lock" not in name}


@pytest.mark.parametrize(
    ("part", "options", "changed"),
    [
        ("objective", "", 0.5),
        slow("constraint", "--method interior-point", 2),
    ],
)
def test_changed_data_behind_from_numpy_is_noticed(part, options, changed, capsys):
    def kept(data):
        assert run(f"{HOST} --sweep part={part} {options}", data) == 0
        return "kept from an earlier run" in capsys.readouterr().out

    assert [kept(1), kept(1), kept(changed), kept(changed)] == [False, True, False, True]


def test_a_changed_price_of_what_no_point_uses_is_noticed():
    np.save("starts.npy", [[3.0, 0], [-1, 0]])
    for price, used in ((1, 0), (-2, 5)):
        assert run(f"{HOST} --sweep part=slope", price) == 0
        np.testing.assert_array_equal(mojax.load("out/part=slope/front.npz").x[:, 1], used)


def test_data_that_changed_during_the_solve_is_noticed(folder, monkeypatch, capsys):
    solve = solving.solve_batch

    def overtaken(*args, **options):
        solution = solve(*args, **options)
        (folder / "data.txt").write_text("0.5")
        return solution

    monkeypatch.setattr(solving, "solve_batch", overtaken)
    assert [run(f"{HOST} --sweep part=late", data) for data in (1, 0.5)] == [0, 0]
    assert "kept" not in capsys.readouterr().out


def test_chunks_of_other_data_are_not_kept(monkeypatch, capsys):
    solve, calls = solving.solve_batch, itertools.count(1)

    def dying(*args, **options):
        return 1 / 0 if next(calls) in (2, 3, 5) else solve(*args, **options)

    monkeypatch.setattr(solving, "_MOST", 2)
    monkeypatch.setattr(solving, "solve_batch", dying)
    # The second run keeps the first chunk, and the third solves it again.
    assert [run(f"{HOST} --set part=objective", data) for data in (1, 1, 0.5, 0.5)] == [2, 2, 2, 0]
    assert "Kept 1 of 2 chunks" in capsys.readouterr().out and next(calls) == 7


def test_a_good_front_survives_reruns_that_fail(folder, capsys):
    for data, taken in ((1, "front.csv"), (2, "front.npz")):
        assert run(PLAIN, data) == 0 and "earlier-" not in capsys.readouterr().out
        good = contents("front.*")
        for _ in range(3):
            assert run(PLAIN, "nan") == 1
            assert survive(good) and not mojax.load("out/front.npz").success.any()
            assert os.path.join("out", "earlier-front.csv") in capsys.readouterr().out
            (folder / "out" / taken).unlink()


@pytest.mark.parametrize("failures", [["words", "nan", "words"], ["nan", "words", "nan"]])
def test_a_good_sweep_survives_reruns_that_fail(failures, capsys):
    command = f"{PLAIN} --sweep success=0,1"
    assert run(command) == 0
    good = contents()
    for data in failures:
        assert run(command, data) == (1 if data == "nan" else 2)
        said = capsys.readouterr().out
        assert survive(good) and ("out/sweep.csv" in contents()) == (data == "nan")
        assert "earlier-sweep.csv" in said and said.count("earlier-front.csv") == 2
    assert run(command) == 0
    assert sorted(contents("*sweep*")) == ["out/sweep.csv", "out/sweep.png"]


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_write_that_fails_leaves_one_whole_run(step, monkeypatch):
    assert run(PLAIN) == 0
    before, works = contents(), getattr(os, step)
    for failing in itertools.count():
        calls = itertools.count()

        def full_disk(*args, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return works(*args)

        monkeypatch.setattr(os, step, full_disk)
        if run(PLAIN, 2) == 0:
            break
        assert contents() == before
    assert failing >= 4 and all(before[name] != new for name, new in contents("front.*").items())


def test_a_sweep_that_stops_leaves_no_table_of_the_last(monkeypatch):
    assert run(f"{PLAIN} --sweep k=1,2") == 0
    table = contents()["out/sweep.csv"]
    pathlib.Path("model.py").write_text(
        MODEL.replace("    target =", "    if k == 2: raise KeyboardInterrupt\n    target =")
    )
    assert run(f"{PLAIN} --sweep k=1,2", 3) == 130
    assert contents("*.csv") == {"out/earlier-sweep.csv": table}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_private_files_stay_private(folder):
    assert run(PLAIN) == 0
    for name in FRONT:
        (folder / "out" / name).chmod(0o600)
    assert run(PLAIN, 2) == 0
    assert {(folder / "out" / name).stat().st_mode & 0o777 for name in FRONT} == {0o600}


def test_a_second_command_is_refused_until_the_first_is_killed(folder, capsys):
    (folder / "waiting.py").write_text("def problem():\n    print(flush=True)\n    input()")
    command = [sys.executable, "-m", "mojax", "waiting.py:problem", "--out", "out", "--no-cache"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        try:
            first.stdout.readline()
            assert run(PLAIN) == 2
        finally:
            first.kill()
    said = capsys.readouterr()
    assert "another mojax command is writing to out" in said.err and not said.out
    assert run(PLAIN) == 0


@contextlib.contextmanager
def unprivileged():
    """No mode stops root."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize(("closed", "options"), [("", ""), ("k=2", "--sweep k=1,2")])
def test_a_read_only_folder_is_refused_before_solving(closed, options, monkeypatch, capsys):
    monkeypatch.setattr(solving, "solved", lambda *_: 1 / 0)
    # Unlike pytest's own, this folder lies where any user can reach it.
    with tempfile.TemporaryDirectory() as top, contextlib.chdir(top):
        pathlib.Path("model.py").write_text(MODEL)
        pathlib.Path("out", closed).mkdir(parents=True)
        for path in (".", "out"):
            os.chmod(path, 0o777)
        os.chmod(pathlib.Path("out", closed), 0o555)
        with unprivileged():
            assert run(f"{PLAIN} {options}") == 2
    place = pathlib.Path("out", closed)
    assert f"cannot write to {place}: Permission denied" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--points 100000000", "--points can be at most 10,000,000"),
        ("--points 100000000 --method front --sweep k=1,2", "--points can be at most 1,000,000"),
        ("--points 1000000", "--points times --n can be at most"),
    ],
)
def test_too_many_points_are_refused(options, message, folder, capsys):
    assert run(f"{PLAIN} --n 1000000 {options}") == 2
    assert message in capsys.readouterr().err and not (folder / "out").exists()

"""Scenarios, and jobs that are killed and run again."""

import os
import pathlib
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import mojax
from mojax._cli import main, solving
from mojax._cli.scenarios import scenarios
from tests.helpers import compilations, slow

MODEL = """
import jax.numpy as jnp, numpy as np, mojax

def problem(target, kind="plain", scale=1.0):
    if kind == "broken":
        raise RuntimeError("no such kind")
    shift = np.loadtxt("shift.txt")
    return mojax.Problem(lambda x: (scale * jnp.sum(x**2), jnp.sum((x - target - shift) ** 2)))

def named():
    f = lambda x: (x["a"] ** 2 + x["b"] @ x["b"], (x["a"] - 1) ** 2 + x["b"] @ x["b"])
    return mojax.Problem(f)
"""
DESCEND = "model.py:problem --method accelerated --out out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(pathlib.Path(mojax.__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "shift.txt").write_text("0")
    return tmp_path


def run(text):
    return main(text.split())


def test_a_sweep_goes_on_past_a_failure_and_compiles_once(folder, capsys):
    command = "model.py:problem --n 2 --points 3 --out out --set scale=2 --no-cache"
    assert run(f"{command} --set target=0.5") == 0
    with compilations() as compiled:
        assert run(f"{command} --sweep target=1,2.5 --sweep kind=broken,=A1") == 1
    assert compiled == [] and capsys.readouterr().err.count("no such kind") == 2
    table = pd.read_csv("out/sweep.csv")
    assert table["target"].tolist() == 3 * [1] + 3 * [2.5] and set(table["kind"]) == {"'=A1"}
    np.testing.assert_allclose(table["F1"], 4 * table["x[0]"] ** 2)
    np.testing.assert_allclose(table["x[0]"], [0, 0.5, 1, 0, 1.25, 2.5], atol=1e-4)
    assert len(os.listdir("out/target=2.5,kind==A1")) == 4 and (folder / "out/sweep.png").exists()


def test_a_scenario_without_a_success_is_in_the_table_but_not_the_picture(monkeypatch):
    draw, drawn = mojax.plot.front, []

    def watched(*solutions, **options):
        drawn.append(draw(*solutions, **options))
        return drawn[-1]

    monkeypatch.setattr(mojax.plot, "front", watched)
    assert run(f"{DESCEND} --n 2 --points 3 --sweep target=1,1e200,2") == 1
    assert pd.read_csv("out/sweep.csv")["success"].tolist() == 3 * [1] + 3 * [0] + 3 * [1]
    assert drawn[-1].get_legend_handles_labels()[1] == ["target=1", "target=2"]
    assert "not shown: 1 of 3 scenarios" in drawn[-1].get_title()


def test_only_results_of_the_same_job_are_kept(folder, capsys):
    def kept(more=""):
        run(f"{DESCEND} --n 2 --points 3 --sweep target=1,2 {more}")
        return capsys.readouterr().out.count("kept from an earlier run")

    assert (kept(), kept()) == (0, 2)
    (folder / "out/target=1/front.csv").unlink()
    (folder / "out/target=2/front.npz").write_bytes(b"PK cut short")
    assert kept() == 1 and (folder / "out/target=1/front.csv").exists()
    (folder / "shift.txt").write_text("1")
    assert kept() == 0
    assert [kept(more) for more in ("--seed 1", "--tol 1e-3", "--set scale=2.0")] == [0, 0, 0]
    (folder / "model.py").write_text(MODEL.replace("- shift", "+ shift"))
    assert kept("--set scale=2.0") == 0
    (folder / "shift.txt").unlink()
    assert kept() == 0 and not (folder / "out/target=1/front.csv").exists()


def test_finished_chunks_are_kept(folder, capsys, monkeypatch):
    np.save("starts.npy", starts := np.random.default_rng(0).normal(size=(250, 2)))
    command, solve, calls = f"{DESCEND} --set target=1 --starts starts.npy", solving.solve_batch, []

    def dying(*args, **options):
        calls.append(None)
        return 1 / 0 if len(calls) == 3 else solve(*args, **options)

    monkeypatch.setattr(solving, "_MOST", 100)
    monkeypatch.setattr(solving, "solve_batch", dying)
    assert (run(command), run(f"{command} --progress"), run(command)) == (2, 0, 0)
    assert "Kept 2 of 3 chunks" in capsys.readouterr().out and len(calls) == 4
    problem = mojax.Problem(lambda x: (x @ x, (x - 1) @ (x - 1)))
    whole = mojax.solve_batch(problem, starts, method=mojax.Accelerated())
    np.testing.assert_allclose(mojax.load("out/front.npz").x, whole.x, atol=1e-9)
    written = [f"front.{end}" for end in ("csv", "html", "npz", "png")]
    assert sorted(os.listdir("out")) == [".mojax.lock", *written]


@pytest.mark.parametrize(
    ("options", "moments"),
    [
        slow("--n 2 --sweep target=1,2,3,4,5,6", ["target=1", "target=2/front.npz", "*5/.mojax*"]),
        slow("--set target=1 --starts many.npy", ["*/1.npz", "*/5.npz", "front.npz"]),
    ],
)
def test_a_job_that_is_killed_ends_as_an_unbroken_one(options, moments, folder):
    count = int(os.environ.get("MOJAX_STARTS", 150_000))
    np.save("many.npy", np.random.default_rng(0).normal(size=(count, 2)))
    command = [sys.executable, "-m", "mojax", *f"{DESCEND} {options}".split()]
    subprocess.run([*command, "--out", "unbroken"], check=True, capture_output=True)
    for moment in moments:
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not any((folder / "out").glob(moment)):
                time.sleep(0.005)
            process.kill()
    assert "kept" in subprocess.run(command, check=True, capture_output=True, text=True).stdout
    ours, theirs = (
        {path.relative_to(top): path.read_bytes() for path in top.rglob("*") if path.is_file()}
        for top in (folder / "out", folder / "unbroken")
    )
    assert ours.keys() == theirs.keys()
    assert [path for path in ours if path.suffix != ".npz" and ours[path] != theirs[path]] == []


def test_a_dict_starts_from_a_table_and_then_from_its_own_front(folder):
    (folder / "starts.csv").write_text("b[0],a,b[1]\n1,0.25,2\n")
    for starts in ("starts.csv", "front.csv"):
        assert run(f"model.py:named --method accelerated --starts {starts} --out .") == 0
        x = mojax.load("front.npz").x
        assert x["b"].shape == (1, 2) and x["a"] == pytest.approx(0.25, abs=1e-3)


def test_values_and_the_names_of_folders():
    sweep = [("a", "1,2.5"), ("b", "[1, 2],../up,true,X,x")]
    planned = scenarios([("c", "7"), ("d", "wood")], sweep)
    assert planned[0].arguments == {"a": 1.0, "b": [1, 2], "c": 7, "d": "wood"}
    assert type(planned[0].arguments["a"]) is float and planned[2].arguments["b"] is True
    folders = {each.folder.lower() for each in planned}
    assert len(folders) == 10 and not any("/" in name for name in folders)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("model.py:problem --set target", "expected NAME=VALUE"),
        ("model.py:problem --set target=1 --sweep other=1,2", "unexpected keyword argument"),
        ("model.py:problem --set target=1 --sweep target=1,2", "more than once"),
        ("model.py:problem --sweep target=1,,2", "an empty or a repeated value"),
        ("JOS1 --set n=3", "need a function of your own"),
    ],
)
def test_bad_arguments_get_one_line(options, message, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(run(options))
    error = capsys.readouterr().err
    assert stop.value.code == 2 and message in error and error.count("\n") == 1

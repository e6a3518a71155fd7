import csv
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mojax
from mojax._cli import main

OWN = """
import jax.numpy as jnp
import mojax

names = ["=1+1", "größe, net"]
problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 1) ** 2)), names=names)
number = 3
valleys = mojax.Problem(
    lambda x: (x[0], 1 - x[0] + (x[1] ** 2 - 1) ** 2 + x[1] / 4),
    constraint=mojax.constraints.Box([0, -2], [1, 4]),
)
def broken():
    return 1 / 0
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "own.py").write_text(OWN, encoding="utf-8")
    np.save("starts.npy", [[0.2, 0.6], [np.nan, 0], [3, 4]])
    return tmp_path


def test_the_first_command(capsys):
    assert main(["JOS1", "--n", "50", "--l1", "--out", "new/out"]) == 0
    assert "100 of 100 converged" in capsys.readouterr().out
    table = np.loadtxt("new/out/front.csv", delimiter=",", skiprows=1)
    x = table[:, -1]
    # On the Pareto set, x = c·1 with c from 0 to 1.
    np.testing.assert_allclose(
        table[:, :2], np.stack([x**2 + x, (x - 2) ** 2 + 2 * (1 - x)], 1), atol=1e-6
    )
    np.testing.assert_array_equal(table[:, :2], mojax.load("new/out/front.npz").fun)
    assert (
        len(table) == 100
        and np.ptp(x) == pytest.approx(1)
        and plt.imread("new/out/front.png").std() > 0
    )


def test_own_problem_with_a_failed_start(folder, capsys):
    assert (
        main(["own.py:problem", "--starts", "starts.npy", "--method", "accelerated", "--out", "."])
        == 1
    )
    assert "BAD_START" in capsys.readouterr().out
    with (folder / "front.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:2] == ["'=1+1", "größe, net"]
    assert [row["success"] for row in rows] == ["1", "0", "1"]
    assert float(rows[0]["x[0]"]) == pytest.approx(0.4)


def test_a_run_from_its_own_table_says_what_it_replaced(folder, capsys):
    options = ["own.py:problem", "--method", "accelerated", "--out", "."]
    main([*options, "--starts", "starts.npy"])
    first = mojax.load("front.npz").x
    assert "replaced" not in capsys.readouterr().out
    for table in ("front.csv", "front.npz"):
        main([*options, "--starts", table])
        assert "replaced the earlier front.csv, front.png, front.html" in capsys.readouterr().out
        np.testing.assert_allclose(mojax.load("front.npz").x, first, atol=1e-5)


@pytest.mark.slow
def test_it_searches_within_bounds():
    assert main(["own.py:valleys", "--points", "9", "--out", "."]) == 0
    assert np.all(mojax.load("front.npz").x[:, 1] < -1)
    assert main(["ZDT3", "--n", "5", "--out", "."]) == 0
    assert np.sum(np.diff(mojax.load("front.npz").fun[:, 0]) > 0.09) == 4


@pytest.mark.slow
@pytest.mark.parametrize("options", ["ZDT1", "ZDT1 --n 200", "SD", "FDS"])
def test_the_papers_bounded_problems(options):
    assert main(options.split()) == 0


def test_the_seed_decides_the_starts():
    def run(seed):
        assert (
            main(
                [
                    "TOI4",
                    "--method",
                    "proximal-gradient",
                    "--points",
                    "5",
                    "--seed",
                    seed,
                    "--out",
                    ".",
                ]
            )
            == 0
        )
        return mojax.load("front.npz").x

    assert np.array_equal(run("1"), run("1")) and not np.allclose(run("1"), run("2"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("NOPE", "unknown problem"),
        ("SD --n 9", "n = 4"),
        ("JOS1 --n 0", "at least 1"),
        ("JOS1 --tol -1", "tol must be positive"),
        ("JOS1 --method newton", "invalid choice"),
        ("JOS1 --starts own.py", "not a .npy file"),
        ("JOS1 --starts none.npy", "No such file"),
        ("JOS1 --n 7 --starts starts.npy", "have 2 coordinates"),
        ("JOS1 --out own.py", "needs a folder, but own.py exists"),
        ("JOS1 --out own.py/out", "is a file"),
        ("own.py", "file.py:name"),
        ("none.py:problem", "no such file"),
        ("own.py:problem", "--n"),
        ("own.py:nothing --n 2", "is not defined"),
        ("own.py:number --n 2", "must be a mojax.Problem"),
        ("own.py:broken --n 2", "line 13: ZeroDivisionError"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments.split()))
    error = capsys.readouterr().err
    assert stop.value.code == 2 and message in error and error.count("\n") == 1


def test_help_and_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "file.py:name" in capsys.readouterr().out
    version = subprocess.check_output([sys.executable, "-m", "mojax", "--version"], text=True)
    assert version.strip() == f"mojax {mojax.__version__}"

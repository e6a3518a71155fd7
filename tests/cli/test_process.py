"""The command as a process of its own: Ctrl-C, the bar in a terminal, and the cache."""

import os
import re
import signal
import subprocess
import sys
import time

import pytest

from mojax._cli import main
from tests.helpers import slow

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")
COMMAND = [sys.executable, "-m", "mojax"]
ENDLESS = """
import signal, mojax

# A job in the background starts with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

def f(x):
    print("tracing", flush=True)
    return x.sum(), 2 * x.sum()

problem = mojax.Problem(f)
"""


@pytest.mark.parametrize("delay", [0.2, slow(4)], ids=["compiling", "solving"])
def test_ctrl_c_without_the_bar(delay, tmp_path):
    (tmp_path / "own.py").write_text(ENDLESS)
    options = "own.py:problem --n 50 --method proximal-gradient --max-iter 1000000000 --no-cache"
    with subprocess.Popen(
        [*COMMAND, *options.split()],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
    ) as process:
        try:
            assert process.stdout.readline() == b"tracing\n"
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            assert process.wait(3) == 130
        finally:
            process.kill()


def in_a_terminal(options, home):
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    environment = os.environ | {
        "HOME": str(home),
        "XDG_CACHE_HOME": str(home),
        "JAX_LOG_COMPILES": "1",
    }
    with subprocess.Popen(
        [*COMMAND, *options.split()], env=environment, stdout=theirs, stderr=theirs
    ):
        os.close(theirs)
        output = b""
        with open(ours, "rb", buffering=0) as terminal:
            try:
                while chunk := terminal.read(4096):
                    output += chunk
            except OSError:
                pass
    return output.decode()


@pytest.mark.slow
def test_the_bar_and_the_cache(tmp_path):
    in_a_terminal("TOI4 --method accelerated --no-cache", tmp_path)
    assert not list(tmp_path.rglob("*-cache"))
    first, second = (in_a_terminal("JOS1 --points 30", tmp_path) for _ in range(2))
    hit = re.compile(r"cache hit for 'jit_\w*_turned'")
    assert not hit.search(first) and hit.search(second)
    for text in (first, second):
        assert "mojax: compiling" in text and re.search(r"30/30 .*point", text)
        assert "30 of 30 converged" in text


@pytest.mark.slow
def test_a_truncated_entry_is_replaced(tmp_path):
    in_a_terminal("TOI4 --method accelerated", tmp_path)
    entries = list(tmp_path.rglob("*-cache"))
    for entry in entries:
        os.truncate(entry, 10)
    assert "Warning" not in in_a_terminal("TOI4 --method accelerated", tmp_path)
    assert entries and all(entry.stat().st_size > 10 for entry in entries)


@pytest.mark.parametrize("cache", ["--cache", "--no-cache"])
def test_it_runs_without_a_home_folder(cache, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    assert main(["TOI4", "--method", "accelerated", "--points", "3", cache]) == 0
    assert not list(tmp_path.iterdir())

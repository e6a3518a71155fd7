"""Every Python example in the README and docs/ runs, and the reference names everything public."""

import pathlib
import re

import jax
import matplotlib.pyplot as plt
import pytest

import mojax
from tests.helpers import slow

pytestmark = pytest.mark.optimised

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


@pytest.mark.parametrize(
    "page",
    [p if p.name == "README.md" else slow(p) for p in PAGES if examples(p)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """Their own assertions hold, and any warning, such as of a failed solve, is an error."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    # They start in float32, as a user does.
    jax.config.update("jax_enable_x64", False)
    try:
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")
    if page.name == "README.md":
        shown = re.search(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1]
        printed = capsys.readouterr().out.partition("\n")[2]
        expected = [*numbers(shown.partition("\n")[2]), 5]
        assert numbers(printed) == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_links_and_paths_exist():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, target, anchor)
        for path in re.findall(r"`((?:mojax|tests|benchmarks)/[\w/.]*)`", text):
            assert (ROOT / path).exists(), (page.name, path)


def test_the_reference_is_complete():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    modules = (mojax, mojax.penalties, mojax.constraints, mojax.metrics, mojax.plot, mojax.problems)
    names = [name for module in modules for name in module.__all__] + [s.name for s in mojax.Status]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []

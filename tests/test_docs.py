"""Every Python example in the README and docs/ runs, and the reference names everything public."""

import pathlib
import re

import matplotlib.pyplot as plt
import pytest

import mojax

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """Their own assertions hold, and any warning, such as of a failed solve, is an error."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
    plt.close("all")


def test_links_and_paths_exist():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for path in re.findall(r"`((?:mojax|tests|benchmarks)/[\w/.]*)`", text):
            assert (ROOT / path).exists(), (page.name, path)


def test_the_reference_is_complete():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    modules = (mojax, mojax.penalties, mojax.constraints, mojax.metrics, mojax.plot, mojax.problems)
    names = [name for module in modules for name in module.__all__] + [s.name for s in mojax.Status]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []

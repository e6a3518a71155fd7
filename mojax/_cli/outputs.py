"""The files that the command line writes."""

import contextlib
import csv
import io
import pathlib
import re
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mojax import plot
from mojax._cli import folders, page
from mojax._cli.scenarios import Scenario
from mojax._extras import require
from mojax._results import columns, files
from mojax._results.solution import Solution

ARCHIVE = "front.npz"
FRONT = ("front.csv", "front.png", "front.html", ARCHIVE)
SWEEP = ("sweep.csv", "sweep.png")
_ROWS_AT_A_TIME = 10_000
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)?(\.\d*)?(?<=[\d.])([eE][-+]?\d+)?", re.ASCII)
# A sweep of more scenarios has no legend.
_MOST_LABELS = 30


def write_all(folder: pathlib.Path, solution: Solution, title: str, mark: str | None = None) -> str:
    """Write a run's files in the place of the last one's, and say what was written."""
    if not solution.success.any():
        retire(folder, FRONT)
    archive = partial(files.save_marked, solution=solution, mark=mark)
    return _published(folder, _views(solution, title) | {ARCHIVE: archive})


def write_missing(folder: pathlib.Path, solution: Solution, title: str) -> None:
    views = _views(solution, title)
    folders.publish(folder, {name: views[name] for name in views if not (folder / name).exists()})


def retire(folder: pathlib.Path, names: Sequence[str]) -> None:
    """The last run's files must not pass for this one's. Those of a failure displace no others."""
    if any(_shows_failure(folder / name) for name in names):
        folders.discard(folder, names)
    else:
        folders.set_aside(folder, names)


def _shows_failure(path: pathlib.Path) -> bool:
    """Whether this is an archive or a table in which no point converged."""
    with contextlib.suppress(OSError, ValueError, csv.Error):
        if path.suffix == ".npz":
            return not files.load(path).success.any()
        if path.suffix == ".csv":
            with path.open(encoding="utf-8-sig", newline="") as file:
                rows = csv.DictReader(file)
                # An objective or a swept name may be `success` too. Its column comes first.
                names = [name for name in rows.fieldnames or () if name.rstrip("_") == "success"]
                return all(names and row[names[-1]] == "0" for row in rows)
    return False


def _published(folder: pathlib.Path, writers: dict[str, folders.Writer]) -> str:
    earlier = [name for name in writers if (folder / name).exists()]
    folders.publish(folder, writers)
    text = "Wrote " + ", ".join(str(folder / name) for name in writers if (folder / name).exists())
    return text + (f"\nThese replaced the earlier {', '.join(earlier)}" if earlier else "")


def _views(solution: Solution, title: str) -> dict[str, folders.Writer]:
    return {
        "front.csv": lambda path: _write_table([_numbers(solution)], path),
        "front.png": partial(_attempt, partial(_write_picture, [solution], None, title)),
        "front.html": partial(_attempt, partial(_write_page, solution, title)),
    }


def write_sweep(folder: pathlib.Path, found: list[tuple[Scenario, Solution]], title: str) -> str:
    tables = []
    for scenario, solution in found:
        table = _numbers(solution)
        count = len(table["status"])
        cells = {name: np.full(count, _as_cell(text)) for name, text in scenario.swept.items()}
        for name, values in table.items():
            while name in cells:
                name += "_"
            cells[name] = values
        tables.append(cells)
    # The points of an infeasible scenario may lie so far off that the fronts shrink to dots.
    drawn = [(each, solution) for each, solution in found if solution.success.any()] or found
    if missing := len(found) - len(drawn):
        title += f"\nnot shown: {missing} of {len(found)} scenarios, in which no point converged"
    labels = [scenario.label for scenario, _ in drawn] if len(drawn) <= _MOST_LABELS else None
    draw = partial(_write_picture, [solution for _, solution in drawn], labels, title)
    writers = partial(_write_table, tables), partial(_attempt, draw)
    return _published(folder, dict(zip(SWEEP, writers, strict=True)))


def _attempt(write: folders.Writer, path: pathlib.Path) -> None:
    try:
        write(path)
    except (ImportError, ValueError) as error:
        print(f"mojax: no {path.name}: {error}", file=sys.stderr)


def _as_text(name: str) -> str:
    """A spreadsheet would run `=cost` as a formula and turn `1-2` into a date, but for a `'`."""
    return name if name[:1].isalpha() and name.upper() not in ("TRUE", "FALSE") else f"'{name}"


def _as_cell(text: str) -> str:
    return text if _NUMBER.fullmatch(text) else _as_text(text)


def _numbers(solution: Solution) -> dict[str, np.ndarray]:
    """Every cell below the header is a number, so that any reader can load the file."""
    table, status = columns.table(solution), np.asarray(solution.status)
    return table | {
        "success": table["success"].astype(int),
        "status": status[columns.shown_points(solution)],
    }


def _write_table(tables: Sequence[dict[str, np.ndarray]], path: pathlib.Path) -> None:
    """One below the other. Where one lacks a column, its cells are empty."""
    names = list(dict.fromkeys(name for table in tables for name in table))
    texts = (str(column[0]) for table in tables for column in table.values() if len(column))
    # Spreadsheets need the byte-order mark to read anything but ASCII as UTF-8.
    is_plain = "".join(names).isascii() and all(map(str.isascii, texts))
    with files.replacing(path) as file:
        file.write(b"" if is_plain else "\ufeff".encode())
        file.write(_lines([map(_as_text, names)]))
        for table in tables:
            blank = np.full(len(next(iter(table.values()))), "")
            for first in range(0, len(blank), _ROWS_AT_A_TIME):
                block = (table.get(name, blank)[first : first + _ROWS_AT_A_TIME] for name in names)
                file.write(_lines(zip(*(part.tolist() for part in block), strict=True)))


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue().encode(errors="replace")


def _write_picture(
    solutions: list[Solution], labels: list[str] | None, title: str, path: pathlib.Path
) -> None:
    size = (6.4 if labels is None else 9, 4.8)
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    is_solid = bool(solutions) and solutions[0].fun.shape[1] == 3
    ax = figure.add_subplot(projection="3d" if is_solid else None)
    labels = labels and [label.replace("$", r"\$") for label in labels]
    plot.front(*solutions, labels=labels, ax=ax).set_title(title, parse_math=False)
    if labels and (legend := ax.get_legend()):
        texts = [text.get_text() for text in legend.get_texts()]
        columns_ = 1 + len(texts) // 20
        figure.legend(legend.legend_handles, texts, loc="outside right upper", ncols=columns_)
        legend.remove()
    with files.replacing(path) as file:
        figure.savefig(file, format="png", dpi=120)


def _write_page(solution: Solution, title: str, path: pathlib.Path) -> None:
    table = {_as_text(name): values for name, values in _numbers(solution).items()}
    text = page.written(solution, table, title)
    with files.replacing(path) as file:
        file.write(text.encode(errors="replace"))

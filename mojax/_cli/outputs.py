"""The files that the command line writes."""

import csv
import io
import pathlib
import sys

import numpy as np

from mojax import plot
from mojax._base.extras import require
from mojax._results import report
from mojax._results.files import replacing, save
from mojax._results.solution import Solution


def write_all(folder: pathlib.Path, solution: Solution, title: str) -> list[pathlib.Path]:
    """Write the results, the picture last, and return their paths."""
    archive, table, picture = (folder / f"front.{suffix}" for suffix in ("npz", "csv", "png"))
    save(archive, solution)
    _write_table(table, solution)
    try:
        _write_picture(picture, solution, title)
    except (ImportError, ValueError) as error:
        # One from an earlier run would pass for this run's.
        picture.unlink(missing_ok=True)
        print(f"mojax: no picture: {error}", file=sys.stderr)
        return [table, archive]
    return [table, picture, archive]


def _as_text(name: str) -> str:
    """A spreadsheet would run `=cost` as a formula and turn `1-2` into a date, but for a `'`."""
    return name if name[:1].isalpha() and name.upper() not in ("TRUE", "FALSE") else f"'{name}"


def _write_table(path: pathlib.Path, solution: Solution) -> None:
    columns = report.table(solution)
    # Every cell below the header is a number, so that any reader can load the file.
    columns |= {"success": columns["success"].astype(int), "status": np.asarray(solution.status)}
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, columns))
    writer.writerows(zip(*(map(str, column) for column in columns.values()), strict=True))
    with replacing(path) as file:
        # Spreadsheets need the byte-order mark to read anything but ASCII as UTF-8.
        file.write(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))


def _write_picture(path: pathlib.Path, solution: Solution, title: str) -> None:
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    ax = figure.add_subplot(projection="3d" if solution.fun.shape[1] == 3 else None)
    plot.front(solution, ax=ax).set_title(title, parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=120)

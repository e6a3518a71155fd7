"""Solutions in words and tables."""

import collections
import html
import os
import sys
import warnings
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from mojax._base.extras import require
from mojax._base.status import ConvergenceWarning, Status
from mojax._base.trees import is_traced
from mojax._results.advice import ONLY_LOCAL, messages

# A notebook shows this many points from each end of a batch, and at most this many objectives.
_EDGE_ROWS, _SHOWN_OBJECTIVES = 5, 8
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Results(Protocol):
    """What is reported of a `Solution`."""

    @property
    def x(self) -> Any: ...
    @property
    def fun(self) -> Any: ...
    @property
    def weights(self) -> Any: ...
    @property
    def residual(self) -> Any: ...
    @property
    def nit(self) -> Any: ...
    @property
    def status(self) -> Any: ...
    @property
    def names(self) -> tuple[str, ...] | None: ...
    @property
    def maximize(self) -> tuple[bool, ...]: ...
    @property
    def _local(self) -> Any: ...


_SomeResults = TypeVar("_SomeResults", bound=Results)


def objective_names(names: tuple[str, ...] | None, m: int) -> list[str]:
    return list(names or (f"F{i + 1}" for i in range(m)))


def _is_merit(solution: Results) -> bool:
    return np.ndim(solution.fun) == np.ndim(solution.status)


def objective_columns(solution: Results) -> list[tuple[str, np.ndarray]]:
    fun = np.asarray(solution.fun)
    if _is_merit(solution):
        return [("merit", fun.ravel())]
    m = fun.shape[-1]
    return list(zip(objective_names(solution.names, m), fun.reshape(-1, m).T, strict=True))


def coordinate_columns(solution: Results) -> list[tuple[str, np.ndarray]]:
    columns = []
    for path, leaf in jax.tree.leaves_with_path(solution.x):
        shape = leaf.shape[np.ndim(solution.status) :]
        values = np.asarray(leaf).reshape(np.size(solution.status), int(np.prod(shape)))
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = f"x.{stem}" if stem else "x"
        for index, column in zip(np.ndindex(shape), values.T, strict=True):
            columns.append((stem + "".join(f"[{i}]" for i in index), column))
    return columns


def _outcome_columns(solution: Results) -> list[tuple[str, np.ndarray]]:
    return [
        ("success", np.ravel(solution.status) == Status.SUCCESS),
        ("status", np.array([Status(status).name for status in np.ravel(solution.status)])),
        ("nit", np.ravel(solution.nit)),
        ("residual", np.ravel(solution.residual)),
    ]


def table(solution: Results, x: bool = True) -> dict[str, np.ndarray]:
    """Every field by column. A name that is taken already gets a `_` added."""
    m = solution.weights.shape[-1]
    weights = np.reshape(np.asarray(solution.weights), (-1, m)).T
    labels = [f"weight_{name}" for name in objective_names(solution.names, m)]
    fixed = _outcome_columns(solution) + list(zip(labels, weights, strict=True))
    fixed += coordinate_columns(solution) if x else []
    columns: dict[str, np.ndarray] = {}
    reserved = {name for name, _ in fixed}
    for position, (name, values) in enumerate(objective_columns(solution) + fixed):
        while name in columns or (position < m and name in reserved and solution.names):
            name += "_"
        columns[name] = values
    return columns


def dataframe(solution: Results, x: bool) -> Any:
    return require("pandas", "pandas").DataFrame(table(solution, x))


def _is_readable(solution: Results) -> bool:
    """False inside a transformation, and for a tree of shapes or gradients."""
    return all(
        isinstance(leaf, np.ndarray | np.generic | jax.Array) and not is_traced(leaf)
        for leaf in (solution.fun, solution.status)
    ) and (solution.status.dtype.kind == "i")


def _failures(solution: Results) -> list[str]:
    outcomes = zip(np.ravel(solution.status).tolist(), messages(solution), strict=True)
    counts = collections.Counter(outcome for outcome in outcomes if outcome[0] != Status.SUCCESS)
    return [f"{count} {Status(code).name}: {text}" for (code, text), count in counts.most_common()]


def _caveats(solution: Results) -> list[str]:
    return [ONLY_LOCAL] if solution._local is not None and np.any(solution._local) else []


def _span(values: np.ndarray) -> str:
    low, high = f"{values.min():.6g}", f"{values.max():.6g}"
    return low if low == high else f"{low} to {high}"


def summary(solution: Results) -> str:
    if not _is_readable(solution):
        return f"Solution(fun={solution.fun!r}, status={solution.status!r}, ...)"
    status, nit = np.ravel(solution.status), np.ravel(solution.nit)
    converged = status == Status.SUCCESS
    if not status.size:
        return "Solution: no points"
    lines = [f"Solution: {converged.sum()} of {status.size} converged, iterations {_span(nit)}"]
    shown = converged if converged.any() else ~converged
    columns = objective_columns(solution)
    for k, (name, values) in enumerate(columns[:_SHOWN_OBJECTIVES]):
        maximised = not _is_merit(solution) and any(solution.maximize[k : k + 1])
        lines.append(f"{name}{' (maximised)' if maximised else ''}: {_span(values[shown])}")
    if len(columns) > _SHOWN_OBJECTIVES:
        lines.append(f"and {len(columns) - _SHOWN_OBJECTIVES} more objectives")
    return "\n  ".join(lines + _failures(solution) + _caveats(solution))


def html_table(solution: Results) -> str | None:
    if not _is_readable(solution):
        return None
    status = np.ravel(solution.status)
    columns = objective_columns(solution)[:_SHOWN_OBJECTIVES] + _outcome_columns(solution)[1:]

    def row(tag: str, cells: list[Any]) -> str:
        texts = (f"{cell:.6g}" if isinstance(cell, np.floating) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    rows = [row("th", ["", *(name for name, _ in columns)])]
    for i in range(status.size):
        if i < _EDGE_ROWS or i >= status.size - _EDGE_ROWS:
            rows.append(row("td", [i, *(values[i] for _, values in columns)]))
        elif i == _EDGE_ROWS:
            rows.append(row("td", ["…"] * (len(columns) + 1)))
    notes = [summary(solution).partition("\n")[0], *_failures(solution), *_caveats(solution)]
    return f"<p>{'<br>'.join(map(html.escape, notes))}</p><table>{''.join(rows)}</table>"


def warn_of_failures(solution: _SomeResults) -> _SomeResults:
    """Give one warning for all points that failed, unless their status is traced."""
    if is_traced(solution.status):
        return solution
    status = np.ravel(np.asarray(solution.status))
    if status.any():
        text = f"{np.count_nonzero(status)} of {status.size} points did not converge. "
        warnings.warn(text + " ".join(_failures(solution)), ConvergenceWarning, _user_level())
    return solution


def _user_level() -> int:
    """The `stacklevel` of the first caller outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level

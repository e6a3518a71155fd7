"""Pictures of solutions. They need matplotlib, which comes with the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from mojax import metrics
from mojax._base.extras import require
from mojax._results import report
from mojax._results.solution import Solution

__all__ = ["convergence", "front", "performance_profile", "variables"]

_MARKERS = "os^Dv"
_LINE_STYLES = ("-", "--", "-.", ":")
_FAILED = {"color": "crimson", "label": "not converged", "zorder": 3}
# More lines than this get no legend, and no colours of their own.
_MAX_LEGEND = 10


def _axes(ax: Any, projection: str | None = None) -> Any:
    if ax is not None:
        return ax
    figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
    return figure.add_subplot(projection=projection)


def _legend(ax: Any, **options: Any) -> None:
    handles, labels = ax.get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    if distinct:
        ax.legend(distinct.values(), distinct.keys(), **options)


def _literal(name: str) -> str:
    """A pair of dollar signs in a name would be typeset as mathematics."""
    return name.replace("$", r"\$")


def _names(solution: Any, m: int) -> list[str]:
    return [_literal(name) for name in report.objective_names(getattr(solution, "names", None), m)]


def _labelled(solutions: Sequence[Any], labels: Sequence[str] | None) -> list[tuple[Any, Any]]:
    if not solutions:
        raise ValueError("give at least one solution to plot")
    if labels is not None and (isinstance(labels, str) or len(labels) != len(solutions)):
        raise ValueError(
            f"labels must be a list with one entry for each of {len(solutions)} solutions"
        )
    return [(solution, labels and labels[k]) for k, solution in enumerate(solutions)]


def _values(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The objective values as rows, and which rows converged."""
    if not isinstance(solution, Solution):
        values = np.atleast_2d(np.asarray(solution, float))
        return values, np.ones(len(values), bool)
    values = np.stack([column for _, column in report.objective_columns(solution)], axis=1)
    return values, np.ravel(solution.success)


def front(*solutions: Any, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The objective values of one or more solutions (or arrays of values), overlaid.

    Two objectives give a scatter plot, three give one in 3D, and more give parallel coordinates, as
    do three on a flat `ax`. Points that did not converge are red.
    """
    series = [(*_values(solution), label) for solution, label in _labelled(solutions, labels)]
    m = series[0][0].shape[1]
    if m < 2 or any(values.shape[1:] != (m,) for values, _, _ in series):
        raise ValueError("a front needs two or more objectives, the same in every solution")
    names = _names(next((s for s in solutions if getattr(s, "names", None)), None), m)
    ax = _axes(ax, "3d" if m == 3 else None)
    if m == 2 or (m == 3 and ax.name == "3d"):
        flags = next((s.maximize for s in solutions if getattr(s, "maximize", ())), m * (False,))
        _scatter(ax, series, names, np.where(flags, -1, 1))
    else:
        _parallel_coordinates(ax, series, names)
    _legend(ax)
    return ax


def _scatter(
    ax: Any, series: list[tuple[np.ndarray, np.ndarray, Any]], names: list[str], signs: np.ndarray
) -> None:
    for k, (values, converged, label) in enumerate(series):
        ax.scatter(*values[converged].T, s=16, marker=_MARKERS[k % len(_MARKERS)], label=label)
        if not converged.all():
            ax.scatter(*values[~converged].T, marker="x", **_FAILED)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if len(names) == 3:
        # From here a front faces the viewer. Fewer ticks and the zoom leave room for the labels.
        ax.locator_params(nbins=4)
        ax.view_init(elev=22 * signs[2], azim=signs[1] * (90 - 52 * signs[0]))
        ax.set_box_aspect(None, zoom=0.88)


def _parallel_coordinates(
    ax: Any, series: list[tuple[np.ndarray, np.ndarray, Any]], names: list[str]
) -> None:
    everything = np.ma.masked_invalid(np.concatenate([values for values, _, _ in series]))
    low, high = everything.min(axis=0).filled(0), everything.max(axis=0).filled(0)
    for k, (values, converged, label) in enumerate(series):
        scaled = (values - low) / np.where(high > low, high - low, 1)
        if converged.any():
            ax.plot(scaled[converged].T, color=f"C{k}", alpha=0.4, linewidth=1, label=label)
        if not converged.all():
            ax.plot(scaled[~converged].T, linestyle="--", linewidth=1, **_FAILED)
    ticks = [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
    ax.set_xticks(range(len(names)), ticks, fontsize="small")
    ax.set_ylabel("value, scaled to its range")
    ax.grid(axis="x", color="black")


def convergence(
    *solutions: Solution,
    of: Literal["residual", "fun"] = "residual",
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """The residual, or the objectives, against the iteration. Solve with `history=True` first."""
    if of not in ("residual", "fun"):
        raise ValueError(f"of must be 'residual' or 'fun', got {of!r}")
    pairs = _labelled(solutions, labels)
    if any(solution.history is None for solution in solutions):
        raise ValueError("this solution has no history; solve with history=True")
    ax = _axes(ax)
    for k, (solution, label) in enumerate(pairs):
        nit = np.reshape(np.asarray(solution.history.nit), (np.size(solution.status), -1))
        values = np.asarray(getattr(solution.history, of)).reshape(*nit.shape, -1)
        used = (nit >= 0).any(axis=0)
        style = {"alpha": 1 if len(nit) == 1 else 0.4, "linewidth": 1.5 if len(nit) == 1 else 1}
        for i, name in enumerate(_names(solution, values.shape[2]) if of == "fun" else [""]):
            line: dict[str, Any] = {"color": f"C{k}", "label": label}
            if of == "fun":
                line = {"color": f"C{i}", "label": f"{label}: {name}" if label else name}
                line["linestyle"] = _LINE_STYLES[k % len(_LINE_STYLES)]
            ax.plot(
                np.where(nit < 0, np.nan, nit)[:, used].T, values[:, used, i].T, **line, **style
            )
    ax.set(xlabel="iteration", ylabel="residual" if of == "residual" else "objective")
    ticks = ax.xaxis.get_major_locator()
    if isinstance(ticks, require("matplotlib.ticker", "plot").MaxNLocator):
        ticks.set_params(integer=True)
    if of == "residual":
        ax.set_yscale("log", nonpositive="mask")
    _legend(ax)
    return ax


def variables(
    solution: Solution, *, along: int = 0, labels: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Each coordinate of x against objective number `along`, over the points that converged."""
    values, converged = _values(solution)
    columns = report.coordinate_columns(solution)
    if labels is not None and len(labels) != len(columns):
        raise ValueError(f"labels must have one entry for each of {len(columns)} coordinates")
    order = np.flatnonzero(converged)[np.argsort(values[converged, along])]
    # Only with two objectives are neighbours in one of them neighbours on the front.
    style = "-" if values.shape[1] == 2 else "."
    ax = _axes(ax)
    for k, (name, column) in enumerate(columns):
        ax.plot(
            values[order, along], column[order], style, label=name if labels is None else labels[k]
        )
    ax.set(xlabel=_names(solution, values.shape[1])[along], ylabel="x")
    if labels is not None or len(columns) <= _MAX_LEGEND:
        _legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def performance_profile(costs: Mapping[str, Any], *, ax: Any = None) -> Any:
    """The profiles of `metrics.performance_profile`. A higher curve is a better solver."""
    ratios, shares = metrics.performance_profile(costs)
    ax = _axes(ax)
    # Run on a little, so that the last step can be seen.
    ratios = np.append(ratios, max(ratios[-1] ** 1.1, 1.001))
    for k, (solver, share) in enumerate(shares.items()):
        style = _LINE_STYLES[k % len(_LINE_STYLES)]
        ax.step(ratios, np.append(share, share[-1]), style, where="post", label=solver)
    if ratios[-1] > 10:
        ax.set_xscale("log")
    ax.set(xlabel="τ, the ratio to the best", ylabel="share of problems within τ", ylim=(0, 1.03))
    _legend(ax, loc="lower right")
    return ax

"""Figures of a study along any of its axes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa import diagnostics
from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.study import StudyData
from jaxsa._results.table import mean_and_error
from jaxsa.plots import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"
_NAMES = {"sigma2": "σ²"}
# A function that gives, for each cell of a result, a value and the two ends of its error bar.
Measure = Callable[[ResultData], tuple[Any, Any, Any]]


def _text(label: Any) -> str:
    """Format a label. Dollar signs are escaped, or Matplotlib would read them as mathematics."""
    return f"{label:.4g}" if isinstance(label, float) else str(label).replace("$", r"\$")


def _grids(results: Any, labels: dict[str, Any]) -> list[tuple[dict[str, Any], ResultData]]:
    if not isinstance(results, ResultData | StudyData):
        raise TypeError(f"expected the result of jaxsa.sweep, got {type(results).__name__}")
    if own := {name: label for name, label in labels.items() if name not in ("d", "sigma2")}:
        if isinstance(results, ResultData):
            raise TypeError(f"a single result has no axis {next(iter(own))!r}")
        results = results.sel(**own)
    grids = list(results.items()) if isinstance(results, StudyData) else [({}, results)]
    if not grids:
        raise ValueError("no grid of this study has run yet")
    return grids


def _lines(
    grids: Any, axis: str | None, labels: Any, measure: Measure
) -> tuple[str, dict[str, Any]]:
    """Return the axis, and for each line its points as (label, value, low, high)."""
    cells = {"d": max(len(r.d) for _, r in grids), "sigma2": max(len(r.sigma2) for _, r in grids)}
    varied = [name for name in grids[0][0] if len({own[name] for own, _ in grids}) > 1]
    varied += [name for name, count in cells.items() if count > 1 and name not in labels]
    axis = checks.one_of("axis", axis or [*varied, "d"][0], [*grids[0][0], *cells])
    lines: dict[str, list[Any]] = {}
    for own, result in grids:
        table = np.stack(measure(result), axis=-1)
        for i, j in np.ndindex(table.shape[:2]):
            at = own | {"d": result.d[i], "sigma2": float(result.sigma2[j])}
            if all(np.isclose(at[name], labels[name], 1e-6, 0) for name in cells.keys() & labels):
                others = (name for name in varied if name != axis)
                key = ", ".join(f"{_NAMES.get(name, name)} = {_text(at[name])}" for name in others)
                lines.setdefault(key, []).append((at[axis], *table[i, j]))
    if not lines:
        raise ValueError(f"no cell has {labels}")
    return axis, lines


def _draw(ax: "Axes", axis: str, lines: dict[str, Any]) -> None:
    """An infinite value is drawn as an arrow that points up from the low end of its interval."""
    labels = list(dict.fromkeys(point[0] for points in lines.values() for point in points))
    is_text = isinstance(labels[0], str | bool)
    places = {label: i if is_text else label for i, label in enumerate(labels)}
    colours = _style.colours_for(len(lines))
    for k, (name, points) in enumerate(lines.items()):
        x, y, low, high = np.array(sorted((places[one], *rest) for one, *rest in points), float).T
        shown = np.where(np.isfinite(y), y, np.nan)
        style = {"marker": _MARKERS[k % len(_MARKERS)], "color": colours[k], "label": name or None}
        ax.errorbar(x, shown, abs(np.array([low, high]) - shown), capsize=3, **style)
        if (unbounded := np.isposinf(y) & np.isfinite(low)).any():
            ax.scatter(x[unbounded], low[unbounded], 120, marker=r"$\uparrow$", color=colours[k])
    if not is_text and _style.is_wide(np.array(labels, float)):
        ax.set_xscale("log")
    if is_text or len(labels) <= 10:
        ax.set_xticks(list(places.values()), map(_text, labels))
        ax.set_xticks([], minor=True)
    ax.set_xlabel(_style.D_LABEL if axis == "d" else _NAMES.get(axis, axis))
    if len(lines) > 1:
        _style.legend(ax)


def along(
    results: Any,
    axis: str | None = None,
    quantity: str | None = None,
    *,
    ax: "Axes | None" = None,
    **labels: Any,
) -> "Axes":
    """Plot the mean of a quantity and its standard error along one axis of a study.

    Args:
        results: A `StudyResult`, or a single `Result`.
        axis: One of the study's axes, "d" or "sigma2"; by default the first with several values.
        quantity: What to plot, as for `summary`.
        ax: The axes to draw on; by default new ones.
        **labels: Values of other axes, `d` or `sigma2` to keep. The rest each get a line.

    Returns:
        The axes.
    """
    grids = _grids(results, labels)
    name = quantity or next(
        one for one in _style.LABELS if all(getattr(result, one) is not None for _, result in grids)
    )

    def measure(result: ResultData) -> tuple[Any, Any, Any]:
        values = _style.values_of(result, _style.read_quantity(result, name))
        mean, error = mean_and_error(result, values)
        return mean, mean - error, mean + error

    axis, lines = _lines(grids, axis, labels, measure)
    ax = _style.axes(ax)
    _draw(ax, axis, lines)
    ax.set_ylabel(_style.LABELS.get(name, name))
    _style.log_if_wide(ax, np.array([point[1] for points in lines.values() for point in points]))
    return ax


def time_to_solution(
    results: Any,
    tolerance: float,
    axis: str | None = None,
    *,
    minimum: Any = None,
    unit: str = "steps",
    ax: "Axes | None" = None,
    **labels: Any,
) -> "Axes":
    """Plot the time to solution with its 95% interval. An arrow marks a cell with no success.

    Args:
        results: A `StudyResult`, or a single `Result`.
        tolerance, minimum, unit: As for `jaxsa.diagnostics.time_to_solution`.
        axis, **labels: As for `along`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """

    def measure(result: ResultData) -> tuple[Any, Any, Any]:
        result.check_single()
        found = diagnostics.time_to_solution(result, tolerance, minimum=minimum, unit=unit)
        return found.value, found.low, found.high

    axis, lines = _lines(_grids(results, labels), axis, labels, measure)
    ax = _style.axes(ax)
    _draw(ax, axis, lines)
    ax.set(yscale="log", ylabel=f"{unit} for a 99% chance of success")
    return ax

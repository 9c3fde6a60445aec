"""The paper's figures, put together from `jaxsa.plots`."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxsa import plots, problems
from jaxsa._paper.comparison import PaperRun, rows_of
from jaxsa.plots._style import colours_for

_WINDOWS = {"rosenbrock": ((-1.5, 1.5), (0.5, 1.5)), "hyperellipsoid": ((-2, 2), (-0.2, 0.2))}


def _panels(count: int, width: float = 4.8, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((width * count, 3.9), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def of_protocol(runs: Sequence[PaperRun]) -> Iterator[tuple[str, Figure]]:
    """Yield the named figures of one table under one protocol, with a panel for each size."""
    for name in "violins", "progress", "cells":
        widths = [len(run.result.d) if name == "violins" else 1 for run in runs]
        figure, panels = _panels(len(runs), 5.6, width_ratios=widths)
        for run, ax in zip(runs, panels, strict=True):
            getattr(plots, name)(run.result, ax=ax)
        yield name, figure
    if runs[0].table == "lennard-jones":
        figure, panels = _panels(len(runs), 4, subplot_kw={"projection": "3d"})
        for run, ax in zip(runs, panels, strict=True):
            plots.cluster(run.result, ax=ax).set_title(f"{run.n} atoms, {run.result.best[1]:.2f}")
        yield "clusters", figure


def of_table(runs: Sequence[PaperRun]) -> Iterator[tuple[str, Figure]]:
    """Yield the named figures of one table that cover every protocol."""
    table = runs[0].table
    yield "agreement", _agreement(runs)
    if table in _WINDOWS:
        whole, zoom = _WINDOWS[table]
        figure, (left, right) = _panels(2)
        plots.heatmap(getattr(problems, table)(2), whole, zoom=zoom, ax=left)
        plots.contours(getattr(problems, table)(2), zoom, ax=right)
        yield "landscape", figure


def _agreement(runs: Sequence[PaperRun]) -> Figure:
    figure, (ax,) = _panels(1, 5.5)
    protocols = list(dict.fromkeys(run.protocol for run in runs))
    for protocol, colour, marker in zip(protocols[::-1], colours_for(3), "os", strict=False):
        rows = [row for run in runs if run.protocol == protocol for row in rows_of(run)]
        points = [(row.published_mean, row.mean, row.standard_error) for row in rows]
        ax.errorbar(*zip(*points, strict=True), fmt=marker, ms=4, color=colour, label=protocol)
    ends = min(points)[0], max(points)[0]
    ax.plot(ends, ends, color="grey", lw=1, label="equal")
    ax.set(xscale="log", yscale="log", xlabel="published error", ylabel="our error")
    ax.set_title(runs[0].table)
    ax.legend()
    return figure

"""Figures. Each function draws on the matplotlib axes given, or new ones, and returns them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa import _checks
from jaxsa._table import mean_and_sd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsa._result import Result

__all__ = ["summary", "trace"]

_LABELS = {
    "relative_error": "relative error of the best energy",
    "error": "error of the best energy",
    "best_energy": "best energy",
    "energy": "energy",
    "acceptance": "acceptance",
    "jump_distance": "mean squared jump per step",
}


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def _colours(count: int) -> Any:
    """Ordered, and distinct under colour blindness."""
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0.05, 0.85, count))


def _log_if_wide(ax: "Axes", values: np.ndarray) -> None:
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() > 0 and finite.max() > 30 * finite.min():
        ax.set_yscale("log")


def summary(result: "Result", quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The mean over chains, with its standard error, against d (against σ² if there is one d).

    `quantity` is "relative_error", "error", "best_energy", "energy", "acceptance" or
    "jump_distance"; by default the first of these that the result has.
    """
    known = [name for name in _LABELS if getattr(result, name) is not None]
    quantity = _checks.one_of("quantity", quantity or known[0], known)
    mean, sd = mean_and_sd(getattr(result, quantity))
    (name, along), (other, lines) = ("d", result.d), ("σ²", result.sigma2)
    if len(along) == 1 and len(lines) > 1:
        (name, along), (other, lines), mean, sd = (other, lines), (name, along), mean.T, sd.T
    ax, order, error = _axes(ax), np.argsort(along), sd / np.sqrt(result.energy.shape[2])
    x = np.asarray(along)[order]
    for j, colour in enumerate(_colours(len(lines))):
        y = np.where(np.isfinite(mean[order, j]), mean[order, j], np.nan)
        label = f"{other} = {lines[j]:.3g}"
        ax.errorbar(x, y, error[order, j], marker="o", capsize=3, color=colour, label=label)
    ax.set(xscale="log", ylabel=_LABELS[quantity])
    ax.set_xlabel("sites moved per step, d" if name == "d" else "σ²")
    ax.set_title(f"{result.name}, {result.steps:,} steps")
    if len(x) <= 10:
        ax.set_xticks(x, [f"{value:g}" for value in x])
        ax.set_xticks([], minor=True)
    _log_if_wide(ax, mean)
    ax.legend()
    return ax


def trace(result: "Result", quantity: str = "best_energy", *, ax: "Axes | None" = None) -> "Axes":
    """The median over chains of "best_energy", "energy" or "acceptance" against the step.

    Colour gives d, and the line's style σ².
    """
    quantity = _checks.one_of("quantity", quantity, ("best_energy", "energy", "acceptance"))
    if result.trace is None or getattr(result.trace, quantity) is None:
        raise ValueError(f"the result has no trace of {quantity}: run a Grid with trace_every=...")
    ax, median = _axes(ax), np.median(getattr(result.trace, quantity), axis=2)
    for i, colour in enumerate(_colours(len(result.d))):
        for j, sigma2 in enumerate(result.sigma2):
            style = ("-", "--", ":", "-.")[j % 4]
            label = f"d = {result.d[i]}, σ² = {sigma2:.3g}"
            ax.plot(result.trace.step, median[i, j], style, color=colour, label=label)
    ax.set(xlabel="step", ylabel=_LABELS[quantity], title=result.name)
    _log_if_wide(ax, median)
    ax.legend(fontsize="small", ncols=1 + median[..., :1].size // 9)
    return ax

"""Figures. Each function draws on the matplotlib axes given, or new ones, and returns them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa import _checks, diagnostics
from jaxsa._table import mean_and_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsa._result import Result
    from jaxsa._tuning.outcome import Tuning
    from jaxsa.theory import Prediction

__all__ = ["autocorrelation", "prediction", "summary", "trace", "tuning"]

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
    mean, error = mean_and_error(result, getattr(result, quantity))
    (name, along), (other, lines) = ("d", result.d), ("σ²", result.sigma2)
    if len(along) == 1 and len(lines) > 1:
        (name, along), (other, lines), mean, error = (other, lines), (name, along), mean.T, error.T
    ax, order = _axes(ax), np.argsort(along)
    x = np.asarray(along)[order]
    for j, colour in enumerate(_colours(len(lines))):
        y = np.where(np.isfinite(mean[order, j]), mean[order, j], np.nan)
        label = f"{other} = {lines[j]:.3g}"
        ax.errorbar(x, y, error[order, j], marker="o", capsize=3, color=colour, label=label)
    ax.set(xscale="log", ylabel=_LABELS[quantity])
    ax.set_xlabel("sites moved per step, d" if name == "d" else "σ²")
    ax.set_title(f"{result.name}, {result.steps:,} steps")
    if len(x) <= 10:
        ax.set_xticks(x, [f"{value:.4g}" for value in x])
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
    for cell, style in _cell_styles(result):
        ax.plot(result.trace.step, median[cell], **style)
    ax.set(xlabel="step", ylabel=_LABELS[quantity], title=result.name)
    _log_if_wide(ax, median)
    _legend(ax)
    return ax


def _cell_styles(result: "Result") -> Iterator[tuple[tuple[int, int], dict[str, Any]]]:
    """Colour gives d and the line's style σ²; with one d, colour gives σ²."""
    by_d = len(result.d) > 1
    colours = _colours(len(result.d if by_d else result.sigma2))
    for i, j in np.ndindex(result.energy.shape[:2]):
        label = f"d = {result.d[i]}, σ² = {result.sigma2[j]:.3g}"
        dashes = ("-", "--", ":", "-.")[j % 4 if by_d else 0]
        yield (i, j), {"color": colours[i if by_d else j], "linestyle": dashes, "label": label}


def _legend(ax: "Axes") -> None:
    ax.legend(fontsize="small", ncols=1 + len(ax.get_legend_handles_labels()[1]) // 9)


def autocorrelation(
    result: "Result", *, lags: int | None = None, discard: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """The energy's autocorrelation against the lag, with a band of one standard error.

    By default it runs until every cell's has fallen to 0.02. See `jaxsa.diagnostics`.
    """
    rho, error = diagnostics.autocorrelation(result, lags=lags, discard=discard)
    if lags is None:
        fallen = np.minimum.accumulate(np.nan_to_num(rho), axis=-1).max(axis=(0, 1)) < 0.02
        lags = max(int(np.argmax(np.append(fallen[:-1], True))), min(5, len(fallen) - 1))
    assert result.trace is not None
    ax, lag = _axes(ax), result.trace.every * np.arange(lags + 1)
    for cell, style in _cell_styles(result):
        middle, width = rho[cell][: lags + 1], error[cell][: lags + 1]
        ax.plot(lag, middle, **style)
        ax.fill_between(lag, middle - width, middle + width, color=style["color"], alpha=0.2, lw=0)
    ax.set(xlabel="lag in steps", ylabel="autocorrelation of the energy", title=result.name)
    _legend(ax)
    return ax


def prediction(
    predicted: "Prediction", measured: "Result | None" = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Predicted acceptance against σ² as lines, and that measured by a sweep as points."""
    ax, order = _axes(ax), np.argsort(predicted.sigma2)
    every_d = sorted({*predicted.d, *(() if measured is None else measured.d)})
    colours = dict(zip(every_d, _colours(len(every_d)), strict=True))
    sigma2 = np.asarray(predicted.sigma2)[order]
    for i, d in enumerate(predicted.d):
        y, error = (
            np.asarray(a)[i, order] for a in (predicted.acceptance, predicted.standard_error)
        )
        ax.plot(sigma2, y, color=colours[d], label=f"d = {d}, {predicted.method} model")
        ax.fill_between(sigma2, y - error, y + error, color=colours[d], alpha=0.2, lw=0)
    if measured is not None:
        mean, error = mean_and_error(measured, measured.acceptance)
        for i, d in enumerate(measured.d):
            label = f"d = {d}, measured"
            ax.errorbar(measured.sigma2, mean[i], error[i], fmt="o", color=colours[d], label=label)
    ax.set(xscale="log", xlabel="σ²", ylabel="acceptance", ylim=(0, 1))
    _legend(ax)
    return ax


def tuning(tuned: "Tuning", quantity: str = "sigma2", *, ax: "Axes | None" = None) -> "Axes":
    """The path of "sigma2", "acceptance" or "jump_distance"; grey lines part the temperatures."""
    path = tuned.path[_checks.one_of("quantity", quantity, tuned.path)]
    ax = _axes(ax)
    for d, values, colour in zip(tuned.candidates, path, _colours(len(path)), strict=True):
        ax.plot(values.ravel(), color=colour, label=f"d = {d}" + " (chosen)" * (d == tuned.d))
    for i in range(1, path.shape[1]):
        ax.axvline(i * path.shape[2], color="grey", lw=0.8)
    ax.set(xlabel="iteration", ylabel=_LABELS.get(quantity, "σ²"))
    _log_if_wide(ax, path)
    _legend(ax)
    return ax

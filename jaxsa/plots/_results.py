"""Figures of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.table import mean_and_error
from jaxsa.plots._style import (
    D_LABEL,
    LABELS,
    axes,
    cell_styles,
    colours_for,
    is_wide,
    legend,
    log_if_wide,
    read_quantity,
    short,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def summary(result: ResultData, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The mean over chains, with its standard error, against d (against σ² if there is one d).

    `quantity` is "relative_error", "error", "best_energy", "energy", "acceptance" or
    "jump_distance"; by default the first of these that the result has.
    """
    quantity = read_quantity(result, quantity)
    mean, error = mean_and_error(result, getattr(result, quantity))
    (name, along), (other, lines) = ("d", result.d), ("σ²", result.sigma2)
    if len(along) == 1 and len(lines) > 1:
        (name, along), (other, lines), mean, error = (other, lines), (name, along), mean.T, error.T
    ax, order = axes(ax), np.argsort(along)
    x = np.asarray(along)[order]
    for j, colour in enumerate(colours_for(len(lines))):
        y = np.where(np.isfinite(mean[order, j]), mean[order, j], np.nan)
        label = f"{other} = {lines[j]:.3g}"
        ax.errorbar(x, y, error[order, j], marker="o", capsize=3, color=colour, label=label)
    ax.set(xscale="log", ylabel=LABELS[quantity])
    ax.set_xlabel(D_LABEL if name == "d" else "σ²")
    ax.set_title(title(result))
    if len(x) <= 10:
        ax.set_xticks(x, [f"{value:.4g}" for value in x])
        ax.set_xticks([], minor=True)
    log_if_wide(ax, mean)
    ax.legend()
    return ax


def trace(result: ResultData, quantity: str = "best_energy", *, ax: "Axes | None" = None) -> "Axes":
    """The median over chains of "best_energy", "energy" or "acceptance" against the step.

    Colour gives d, and the line's style σ².
    """
    quantity = checks.one_of("quantity", quantity, ("best_energy", "energy", "acceptance"))
    median, ax = np.median(_traced(result, quantity), axis=2), axes(ax)
    assert result.trace is not None
    for cell, style in cell_styles(result):
        ax.plot(result.trace.step, median[cell], **style)
    ax.set(xlabel="step", ylabel=LABELS[quantity], title=result.name)
    log_if_wide(ax, median)
    legend(ax)
    return ax


def _traced(result: ResultData, quantity: str) -> np.ndarray:
    if result.trace is None or getattr(result.trace, quantity) is None:
        raise ValueError(f"the result has no trace of {quantity}: run a Grid with trace_every=...")
    return np.asarray(getattr(result.trace, quantity), float)


def progress(
    result: ResultData, sigma2: float | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Mean acceptance (solid) and median best energy (dashed) against the step, for each d.

    `sigma2` picks one of the result's; by default its first. The energy has a twin of the axes.
    """
    matches = np.flatnonzero(np.isclose(result.sigma2, sigma2 or result.sigma2[0], 1e-6, 0))
    if not len(matches) or sigma2 == 0:
        raise ValueError(f"sigma2 must be one of the result's, {result.sigma2}, got {sigma2}")
    acceptance = _traced(result, "acceptance")[:, matches[0]].mean(axis=1)
    best = np.median(_traced(result, "best_energy")[:, matches[0]], axis=1)
    assert result.trace is not None
    ax, step = axes(ax), result.trace.step
    twin: Any = ax.twinx()
    for i, colour in enumerate(colours_for(len(result.d))):
        ax.plot(step, acceptance[i], color=colour, label=f"d = {result.d[i]}")
        twin.plot(step, best[i], color=colour, linestyle="--")
    ax.set(xlabel="step", ylabel="acceptance (solid)", ylim=(0, None))
    ax.set_title(f"{result.name}, σ² = {result.sigma2[matches[0]]:.3g}")
    ax.locator_params(axis="x", nbins=4)
    twin.set_ylabel("best energy (dashed)")
    log_if_wide(twin, best)
    later = best[:, len(step) // 20 :]
    if not is_wide(best) and np.isfinite(later).all() and np.ptp(best) > 3 * np.ptp(later) > 0:
        twin.set_ylim(
            later.min() - np.ptp(later) / 20, later.max()
        )  # A start's overlaps dwarf all.
    twin.legend(*ax.get_legend_handles_labels(), fontsize="small", loc="upper right")
    return ax


def violins(result: ResultData, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The spread over chains of a quantity (see `summary`), by d and σ²; a bar marks the median.

    Chains with no finite value are left out, and counted in the label of the axis.
    """
    from matplotlib import patches, ticker

    quantity, ax = read_quantity(result, quantity), axes(ax)
    values, count = np.asarray(getattr(result, quantity), float), len(result.sigma2)
    if logarithmic := is_wide(values):  # So that the densities are those of the logarithm too.
        values = np.log10(values)
    width, colours = 0.84 / count, colours_for(count)
    for i, j in np.ndindex(values.shape[:2]):
        own, at = values[i, j][np.isfinite(values[i, j])], i + (j - (count - 1) / 2) * width
        if len(own) and np.ptp(own) > 0:
            drawn: Any = ax.violinplot(own, [at], widths=width, showextrema=False)
            drawn["bodies"][0].set(facecolor=colours[j], edgecolor=colours[j], alpha=0.85)
        if len(own):
            ax.hlines(np.median(own), at - width / 3, at + width / 3, color="black", lw=1)
    if logarithmic:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        ax.yaxis.set_major_formatter(lambda power, _: f"$10^{{{power:g}}}$")
    missing = int((~np.isfinite(values)).sum())
    ax.set_xticks(range(len(result.d)), map(str, result.d))
    ax.set_xlabel(D_LABEL + f" ({missing:,} chains not finite)" * bool(missing))
    ax.set(ylabel=LABELS[quantity], title=title(result))
    keys = zip(colours, result.sigma2, strict=True)
    handles = [patches.Patch(color=colour, label=f"σ² = {sigma2:.3g}") for colour, sigma2 in keys]
    # matplotlib cannot see violins when it places a legend, so make room above them.
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + (top - bottom) * 0.1 * -(-count // 3))
    spacing = {"handlelength": 1, "columnspacing": 1, "handletextpad": 0.4, "fontsize": "small"}
    ax.legend(handles=handles, ncols=min(count, 3), loc="upper center", **spacing)
    return ax


def cells(result: ResultData, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map over (d, σ²) of the mean of a quantity (see `summary`)."""
    quantity, ax = read_quantity(result, quantity), axes(ax, grid=False)
    across, up = np.argsort(result.d), np.argsort(result.sigma2)
    mean = mean_and_error(result, getattr(result, quantity))[0][across][:, up].T
    norm = "log" if is_wide(mean) else "linear"
    image = ax.imshow(np.ma.masked_invalid(mean), "viridis", norm, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=LABELS[quantity])
    shade = np.asarray(image.norm(mean))
    for (j, i), value in np.ndenumerate(mean) if max(mean.shape) <= 10 else ():
        ink = "white" if np.isfinite(value) and shade[j, i] < 0.55 else "black"
        ax.text(i, j, short(value), ha="center", va="center", color=ink, fontsize="x-small")
    ax.set_xticks(range(len(across)), [str(result.d[i]) for i in across])
    ax.set_yticks(range(len(up)), [f"{result.sigma2[j]:.3g}" for j in up])
    ax.set(xlabel=D_LABEL, ylabel="σ²", title=title(result))
    return ax

"""Figures of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.table import mean_and_error, pooled
from jaxsa.plots import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def summary(result: ResultData, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the mean over chains and its standard error against d, or against σ² for a single d.

    Args:
        result: A result of `jaxsa.sweep`.
        quantity: "relative_error", "error", "best_energy", "energy", "acceptance",
            "jump_distance" or the name of an observable; by default the first of these that the
            result has.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    quantity = _style.read_quantity(result, quantity)
    mean, error = mean_and_error(result, _style.values_of(result, quantity))
    (name, along), (other, lines) = ("d", result.d), ("σ²", result.sigma2)
    if len(along) == 1 and len(lines) > 1:
        (name, along), (other, lines) = (other, lines), (name, along)
        mean, error = mean.T, error.T
    ax = _style.axes(ax)
    order = np.argsort(along)
    x = np.asarray(along)[order]
    for j, colour in enumerate(_style.colours_for(len(lines))):
        y = np.where(np.isfinite(mean[order, j]), mean[order, j], np.nan)
        label = f"{other} = {lines[j]:.3g}"
        ax.errorbar(x, y, error[order, j], marker="o", capsize=3, color=colour, label=label)
    ax.set(xscale="log", ylabel=_style.LABELS.get(quantity, quantity), title=_style.title(result))
    ax.set_xlabel(_style.D_LABEL if name == "d" else "σ²")
    if len(x) <= 10:
        ax.set_xticks(x, [f"{value:.4g}" for value in x])
        ax.set_xticks([], minor=True)
    _style.log_if_wide(ax, mean)
    if _style.shows_sigma2(result):
        ax.legend()
    return ax


def trace(result: ResultData, quantity: str = "best_energy", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the median over chains against the step. Colour gives d, and the line's style σ².

    Args:
        result: A result of `jaxsa.sweep` with a trace.
        quantity: "best_energy", "energy", "acceptance" or the name of a traced observable.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    observed = result.trace.observed if result.trace else {}
    scalars = [name for name, rows in observed.items() if rows.ndim == result.energy.ndim + 1]
    checks.one_of("quantity", quantity, ("best_energy", "energy", "acceptance", *scalars))
    step, values = _recorded(result, quantity)
    median = np.median(values, axis=2)
    ax = _style.axes(ax)
    for cell, style in _style.cell_styles(result):
        ax.plot(step, median[cell], **style)
    ax.set(xlabel="step", ylabel=_style.LABELS.get(quantity, quantity), title=result.name)
    _style.log_if_wide(ax, median)
    _style.legend(ax)
    return ax


def _recorded(result: ResultData, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of the trace, and the quantity's values at them."""
    result.check_single()
    if result.trace is None or result.trace.recorded(quantity) is None:
        raise ValueError(f"the result has no trace of {quantity}: run a Grid with trace_every=...")
    return result.trace.step, np.asarray(result.trace.recorded(quantity), float)


def progress(
    result: ResultData, sigma2: float | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the mean acceptance (solid) and median best energy (dashed) against the step, by d.

    Args:
        result: A result of `jaxsa.sweep` with a trace of both quantities.
        sigma2: Which of the result's σ² to show; by default its first.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes of the acceptance. The energy is on a twin of them.
    """
    matches = np.flatnonzero(np.isclose(result.sigma2, sigma2 or result.sigma2[0], 1e-6, 0))
    if not len(matches) or sigma2 == 0:
        raise ValueError(f"sigma2 must be one of the result's, {result.sigma2}, got {sigma2}")
    step, accepted = _recorded(result, "acceptance")
    best = np.median(_recorded(result, "best_energy")[1][:, matches[0]], axis=1)
    ax = _style.axes(ax)
    acceptance = accepted[:, matches[0]].mean(axis=1)
    twin: Any = ax.twinx()
    for i, colour in enumerate(_style.colours_for(len(result.d))):
        ax.plot(step, acceptance[i], color=colour, label=f"d = {result.d[i]}")
        twin.plot(step, best[i], color=colour, linestyle="--")
    ax.set(xlabel="step", ylabel="acceptance (solid)", ylim=(0, None))
    ax.set_title(_style.with_sigma2(result.name, result, matches[0]))
    ax.locator_params(axis="x", nbins=4)
    twin.set_ylabel("best energy (dashed)")
    _style.log_if_wide(twin, best)
    later = best[:, len(step) // 20 :]
    linear = not _style.is_wide(best) and np.isfinite(later).all()
    if linear and np.ptp(best) > 3 * np.ptp(later) > 0:  # The start's energy would dwarf the rest.
        twin.set_ylim(later.min() - np.ptp(later) / 20, later.max())
    twin.legend(*ax.get_legend_handles_labels(), fontsize="small", loc="upper right")
    return ax


def violins(result: ResultData, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a quantity's distribution over chains, by d and σ². A bar marks the median.

    Chains with no finite value are left out, and counted in the label of the axis.

    Args:
        result: A result of `jaxsa.sweep`.
        quantity: What to plot, as for `summary`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    from matplotlib import patches, ticker

    quantity = _style.read_quantity(result, quantity)
    ax = _style.axes(ax)
    values = pooled(result, _style.values_of(result, quantity))
    count = len(result.sigma2)
    logarithmic = _style.is_wide(values)
    if logarithmic:
        # Transform the values, not just the axis, so that the densities are of the logarithm.
        values = np.log10(values)
    width = 0.84 / count
    colours = _style.colours_for(count)
    for i, j in np.ndindex(values.shape[:2]):
        own = values[i, j][np.isfinite(values[i, j])]
        at = i + (j - (count - 1) / 2) * width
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
    ax.set_xlabel(_style.D_LABEL + f" ({missing:,} chains not finite)" * bool(missing))
    ax.set(ylabel=_style.LABELS.get(quantity, quantity), title=_style.title(result))
    if not _style.shows_sigma2(result):
        return ax
    keys = zip(colours, result.sigma2, strict=True)
    handles = [patches.Patch(color=colour, label=f"σ² = {sigma2:.3g}") for colour, sigma2 in keys]
    # matplotlib cannot see violins when it places a legend, so make room above them.
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + (top - bottom) * 0.1 * -(-count // 3))
    spacing = {"handlelength": 1, "columnspacing": 1, "handletextpad": 0.4, "fontsize": "small"}
    ax.legend(handles=handles, ncols=min(count, 3), loc="upper center", **spacing)
    return ax


def cells(result: ResultData, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the mean of a quantity as a heat map over d and σ².

    Args:
        result: A result of `jaxsa.sweep`.
        quantity: What to plot, as for `summary`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    quantity = _style.read_quantity(result, quantity)
    ax = _style.axes(ax, grid=False)
    across, up = np.argsort(result.d), np.argsort(result.sigma2)
    mean = mean_and_error(result, _style.values_of(result, quantity))[0][across][:, up].T
    norm = "log" if _style.is_wide(mean) else "linear"
    image = ax.imshow(np.ma.masked_invalid(mean), "viridis", norm, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=_style.LABELS.get(quantity, quantity))
    shade = np.asarray(image.norm(mean))
    for (j, i), value in np.ndenumerate(mean) if max(mean.shape) <= 10 else ():
        ink = "white" if np.isfinite(value) and shade[j, i] < 0.55 else "black"
        ax.text(i, j, _style.short(value), ha="center", va="center", color=ink, fontsize="x-small")
    ax.set_xticks(range(len(across)), [str(result.d[i]) for i in across])
    ax.set_yticks(range(len(up)), [f"{result.sigma2[j]:.3g}" for j in up])
    ax.set(xlabel=_style.D_LABEL, ylabel="σ²", title=_style.title(result))
    return ax

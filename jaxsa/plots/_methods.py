"""Figures of diagnostics, theory and tuning."""

from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxsa import diagnostics, theory
from jaxsa._core import checks
from jaxsa._engine.grid import Grid
from jaxsa._results.data import ResultData
from jaxsa._results.table import mean_and_error
from jaxsa._results.tuning import Tuning
from jaxsa.plots._style import LABELS, axes, cell_styles, colours_for, legend, log_if_wide
from jaxsa.schedules._schedules import sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def autocorrelation(
    result: ResultData, *, lags: int | None = None, discard: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """Plot the energy's autocorrelation against the lag, with a band of one standard error.

    Args:
        result: A result of `jaxsa.sweep` with an energy trace, at a constant temperature.
        lags: The largest lag, in records; by default that at which every cell has fallen to 0.02.
        discard: The number of steps to drop from the start.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    rho, error = diagnostics.autocorrelation(result, lags=lags, discard=discard)
    if lags is None:
        fallen = np.minimum.accumulate(np.nan_to_num(rho), axis=-1).max(axis=(0, 1)) < 0.02
        lags = max(int(np.argmax(np.append(fallen[:-1], True))), min(5, len(fallen) - 1))
    assert result.trace is not None
    ax = axes(ax)
    lag = result.trace.every * np.arange(lags + 1)
    for cell, style in cell_styles(result):
        middle, width = rho[cell][: lags + 1], error[cell][: lags + 1]
        ax.plot(lag, middle, **style)
        ax.fill_between(lag, middle - width, middle + width, color=style["color"], alpha=0.2, lw=0)
    ax.set(xlabel="lag in steps", ylabel="autocorrelation of the energy", title=result.name)
    legend(ax)
    return ax


def thermodynamics(
    result: ResultData,
    quantity: str = "heat_capacity",
    *,
    discard: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the heat capacity or the free energy against T, with a band of one standard error.

    Args:
        result: A result that `jaxsa.diagnostics.heat_capacity` takes.
        quantity: "heat_capacity" or "free_energy".
        discard: The number of steps to drop from the start, with that function's default.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    labels = {
        "heat_capacity": "heat capacity, Var(E) / T²",
        "free_energy": "free energy, with Z = 1 at the highest T",
    }
    estimator = getattr(diagnostics, checks.one_of("quantity", quantity, labels))
    found = estimator(result, discard=discard)
    ax = axes(ax)
    temperature = found.temperature
    for cell, style in cell_styles(result):
        middle, width = found.value[cell], found.standard_error[cell]
        ax.plot(temperature, middle, marker="." if len(temperature) <= 40 else None, **style)
        band = {"color": style["color"], "alpha": 0.2, "lw": 0}
        ax.fill_between(temperature, middle - width, middle + width, **band)
    ax.set(xlabel="temperature", ylabel=labels[quantity], title=result.name)
    legend(ax)
    return ax


def prediction(
    predicted: theory.Prediction, measured: ResultData | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the predicted acceptance against σ² as lines, and a sweep's as points.

    Args:
        predicted: The output of `jaxsa.theory.predict`.
        measured: A result of `jaxsa.sweep` to compare it with.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = axes(ax)
    order = np.argsort(predicted.sigma2)
    every_d = sorted({*predicted.d, *(() if measured is None else measured.d)})
    colours = dict(zip(every_d, colours_for(len(every_d)), strict=True))
    sigma2 = np.asarray(predicted.sigma2)[order]
    for i, d in enumerate(predicted.d):
        y, error = np.asarray([predicted.acceptance, predicted.standard_error])[:, i, order]
        ax.plot(sigma2, y, color=colours[d], label=f"d = {d}, {predicted.method} model")
        ax.fill_between(sigma2, y - error, y + error, color=colours[d], alpha=0.2, lw=0)
    if measured is not None:
        mean, error = mean_and_error(measured, measured.acceptance)
        for i, d in enumerate(measured.d):
            label = f"d = {d}, measured"
            ax.errorbar(measured.sigma2, mean[i], error[i], fmt="o", color=colours[d], label=label)
    ax.set(xscale="log", xlabel="σ²", ylabel="acceptance", ylim=(0, 1))
    legend(ax)
    return ax


def tuning(tuned: Tuning, quantity: str = "sigma2", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the path of the search for each d. Grey lines separate the temperatures.

    Args:
        tuned: The output of `jaxsa.tune`.
        quantity: "sigma2", "acceptance" or "jump_distance".
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    path = tuned.path[checks.one_of("quantity", quantity, tuned.path)]
    ax = axes(ax)
    for d, values, colour in zip(tuned.candidates, path, colours_for(len(path)), strict=True):
        ax.plot(values.ravel(), color=colour, label=f"d = {d}" + " (chosen)" * (d == tuned.d))
    for i in range(1, path.shape[1]):
        ax.axvline(i * path.shape[2], color="grey", lw=0.8)
    ax.set(xlabel="iteration", ylabel=LABELS.get(quantity, "σ²"))
    log_if_wide(ax, path)
    legend(ax)
    return ax


def schedule(grid: Grid, quantity: str = "temperature", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the temperature or σ² against the step. A tuned grid also shows its first guess.

    Args:
        grid: Any grid, such as the one that `jaxsa.tune_schedule` returns.
        quantity: "temperature" or "sigma2".
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"schedule takes a jaxsa.Grid, got {grid!r}")
    is_heat = checks.one_of("quantity", quantity, ("temperature", "sigma2")) == "temperature"
    if not is_heat and not grid.move.uses_sigma:
        raise ValueError("σ² does not apply to this grid's move: plot the temperature")
    lines = [(grid, None, "-")]
    if grid.tuning is not None:
        lines = [(grid.tuning.learnt, "learnt", "-"), (grid.tuning.guess, "first guess", "--")]
    ax = axes(ax)
    drawn = []
    for (one, label, dashes), colour in zip(lines, colours_for(3), strict=False):
        steps, temperatures = sample(one.held_schedule, one.steps, one.steps)
        values: ArrayLike = temperatures
        if not is_heat:
            values = one.curve(values) if one.curve else np.tile(one.sigma2, (len(steps), 1))
        ax.plot(steps, values, dashes, color=colour, label=label)
        drawn.append(np.ravel(values))
    ax.set(xlabel="step", ylabel="temperature" if is_heat else "σ²", title=grid.problem.name)
    log_if_wide(ax, np.concatenate(drawn))
    if len(lines) > 1:
        legend(ax)
    return ax

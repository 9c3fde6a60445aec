"""A result as a table of mean ± sd over chains, one row for each cell."""

import html
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsa._results.data import ResultData
from jaxsa._results.notes import notes_of


class Estimate(NamedTuple):
    """A value with its standard error.

    Attributes:
        value: The estimate, a number or an array.
        standard_error: Its standard error, of the same shape.
    """

    value: Any
    standard_error: Any


def mean_and_sd(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sd over the last axis, in float64. The sd of a single chain is NaN."""
    values = np.asarray(values, np.float64)
    with np.errstate(invalid="ignore"):
        mean = values.mean(axis=-1)
        return mean, values.std(axis=-1, ddof=1) if values.shape[-1] > 1 else mean * np.nan


def pooled(result: ResultData, values: Any) -> np.ndarray:
    """Return the values as (d, sigma2, chain), or their means as (d, sigma2, instance).

    The second form is for a result with instances. An instance in which no chain found a finite
    energy is left out, unless that is true of all instances.
    """
    values = np.asarray(values, np.float64)
    if not result.instances:
        return values
    usable = np.isfinite(result.best_energy).any(axis=(1, 2, 3))
    with np.errstate(invalid="ignore"):
        return np.moveaxis(values[usable if usable.any() else ...].mean(axis=-1), 0, -1)


def mean_and_error(result: ResultData, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each cell, and its standard error over independent chains, teams or instances."""
    values = pooled(result, values)
    team = 1 if result.instances else result.team_size
    with np.errstate(invalid="ignore"):
        teams = values.reshape(*values.shape[:-1], -1, team).mean(axis=-1)
    mean, sd = mean_and_sd(teams)
    return mean, sd / math.sqrt(teams.shape[-1])


def plus_minus(mean: float, sd: float) -> str:
    """Format "mean ± sd", with two digits of the sd and the mean to the same place."""
    if not (math.isfinite(mean) and math.isfinite(sd)):
        return f"{mean:.6g}"
    if sd == 0:
        return f"{mean:.6g} ± 0"
    size = max(abs(mean), sd)
    digits = min(math.floor(math.log10(size)) - math.floor(math.log10(sd)) + 2, 9)
    if not 1e-3 <= size < 1e5:
        return f"{mean:.{digits - 1}e} ± {sd:.1e}"
    places = max(digits - 1 - math.floor(math.log10(size)), 0)
    return f"{mean:.{places}f} ± {sd:.{places}f}"


def columns_of(result: ResultData) -> dict[str, list[str]]:
    quantities = {"best energy": result.best_energy}
    if result.relative_error is not None:
        quantities["error %"] = 100 * result.relative_error
    quantities["final energy"] = result.energy
    quantities["acceptance"] = result.acceptance
    quantities["jump distance"] = result.jump_distance
    for name, means in result.observed.items():
        if means.shape == result.energy.shape:
            quantities[f"⟨{name}⟩"] = means
    if result.target_step is not None:
        quantities["reached target"] = np.isfinite(result.target_step)
    lowest = pooled(result, np.min(result.best_energy, axis=-1, keepdims=True)).mean(axis=-1)
    columns = {
        "d": [str(d) for d in result.d for _ in result.sigma2],
        "sigma2": [f"{value:.4g}" for _ in result.d for value in result.sigma2],
        "lowest": [f"{value:.7g}" for value in lowest.ravel()],
    }
    for name, values in quantities.items():
        mean, sd = mean_and_sd(pooled(result, values))
        columns[name] = list(map(plus_minus, mean.ravel(), sd.ravel()))
    return columns


def _title(result: ResultData) -> str:
    chains = result.energy.shape[-1]
    if result.instances:
        return (
            f"{result.name}: mean ± sd over {result.instances:,} instances, each with {chains:,} "
            f"chains a cell, {result.steps:,} steps"
        )
    known = "" if result.minimum is None else f"; known minimum {result.minimum:.9g}"
    return f"{result.name}: mean ± sd of {chains:,} chains a cell, {result.steps:,} steps{known}"


def aligned(columns: dict[str, list[str]]) -> list[str]:
    """Lay out columns as right-aligned lines of text, with their names on the first."""
    titled = [[name, *cells] for name, cells in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in titled]
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def as_text(result: ResultData) -> str:
    return "\n".join([_title(result), *aligned(columns_of(result)), *notes_of(result)])


def as_html(result: ResultData) -> str:
    return html_table(_title(result), columns_of(result), notes_of(result))


def html_table(title: str, columns: dict[str, list[str]], notes: list[str]) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return (
        f"<table><caption>{html.escape(title)}</caption>"
        f"<thead>{row('th', tuple(columns))}</thead><tbody>{body}</tbody></table>{below}"
    )

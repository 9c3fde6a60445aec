"""What a reader of a result must be told."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsa import _checks
from jaxsa._engine import start
from jaxsa._kernels.state import totals

if TYPE_CHECKING:
    from jaxsa._grid import Grid
    from jaxsa._result import Result


class SweepWarning(UserWarning):
    """The sweep ran, but its numbers may not mean what they seem to."""


def remarks(result: "Result") -> list[str]:
    """Facts that need no warning."""
    notes = []
    if result.status != "finished":
        notes.append(f"Stopped early ({result.status}) after {result.steps:,} steps.")
    if result.grid is not None and result.grid.curve is not None:
        notes.append("σ² followed a curve of the temperature; sigma2 is its value at the hottest.")
    if any(name.startswith("sigma2") for name in result.adapted):
        notes.append("σ² adapted during the run; sigma2 is where it began (see .adapted).")
    if nonfinite := int(np.asarray(result.nonfinite, np.int64).sum()):
        notes.append(f"{nonfinite:,} proposals had a NaN or infinite energy and were rejected.")
    return notes


def warnings(result: "Result") -> list[str]:
    """Reasons to doubt the numbers."""
    notes = []
    if bad := int(np.sum(result.bad_start)):
        lost = int(np.isinf(result.best_energy).sum())
        notes.append(
            f"{bad:,} of {result.bad_start.size:,} chains started where the energy is NaN or "
            f"infinite (see .bad_start); {lost:,} never left, and have best_energy = inf."
        )
    chains = jax.tree.map(np.asarray, result._chains)
    if np.isnan(chains.temperature).any():
        notes.append("The schedule gave a negative or non-finite temperature.")
    if result.grid is not None and result.steps:
        notes += _rounding(jax.tree.map(np.asarray, result.grid), chains)
    return notes


def drifts(changes: np.ndarray) -> bool:
    """Whether more chains' energies rose, or fell, than chance allows: five standard errors."""
    signs = np.sign(changes[~np.isnan(changes)])
    return bool(signs.sum() ** 2 > 25 * np.count_nonzero(signs))


def _rounding(grid: "Grid", chains: Any) -> list[str]:
    count = len(chains.x)
    sigma = start.cells_of(grid, np.arange(count)).sigma[:, None, None]
    if grid.curve is not None:
        now = np.interp(chains.temperature[0], grid.curve.temperature, grid.curve.sigma2)
        sigma = sigma * np.sqrt(now / grid.sigma2[0])
    reach = start.model_of(grid).move._reach(chains.memory)
    with np.errstate(invalid="ignore", over="ignore"):
        too_small = sigma * reach < np.finfo(grid.dtype).eps * abs(chains.x)
        coarse = np.spacing(abs(chains.energy)) > 0.01 * chains.temperature
    if grid._box is not None:
        too_small &= grid._box.low != grid._box.high
    tally = totals(chains)
    found = {
        "moves are so small beside the coordinates that they": too_small.any(axis=(1, 2)),
        "energy changes are so small beside the energy that they": (
            coarse & (tally.flat > 0.05 * tally.accepted) & (tally.flat >= 5)
        ),
    }
    remedy = "Shift or rescale the problem"
    if grid.dtype == "float32":
        remedy += f", or use float64: {_checks.FLOAT64_ADVICE}"
    return [
        f"In {where.sum():,} of {count:,} chains, {what} round away in {grid.dtype}. {remedy}."
        for what, where in found.items()
        if where.any()
    ]

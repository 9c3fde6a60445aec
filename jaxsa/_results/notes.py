"""The notes and warnings that come with a result."""

import json
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import evolve, to_host
from jaxsa._engine import start
from jaxsa._engine.admission import typical_step
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain, totals
from jaxsa._results.data import ResultData

_COARSE_ENERGY = 0.01  # Energies spaced wider than this share of T distort the acceptance test.
_FLAT_SHARE, _FLAT_COUNT = 0.05, 5  # Fewer accepted moves with Δf = 0 could be coincidence.
_LISTED = 5  # A note names so many instances at most.


def notes_of(result: ResultData) -> list[str]:
    record = json.loads(result.record)
    if result.grid is None:
        return list(record["notes"])
    return [*_remarks(result), *record["remarks"], *record["doubts"], *warnings_of(result)]


def _remarks(result: ResultData) -> list[str]:
    """List the facts about a result that are worth a note but not a warning."""
    notes = []
    if result.status != "finished":
        notes.append(f"Stopped early ({result.status}) after {result.steps:,} steps.")
    if result.grid is not None and result.grid.curve is not None:
        notes.append("σ² followed a curve of the temperature; sigma2 is its value at the hottest.")
    if result.grid is not None:
        notes += _about_discrete_steps(result.grid)
    if any(name.startswith("sigma2") for name in result.adapted):
        notes.append("σ² adapted during the run; sigma2 is where it began (see .adapted).")
    if result.grid is not None and result.grid.cooperation is not None:
        notes.append(_about_teams(result.team_size, result.grid.cooperation.heat_factors))
    if nonfinite := int(np.asarray(result.nonfinite, np.int64).sum()):
        notes.append(f"{nonfinite:,} proposals had a NaN or infinite energy and were rejected.")
    return notes


def _about_discrete_steps(grid: Grid) -> list[str]:
    notes = []
    if grid.problem.space.domains:
        notes.append(
            "σ² does not apply to discrete sites. In the jump distance, each that changes counts 1."
        )
    if grid.move.moves_other_sites and max(grid.d) > 1:
        notes.append("d does not apply to a move that chooses its own sites, so all d are alike.")
    return notes


def _about_teams(team: int, ladder: Any) -> str:
    note = f"Chains traded states in teams of {team}: take standard errors over teams, not chains."
    if ladder is None:
        return note
    return f"{note} Means mix the ladder's temperatures; chains [::{team}] are the coldest."


def warnings_of(result: ResultData) -> list[str]:
    """List the reasons to doubt a result's numbers."""
    assert result.grid is not None
    if not result.steps:
        return []
    return _spoilt(result) + doubts(result.grid, result.chain_states)


def _spoilt(result: ResultData) -> list[str]:
    """Name the instances and the observables that have no finite value."""
    assert result.grid is not None
    notes = []
    usable = np.isfinite(result.best_energy)
    if result.instances and len(lost := np.flatnonzero(~usable.any(axis=(1, 2, 3)))):
        listed = ", ".join(map(str, lost[:_LISTED])) + ", …" * (len(lost) > _LISTED)
        notes.append(
            f"No chain found a finite energy in {len(lost):,} of the instances ({listed}): check "
            "their data. Tables and figures leave them out."
        )
    for name, means in result.observed.items() if result.grid.sample_count(result.steps) else ():
        finite = np.isfinite(means).all(axis=tuple(range(usable.ndim, means.ndim)))
        if bad := int((usable & ~finite).sum()):
            notes.append(f"The observable {name!r} became NaN or infinite in {bad:,} chains.")
    return notes


def doubts(grid: Grid, chains: Chain) -> list[str]:
    """List the reasons to doubt what was measured on these chains."""
    chains = to_host(chains)
    parts = "sigma2", "curve", "move", "cooperation", "box"
    grid = evolve(grid, **to_host({name: getattr(grid, name) for name in parts}))
    notes = []
    if bad := int(chains.bad_start.sum()):
        lost = int((~np.isfinite(chains.energy)).sum())
        notes.append(
            f"{bad:,} of {len(chains.x):,} chains started where the energy is NaN or infinite; "
            f"{lost:,} never left" + (", and found no best state." if lost else ".")
        )
    if np.isnan(chains.temperature).any():
        notes.append("The schedule gave a negative or non-finite temperature.")
    return notes + _rounding(grid, chains) + _overshooting(grid, chains)


def drifts(changes: np.ndarray) -> bool:
    """Return True if the chains' energies rose, or fell, by more than five standard errors.

    A sign test detects this despite outliers, and a t-test detects it with few chains.
    """
    signs = np.sign(changes[~np.isnan(changes)])
    if signs.sum() ** 2 > 25 * np.count_nonzero(signs):  # A sign test, squared on both sides.
        return True
    return mean_is_not_zero(changes)


def mean_is_not_zero(values: np.ndarray) -> bool:
    """A t-test, whose level of 3e-7 is the normal tail beyond five standard deviations."""
    from scipy.special import stdtrit

    sizes = values[np.isfinite(values)].astype(float)
    if (count := len(sizes)) < 2:
        return False
    return bool(abs(sizes.mean()) > -stdtrit(count - 1, 3e-7) * sizes.std(ddof=1) / count**0.5)


def _overshooting(grid: Grid, chains: Chain) -> list[str]:
    """Warn if moves dwarf the bounds, as the default σ² does on a problem in metres."""
    if grid.box is None or grid.box.boundary != "reject" or totals(chains).accepted.any():
        return []
    width, step = np.max(grid.box.high - grid.box.low), np.min(typical_step(grid))
    if not 0 < width < step / 10:
        return []
    return [
        f"No proposal was accepted: a move is about {step:.2g} long, and the bounds are only "
        f"{width:.2g} wide. Give sigma2 in the problem's own units."
    ]


def _rounding(grid: Grid, chains: Any) -> list[str]:
    """Warn if moves or energy changes are lost to floating-point rounding."""
    count = len(chains.x)
    sigma = start.cells_of(grid, np.arange(count)).sigma[:, None, None]
    if grid.curve is not None:
        now = np.interp(chains.temperature[0], grid.curve.temperature, grid.curve.sigma2)
        sigma = sigma * np.sqrt(now / grid.sigma2[0])
    reach = start.model_of(grid).move.reach(chains.memory)
    with np.errstate(invalid="ignore", over="ignore"):
        too_small = sigma * reach < np.finfo(grid.dtype).eps * abs(chains.x)
        coarse = np.spacing(abs(chains.energy)) > _COARSE_ENERGY * chains.temperature
    if grid.box is not None:
        too_small &= grid.box.low != grid.box.high
    too_small[:, list(grid.problem.frozen)] = too_small[:, grid.problem.space.discrete_sites] = (
        False
    )
    too_small &= grid.move.uses_sigma
    tally = totals(chains)
    found = {
        "moves are so small beside the coordinates that they": too_small.any(axis=(1, 2)),
        "the energy is flat, or energy changes are so small beside it that they": (
            coarse & (tally.flat > _FLAT_SHARE * tally.accepted) & (tally.flat >= _FLAT_COUNT)
        ),
    }
    if grid.problem.space.is_discrete:
        found = _rounding_of_discrete(chains, *list(found.values())[1:])
    remedy = "Shift or rescale the problem"
    if grid.dtype == "float32":
        remedy += f", or use float64: {checks.FLOAT64_ADVICE}"
    return [
        f"In {where.sum():,} of {count:,} chains, {what} round away in {grid.dtype}. {remedy}."
        for what, where in found.items()
        if where.any()
    ]


def _rounding_of_discrete(chains: Chain, often_flat: np.ndarray) -> dict[str, Any]:
    """Ties are common among discrete states, and exact while the energies have bits to spare."""
    energies = abs(np.nan_to_num(np.stack([chains.energy, chains.best_energy]), posinf=0))
    spacing = np.spacing(energies)
    uses_all_bits = (energies % (16 * spacing) != 0).any()
    rounded = (spacing > 1).any(axis=0) | (often_flat & uses_all_bits)
    return {"the energy is so large that its smaller changes": rounded}

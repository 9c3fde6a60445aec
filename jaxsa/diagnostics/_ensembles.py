"""The energies of a result, sorted by temperature and by independent team."""

from typing import Any, NamedTuple

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.settings import settings_of


class Ensembles(NamedTuple):
    """For each temperature, the lowest first, energies of shape (d, sigma2, team, sample)."""

    temperature: np.ndarray
    energies: list[np.ndarray]
    # For each cell, the effective number of surviving families, averaged over its populations. It
    # is None unless the run used population annealing.
    families: np.ndarray | None


def ensembles_of(result: Any, discard: int | None) -> Ensembles:
    if not isinstance(result, ResultData):
        raise TypeError(f"expected a jaxsa.Result, got {type(result).__name__}")
    result.check_single()
    settings = settings_of(result)
    trace = result.trace
    cooperation = settings.get("cooperation", {"ladder": [1.0]})
    ladder = cooperation.get("ladder")
    if discard is None:
        discard = 0 if ladder is None else result.steps // 2
    if trace is not None and trace.energy is not None:
        kept = trace.step > checks.integer("discard", discard, low=0)
        energy = np.asarray(trace.energy)[..., kept]
        temperature = np.asarray(trace.temperature)[kept]
    elif ladder is not None and settings["schedule"]["kind"] == "constant":
        energy = np.asarray(result.energy)[..., None]
        temperature = result.chain_states.temperature[:1]
    else:
        raise ValueError("the result has no energy trace: run a Grid with trace_every=64")
    warm = np.asarray(temperature) > 0
    energy = energy[..., warm].astype(float)
    temperature = np.asarray(temperature, float)[warm]
    if not len(temperature):
        raise ValueError(f"no record after step {discard:,} has a temperature above zero")
    if not np.isfinite(energy).all():
        raise ValueError("the trace has NaN or infinite energies: discard them, or start elsewhere")
    teams = energy.reshape(*energy.shape[:2], -1, result.team_size, len(temperature))
    if ladder is None:
        return _from_populations(result, teams, temperature)
    if np.ptp(temperature) > 1e-6 * temperature[-1]:
        raise ValueError(
            "the temperature changes along this trace, and only a population stays at equilibrium "
            "as it cools: hold the schedule constant, or discard the steps before it is"
        )
    return Ensembles(temperature[-1] * np.array(ladder), list(np.moveaxis(teams, 3, 0)), None)


def _from_populations(result: ResultData, teams: np.ndarray, temperature: np.ndarray) -> Ensembles:
    """Group the records by temperature, and keep the later half of those at each temperature."""
    distinct = np.unique(temperature)
    energies = []
    for value in distinct:
        records = np.flatnonzero(temperature == value)
        energies.append(teams[..., records[len(records) // 2 :]].reshape(*teams.shape[:3], -1))
    origins = np.reshape(result.origin, teams.shape[:4])
    return Ensembles(distinct, energies, np.apply_along_axis(_families, -1, origins).mean(axis=-1))


def _families(origins: np.ndarray) -> float:
    """Return the effective number of families, which are the states with a common ancestor.

    It is the exponential of the entropy of their shares (Wang, Machta and Katzgraber 2015).
    """
    shares = np.unique(origins, return_counts=True)[1] / len(origins)
    return float(np.exp(-shares @ np.log(shares)))

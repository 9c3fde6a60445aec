"""Heat capacity and free energy against temperature, with the jackknife over teams."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsa._core import checks
from jaxsa._results.notes import drifts, mean_is_not_zero
from jaxsa._results.table import Estimate
from jaxsa.diagnostics._ensembles import Ensembles, ensembles_of
from jaxsa.diagnostics._mixing import jackknife

# Twice the 0.03 that Klimovich, Shirts and Mobley (2015) ask of an entry of the overlap matrix.
_LEAST_OVERLAP = 0.06
_LEAST_SHARED = 5  # The fewest effective samples that two neighbouring temperatures must share.
_LEAST_FAMILIES = 5
_APART = (
    "the energies at neighbouring temperatures overlap too little: bring the temperatures closer"
)
_UNSETTLED = "the chains are not at equilibrium: take more steps, or discard more"
_FEW_FAMILIES = (
    "too few families survived the resampling: use larger populations, or cool more slowly"
)


class ThermalEstimate(Estimate):
    """An `Estimate` of shape (d, sigma2, temperature).

    Attributes:
        temperature: The temperatures along the last axis, the lowest first.
    """

    temperature: np.ndarray

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, temperature={self.temperature!r})"


class _Link(NamedTuple):
    """Bennett's acceptance ratio between two neighbouring temperatures."""

    # The increase of −ln Z from the hotter temperature to the colder. The first entry uses all
    # teams, and each later entry leaves out one team.
    rise: np.ndarray
    overlaps: bool
    is_boltzmann: bool  # Whether the two samples differ as e^(−E/T) demands (Shirts 2013).

    @classmethod
    def of(cls, cold: np.ndarray, hot: np.ndarray, cooling: float) -> "_Link":
        """Estimate from energies of shape (team, sample). `cooling` is the increase of 1/T."""
        from scipy.optimize import brentq
        from scipy.special import expit

        middle = np.median(hot)
        work = cooling * (np.concatenate([cold, hot], axis=1) - middle)
        is_cold = np.arange(work.shape[1]) < cold.shape[1]
        odds = np.log(cold.size / hot.size)

        def excess(rise: float) -> float:
            return float(expit(odds + rise - work).sum() - cold.size)

        rise = brentq(excess, work.min() - 50, work.max() + 50, maxiter=2000)
        chance = expit(odds + rise - work)
        weights = chance * (1 - chance)
        misses = chance - is_cold
        shared = weights.sum()
        slopes = weights.sum(axis=1)
        overlap = shared * (1 / cold.size + 1 / hot.size)
        tilt = (misses * (work - (weights * work).sum() / shared)).sum(axis=1)
        left_out = rise + misses.sum(axis=1) / (shared - slopes)  # One step of Newton's method.
        return cls(
            np.append([rise], left_out) + cooling * middle,
            overlap >= _LEAST_OVERLAP and 4 * shared >= _LEAST_SHARED,
            not mean_is_not_zero(tilt),
        )


def _faults(
    ensembles: Ensembles, cell: Any, links: list[_Link], *, linked: bool
) -> dict[str, np.ndarray]:
    """Return, for each kind of fault, a mask of the temperatures whose estimates it spoils.

    On a ladder, or if the estimate is `linked` to the hottest temperature as a free energy is, a
    fault also spoils every colder temperature.
    """
    apart = np.array([*(not link.overlaps for link in links), False])
    unsettled = np.array([*(link.overlaps and not link.is_boltzmann for link in links), False])
    unsettled |= np.roll(unsettled, 1)
    few_families = np.zeros_like(apart)
    if ensembles.families is not None:
        few_families[:] = ensembles.families[cell] < _LEAST_FAMILIES
        apart = apart & linked
    elif (half := ensembles.energies[0].shape[-1] // 2) > 0:
        own = (energies[cell] for energies in ensembles.energies)
        unsettled |= [drifts(one[:, -half:].mean(1) - one[:, :half].mean(1)) for one in own]
    found = {_APART: apart, _UNSETTLED: unsettled, _FEW_FAMILIES: few_families}
    if linked or ensembles.families is None:
        return {text: np.logical_or.accumulate(where[::-1])[::-1] for text, where in found.items()}
    return found


def _per_cell(
    ensembles: Ensembles, measure: Callable[..., Any], *, linked: bool
) -> ThermalEstimate:
    """Apply `measure` to every cell, and set the estimates that cannot be trusted to NaN.

    `measure(energies, links)` returns one row computed from all teams, followed by one row for each
    team that the jackknife leaves out.
    """
    temperature = ensembles.temperature
    *cells, teams, _ = ensembles.energies[0].shape
    value, error = np.empty((2, *cells, len(temperature)))
    notes = []
    for cell in np.ndindex(*cells):
        energies = [one[cell] for one in ensembles.energies]
        with np.errstate(invalid="ignore", divide="ignore"):
            links = list(map(_Link.of, energies, energies[1:], -np.diff(1 / temperature)))
            rows = measure(energies, links)
            value[cell], error[cell] = jackknife(rows[0], rows[1:])
        for text, where in _faults(ensembles, cell, links, linked=linked).items():
            value[cell][where] = error[cell][where] = np.nan
            if where.any():
                low, high = temperature[where][[0, -1]]
                notes.append(f"in cell {cell}, for T from {low:.3g} to {high:.3g}, {text}")
    if teams < 2:
        error[...] = np.nan
        notes.append("one team gives no standard error: run several ladders or populations")
    checks.warn(notes, stacklevel=4)
    estimate = ThermalEstimate(value, error)
    estimate.temperature = temperature
    return estimate


def heat_capacity(result: Any, *, discard: int | None = None) -> ThermalEstimate:
    """Estimate C = Var(E) / T² at each temperature, in units of Boltzmann's constant.

    It has no kinetic part, which would add ½ for each coordinate.

    Args:
        result: A `Result` with an energy trace, from replica exchange or independent chains at a
            constant schedule, or from populations that cool.
        discard: The number of steps to drop from the start; by default half of them, or for
            populations none.

    Returns:
        A `ThermalEstimate`. It is NaN, with a warning, where it cannot be trusted.
    """
    ensembles = ensembles_of(result, discard)

    def variance(energies: np.ndarray) -> Any:
        centred = energies - energies.mean()
        sums = np.array([np.ones_like(centred), centred, centred**2]).sum(axis=-1)
        count, first, second = sums.sum(axis=1, keepdims=True) - np.pad(sums, ((0, 0), (1, 0)))
        return (second - first**2 / count) / (count - 1)

    def measure(energies: list[np.ndarray], links: list[_Link]) -> Any:
        return np.stack(list(map(variance, energies)), axis=1) / ensembles.temperature**2

    return _per_cell(ensembles, measure, linked=False)


def free_energy(
    result: Any, *, discard: int | None = None, reference: float = 0.0
) -> ThermalEstimate:
    """Estimate F = −T ln Z at each temperature, by Bennett's acceptance ratio between neighbours.

    Sampling gives only ratios of Z, so F/T is known up to a constant, which `reference` sets.

    Args:
        result: As for `heat_capacity`, with two or more temperatures.
        discard: As for `heat_capacity`.
        reference: F at the highest temperature.

    Returns:
        A `ThermalEstimate`. It is NaN, with a warning, where it cannot be trusted.
    """
    ensembles = ensembles_of(result, discard)
    reference = checks.energy("reference", reference)
    temperature = ensembles.temperature
    if len(temperature) < 2:
        raise ValueError(
            "a free energy needs several temperatures: run jaxsa.cooperation.replica_exchange, or "
            "cool a population"
        )

    def measure(energies: list[np.ndarray], links: list[_Link]) -> Any:
        rises = np.stack([*(link.rise for link in links), np.zeros(len(energies[0]) + 1)], axis=1)
        return temperature * (reference / temperature[-1] + rises[:, ::-1].cumsum(axis=1)[:, ::-1])

    return _per_cell(ensembles, measure, linked=True)

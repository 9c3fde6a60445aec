"""How well chains mix, from the trace of their energy at a constant temperature."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.table import Estimate

# A chain must be this many autocorrelation times long, as in emcee (Foreman-Mackey et al., 2013).
_LEAST_TIMES = 50
_GROUPS = 32  # The jackknife leaves out this many groups in turn, enough for a steady error.
_LEAST_RECORDS_PER_TIME = 3  # With fewer records per autocorrelation time, the decay is not seen.
_NOISE_FLOOR = 0.03  # A smaller |ρ| counts as noise.
_NOISE_ERRORS = 8  # So does a |ρ| within this many standard errors of zero.


def _read_series(data: Any, discard: int) -> tuple[np.ndarray, int]:
    """The series as (..., chain, record), and the steps between records."""
    every = 1
    trace = data.trace if isinstance(data, ResultData) else None
    if isinstance(data, ResultData):
        if trace is None or trace.energy is None:
            raise ValueError("the result has no energy trace: run a Grid with trace_every=1")
        if data.team_size > 1:
            raise ValueError(
                "these estimates pool independent chains at one temperature, and this result's "
                f"cooperated: pass one of each team, result.trace.energy[:, :, ::{data.team_size}]"
            )
        data = trace.energy
        every = trace.every
    skip = -(-checks.integer("discard", discard, low=0) // every)
    series = np.atleast_2d(data)[..., skip:]
    if series.dtype.kind not in "iuf":
        kind = type(data).__name__
        raise TypeError(f"expected a jaxsa.Result or an array of numbers, got {kind}")
    if series.shape[-1] < 4 or not series.size:
        raise ValueError(f"at least 4 records are needed, and discard leaves {series.shape[-1]}")
    if not np.isfinite(series).all():
        raise ValueError("the series has NaN or infinite values: discard them, or start elsewhere")
    if trace is not None and np.ptp(trace.temperature[skip:]) > 1e-6 * trace.temperature[-1]:
        _warn("the temperature changes along this trace, so these are not equilibrium figures")
    return series, every


def _warn(message: str) -> None:
    warnings.warn(message, checks.SweepWarning, stacklevel=4)


def _jackknife_groups(chains: int, records: int) -> list[tuple[slice, slice]]:
    """The (chains, records) of each group that the jackknife leaves out."""
    if chains >= _GROUPS // 2:
        groups = min(chains, _GROUPS)
        return [(slice(i, None, groups), slice(None)) for i in range(groups)]
    edges = np.linspace(0, records, min(-(-_GROUPS // chains), records) + 1).astype(int)
    stretches = [slice(*pair) for pair in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    return [(slice(i, i + 1), stretch) for i in range(chains) for stretch in stretches]


def jackknife(whole: Any, left_out: np.ndarray) -> Estimate:
    return Estimate(whole, np.sqrt((len(left_out) - 1) * left_out.var(axis=0)))


@dataclasses.dataclass
class _Correlation:
    """One cell's autocorrelation. Row 0 of `rho` uses all data; each later row lacks one group."""

    rho: np.ndarray
    count: int

    @classmethod
    def of(cls, series: np.ndarray) -> "_Correlation":
        from scipy import fft

        chains, records = series.shape
        centred = series - series.mean(dtype=np.float64)
        size = fft.next_fast_len(2 * records, real=True)
        spectra = fft.rfft(centred, size)
        sums = []
        pairs = []
        for rows, stretch in _jackknife_groups(chains, records):
            within = np.zeros(records)
            within[stretch] = 1
            own = spectra[rows] if within.all() else fft.rfft(centred[rows] * within, size)
            sums.append(fft.irfft((own.conj() * spectra[rows]).sum(axis=0), size)[:records])
            pairs.append(len(own) * np.cumsum(within)[::-1])
        kept, counts = (np.sum(x, axis=0) - np.array([0 * x[0], *x]) for x in (sums, pairs))
        covariance = kept / np.maximum(counts, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            rho = covariance / covariance[:, :1] + (0 if np.ptp(series) else np.nan)
        return cls(rho, series.size)

    def estimate(self, values: np.ndarray) -> Estimate:
        return jackknife(values[0], values[1:])

    def times(self) -> np.ndarray:
        """Return τ = 1 + 2Σρ in records, for each row of `rho`.

        The sum stops at the first pair of neighbouring lags whose total is not positive (Geyer).
        """
        pairs = self.rho[:, :-1:2] + self.rho[:, 1::2]
        end = max(np.argmax(np.append(pairs[0], [-1]) <= 0), 1)
        times: np.ndarray = np.maximum(2 * pairs[:, :end].sum(axis=1) - 1, 1 / self.count)
        return times

    def decay(self) -> np.ndarray:
        """The ratio of |ρ| at neighbouring lags, over the later half of those above the noise."""
        rho, error = self.estimate(self.rho)
        noisy = abs(rho) < np.maximum(_NOISE_FLOOR, _NOISE_ERRORS * error)
        end = max(int(np.argmax(np.append(noisy, True))) - 1, 1)
        sizes = abs(self.rho[:, end // 2 : end + 1])
        ratios: np.ndarray = sizes[:, 1:].sum(axis=1) / sizes[:, :-1].sum(axis=1)
        return ratios


def _has_transient(series: np.ndarray, samples: float) -> bool:
    """Return True if the series varies more than its later half, by five standard errors."""
    later = series[:, series.shape[1] // 2 :].var(dtype=np.float64)
    return bool(series.var(dtype=np.float64) > later * (1.05 + 5 * np.sqrt(14 / samples)))


def _per_cell(
    series: np.ndarray,
    measure: Callable[[_Correlation], np.ndarray],
    *,
    thinned: bool = False,
    blank: bool = True,
) -> Estimate:
    """Apply `measure` to every cell, and say which cells cannot be trusted."""
    cells = series.shape[:-2]
    records = series.shape[-1]
    estimates = []
    faults = dict[str, list[tuple[int, ...]]]()
    for cell in np.ndindex(cells):
        correlation = _Correlation.of(series[cell])
        estimate = np.array(correlation.estimate(measure(correlation)))
        time = correlation.times()[0]
        fault = None
        if np.isnan(time):
            fault = "the series never changes"
        elif records < _LEAST_TIMES * max(time, 1):
            fault = (
                f"the chains are too short, under {_LEAST_TIMES} autocorrelation times: take more "
                "steps, or discard the approach to equilibrium"
            )
        elif _has_transient(series[cell], correlation.count / max(time, 1)):
            fault = "the approach to equilibrium is much of the variance: discard more steps"
        elif thinned and time < _LEAST_RECORDS_PER_TIME:
            fault = "the records are too far apart to show the decay: lower trace_every"
        if fault:
            faults.setdefault(fault, []).append(cell)
        estimates.append(estimate * np.nan if fault and blank else estimate)
    for fault, where in faults.items():
        _warn(f"in cells {where}, {fault}" if cells else fault)
    value, error = np.stack(estimates, axis=1).reshape(2, *cells, *estimates[0].shape[1:])
    return Estimate(value, error)


def autocorrelation(data: Any, *, lags: int | None = None, discard: int = 0) -> Estimate:
    """Estimate the autocorrelation ρ at lags of 0, 1, ..., `lags` records.

    A short chain gets the warning, but keeps its values, which describe the data all the same.

    Args:
        data: A `Result` with an energy trace, or an array of shape (..., chain, record).
        lags: The largest lag, in records; by default half the series.
        discard: The number of steps to drop from the start.

    Returns:
        An `Estimate` for each cell, with the lags along a last axis.
    """
    series, _ = _read_series(data, discard)
    records = series.shape[-1]
    last = records // 2 if lags is None else checks.integer("lags", lags, high=records - 1)
    return _per_cell(series, lambda cell: cell.rho[:, : last + 1], blank=False)


def autocorrelation_time(data: Any, *, discard: int = 0) -> Estimate:
    """Estimate the integrated autocorrelation time τ = 1 + 2Σρ, in steps.

    A chain yields about one independent sample every τ steps.

    Args:
        data: A `Result` with an energy trace, or an array of shape (..., chain, record).
        discard: The number of steps to drop from the start.

    Returns:
        An `Estimate` for each cell. It is NaN, with a warning, where it cannot be trusted.
    """
    series, every = _read_series(data, discard)
    return _per_cell(series, lambda cell: every * cell.times(), thinned=every > 1)


def effective_sample_size(data: Any, *, discard: int = 0) -> Estimate:
    """Estimate how many independent samples the records of all of a cell's chains are worth.

    Args:
        data: A `Result` with an energy trace, or an array of shape (..., chain, record).
        discard: The number of steps to drop from the start.

    Returns:
        An `Estimate` for each cell. It is NaN, with a warning, where it cannot be trusted.
    """
    return _per_cell(_read_series(data, discard)[0], lambda cell: cell.count / cell.times())


def second_eigenvalue(data: Any, *, discard: int = 0) -> Estimate:
    """Estimate |λ₂| of one step's transition kernel, from the late decay ρ(lag) ∝ |λ₂|^lag.

    It sees only modes that show in the series above its noise, so the true |λ₂| may be larger.

    Args:
        data: A `Result` with an energy trace, or an array of shape (..., chain, record).
        discard: The number of steps to drop from the start.

    Returns:
        An `Estimate` for each cell. It is NaN, with a warning, where it cannot be trusted.
    """
    series, every = _read_series(data, discard)
    return _per_cell(series, lambda cell: cell.decay() ** (1 / every), thinned=every > 1)


def mean_absolute_change(data: Any, *, discard: int = 0) -> Estimate:
    """Estimate the mean |Δf| of a step, rejected steps included. It needs ``trace_every=1``.

    Args:
        data: A `Result` with an energy trace, or an array of shape (..., chain, record).
        discard: The number of steps to drop from the start.

    Returns:
        An `Estimate` for each cell. It is NaN, with a warning, where it cannot be trusted.
    """
    series, every = _read_series(data, discard)
    if every != 1:
        raise ValueError(f"the change of one step needs trace_every=1, got trace_every={every}")
    changes = abs(np.diff(series.astype(np.float64)))
    parts = [
        changes[..., rows, stretch] for rows, stretch in _jackknife_groups(*changes.shape[-2:])
    ]
    sums = np.array([part.sum(axis=(-2, -1)) for part in parts])
    counts = np.array([np.full(sums.shape[1:], np.prod(part.shape[-2:])) for part in parts])
    mean = jackknife(sums.sum(0) / counts.sum(0), (sums.sum(0) - sums) / (counts.sum(0) - counts))
    # This is 0 in the cells that can be trusted, and NaN in the others.
    trusted = 0 * _per_cell(series, _Correlation.times).value
    return Estimate(mean.value + trusted, mean.standard_error + trusted)

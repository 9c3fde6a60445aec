"""Success rates, means of observables, how well chains mix, and thermodynamics.

Each estimate of mixing takes a `jaxsa.Result` at a constant temperature, or any array of shape
(..., chain, record); a 1-D array is one chain. It pools the chains and returns an `Estimate` over
the leading axes, (d, sigma2) for a result. `discard` drops that many steps from the start.

Deviations are from the mean of all chains, so chains stuck in different places show as slow
mixing. Standard errors are by the jackknife, over groups of chains or, with few chains, over
stretches of time. Where a chain is shorter than 50 autocorrelation times, or its start is
plainly out of equilibrium, there is a `jaxsa.SweepWarning` and the estimate is NaN.

>>> import numpy as np
>>> noise = np.random.default_rng(0).normal(size=(100, 1000))
>>> round(float(autocorrelation_time(noise).value), 1)
1.0
"""

from jaxsa._results.table import Estimate
from jaxsa.diagnostics._averages import average
from jaxsa.diagnostics._mixing import (
    autocorrelation,
    autocorrelation_time,
    effective_sample_size,
    mean_absolute_change,
    second_eigenvalue,
)
from jaxsa.diagnostics._success import IntervalEstimate, success, time_to_solution
from jaxsa.diagnostics._thermal import ThermalEstimate, free_energy, heat_capacity

__all__ = [
    "Estimate",
    "IntervalEstimate",
    "ThermalEstimate",
    "autocorrelation",
    "autocorrelation_time",
    "average",
    "effective_sample_size",
    "free_energy",
    "heat_capacity",
    "mean_absolute_change",
    "second_eigenvalue",
    "success",
    "time_to_solution",
]

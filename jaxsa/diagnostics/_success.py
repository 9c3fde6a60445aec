"""How often a run reaches the minimum, and how long it takes to be nearly sure of that."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.study import StudyData
from jaxsa._results.table import Estimate

_COVERAGE = 0.95  # The confidence level of the intervals.


class IntervalEstimate(Estimate):
    """An `Estimate` with a 95% confidence interval, which is the better guide near a limit.

    Attributes:
        low, high: The ends of the interval, in the shape of `value`.
    """

    low: Any
    high: Any

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, low={self.low!r}, high={self.high!r})"


def _estimate(result: Any, measure: Callable[[ResultData], Any]) -> IntervalEstimate:
    """`measure` gives the value, its error and its interval, along a last axis."""
    if not isinstance(result, ResultData | StudyData):
        raise TypeError(f"expected the result of jaxsa.sweep, got {type(result).__name__}")
    table = result.stacked(measure) if isinstance(result, StudyData) else measure(result)
    value, error, low, high = np.moveaxis(table, -1, 0)
    estimate = IntervalEstimate(value, error)
    estimate.low, estimate.high = low, high
    return estimate


def _success(tolerance: float, minimum: Any, result: ResultData) -> np.ndarray:
    from scipy.special import betaincinv

    minimum = result.minimum if minimum is None else checks.floats("minimum", minimum)
    if minimum is None:
        raise ValueError(
            f"the minimum of {result.name} is not known: give minimum=..., such as the lowest "
            "energy that any run has found"
        )
    if np.shape(minimum) not in ((), (result.instances,)):
        raise ValueError(f"minimum must be one number, or one for each instance, got {minimum!r}")
    errors = np.asarray(result.best_energy, float) - result.by_instance(np.asarray(minimum))
    reached = errors <= checks.scalar("tolerance", tolerance, or_zero=True)
    runs = reached.reshape(*reached.shape[:-1], -1, result.team_size).any(axis=-1)
    hits = runs.sum(axis=-1)
    count = runs.shape[-1]
    tail = (1 - _COVERAGE) / 2
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), count - hits + 1, tail), 0)
    high = np.where(hits < count, betaincinv(hits + 1, np.maximum(count - hits, 1), 1 - tail), 1)
    # Laplace's rule of succession keeps the error above zero when all runs agree.
    smoothed = (hits + 1) / (count + 2)
    table = np.stack([hits / count, np.sqrt(smoothed * (1 - smoothed) / count), low, high], axis=-1)
    return np.where(np.isnan(errors).any(axis=-1)[..., None], np.nan, table)


def success(result: Any, tolerance: float, *, minimum: Any = None) -> IntervalEstimate:
    """Estimate the chance that one run ends with a best energy within `tolerance` of the minimum.

    A run is one chain or, if chains cooperate, one team. The interval is Clopper and Pearson's, so
    it covers the truth at least 95% of the time, even with no successes or no failures. A warm
    chain seldom comes close to the bottom of its well, so `jaxsa.quench` the result first.

    Args:
        result: A `Result` or a `StudyResult`.
        tolerance: How far above the minimum a success may lie, in units of energy.
        minimum: One number, or one for each instance; by default the problem's known minimum.

    Returns:
        An `IntervalEstimate` for each cell, after any axes of the study and the instances.
    """
    return _estimate(result, functools.partial(_success, tolerance, minimum))


def _cost_of_a_run(result: ResultData, unit: str) -> Any:
    if checks.one_of("unit", unit, ("steps", "seconds")) == "steps":
        return float(result.steps * result.team_size)
    if np.isnan(result.seconds):
        raise ValueError('this result does not know how long it ran: use unit="steps"')
    runs_of_each_d = result.energy.size // len(result.d) // result.team_size
    return np.asarray(result.seconds_by_d)[:, None, None] / runs_of_each_d


def time_to_solution(
    result: Any, tolerance: float, *, minimum: Any = None, unit: str = "steps", chance: float = 0.99
) -> IntervalEstimate:
    """Estimate the work of enough independent runs to succeed at least once, with a given chance.

    That is the work of one run times max(1, ln(1 − chance) / ln(1 − p)), where p is `success`. With
    no successes the value is infinite, and `low` is the least that the data allow.

    Args:
        result, tolerance, minimum: As for `success`.
        unit: "steps" counts the proposals of all chains in a run. "seconds" gives a run its share
            of `Result.seconds`, so it leaves out compiling and any quench.
        chance: The chance of at least one success.

    Returns:
        An `IntervalEstimate` for each cell, after any axes of the study and the instances.
    """
    if not checks.scalar("chance", chance) < 1:
        raise ValueError(f"chance must lie between 0 and 1, got {chance}")

    def measure(one: ResultData) -> np.ndarray:
        table = _success(tolerance, minimum, one)
        p, error = table[..., 0], table[..., 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            # The highest chance gives the lowest time, so the ends of the interval change places.
            runs = np.maximum(np.log1p(-chance) / -abs(np.log1p(-table[..., [0, 3, 2]])), 1)
            value, low, high = np.moveaxis(runs, -1, 0)
            slope = value / ((1 - p) * abs(np.log1p(-p)))
            spread = np.where(value > 1, slope * error, (high - low) / 4)
        return np.stack([value, spread, low, high], axis=-1) * _cost_of_a_run(one, unit)  # type: ignore[no-any-return]

    return _estimate(result, measure)

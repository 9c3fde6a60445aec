"""The means of observables, with errors from independent chains."""

from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData
from jaxsa._results.settings import settings_of
from jaxsa._results.study import StudyData
from jaxsa._results.table import Estimate, mean_and_sd


def _average(result: ResultData, name: str) -> np.ndarray:
    if not result.observed:
        raise ValueError(
            'the result has no observables: run a Grid with observe={"name": function}'
        )
    means = np.asarray(result.observed[checks.one_of("observable", name, result.observed)], float)
    axis = result.energy.ndim - 1
    teams = means.reshape(*means.shape[:axis], -1, result.team_size, *means.shape[axis + 1 :])
    if "ladder" not in settings_of(result).get("cooperation", ()):
        teams = teams.mean(axis=axis + 1)
    mean, sd = mean_and_sd(np.moveaxis(teams, axis, -1))
    return np.stack([mean, sd / np.sqrt(teams.shape[axis])], axis=-1)


def average(result: Any, name: str) -> Estimate:
    """Estimate the mean of an observable in each cell, and on a ladder at each temperature.

    The standard error comes from the spread among independent chains or teams, so it needs no
    estimate of their autocorrelation. It cannot show a bias that all chains share, such as that of
    too small a `discard`.

    Args:
        result: A `Result` or a `StudyResult`.
        name: One of the names in the grid's `observe`.

    Returns:
        An `Estimate` whose axes are any of the study and the instances, then d and σ², then the
        ladder's temperatures if there is one, and last the observable's own.
    """
    if not isinstance(result, ResultData | StudyData):
        raise TypeError(f"expected the result of jaxsa.sweep, got {type(result).__name__}")
    if isinstance(result, StudyData):
        return Estimate(*np.moveaxis(result.stacked(lambda one: _average(one, name)), -1, 0))
    return Estimate(*np.moveaxis(_average(result, name), -1, 0))

"""The objects and options that every method of a search shares."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsa._minimize.budget import Budget, Stop
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.objective import Objective
from jaxsa._minimize.region import Region

_CPU_CHAINS, _ACCELERATOR_CHAINS = 16, 256  # Heuristic defaults for a compiled energy.
_DEFAULT_BUDGET = 100  # In multiples of the least work, at the default patience of 3.
_CAPPED = "That is the default budget, for a search that keeps gaining: give maxfun to change it."


class Point(NamedTuple):
    x: np.ndarray
    energy: float


def lowest(points: np.ndarray, energies: np.ndarray, so_far: Point | None = None) -> Point:
    """Return the lowest of `points`, or `so_far` itself if none is lower."""
    i = np.argmin(energies)
    if so_far is not None and so_far.energy <= energies[i]:
        return so_far
    return Point(points[i], float(energies[i]))


class Options(NamedTuple):
    """The checked options of `minimize`. `capped` is True if the default budget applies."""

    method: str
    patience: float
    capped: bool
    chains: int | None
    keep: int
    progress: bool | None
    callback: Callable[[Any, int], Any]
    random: np.random.Generator
    checkpoint: Any = None


@dataclasses.dataclass(frozen=True)
class SearchContext:
    """Methods take all their random numbers from `random`, so that the seed fixes the search."""

    objective: Objective
    budget: Budget
    region: Region
    minima: Minima
    random: np.random.Generator
    options: Options
    cleanup: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    def tiles(self, on_host: int, least_each: int) -> tuple[int, int]:
        """Return (tiles, chains in each), leaving budget for `least_each` evaluations a chain.

        A tile is the chains of one compiled call, and `on_host` is the default number of chains
        for a `HostObjective`. The shape never depends on the machine's cores, so neither does
        the answer.
        """
        compiled, on_cpu = self.objective.host is None, self.objective.workers.devices.on_cpu
        default = on_host if not compiled else _CPU_CHAINS if on_cpu else _ACCELERATOR_CHAINS
        count = max(min(self.options.chains or default, self.budget.left // least_each), 1)
        splits = compiled and on_cpu and count >= 8 and count % 2 == 0
        return (2, count // 2) if splits else (1, count)

    def check_default_budget(self, done: float, least: float) -> None:
        """End a search that never stops gaining, as on a noisy function."""
        allowed = _DEFAULT_BUDGET * least * max(self.options.patience / 3, 1)
        if self.options.capped and done > allowed:
            raise Stop("maxfun", _CAPPED)

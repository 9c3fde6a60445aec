"""The objects and options that every method of a search shares."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsa._minimize.budget import Budget, Stop
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.objectives import Objective
from jaxsa._minimize.objectives.compiled import CompiledObjective
from jaxsa._minimize.region import Region

# These are heuristics. The least work is a fixed part plus a part for each coordinate.
_LEAST_COMPILED, _LEAST_IN_PYTHON = (3000, 1000), (200, 500)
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


class Iterates(NamedTuple):
    """The points that some descents have reached, and whether each is a minimum."""

    x: np.ndarray
    energy: np.ndarray  # +inf if not finite.
    done: np.ndarray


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

    @property
    def compiled(self) -> CompiledObjective:
        """The objective, for a method that runs only if `can_compile`."""
        assert isinstance(self.objective, CompiledObjective)
        return self.objective

    @property
    def can_compile(self) -> bool:
        """Whether a method may evaluate the energy in a compiled loop of its own."""
        return not (self.objective.on_host or self.objective.constraints)

    @property
    def least_work(self) -> float:
        """The work that a search always does, for each unit of patience."""
        fixed, each = _LEAST_IN_PYTHON if self.objective.in_python else _LEAST_COMPILED
        return fixed + each * self.region.size

    def check_default_budget(self, done: float, least: float) -> None:
        """End a search that never stops gaining."""
        allowed = _DEFAULT_BUDGET * least * max(self.options.patience / 3, 1)
        if self.options.capped and done > allowed:
            raise Stop("maxfun", _CAPPED)

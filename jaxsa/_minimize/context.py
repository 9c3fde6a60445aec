"""What every method and every descent of a search shares."""

import dataclasses

import numpy as np

from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.objective import Objective, Role
from jaxsa._minimize.region import Region
from jaxsa._minimize.state import SearchState

SAMPLE = 24  # The number of random points that give a first impression of the energy.


@dataclasses.dataclass(frozen=True)
class Context:
    """The parts of one search. All random numbers come from `random`, so the seed fixes the result.

    Attributes:
        objective: The evaluator inside its wrappers. All points are evaluated through it.
    """

    objective: Objective
    evaluator: Evaluator
    region: Region
    constraints: Constraints
    random: np.random.Generator

    @property
    def state(self) -> SearchState:
        return self.evaluator.state

    @property
    def probing(self) -> Role:
        """The role of a point whose value is wanted even if it breaks the constraints."""
        return Role.PROBE if self.constraints else Role.CANDIDATE

    def starts(self, count: int, spread: float = 1.0) -> np.ndarray:
        return self.region.starts(self.random, count, spread)

    def typical_change(self, points: np.ndarray, size: float, quantile: float) -> float:
        """A quantile of the changes of energy when one coordinate of a point moves `size` units.

        Only differences of energy enter, so the result ignores an offset and scales with a factor.
        """
        region, count = self.region, SAMPLE // 2
        moved = np.resize(points, (count, region.size))
        chosen = np.resize(self.random.permutation(np.flatnonzero(region.free)), count)
        steps = np.maximum(size * region.unit, region.integer)[chosen]
        moved[np.arange(count), chosen] += steps * self.random.choice([-1, 1], count)
        energies = self.objective.energies(np.vstack([region.fold(moved), points]), self.probing)
        changes = abs(energies[:count] - np.resize(energies[count:], count))
        changes = changes[np.isfinite(changes) & (changes > 0)]
        return float(np.quantile(changes, quantile)) if len(changes) else 0.0

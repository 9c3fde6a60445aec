"""The objective evaluates the energy in batches, counts each call and keeps to the budget.

`compiled` does so for a function that JAX has traced, and `host` for any other.
"""

import abc

import numpy as np

from jaxsa._minimize.budget import Budget
from jaxsa._minimize.constraints import Constraints
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem


def is_pairwise(problem: Problem) -> bool:
    energy = problem.energy
    return isinstance(energy, Pairwise) and (energy.n, energy.site_size) == problem.space.rows


class Objective(abc.ABC):
    """Points are the rows of an array. Any method here raises `Stop` if the search must end.

    Attributes:
        batch: A call evaluates a multiple of this many points.
    """

    on_host: bool
    batch = 1

    def __init__(self, problem: Problem, budget: Budget, constraints: Constraints) -> None:
        self.problem, self.budget, self.constraints = problem, budget, constraints

    @property
    def in_python(self) -> bool:
        """Whether each point takes a call of the user's Python."""
        return self.on_host or bool(self.constraints.parts)

    @property
    @abc.abstractmethod
    def has_gradient(self) -> bool: ...

    @abc.abstractmethod
    def values(self, points: np.ndarray, *, feasible: bool = True) -> np.ndarray:
        """The function at these very points, with +inf for any value that is not finite.

        Unless the caller vouches that they are `feasible`, none can become the result, and an
        error of the function means only that it is undefined there.
        """

    @abc.abstractmethod
    def value_and_gradient(
        self, x: np.ndarray, *, feasible: bool = True
    ) -> tuple[float, np.ndarray]:
        """As `values`, for one point. It needs `has_gradient`."""

    def energies(self, points: np.ndarray) -> np.ndarray:
        """The energies, with whole-number coordinates rounded, and +inf where infeasible."""
        return self.judge(points)[0] if self.constraints else self.values(points)

    def judge(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `energies`, and how far each point is from meeting the constraints."""
        points = self.constraints.rounded(points)
        violations, energies = self.violations(points), np.full(len(points), np.inf)
        if (feasible := violations == 0).any():
            energies[feasible] = self.values(points[feasible])
        return energies, violations

    def violations(self, points: np.ndarray) -> np.ndarray:
        """0 for each feasible point. The function is not called."""
        if not self.constraints.parts:
            return np.zeros(len(points))
        violations = self.constraints.violations(points)
        self.budget.note_violations(points, violations)
        self.budget.check()
        return violations

    def probe(self, points: np.ndarray) -> np.ndarray:
        """The function at points that may be infeasible, except as `keep_feasible` forbids."""
        if not self.constraints.parts:
            return self.energies(points)
        points = self.constraints.rounded(points)
        allowed, values = self.constraints.may_evaluate(points), np.full(len(points), np.inf)
        if allowed.any():
            values[allowed] = self.values(points[allowed], feasible=False)
        return values

"""Wrappers that keep points from the function: for constraints, and for atoms that overlap."""

import abc

import numpy as np

from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.objective import Objective, ObjectiveWrapper, Role, Values
from jaxsa._minimize.region import Region
from jaxsa._minimize.state import Point

# Distances between atoms are measured in the sum of their covalent radii, so a bond is about 1.
_OVERLAP = 0.6  # No ordinary bond is this short.
# Atoms may always come as close as this fraction of the best point's shortest bond.
_SQUEEZE = 0.75
_COINCIDENT = 1e-3  # Atoms that are closer are pushed as if they were this far apart.
_PUSHES = 20  # The most attempts to push overlapping atoms apart.
_PUSH_BEYOND = 1.25  # Each push aims at this many times the least distance that is allowed.


class _Filter(ObjectiveWrapper):
    def __init__(self, inner: Objective, evaluator: Evaluator, region: Region) -> None:
        super().__init__(inner)
        self._evaluator = evaluator
        self._region = region

    @abc.abstractmethod
    def violations(self, points: np.ndarray, role: Role) -> np.ndarray:
        """0 for each point that may be evaluated, and otherwise how far it is from that."""

    def evaluate(
        self, points: np.ndarray, role: Role = Role.CANDIDATE, *, gradient: bool = False
    ) -> Values:
        points = self._region.rounded(points)
        violations = self.violations(points, role)
        if not violations.any():
            return self.inner.evaluate(points, role, gradient=gradient)
        self._evaluator.record_violations(points, violations, best=role is Role.CANDIDATE)
        self._evaluator.check()
        energies = np.full(len(points), np.inf)
        allowed = violations == 0
        if allowed.any():
            energies[allowed] = self.inner.energies(points[allowed], role)
        return Values(energies, violations)


class Constrained(_Filter):
    """Rounds the integer coordinates, and evaluates only the candidates that are feasible."""

    def __init__(
        self, inner: Objective, evaluator: Evaluator, region: Region, constraints: Constraints
    ) -> None:
        super().__init__(inner, evaluator, region)
        self._constraints = constraints

    def violations(self, points: np.ndarray, role: Role) -> np.ndarray:
        if role is Role.CANDIDATE:
            return self._constraints.violations(points)
        return self._constraints.forbids(points).astype(float)

    def adjusted(self, x: np.ndarray) -> np.ndarray:
        return self._region.rounded(self.inner.adjusted(x))

    def assess(self, found: Point) -> Point:
        return self.inner.assess(Point(self._region.rounded(found.x), found.energy))


class Spaced(_Filter):
    """Keeps overlapping atoms from an ASE calculator, which may fail or take very long on them.

    The least allowed distance shrinks with the shortest bond of the best point. So it never
    excludes a true minimum, even for a model potential in other units.
    """

    def __init__(
        self, inner: Objective, evaluator: Evaluator, region: Region, radii: np.ndarray
    ) -> None:
        super().__init__(inner, evaluator, region)
        self._bonds = radii[:, None] + radii[None]
        self._moves = region.free.reshape(-1, 3)

    def _pairs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The separation of every pair of atoms, and its length in bonds."""
        columns = x.reshape(-1, 3).T
        parts = list(columns[:, :, None] - columns[:, None])
        lattice = self._region.lattice
        separations = np.stack(parts if lattice is None else lattice.nearest(parts), axis=-1)
        distances = np.linalg.norm(separations, axis=-1) / self._bonds
        np.fill_diagonal(distances, np.inf)
        return separations, distances

    def _least(self) -> float:
        best = self._evaluator.state.best
        known = best.x if best.energy < np.inf else self._region.x0
        return _OVERLAP if known is None else min(_OVERLAP, _SQUEEZE * self._pairs(known)[1].min())

    def violations(self, points: np.ndarray, role: Role) -> np.ndarray:
        least = self._least()
        return np.array([np.maximum(least - self._pairs(x)[1], 0).sum() for x in points])

    def adjusted(self, x: np.ndarray) -> np.ndarray:
        least = self._least()
        for _ in range(_PUSHES):
            separations, distances = self._pairs(x)
            if distances.min() >= least:
                break
            stretch = np.maximum(_PUSH_BEYOND * least / np.maximum(distances, _COINCIDENT) - 1, 0)
            push = (stretch[..., None] * separations).sum(axis=1) / 2
            x = self._region.inside(x + (push * self._moves).ravel())
        return x

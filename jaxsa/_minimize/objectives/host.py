"""The objective of a function that is called as it is: serially, by workers, or vectorized."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsa._minimize import blas
from jaxsa._minimize.budget import Budget, Stop
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.objectives import Objective
from jaxsa._minimize.objectives.processes import Processes
from jaxsa._minimize.objectives.worker import Call
from jaxsa.problems._host import Settings, WithGradient, as_energy, describe_value, state_of
from jaxsa.problems._problem import Problem

# Only time cuts a group of points short, so that the answer is the same however they are shared.
_GROUP = 128


class Calling(NamedTuple):
    """How the user wants the function called. `workers` is a count or a map."""

    workers: int | Callable[..., Iterable[Any]] = 1
    vectorized: bool = False

    @property
    def is_plain(self) -> bool:
        return self.workers == 1 and not self.vectorized


class HostObjective(Objective):
    """A lone point is always evaluated in this process. `cleanup` ends any workers."""

    on_host = True

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        constraints: Constraints,
        call: Call,
        calling: Calling,
        cleanup: contextlib.ExitStack,
    ) -> None:
        super().__init__(problem, budget, constraints)
        self._call, self.calling, self._settings = call, calling, Settings.now()
        self._threads, self._processes = blas.counts(), None
        if isinstance(calling.workers, int) and calling.workers > 1:
            processes = Processes(calling.workers, call, self._settings)
            self._processes = cleanup.enter_context(contextlib.closing(processes))

    @property
    def has_gradient(self) -> bool:
        return isinstance(self._call.function, WithGradient)

    def values(self, points: np.ndarray, *, feasible: bool = True) -> np.ndarray:
        return self._values(points, feasible=feasible, noted=feasible)

    def again(self, x: np.ndarray) -> float:
        """The function at a feasible point, which does not become the result by this value."""
        return float(self._values(x[None], feasible=True, noted=False)[0])

    def _values(self, points: np.ndarray, *, feasible: bool, noted: bool) -> np.ndarray:
        budget, energies = self.budget, np.empty(len(points))
        for first in range(0, len(points), _GROUP):
            if budget.left <= 0:
                raise Stop("maxfun")
            group = points[first : first + min(_GROUP, budget.left)]
            at_once = self.calling.vectorized or callable(self.calling.workers)
            with self._settings.restored(), blas.threads(self._threads):
                values = self._evaluate(group, forgiving=not feasible)
                for i, x in enumerate(group, first):
                    if not at_once and budget.is_late:
                        break
                    budget.spend(1)
                    energies[i] = energy = as_energy(next(values))
                    if noted:
                        budget.note(x, energy)
            budget.check()
        return np.where(np.isfinite(energies), energies, np.inf)

    def value_and_gradient(
        self, x: np.ndarray, *, feasible: bool = True
    ) -> tuple[float, np.ndarray]:
        function = self._call.function
        assert isinstance(function, WithGradient)
        if (energy := float(self.values(x[None], feasible=feasible)[0])) == math.inf:
            return energy, np.full(len(x), np.nan)
        self.budget.njev += 1
        with self._settings.restored(), blas.threads(self._threads):
            return energy, np.ravel(function.gradient(x))

    def _evaluate(self, points: np.ndarray, *, forgiving: bool) -> Iterator[Any]:
        space, workers = self.problem.space, self.calling.workers
        call: Any = self._call.forgiving if forgiving else self._call
        if self.calling.vectorized:
            values = call(state_of(space, points))
            failed = forgiving and np.ndim(values) == 0
            return iter(np.full(len(points), np.nan) if failed else _one_each(values, len(points)))
        states = (state_of(space, x) for x in points)
        if workers == 1 or len(points) == 1:
            return map(call, states)
        if self._processes is not None:
            return self._processes.map(states, forgiving=forgiving)
        assert callable(workers)
        if len(values := list(workers(call, list(states)))) != len(points):
            raise ValueError(
                f"workers must act like map, but it gave {len(values)} values for {len(points)} "
                "points"
            )
        return iter(values)


def _one_each(values: Any, count: int) -> np.ndarray:
    if np.size(values) != count or np.iscomplexobj(values):
        raise ValueError(
            f"with vectorized=True the function gets {count} points along the last axis of x, and "
            f"must return a real number for each, but it returned {describe_value(values)}"
        )
    return np.ravel(np.ma.filled(np.ma.asarray(values, float), np.nan))

"""The objective of a function that JAX has traced."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import evolve
from jaxsa._minimize.budget import Budget, Stop
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.objectives import Objective, is_pairwise
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa._runner.workers import Workers
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem

T = TypeVar("T")

_NUMBERS, _MOST_BATCHES = 2**15, 64  # These limit the buffer of points that one call takes.
_ALONE = 16  # A call for one point takes about as long as so many points of a batch.


def _energies(shared: tuple[Problem, Array], points: Array) -> Array:
    """Evaluate the first `count` batches of `points`, of shape (batches, batch, size)."""
    problem, count = shared

    def fill(i: Array, energies: Array) -> Array:
        rows = points[i].reshape(-1, *problem.space.rows)
        return energies.at[i].set(jax.vmap(problem.energy_of_rows)(rows))

    return jax.lax.fori_loop(0, count, fill, jax.numpy.zeros(points.shape[:2]))


def energy_and_gradient(problem: Problem, x: Array) -> tuple[Array, Array]:
    """At a flat point."""
    rows = x.reshape(problem.space.rows)
    if is_pairwise(problem):
        assert isinstance(problem.energy, Pairwise)
        energy, gradient = problem.energy.energy_and_gradient(rows)
    else:
        energy, gradient = jax.value_and_grad(problem.energy_of_rows)(rows)
    return energy, gradient.ravel()


@bounded_jit  # So that the next search finds it traced.
def _gradient(problem: Problem, rows: Array) -> Any:
    return jax.grad(problem.energy_of_rows)(rows)


def _both_in_one(problem: Problem, x: Array) -> Array:
    return jax.numpy.append(*energy_and_gradient(problem, x))


class CompiledObjective(Objective):
    """`problem` has been traced and checked. Each program is compiled when it is first needed."""

    on_host = False

    def __init__(
        self, problem: Problem, budget: Budget, constraints: Constraints, workers: Workers
    ) -> None:
        super().__init__(problem, budget, constraints)
        self.workers = workers
        self.bare = evolve(problem, name="", start_rows=None, draw_start=None)  # Fewer recompiles.
        self.shared = workers.devices.put_shared(self.bare)
        self._programs: dict[int, Callable[[], Any]] = {}
        self._gradient: Callable[[], Any] | None = None
        self._sizer = ChunkSizer(1)
        self.batch = 8 if workers.devices.on_cpu else 256
        self._room = min(max(_NUMBERS // (self.batch * problem.space.size), 1), _MOST_BATCHES)

    @functools.cached_property
    def has_gradient(self) -> bool:
        try:
            jax.eval_shape(_gradient, self.bare, np.ones(self.problem.space.rows))
        except Exception:  # It has been traced already, so whatever fails is the derivative.
            return False
        return True

    def compile(
        self,
        function: Callable[..., Any],
        fixed: tuple[Any, ...],
        shared: Any,
        tiles: Any,
        workers: Workers | None = None,
    ) -> Callable[[], Any]:
        """Compile ``function(*fixed, shared, tiles)`` in the background.

        The result is a function that waits for the program, within the time limit.
        """
        future = (workers or self.workers).compile(function, fixed, shared, tiles)
        return functools.cache(lambda: self.wait(future))

    def compile_ahead(self) -> None:
        """Begin on the programs of `values` and `value_and_gradient`, side by side."""
        self._batches(self.batch)
        if self.has_gradient:
            self._with_gradient()

    def _batches(self, batch: int) -> Callable[[], Any]:
        if batch not in self._programs:
            buffer = np.empty((self._room, batch, self.problem.space.size))
            self._programs[batch] = self.compile(_energies, (), (self.shared, np.int32(0)), buffer)
        return self._programs[batch]

    def _with_gradient(self) -> Callable[[], Any]:
        x = np.zeros(self.problem.space.size)
        self._gradient = self._gradient or self.compile(_both_in_one, (), self.shared, x)
        return self._gradient

    def wait(self, future: "Future[T]") -> T:
        while not wait([future], timeout=0.1).done:
            self.budget.check(paced=True)
        return future.result()

    def on_cores(self, call: Callable[[int], T], tiles: int) -> tuple[list[T], list[float]]:
        """Return what `call` gives for each tile, and the seconds that each took."""

        def timed(i: int) -> tuple[T, float]:
            began = time.perf_counter()
            return call(i), time.perf_counter() - began

        outcomes = [timed(0)] if tiles == 1 else list(self.workers.map(timed, range(tiles)))
        return [one[0] for one in outcomes], [one[1] for one in outcomes]

    def report(self, points: np.ndarray, energies: np.ndarray, *, paced: bool = False) -> None:
        """Record the results of a compiled call. `paced` means that the clock ended the call."""
        self.budget.note_all(points, energies)
        self.budget.check(paced=paced)

    def values(self, points: np.ndarray, *, feasible: bool = True) -> np.ndarray:
        energies = np.concatenate(list(self._in_batches(points, feasible)))
        return np.where(np.isfinite(energies), energies, np.inf)

    def value_and_gradient(
        self, x: np.ndarray, *, feasible: bool = True
    ) -> tuple[float, np.ndarray]:
        budget = self.budget
        if budget.left <= 0:
            raise Stop("maxfun")
        both = np.asarray(self._with_gradient()()(self.shared, x))
        energy = float(both[0])
        budget.spend(1, 1 if budget.is_limited else _ALONE)
        budget.njev += 1
        if feasible:
            budget.note(x, energy)
        budget.check()
        return energy if math.isfinite(energy) else math.inf, both[1:]

    def _in_batches(self, points: np.ndarray, feasible: bool) -> Iterator[np.ndarray]:
        """Yield energies. The last batch is padded with repeats, which count as evaluations."""
        budget, room = self.budget, self._room
        while len(points):
            if budget.left <= 0:
                raise Stop("maxfun")
            batch = self.batch if budget.left >= self.batch else 1
            count = min(
                room, -(-len(points) // batch), budget.left // batch, self._sizer.stop_after(0)
            )
            taken, points = points[: count * batch], points[count * batch :]
            buffer = np.empty((room * batch, taken.shape[1]))
            buffer[: len(taken)], buffer[len(taken) : count * batch] = taken, taken[-1]
            arguments = (self.shared, np.int32(count)), buffer.reshape(room, batch, -1)
            program, began = self._batches(batch)(), time.perf_counter()
            energies = np.asarray(program(*arguments)).ravel()[: len(taken)]
            self._sizer.learn(count, [time.perf_counter() - began], 1)
            budget.spend(count * batch)
            if feasible:
                budget.note_all(taken, energies)
            budget.check(paced=bool(len(points)))
            yield energies

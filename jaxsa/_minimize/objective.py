"""The objective evaluates the energy in batches, counts each call and keeps to the budget."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsa._core.space import Space
from jaxsa._core.tree import evolve
from jaxsa._minimize.budget import Budget, Stop
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa._runner.workers import Workers
from jaxsa.problems._host import HostFunction, WithGradient
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem

T = TypeVar("T")

_NUMBERS, _MOST_BATCHES = 2**15, 64  # These limit the buffer of points that one call takes.


def is_pairwise(problem: Problem) -> bool:
    energy = problem.energy
    return isinstance(energy, Pairwise) and (energy.n, energy.site_size) == problem.space.rows


def _energies(shared: tuple[Problem, Array], points: Array) -> Array:
    """Evaluate the first `count` batches of `points`, of shape (batches, batch, size)."""
    problem, count = shared

    def fill(i: Array, energies: Array) -> Array:
        rows = points[i].reshape(-1, *problem.space.rows)
        return energies.at[i].set(jax.vmap(problem.energy_of_rows)(rows))

    return jax.lax.fori_loop(0, count, fill, jax.numpy.zeros(points.shape[:2]))


class HostObjective(HostFunction):
    """A Python function that counts its calls, and makes none once the search must stop.

    It keeps an exception in `error` for the search to raise, since XLA would keep only its text.
    After Ctrl-C a compiled call may still be running, so `retired` refuses all further calls.
    """

    error: BaseException | None = None
    retired = False

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], space: Space, budget: Budget
    ) -> None:
        super().__init__(function, space)
        self._args, self._budget = args, budget
        self.has_gradient = isinstance(function, WithGradient)

    def energies(self, points: np.ndarray, args: Iterable[Any] = ()) -> np.ndarray:
        """Return the energies, with NaN for the points that were not evaluated."""
        budget, energies = self._budget, np.full(len(points), np.nan)
        try:
            with self._settings.restored():
                for i, x in enumerate(points):
                    if self.retired or self.error is not None or budget.reason():
                        break
                    budget.spend(1)
                    energies[i] = energy = self.energy(x, self._args)
                    budget.note(x, energy)
        except BaseException as error:
            self.error = error
        return energies

    def energies_and_gradients(self, points: np.ndarray) -> np.ndarray:
        """Return a row for each point: its energy, and then its gradient."""
        assert isinstance(self._function, WithGradient)
        rows = np.full((len(points), 1 + points.shape[1]), np.nan)
        for row, x in zip(rows, points, strict=True):
            row[0] = self.energies(x[None])[0]
            try:
                with self._settings.restored():
                    row[1:] = (
                        np.ravel(self._function.gradient(x)) if np.isfinite(row[0]) else np.nan
                    )
            except BaseException as error:
                self.error = error
        return rows


class Objective:
    """`problem` has been traced and checked. If `host` is given, its energy calls that."""

    def __init__(
        self, problem: Problem, budget: Budget, workers: Workers, host: HostObjective | None
    ) -> None:
        self.problem, self.budget, self.workers, self.host = problem, budget, workers, host
        self.bare = evolve(problem, name="", start_rows=None, draw_start=None)  # Fewer recompiles.
        self.shared = workers.devices.put_shared(self.bare)
        self._programs: dict[int, Callable[[], Any]] = {}
        self._sizer = ChunkSizer(1)
        self.batch = 1 if self.host else 8 if workers.devices.on_cpu else 256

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
        return lambda: self.wait(future)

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

    def charge(self, evaluations: int, weight: float = 1.0) -> None:
        """Count evaluations made in compiled code. A `HostObjective` counts its own."""
        if self.host is None:
            self.budget.spend(evaluations, weight)

    def report(self, points: np.ndarray, energies: np.ndarray, *, paced: bool = False) -> None:
        """Record the results of a compiled call. `paced` means that the clock ended the call."""
        if self.host is None:
            self.budget.note_all(points, energies)
        elif self.host.error is not None:
            raise self.host.error
        self.budget.check(paced=paced)

    def energies(self, points: np.ndarray) -> np.ndarray:
        """Return the energies, with +inf for any not finite. Raise `Stop` if the budget ends."""
        if self.host is not None:
            energies = self.host.energies(points)
            self.report(points, energies)
        else:
            energies = np.concatenate(list(self._in_batches(points)))
        return np.where(np.isfinite(energies), energies, np.inf)

    def _in_batches(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield energies. The last batch is padded with repeats, which count as evaluations."""
        while len(points):
            if not self.budget.left:
                raise Stop("maxfun")
            batch = self.batch if self.budget.left >= self.batch else 1
            room = min(max(_NUMBERS // (self.batch * points.shape[1]), 1), _MOST_BATCHES)
            count = min(
                room, -(-len(points) // batch), self.budget.left // batch, self._sizer.stop_after(0)
            )
            taken, points = points[: count * batch], points[count * batch :]
            buffer = np.empty((room * batch, taken.shape[1]))
            buffer[: len(taken)], buffer[len(taken) : count * batch] = taken, taken[-1]
            arguments = (self.shared, np.int32(count)), buffer.reshape(room, batch, -1)
            if batch not in self._programs:
                self._programs[batch] = self.compile(_energies, (), *arguments)
            program, began = self._programs[batch](), time.perf_counter()
            energies = np.asarray(program(*arguments)).ravel()[: len(taken)]
            self._sizer.learn(count, [time.perf_counter() - began], 1)
            self.charge(count * batch)
            self.report(taken, energies, paced=bool(len(points)))
            yield energies

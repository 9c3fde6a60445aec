"""The energy as a search calls it: in batches, on the ledger, and never past the budget."""

import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsa._core.tree import evolve
from jaxsa._minimize.ledger import Ledger, Stop
from jaxsa._minimize.relay import Relay
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa._runner.workers import Workers
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem

T = TypeVar("T")

_NUMBERS = 2**15  # In the buffer that one call takes.


def is_pairwise(problem: Problem) -> bool:
    energy = problem.energy
    return isinstance(energy, Pairwise) and (energy.n, energy.site_size) == problem.space.rows


def _energies(shared: tuple[Problem, Array], points: Array) -> Array:
    """Of the first so many of (batches, batch) points."""
    problem, count = shared

    def fill(i: Array, energies: Array) -> Array:
        rows = points[i].reshape(-1, *problem.space.rows)
        return energies.at[i].set(jax.vmap(problem.energy_of_rows)(rows))

    energies: Array = jax.lax.fori_loop(0, count, fill, jax.numpy.zeros(points.shape[:2]))
    return energies


class Objective:
    """`problem` has been through the door. With a `relay`, its energy is a ticket for that."""

    def __init__(
        self, problem: Problem, ledger: Ledger, workers: Workers, relay: Relay | None
    ) -> None:
        self.problem, self.ledger, self.workers, self.relay = problem, ledger, workers, relay
        self.is_cluster = is_pairwise(problem)
        self.bare = evolve(problem, name="", start_rows=None, draw_start=None)  # Fewer recompiles.
        self.shared = workers.devices.put_shared(self.bare)
        self._programs: dict[int, Compiled] = {}
        self._sizer = ChunkSizer(1)
        self.batch = 1 if self.relay else 8 if workers.devices.on_cpu else 256

    def compile(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], shared: Any, tiles: Any
    ) -> "Compiled":
        """Compile ``function(*fixed, shared, tiles)`` in the background."""
        return Compiled(self.ledger, self.workers.compile(function, fixed, shared, tiles))

    def on_cores(self, call: Callable[[int], T], tiles: int) -> tuple[list[T], list[float]]:
        """What `call` gives for each tile, and the seconds that each took."""

        def timed(i: int) -> tuple[T, float]:
            began = time.perf_counter()
            return call(i), time.perf_counter() - began

        outcomes = [timed(0)] if tiles == 1 else list(self.workers.map(timed, range(tiles)))
        return [one[0] for one in outcomes], [one[1] for one in outcomes]

    def charge(self, evaluations: int, weight: float = 1.0) -> None:
        """For those made in compiled code. A relay counts its own."""
        if self.relay is None:
            self.ledger.spend(evaluations, weight)

    def report(self, points: np.ndarray, energies: np.ndarray, *, paced: bool = False) -> None:
        """After every compiled call; `paced` if the clock chose where it ended."""
        if self.relay is None:
            self.ledger.note_all(points, energies)
        elif self.relay.error is not None:
            raise self.relay.error
        self.ledger.check(paced=paced)

    def energies(self, points: np.ndarray) -> np.ndarray:
        """With +inf where an energy is not finite. Too many for the budget use it up, and stop."""
        if self.relay is not None:
            energies = self.relay.energies(points)
            self.report(points, energies)
        else:
            energies = np.concatenate(list(self._in_batches(points)))
        return np.where(np.isfinite(energies), energies, np.inf)

    def _in_batches(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """The last batch is filled up with repeats, which are paid for."""
        while len(points):
            if not self.ledger.left:
                raise Stop("maxfun")
            batch = self.batch if self.ledger.left >= self.batch else 1
            room = min(max(_NUMBERS // (self.batch * points.shape[1]), 1), 64)
            count = min(
                room, -(-len(points) // batch), self.ledger.left // batch, self._sizer.stop_after(0)
            )
            taken, points = points[: count * batch], points[count * batch :]
            buffer = np.empty((room * batch, taken.shape[1]))
            buffer[: len(taken)], buffer[len(taken) : count * batch] = taken, taken[-1]
            arguments = (self.shared, np.int32(count)), buffer.reshape(room, batch, -1)
            if batch not in self._programs:
                self._programs[batch] = self.compile(_energies, (), *arguments)
            program, began = self._programs[batch].program, time.perf_counter()
            energies = np.asarray(program(*arguments)).ravel()[: len(taken)]
            self._sizer.learn(count, [time.perf_counter() - began], 1)
            self.charge(count * batch)
            self.ledger.note_all(taken, energies)
            self.ledger.check(paced=bool(len(points)))
            yield energies


class Compiled:
    """A program on its way from the compiler."""

    def __init__(self, ledger: Ledger, future: "Future[Any]") -> None:
        self._ledger, self._future = ledger, future

    @functools.cached_property
    def program(self) -> Any:
        while not wait([self._future], timeout=0.1).done:
            self._ledger.check(paced=True)
        return self._future.result()

"""A function that JAX has traced. Each of its programs is compiled in the background."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import evolve
from jaxsa._minimize.evaluate.objective import Function, Request
from jaxsa._minimize.evaluate.tracing import MANY_SITES
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa._runner.devices import Devices
from jaxsa._runner.machine import core_count
from jaxsa._runner.workers import Workers
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem

T = TypeVar("T")

_POLL = 0.1  # The seconds between checks of the limits during a wait.
_BUFFER_POINTS, _BUFFER_NUMBERS = 128, 2**15  # The most points, and coordinates, in one call.
# Work is an estimate of time, in units of one call of a small Python function.
_VALUE_WORK = 1 / 2  # One value in a batch.
_GRADIENT_WORK = 8.0  # One gradient in a call of its own.
LOOP_WORK = 1 / 16  # One gradient inside a compiled loop.


def is_pairwise(problem: Problem) -> bool:
    energy = problem.energy
    return isinstance(energy, Pairwise) and (energy.n, energy.site_size) == problem.space.rows


def energy_and_gradient(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Evaluate a flat point. Pair energies have a gradient that is faster than `jax.grad`."""
    rows = x.reshape(problem.space.rows)
    if isinstance(problem.energy, Pairwise) and is_pairwise(problem):
        energy, gradient = problem.energy.energy_and_gradient(rows)
    else:
        energy, gradient = jax.value_and_grad(problem.energy_of_rows)(rows)
    return energy, gradient.ravel()


def _both_in_one(problem: Problem, x: Array) -> Array:
    return jnp.append(*energy_and_gradient(problem, x))


_traced_once = bounded_jit(_both_in_one)  # The next search of the same problem reuses the trace.


def _energies(together: bool, shared: tuple[Problem, Array], buffer: Array) -> Array:
    """A CPU evaluates only the first `count` rows. An accelerator takes all rows `together`."""
    problem, count = shared
    rows = buffer.reshape(-1, *problem.space.rows)
    if together:
        return jax.vmap(problem.energy_of_rows)(rows)

    def fill(i: Array, energies: Array) -> Array:
        return energies.at[i].set(problem.energy_of_rows(rows[i]))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros(len(rows)))


class CompiledFunction(Function):
    """`problem` has been traced and checked. `close` ends the threads.

    Attributes:
        while_waiting: Called now and then during a wait. It may raise to end the wait.
        is_interrupted: Once this is set, descents on other threads return what they have.
    """

    value_work = _VALUE_WORK
    gradient_work = _GRADIENT_WORK

    def __init__(self, problem: Problem, device: Any, *, differentiate: bool) -> None:
        # Drop the fields that the energy does not need, so that they cannot cause a cache miss.
        self.problem = evolve(problem, name="", start_rows=None, draw_start=None)
        # With two threads for each core, none idles while a thread waits for Python's lock.
        self.workers = Workers(Devices(device), 2 * core_count())
        self.shared = self.workers.devices.put_shared(self.problem)
        self.while_waiting: Callable[[], None] = lambda: None
        self.is_interrupted = False
        size = problem.space.size
        self._buffer = np.zeros((int(np.clip(_BUFFER_NUMBERS // size, 1, _BUFFER_POINTS)), size))
        self._sizer = ChunkSizer(1)
        together = not self.workers.devices.on_cpu
        self._batch = self.compile(_energies, (together,), (self.shared, np.int32(0)), self._buffer)
        self._single: Callable[[], Any] | None = None
        self.has_gradient = differentiate and self._can_differentiate()
        if self.has_gradient and size <= MANY_SITES and not is_pairwise(problem):
            self._with_gradient()  # Newton's steps will need it, so both compile side by side.

    def close(self) -> None:
        self.workers.close()

    def _can_differentiate(self) -> bool:
        try:
            jax.eval_shape(_traced_once, self.problem, self._buffer[0])
        except Exception:  # The function has been traced already, so the derivative has failed.
            return False
        return True

    def _with_gradient(self) -> Callable[[], Any]:
        example = self.shared, self._buffer[0]
        self._single = self._single or self.compile(_both_in_one, (), *example)
        return self._single

    def compile(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], shared: Any, own: Any
    ) -> Callable[[], Any]:
        """Begin to compile ``function(*fixed, shared, own)`` in the background.

        Return a function that waits for the compiled program, and returns it.
        """
        future = self.workers.compile(function, fixed, shared, own)
        return functools.cache(lambda: self.wait(future))

    def wait(self, future: "Future[T]") -> T:
        while not wait([future], timeout=_POLL).done:
            self.while_waiting()
        return future.result()

    def values(self, call: Request) -> None:
        if call.gradients is not None:
            both = np.asarray(self._with_gradient()()(self.shared, call.points[0]))
            call.values.append(float(both[0]))
            call.gradients.append(both[1:])
            return
        program = self._batch()
        while len(call.values) < len(call.points):
            done = len(call.values)
            if done and call.is_late():
                break
            count = min(len(call.points) - done, len(self._buffer), self._sizer.stop_after(0))
            self._buffer[:count] = call.points[done : done + count]
            began = time.perf_counter()
            energies = np.asarray(program((self.shared, np.int32(count)), self._buffer))
            self._sizer.learn(count, [time.perf_counter() - began], 1)
            call.values.extend(energies[:count].tolist())

"""The compiled programs of basin-hopping on every device, and the threads that call them."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods import lbfgs
from jaxsa._minimize.methods.hopping import descent, lattice_search
from jaxsa._minimize.methods.hopping.descent import Descents
from jaxsa._minimize.methods.hopping.host_pool import HostDescents, HostPool
from jaxsa._minimize.methods.hopping.trial import with_angles
from jaxsa._minimize.methods.lbfgs import iteration
from jaxsa._runner.devices import Devices
from jaxsa._runner.machine import core_count
from jaxsa._runner.workers import Workers

T = TypeVar("T")


class CompiledPool:
    """One device. `dimensions` is None unless the state may be one of particles.

    Attributes:
        cost: The evaluations in one iteration of a descent.
        has_float32: Whether its descents can run in float32.
    """

    def __init__(
        self, context: SearchContext, devices: Devices, problem: Any, dimensions: Any
    ) -> None:
        objective, region = context.compiled, context.region
        self._objective, self._devices, self._dimensions = objective, devices, dimensions
        self.has_float32 = objective.has_gradient and dimensions is not None
        self.cost = iteration.evaluations(problem, objective.has_gradient)
        # With two threads for each core, none idles while a thread waits for Python or for XLA.
        self._workers = Workers(devices, 2 * core_count())
        context.cleanup.enter_context(contextlib.closing(self._workers))
        box = region.low, region.high, region.unit, np.float64(lbfgs.LONGEST_STEP)
        self._bounded = devices.put_shared(iteration.BoundedProblem(problem, *box))
        fixed = objective.has_gradient, dimensions is not None, not devices.on_cpu
        example = descent.example(self._bounded, dimensions)
        self._descend = objective.compile(descent.descend, fixed, *example, self._workers)
        self.fill: Callable[[], Any] = lambda: None
        if dimensions is not None:
            example = lattice_search.example()
            self.fill = objective.compile(lattice_search.fill, (), *example, self._workers)

    def measure_in(self, bond: float) -> None:
        unit = np.full(len(self._bounded.low), bond)
        unit, longest = self._devices.put_shared((unit, np.float64(descent.LONGEST_STEP)))
        self._bounded = evolve(self._bounded, unit=unit, longest=longest)

    def descents(self, allowed: int, *, float32: bool = False) -> Descents:
        return Descents(self._descend(), self._bounded, allowed, self._dimensions, float32)

    def start(self, task: Callable[[], T]) -> Callable[[], T]:
        """Return what waits for the task."""

        def quietly() -> T:
            with np.errstate(all="ignore"):
                return task()

        future = self._workers.submit(quietly)
        return lambda: self._objective.wait(future)


Pool = CompiledPool | HostPool
Descend = Descents | HostDescents


def pools_for(context: SearchContext, dimensions: int | None) -> list[Pool]:
    """One for each device, or one for the host."""
    if context.objective.on_host:
        return [HostPool(context)]
    problem = context.compiled.bare if dimensions else with_angles(context)
    devices = context.compiled.workers.devices, *map(Devices, jax.local_devices()[1:])
    return [CompiledPool(context, one, problem, dimensions) for one in devices]

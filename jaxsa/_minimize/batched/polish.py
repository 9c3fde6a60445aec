"""A whole descent by L-BFGS as a pure function, and a way to run one for many rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.each import map_marked
from jaxsa._core.tree import evolve
from jaxsa._engine.whole import untiled
from jaxsa._minimize.descent import lbfgs
from jaxsa._minimize.descent.lbfgs import StepLimits, iteration_limit
from jaxsa._minimize.evaluate.compiled import energy_and_gradient
from jaxsa._minimize.evaluate.tracing import CheckedTrace, NotCompiled
from jaxsa._runner import batches
from jaxsa._runner.workers import Workers
from jaxsa._tracing.context import TraceContext
from jaxsa.problems._problem import Problem

_MEMORY = 8  # The number of past steps that L-BFGS remembers.
# The rows in a tile. A CPU processes them one after another, so a small tile keeps each call short.
_CPU_TILE, _ACCELERATOR_TILE = 8, 1024


class Polished(NamedTuple):
    """The outcome of a descent.

    Attributes:
        done: Whether it ended at a minimum, rather than at its limit of iterations.
        varied: Whether the global search before it saw any two different energies.
    """

    x: Any
    energy: Any
    done: Any
    evaluations: Any
    varied: Any = True


def polish(evaluate: Callable[[Array], Any], x: Array, limits: StepLimits) -> Polished:
    """Descend from a flat point. `evaluate` gives the energy and its gradient."""

    def iterate(state: tuple[lbfgs.Iterate, Array]) -> tuple[lbfgs.Iterate, Array]:
        return lbfgs.iterate(jnp, evaluate, limits, state[0], 0.0), state[1] + 1

    first = (lbfgs.begin(jnp, x, limits, _MEMORY), jnp.int32(0))
    most = iteration_limit(len(x))
    last, count = lax.while_loop(lambda state: ~state[0].done & (state[1] < most), iterate, first)
    is_finite = jnp.isfinite(last.energy)
    return Polished(
        last.x, jnp.where(is_finite, last.energy, jnp.inf), last.done & is_finite, count
    )


def traced_in_float64(problem: Problem) -> Problem:
    """Trace and check the energy. Values that differ among instances are wrapped in `Each`.

    Raises:
        NotCompiled: If JAX cannot trace or differentiate the function, or its trace is wrong.
    """
    if problem.on_host:
        raise NotCompiled
    trace = CheckedTrace(problem.example, problem.example.args)
    with jax.enable_x64(True):
        try:
            jax.eval_shape(energy_and_gradient, trace.problem, np.zeros(problem.space.size))
        except Exception:  # The energy has been traced already, so its derivative has failed.
            raise NotCompiled from None
    traced, dtype = trace.problem, np.float32 if trace.is_float32 else np.float64
    if problem.family is not None:
        with jax.enable_x64(not trace.is_float32):
            traced = problem.for_each(
                lambda one: one.traced_by(TraceContext(one.space.rows, dtype))
            )
    # Drop the fields that the energy does not need, so that they cannot cause a cache miss.
    return evolve(traced, name="", minimum=None, start_rows=None, draw_start=None)


def _over_tiles(function: Callable[..., Any], on_cpu: bool, shared: Any, tiles: Any) -> Any:
    one = functools.partial(function, map_marked(jnp.asarray, shared))
    return lax.map(functools.partial(lax.map, one) if on_cpu else jax.vmap(one), tiles)


class RowMap:
    """Applies ``function(shared, row)`` to rows on every core or device, with one compilation."""

    def __init__(
        self,
        workers: Workers,
        function: Callable[..., Any],
        shared: Any,
        rows: Any,
        cpu_tile: int = _CPU_TILE,
    ) -> None:
        devices = workers.devices
        count = len(jax.tree.leaves(rows)[0])
        self._workers = workers
        self._shared = devices.put_shared(shared)
        self._tile = (
            cpu_tile if devices.on_cpu else min(_ACCELERATOR_TILE, -(-count // devices.count))
        )
        example = self._batches(1)[0].take(rows)
        fixed = function, devices.on_cpu
        self._program = workers.wait(workers.compile(_over_tiles, fixed, self._shared, example))

    def _batches(self, count: int) -> list[batches.Batch]:
        devices = self._workers.devices.count
        return batches.split(np.arange(count), self._tile, devices, devices)

    def each_batch(self, rows: Any) -> Any:
        """Yield the positions of some rows, and the outputs for them, until all are done."""
        devices = self._workers.devices
        parts = self._batches(len(jax.tree.leaves(rows)[0]))

        def call(batch: batches.Batch) -> tuple[np.ndarray, Any]:
            tiles = devices.get(self._program(self._shared, devices.put_tiles(batch.take(rows))))
            return batch.tiles.ravel()[: batch.count], untiled(tiles, batch.count)

        return self._workers.map(call, parts)

"""Descents, driven from the host."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize import descent
from jaxsa._minimize.kit import Kit
from jaxsa._minimize.ledger import POLISHING
from jaxsa._minimize.objective import Objective
from jaxsa._runner.chunk_sizer import ChunkSizer

_LARGEST_DIFFERENCED = 1000  # Differences hold 2n points at once.


class Reached(NamedTuple):
    """Where each descent is."""

    x: np.ndarray
    energy: np.ndarray  # +inf if not finite.
    done: np.ndarray
    binding: np.ndarray


def differentiable(objective: Objective) -> bool:
    if objective.relay is not None:
        return False
    try:
        jax.eval_shape(
            jax.grad(objective.problem.energy_of_rows), np.ones(objective.problem.space.rows)
        )
    except Exception:  # It has been traced already, so whatever fails is the derivative.
        return False
    return True


class Polisher:
    """Holds (tiles, width) descents. Without an `exact` gradient, it takes differences."""

    def __init__(self, kit: Kit, exact: bool, shape: tuple[int, int], *, memory: int) -> None:
        (tiles, width), objective, region = shape, kit.objective, kit.region
        self._objective, self._region, self._minima = objective, region, kit.minima
        self.exact = exact
        self.lanes, self._width = tiles * width, width
        self.cost = self.lanes * descent.evaluations(objective.problem, exact)  # Of an iteration.
        self.usable = exact or region.size <= _LARGEST_DIFFERENCED
        self._states = [descent.blank(objective.problem, width, memory)] * tiles
        self._sizer = ChunkSizer(1)
        if self.usable:
            orders = descent.Orders.to_polish(self._states[0].x)
            fixed, example = (exact,), (self._states[0], orders)
            self._descend = objective.compile(descent.descend, fixed, self._shared(1), example)

    def _shared(self, iterations: int) -> Any:
        region = self._region
        longest = np.float64(0.25 if region.closed.all() or self._objective.is_cluster else np.inf)
        terrain = descent.Terrain(
            self._objective.shared, region.low, region.high, region.unit, longest
        )
        return terrain, np.int32(iterations)

    def polish(self, points: np.ndarray, evaluations: int) -> Reached | None:
        """Descend from the first few points, and keep the minima. None if it cannot afford to."""
        iterations = min(evaluations, self._objective.ledger.left) / self.cost
        if iterations < 3 or not self.usable:
            return None
        starts = np.resize(points, (self.lanes, self._region.size))
        orders = descent.Orders.to_polish(starts)
        left, stride = int(min(iterations, 1000 + 300 * self._region.size)), 8
        while left > 0:
            reached = self.advance(orders, min(stride, left))
            orders = evolve(orders, restart=np.zeros(self.lanes, bool))
            left, stride = 0 if reached.done.all() else left - stride, min(2 * stride, 512)
        # One that never moved had no gradient to follow, and may be anywhere.
        for i in np.flatnonzero(reached.done & (reached.x != starts).any(axis=1)):
            self._minima.add(reached.x[i], reached.energy[i])
        return reached

    def advance(self, orders: descent.Orders, iterations: int) -> Reached:
        """So many iterations, in calls that are short enough to interrupt."""
        objective = self._objective
        objective.ledger.context = POLISHING
        program = self._descend.program

        def call(i: int) -> tuple[descent.Descent, Any]:
            own = slice(i * self._width, (i + 1) * self._width)
            tile = self._states[i], jax.tree.map(lambda leaf: leaf[own], orders)
            state, taken = program(shared, tile)
            seen = [
                np.asarray(part)
                for part in (state.x, state.energy, state.done, state.binding, taken)
            ]
            return state, seen

        while True:
            steps = min(self._sizer.stop_after(0), iterations)
            shared, tiles = self._shared(steps), len(self._states)
            outcomes, seconds = objective.on_cores(call, tiles)
            states, seen = zip(*outcomes, strict=True)
            *parts, taken = zip(*seen, strict=True)
            self._states, (x, energy, done, binding) = list(states), map(np.concatenate, parts)
            objective.charge(int(sum(taken)) * self.cost // tiles)
            objective.ledger.njev += int(sum(taken)) * self._width * self.exact
            ends = (iterations := iterations - steps) <= 0 or done.all()
            true = np.where(orders.squeeze == 0, energy, np.nan)
            # A descent can rise by rounding, so points that the clock picked must not count.
            objective.ledger.unsettled = None if ends else (x, true)
            objective.report(x, true if ends else np.nan * true, paced=not ends)
            self._sizer.learn(max(int(max(taken)), 1), seconds, tiles)
            if ends:
                return Reached(x, np.where(np.isfinite(energy), energy, math.inf), done, binding)
            orders = evolve(orders, restart=np.zeros(self.lanes, bool))

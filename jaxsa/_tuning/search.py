"""Tune one d: run the chains for a round, estimate gradients, take an Adam step, and repeat.

The chains are divided into replicas. Each replica tunes its own σ², so the spread among them gives
a standard error. Per-coordinate scales need the data of all chains, so the replicas share them.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa import schedules
from jaxsa._core.tree import evolve
from jaxsa._engine import choice, plan, scores, start
from jaxsa._engine.advance import ERA, Span, advance
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain, Model
from jaxsa._results.notes import doubts, drifts
from jaxsa._results.table import Estimate
from jaxsa._runner.batches import Batch
from jaxsa._runner.workers import Workers
from jaxsa.moves._walks import Walk

REPLICAS = 8
# Below this acceptance the search reduces σ², whatever the gradient says. There the gradient is
# mostly noise, or is dominated by rare long jumps, such as that of an atom across a cluster, which
# do little to mix the rest of the state.
LEAST_ACCEPTANCE = 0.05
_MAX_SLOPE = 2.0  # Gradients are clipped to this size, so that one noisy round cannot mislead Adam.
# The learning rate starts at 1, so that σ² can cross orders of magnitude, and decays to this value,
# so that σ² settles.
_LAST_RATE = 0.02
_MAX_LOG_SIGMA2 = 70.0  # This limit on abs(log σ²) keeps σ² inside the range of float32.


@dataclasses.dataclass(frozen=True)
class TuningGoal:
    target: float | None  # The acceptance to reach; None maximises the jump distance.
    scales: bool
    iterations: int


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The tuned proposal for one d at one temperature, and how it did."""

    label: str  # It names the d and the temperature in warnings.
    sigma2: Estimate
    acceptance: Estimate
    jump_distance: Estimate
    scale: np.ndarray | None
    path: np.ndarray  # (iteration, [σ², acceptance, jump distance])
    drifting: bool
    doubts: list[str]
    best: tuple[np.ndarray, float]  # The lowest state so far, and its energy.


def _mean(values: np.ndarray) -> Estimate:
    return Estimate(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))


def _optimiser(iterations: Any) -> Any:
    import optax

    def rate(count: Array) -> Array:
        return _LAST_RATE ** jnp.clip(2 * count / iterations - 0.5, 0, 1)

    return optax.chain(optax.clip(_MAX_SLOPE), optax.adam(rate, b1=0.5, b2=0.8))


@jax.jit
def _adam(gradient: Any, state: Any, iterations: Any) -> Any:
    return _optimiser(iterations).update(gradient, state)


class ProposalSearch:
    """The chains of one d, which carry on from one temperature to the next."""

    def __init__(self, grid: Grid, goal: TuningGoal, chains: Chain, workers: Workers) -> None:
        self._grid = grid
        self._goal = goal
        self._workers = workers
        self._step = 0
        (group,) = plan.plan(choice.unfused(grid), in_waves=False)
        self._batch = Batch(plan.tiled(group.chains, group.tile), grid.chains)
        self._cells = start.cells_of(grid, self._batch.tiles)
        self._base = start.model_of(grid)
        self._log = {"sigma2": np.full(REPLICAS, np.log(grid.sigma2[0]))}
        if goal.scales:
            assert isinstance(self._base.move, Walk)
            rows = grid.problem.space.rows
            self._log["scale"] = np.log(np.broadcast_to(self._base.move.scale, rows).astype(float))
        self._temperature: float | None = None
        model = self._model(1.0)
        memory = model.move.init_memory(grid.problem.space, grid.dtype)
        memory = jax.tree.map(lambda a: np.broadcast_to(a, (grid.chains, *a.shape)), memory)
        self._chains = self._batch.take(evolve(chains, memory=memory))
        shared = (model, Span.between(0, 0, None))
        tiles = (self._cells, self._chains)
        self.compiled = workers.compile(advance, (group.program, 1), shared, tiles)

    def _model(self, temperature: float) -> Model:
        move = self._base.move
        scale = None
        if self._goal.scales:
            scale = np.exp(self._log["scale"]).astype(self._grid.dtype)
            move = evolve(move, scale=scale)
        watcher = scores.Scored(move, per_coordinate=self._goal.scales, metric=scale)
        return evolve(self._base, move=watcher, schedule=schedules.constant(temperature))

    def _round(self, temperature: float) -> dict[str, np.ndarray]:
        """Run one round, and return its sums with the axes (replica, chain)."""
        self._workers.check_open()
        stretch = np.exp(self._log["sigma2"] / 2) / np.sqrt(self._grid.sigma2[0])
        sigma = self._cells.sigma * stretch[self._batch.tiles // (self._grid.chains // REPLICAS)]
        cells = evolve(self._cells, sigma=sigma.astype(self._grid.dtype))
        if self._step % ERA + self._grid.steps > ERA:
            self._step += -self._step % ERA
        span = Span.between(self._step, self._step + self._grid.steps, None)
        tiles = cells, scores.restarted(self._chains, np)
        chains = self.compiled.result()((self._model(temperature), span), tiles)[0]
        self._chains = self._workers.devices.get(chains)
        self._step = self._step + self._grid.steps
        return {
            name: self._by_chain(total).reshape(REPLICAS, -1, *total.shape[2:]).astype(float)
            for name, total in scores.sums_of(self._chains.memory).items()
        }

    def _by_chain(self, tiles: np.ndarray) -> np.ndarray:
        return tiles.reshape(-1, *tiles.shape[2:])[: self._grid.chains]

    def _gradient(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Estimate the gradient of the loss in the logarithms of σ² and of the scales."""
        acceptance, jump = _statistics(sums).mean(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._goal.target is None:  # The loss is −log(jump distance).
                slope = -scores.covariance(sums, "jump_distance", "score").mean(-1) / (2 * jump)
                slope = np.nan_to_num(slope, nan=-1)
                slope = np.where(acceptance < LEAST_ACCEPTANCE, _MAX_SLOPE, slope)
            else:
                # Acceptance falls as σ² grows, so target − acceptance rises with σ². It can
                # therefore serve as the slope of a convex loss whose minimum is at the target.
                target = self._goal.target
                slope = (target - acceptance) / (2 * target * (1 - target))
            gradient = {"sigma2": slope}
            if self._goal.scales:
                # Divide each coordinate's slope by the jump distance of its own site, so that sites
                # with small jumps count as much as those with large ones.
                sites = sums["sites"].sum((0, 1))
                change, jumps = scores.site_covariance(sites, "jump_distance")
                _, accepted = scores.site_covariance(sites, "acceptance")
                least = min(LEAST_ACCEPTANCE, (self._goal.target or 1) / 2) * sites[:, 0, :1]
                slope = np.where(accepted < least, _MAX_SLOPE, np.nan_to_num(-change / jumps))
                free = self._free_coordinates()
                gradient["scale"] = np.where(free, slope - slope[free].mean(), 0)
        return gradient

    def _free_coordinates(self) -> np.ndarray:
        box = self._grid.box
        rows = self._grid.problem.space.rows
        free = np.array(np.broadcast_to(True if box is None else box.low != box.high, rows))
        free[list(self._grid.problem.frozen)] = False
        return free

    def _move_by(self, updates: dict[str, Any]) -> None:
        log = {name: value + np.asarray(updates[name]) for name, value in self._log.items()}
        scale = self._base.move.reach(self._chains.memory["move"])
        if "scale" in log:  # Only the product matters, so the scales keep a geometric mean of 1.
            mean = log["scale"][self._free_coordinates()].mean()
            log = {"scale": log["scale"] - mean, "sigma2": log["sigma2"] + 2 * mean}
            scale = np.exp(log["scale"])
        # On a flat energy σ² would grow without end, so limit it by the width of the box, and by
        # the range of float32.
        box = self._grid.box
        largest = _MAX_LOG_SIGMA2
        if box is not None:
            widest = np.max(box.width(np.asarray, np) / scale).astype(float)
            largest = min(largest, 2 * np.log(max(widest, 1e-30)) + np.log(self._grid.d[0]))
        self._log = {**log, "sigma2": np.clip(log["sigma2"], -_MAX_LOG_SIGMA2, largest)}

    def at(self, temperature: float) -> Tuned:
        """Tune, average the last iterates, and measure with them held fixed."""
        if self._temperature is not None:  # In a smooth well the best σ² is in proportion to T.
            self._log["sigma2"] = self._log["sigma2"] + np.log(temperature / self._temperature)
        self._temperature = temperature
        iterations = self._goal.iterations
        state = _optimiser(iterations).init(self._log)
        iterates = []
        path = []
        for _ in range(iterations):
            sums = self._round(temperature)
            path.append([np.exp(self._log["sigma2"].mean()), *_statistics(sums).mean((1, 2))])
            updates, state = _adam(self._gradient(sums), state, iterations)
            self._move_by(updates)
            iterates.append(self._log)
        settled = iterates[-max(iterations // 3, 1) :]
        self._log = jax.tree.map(lambda *values: np.mean(values, axis=0), *settled)
        before = self._by_chain(self._chains.energy)
        rounds = [_statistics(self._round(temperature)) for _ in range(max(iterations // 5, 1))]
        acceptance, jump = np.mean(rounds, axis=(0, 3))
        log_sigma2 = _mean(self._log["sigma2"])
        sigma2 = np.exp(log_sigma2.value)
        chains = jax.tree.map(self._by_chain, self._chains)
        move = self._model(temperature).move.parts[0]
        tuned = evolve(self._grid, sigma2=np.exp([log_sigma2.value]), move=move)
        return Tuned(
            f"(d = {self._grid.d[0]}, T = {temperature:.3g})",
            Estimate(sigma2, sigma2 * log_sigma2.standard_error),
            _mean(acceptance),
            _mean(jump),
            np.exp(self._log["scale"]) if self._goal.scales else None,
            np.array(path),
            drifts(chains.energy - np.where(np.isfinite(before), before, np.nan)),
            doubts(tuned, evolve(chains, memory=chains.memory["move"])),
            (chains.best_x[np.argmin(chains.best_energy)], float(chains.best_energy.min())),
        )


def _statistics(sums: dict[str, np.ndarray]) -> np.ndarray:
    """Return the acceptance and the jump distance, with the axes (statistic, replica, chain)."""
    return np.array([sums[f"{name}*one"] / sums["one*one"] for name in scores.STATISTICS])

"""How to run each of the paper's tables: as it is stated, and as it can be reconstructed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsa import problems, schedules
from jaxsa._engine.grid import Grid
from jaxsa.problems._problem import Problem

PROTOCOLS = ("stated", "reconstructed")


@dataclass(frozen=True)
class Settings:
    """The settings of all cells of one size. The defaults are the paper's, with jaxsa's starts."""

    steps: int = 20_000
    temperature: float = 2.0  # T = max(floor, temperature · rate^(step // hold)).
    rate: float = 0.9999
    hold: int = 100
    floor: float = 0.2
    factor: float = 1.0  # σ² = factor · label^power, with a power of −1 or 2.
    power: int = -1
    start: tuple[float, float] | None = None  # Every coordinate starts uniformly in this range.
    container: float | None = None  # The side of a cluster's cubic container, in units of n^(1/3).

    def describe(self) -> str:
        held = "step" if self.hold == 1 else f"(step // {self.hold})"
        cooling = f"{self.temperature:g} · {self.rate:g}^{held}"
        parts = [
            f"{self.steps:,} steps",
            f"T = max({self.floor:g}, {cooling})" if self.floor else f"T = {cooling}",
            f"σ² = {self.factor:g} / label" if self.power < 0 else f"σ² = {self.factor:g} · label²",
        ]
        parts += [f"start in {list(self.start)}"] if self.start else []
        parts += [f"container of side {self.container:g} n^(1/3)"] if self.container else []
        return "; ".join(parts)

    def sigma2(self, label: float) -> float:
        return float(self.factor * float(label) ** self.power)

    def starts(self, table: str, n: int, shape: tuple[int, ...], seed: int) -> np.ndarray:
        usual = self.problem(table, n).x0
        low, high = self.start or (-usual.half_side, usual.half_side)
        return np.random.default_rng(seed).uniform(low, high, (*shape, *usual.shape))

    def problem(self, table: str, n: int) -> Problem:
        if table != "lennard-jones":
            return problems.rosenbrock(n) if table == "rosenbrock" else problems.hyperellipsoid(n)
        half = self.container and self.container * n ** (1 / 3) / 2
        return problems.lennard_jones(n, bounds=(-half, half) if half else None)

    def grid(
        self, table: str, n: int, d: Sequence[int], labels: Sequence[int], chains: int, seed: int
    ) -> Grid:
        grid = Grid(
            self.problem(table, n),
            d=d,
            sigma2=[self.sigma2(label) for label in labels],
            schedule=schedules.exponential(self.temperature, self.rate, self.floor, self.hold),
            chains=chains,
            steps=self.steps,
            seed=seed,
            trace_every=128 if table == "rosenbrock" else 1024,
            trace=["best_energy", "acceptance"],
        )
        return grid.replace(starts=self.starts(table, n, grid.shape, seed))


# These are the best candidates of `python -m benchmarks paper_search`.
_CLUSTER = Settings(100_000, temperature=0.7, rate=0.99997, hold=1, floor=0.1)
_VALLEY = Settings(10_000, rate=0.99, hold=1, floor=0, factor=3e-12, power=2, start=(0.99, 1.01))
_BOWL = Settings(200_000, hold=1, floor=0, power=2, start=(-1, 1))
_RECONSTRUCTED = {
    ("lennard-jones", 6): Settings(1_000_000, hold=1, container=1.2),
    ("lennard-jones", 39): replace(_CLUSTER, container=1.25),
    ("lennard-jones", 89): replace(_CLUSTER, container=1.2),
    ("rosenbrock", 30): _VALLEY,
    ("rosenbrock", 72): replace(_VALLEY, steps=30_000),
    ("rosenbrock", 200): replace(_VALLEY, factor=9e-12, start=(0.9, 1.1)),
    ("hyperellipsoid", 30): replace(_BOWL, factor=16e-9),
    ("hyperellipsoid", 72): replace(_BOWL, factor=8e-9),
    ("hyperellipsoid", 200): replace(_BOWL, factor=2e-9, steps=1_000_000),
}


def settings_for(protocol: str, table: str, n: int) -> Settings:
    return Settings() if protocol == "stated" else _RECONSTRUCTED[table, n]

"""The arrays that a sweep returns."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.tree import is_traced, map_in_order, node, static
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain


@node
class Trace:
    """Records taken during a run. A quantity that the grid did not ask for is None.

    Attributes:
        every: The number of steps between records.
        temperature: (record,), the temperature of the last of those steps.
        energy, best_energy: (d, sigma2, chain, record).
        acceptance: (d, sigma2, chain, record), over the steps since the record before.
        x: (d, sigma2, chain, record, *x.shape).
    """

    every: int = static()
    temperature: Any
    energy: Any = None
    best_energy: Any = None
    acceptance: Any = None
    x: Any = None

    @property
    def step(self) -> np.ndarray:
        """The number of steps taken before each record, of shape (record,)."""
        return self.every * np.arange(1, self.temperature.shape[-1] + 1)


@node
class ResultData:
    """The arrays of a `jaxsa.Result`, which documents them. Tables, files and plots take these."""

    name: str = static()
    d: tuple[int, ...] = static()
    sigma2: Any
    steps: int = static()
    status: str = static()
    x: Any
    energy: Any
    best_x: Any
    best_energy: Any
    acceptance: Any
    jump_distance: Any
    nonfinite: Any
    bad_start: Any
    minimum: Any
    adapted: dict[str, Any]
    trace: Trace | None
    grid: Grid | None
    # The inner interface, for the rest of jaxsa.
    chain_states: Chain  # The chains of all cells, along one axis.
    record: str = static(default="")  # JSON metadata, read from a file or recorded by the run.

    @property
    def error(self) -> Any:
        """The best energy minus the known minimum, or None if no minimum is known."""
        return None if self.minimum is None else self.best_energy - self.minimum

    @property
    def relative_error(self) -> Any:
        """The error divided by |minimum|, or None if the minimum is unknown or zero."""
        if self.minimum is None or (not is_traced(self.minimum) and self.minimum == 0):
            return None
        return self.error / abs(self.minimum)

    @property
    def origin(self) -> Any:
        """The chain of its cell in which each last state began, or None without cooperation."""
        team = self.chain_states.team
        return None if team is None else team["origin"].reshape(self.energy.shape)

    @property
    def exchange_rate(self) -> Any:
        """How often cooperation moved each chain's state, or None without cooperation.

        In replica exchange, this is the share of swaps with the next hotter chain that were
        accepted. In population annealing, it is the share of resamplings that dropped the chain's
        state. It is NaN for a chain that was offered no exchange.
        """
        if (team := self.chain_states.team) is None:
            return None
        with np.errstate(invalid="ignore"):
            return (team["taken"] / team["offered"]).reshape(self.energy.shape)

    @property
    def team_size(self) -> int:
        """The number of consecutive chains that exchange states; 1 without cooperation."""
        if self.grid is not None:
            return self.grid.team_size
        given = json.loads(self.record)["settings"].get("cooperation", {"size": 1})
        return int(given.get("size") or len(given.get("ladder", ())) or self.energy.shape[2])

    @property
    def best(self) -> tuple[Any, Any]:
        """The lowest state that any chain visited, and its energy, as (x, energy).

        Raises:
            ValueError: If no chain found a finite energy.
        """
        at = np.unravel_index(np.argmin(self.best_energy), self.best_energy.shape)
        if not np.isfinite(self.best_energy[at]):
            raise ValueError("no chain found a finite energy: start where the energy is defined")
        return map_in_order(lambda leaf: leaf[at], self.best_x), self.best_energy[at]


def by_path(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, under names such as ``recent.accepted``."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def invalid_chains(grid: Grid, chains: Chain, xp: Any = jnp) -> Any:
    """Mark the chains that ran with an invalid σ² or T, which tracing hid from the checks."""
    sigma2 = grid.sigma2[None, :, None]
    return xp.isnan(chains.temperature).reshape(grid.shape) | ~((sigma2 > 0) & (sigma2 < xp.inf))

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
    """Records taken along the run. What was not asked for is None.

    Attributes:
        step: (record,), the steps taken before each record.
        temperature: (record,), that of the last of those steps.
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
    chain_states: Chain  # Along one axis.
    record: str = static(default="")  # In JSON: what a file says, or what the run found out.

    @property
    def error(self) -> Any:
        """best_energy − minimum, or None if no minimum is known."""
        return None if self.minimum is None else self.best_energy - self.minimum

    @property
    def relative_error(self) -> Any:
        """error / |minimum|, or None if the minimum is unknown or zero."""
        if self.minimum is None or (not is_traced(self.minimum) and self.minimum == 0):
            return None
        return self.error / abs(self.minimum)

    @property
    def origin(self) -> Any:
        """If chains cooperated, the chain of its cell in which each last state began."""
        team = self.chain_states.team
        return None if team is None else team["origin"].reshape(self.energy.shape)

    @property
    def exchange_rate(self) -> Any:
        """If chains cooperated, how often meetings moved states.

        On a ladder, that is of the swaps offered with the next hotter chain, those accepted. In a
        population, it is of the resamplings, those that dropped its state. NaN if there were none.
        """
        if (team := self.chain_states.team) is None:
            return None
        with np.errstate(invalid="ignore"):
            return (team["taken"] / team["offered"]).reshape(self.energy.shape)

    @property
    def team_size(self) -> int:
        """How many consecutive chains depend on each other."""
        if self.grid is not None:
            return self.grid.team_size
        given = json.loads(self.record)["settings"].get("cooperation", {"size": 1})
        return int(given.get("size") or len(given.get("ladder", ())) or self.energy.shape[2])

    @property
    def best(self) -> tuple[Any, Any]:
        """(x, energy) of the lowest state that any chain visited."""
        at = np.unravel_index(np.argmin(self.best_energy), self.best_energy.shape)
        if not np.isfinite(self.best_energy[at]):
            raise ValueError("no chain found a finite energy: start where the energy is defined")
        return map_in_order(lambda leaf: leaf[at], self.best_x), self.best_energy[at]


def by_path(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, under names such as ``recent.accepted``."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def unsound(grid: Grid, chains: Chain, xp: Any = jnp) -> Any:
    """Which chains ran on a traced σ² or T that, as a plain number, would have been refused."""
    sigma2 = grid.sigma2[None, :, None]
    return xp.isnan(chains.temperature).reshape(grid.shape) | ~((sigma2 > 0) & (sigma2 < xp.inf))

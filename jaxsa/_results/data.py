"""The arrays that a sweep returns."""

import dataclasses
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
        observed: The records of each traced observable, by name, with its own axes last.
    """

    every: int = static()
    temperature: Any
    energy: Any = None
    best_energy: Any = None
    acceptance: Any = None
    x: Any = None
    observed: dict[str, Any] = dataclasses.field(default_factory=dict)

    def recorded(self, name: str) -> Any:
        """The records of a quantity or an observable. This is part of the inner interface."""
        return self.observed[name] if name in self.observed else getattr(self, name)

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
    observed: dict[str, Any] = dataclasses.field(default_factory=dict)
    target_step: Any = None
    # This is not a field, so that equal runs are equal pytrees however long each of them took.
    seconds_by_d = None

    @property
    def seconds(self) -> float:
        """The time spent on steps, without compiling; NaN if it is unknown, as under `jax.jit`."""
        return np.nan if self.seconds_by_d is None else float(np.sum(self.seconds_by_d))

    @property
    def instances(self) -> int | None:
        """The number of instances, which is the length of the first axis; or None."""
        is_family = self.energy.ndim == 4 and self.chain_states.energy.ndim == 1
        return len(self.energy) if is_family else None

    def by_instance(self, values: Any) -> Any:
        """Reshape a scalar, or a value for each instance, to broadcast against the chains."""
        return values[:, None, None, None] if self.instances and np.ndim(values) else values

    def check_single(self) -> None:
        if self.instances:
            raise ValueError(
                f"this takes the result of a single problem, and this one has {self.instances:,} "
                "instances: give it one of them, such as result.instance(0)"
            )

    @property
    def error(self) -> Any:
        """The best energy minus the known minimum, or None if no minimum is known."""
        return None if self.minimum is None else self.best_energy - self.by_instance(self.minimum)

    @property
    def relative_error(self) -> Any:
        """The error divided by |minimum|, or None if the minimum is unknown or zero."""
        if self.minimum is None or (not is_traced(self.minimum) and np.any(self.minimum == 0)):
            return None
        return self.error / abs(self.by_instance(self.minimum))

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
        return int(given.get("size") or len(given.get("ladder", ())) or self.energy.shape[-1])

    @property
    def best(self) -> tuple[Any, Any]:
        """The lowest state that any chain visited, and its energy, as (x, energy).

        With instances, both lead with that axis, and the energy is +inf for any instance in which
        no chain found a finite one.

        Raises:
            ValueError: If no chain found a finite energy.
        """
        energies = np.asarray(self.best_energy)
        count = self.instances
        at: Any = np.unravel_index(np.argmin(energies), energies.shape)
        if count:
            lowest = energies.reshape(count, -1).argmin(axis=1)
            at = np.arange(count), *np.unravel_index(lowest, energies.shape[1:])
        if not np.isfinite(energies[at]).any():
            raise ValueError("no chain found a finite energy: start where the energy is defined")
        return map_in_order(lambda leaf: leaf[at], self.best_x), self.best_energy[at]


def by_path(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, under names such as ``recent.accepted``."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def by_sigma2(grid: Grid, values: Any) -> Any:
    """Reshape an array with a value for each σ² to broadcast against the chains."""
    return values.reshape(*[1] * (len(grid.shape) - 2), -1, 1)


def invalid_chains(grid: Grid, chains: Chain, xp: Any = jnp) -> Any:
    """Mark the chains that ran with an invalid σ² or T, which tracing hid from the checks."""
    sigma2 = by_sigma2(grid, grid.sigma2)
    return xp.isnan(chains.temperature).reshape(grid.shape) | ~((sigma2 > 0) & (sigma2 < xp.inf))

"""Kernels that touch only the d chosen sites, in place.

Copying the state whenever it is the lowest so far would cost O(n) a step. They log the values
that each step replaced instead, and rebuild the lowest state once, on leaving.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsa._core.metropolis import difference
from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes.marks import stored
from jaxsa._kernels import subsets
from jaxsa._kernels.kernel import Carry, Draw, Kernel, attempt
from jaxsa._kernels.state import Cell, Chain, Model, finite_or_inf
from jaxsa.moves._move import Selection
from jaxsa.problems._structure import read, write

_NO_STEP = -1


def rewind(x: Array, sites: Array, replaced: Array, after: Array, end: Array) -> Array:
    """The state just after step `after`, from the state `x` just before step `end`.

    Each site goes back to the value that the first later step to choose it found there.
    """
    steps, d = sites.shape
    entry = jnp.arange(steps * d, dtype=jnp.int32)
    never = steps * d
    later = jnp.where((entry >= (after + 1) * d) & (entry < end * d), entry, never)
    first = jnp.full(len(x), never, jnp.int32)
    first = first.at[sites.ravel()].min(
        later, mode="promise_in_bounds", wrap_negative_indices=False
    )
    earlier = replaced.reshape(never, -1).at[first].get(mode="clip")
    return jnp.where((first < never)[:, None], earlier, x)


@dataclasses.dataclass(frozen=True)
class Indexed(Kernel):
    """Takes the full energy of every proposal, so it suits any function."""

    d: int

    def rows(self, model: Model) -> int:
        return self.d

    def subsets(self, n: int, cell: Cell, key: Array, weights: Array | None) -> Array:
        return subsets.indices(key, n, self.d, self.block, weights)

    def enter(self, chain: Chain) -> Carry:
        return evolve(super().enter(chain), lead=jnp.int32(_NO_STEP))

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Array]:
        sites, trial = draw.subset, carry.x

        def evaluate(new: Array) -> tuple[Array, Array]:
            nonlocal trial
            trial = write(carry.x, sites, new)
            energy = model.problem.energy_of_rows(trial)
            return difference(energy, carry.energy), energy

        selection = Selection(read(carry.x, sites), cell.sigma, sites)
        moved, kept, outcome = attempt(model, carry, selection, draw, temperature, evaluate)
        lower = outcome.accepted & (moved.energy < carry.lead_energy)
        return evolve(
            moved,
            x=write(trial, sites, kept),  # Into `trial`, so that both writes are in place.
            lead=jnp.where(lower, index, carry.lead),
            lead_energy=jnp.where(lower, moved.energy, carry.lead_energy),
        ), selection.values

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        lowest = rewind(carry.x, draws.subset, log, carry.lead, end)
        lead_x = jnp.where(carry.lead == _NO_STEP, chain.lead_x, lowest)
        return super().leave(model, chain, evolve(carry, lead=lead_x), draws, log, end)


class Local(Indexed):
    """Evaluates only the terms that a move touches.

    No decision rests on a running energy, which one overlap at 10¹² would ruin. Acceptance needs
    only the change, and the lead is tracked by the gap above it, which restarts at every new low.
    """

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Array]:
        structure, sites = model.problem.structure, draw.subset
        assert structure is not None
        old = read(carry.x, sites)

        def evaluate(new: Array) -> tuple[Array, Array]:
            change = stored(structure.change(carry.x, sites, old, new))
            return change, carry.energy + change

        selection = Selection(old, cell.sigma, sites)
        moved, kept, outcome = attempt(model, carry, selection, draw, temperature, evaluate)
        gap = carry.gap + jnp.where(outcome.accepted, outcome.change, 0)
        return evolve(
            moved,
            x=write(carry.x, sites, kept),
            lead=jnp.where(gap < 0, index, carry.lead),
            gap=jnp.maximum(gap, 0),
        ), old

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        chain = super().leave(model, chain, carry, draws, log, end)
        energy, lead_energy = map(model.problem.energy_of_rows, (chain.x, chain.lead_x))
        return evolve(chain, energy=energy, lead_energy=finite_or_inf(lead_energy))

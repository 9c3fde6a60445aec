"""Kernels that touch only the d chosen sites, in place.

Copying the state whenever it is the lowest so far would cost O(n) a step. They log the values
that each step replaced instead, and rebuild the lowest state once, on leaving.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsa._core.metropolis import difference
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes.marks import copied, stored, updated
from jaxsa._kernels import subsets
from jaxsa._kernels.cycle import Cycle
from jaxsa._kernels.kernel import Carry, Draw, Kernel, attempt
from jaxsa._kernels.state import Cell, Chain, Model, finite_or_inf
from jaxsa.moves._move import Selection
from jaxsa.problems._structure import read, write

_NO_STEP = -1


def rewind(
    x: Array, sites: Array, replaced: Array, after: Array, end: Array, cycle: Cycle | None
) -> Array:
    """The state just after step `after`, from the state `x` just before step `end`.

    Each site goes back to the value that the first later step to choose it found there.
    """
    steps, d = sites.shape
    never = steps * d
    begin = (after + 1) * d
    if cycle is None:
        entry = jnp.arange(never, dtype=jnp.int32)
        later = jnp.where((entry >= begin) & (entry < end * d), entry, never)
        first = jnp.full(len(x), never, jnp.int32)
        first = first.at[sites.ravel()].min(
            later, mode="promise_in_bounds", wrap_negative_indices=False
        )
    else:
        positions = cycle.positions()
        ahead = positions - (cycle.position(sites[0, 0]) + begin) % cycle.n
        first = begin + jnp.where(ahead < 0, ahead + cycle.n, ahead)
        first = jnp.where(positions < 0, never, first) if cycle.frozen else first
    earlier = replaced.reshape(never, -1).at[first].get(mode="clip")
    return jnp.where((first < end * d)[:, None], earlier, x)


@dataclasses.dataclass(frozen=True)
class Indexed(Kernel):
    """Takes the full energy of every proposal, so it suits any function."""

    d: int

    def rows(self, model: Model) -> int:
        return max(self.d, 2) if model.move.swaps else self.d

    def subsets(self, n: int, cell: Cell, key: Array, weights: Array | None) -> Array:
        return subsets.indices(key, n, self.d, self.block, weights)

    def among_all(self, subsets: Any, space: Space) -> Array:
        return read(jnp.asarray(space.movable), subsets)

    def with_swaps(self, draw: Draw, swaps: Array, pairs: Array, space: Space) -> Draw:
        """Put the pair first in the steps that swap.

        Rows that a step does not move must still name distinct sites.
        """
        drawn = draw.subset
        if self.d == 1:
            drawn = jnp.concatenate([drawn, jnp.where(drawn > 0, drawn - 1, 1)], axis=1)
        sites = drawn
        row = jnp.arange(drawn.shape[1], dtype=jnp.int32)[None]
        for k in 0, 1:
            wanted, displaced = pairs[:, k, None], sites[:, k, None]
            sites = jnp.where(row == k, wanted, jnp.where(sites == wanted, displaced, sites))
        counted = row < jnp.where(swaps, 2, self.d)[:, None]
        return evolve(draw, subset=jnp.where(swaps[:, None], sites, drawn), counted=counted)

    def turns(self, phases: Array) -> Array:
        assert self.cycle is not None
        first = phases if self.d == 1 else self.cycle.times(phases, self.d)
        sites: Array = self.cycle.site(
            (first[:, None] + jnp.arange(self.d, dtype=jnp.int32)[None]) % self.cycle.n
        )
        return sites

    def in_turn(self, cell: Cell, turn: Array) -> Array:
        return turn

    def keep(self, value: Array) -> Array:
        """Mark a value as computed once.

        Otherwise XLA would read a slice again for every use, even after the write. To make that
        possible, it would copy the whole state at each step.
        """
        return copied(value) if self.reads_slices else stored(value)

    @property
    def reads_slices(self) -> bool:
        """Whether all chains of a tile move the same sites, which are then read as slices."""
        return self.cycle is not None

    def _read(self, x: Array, sites: Array) -> Array:
        return self.keep(read(x, sites)) if self.reads_slices else read(x, sites)

    def enter(self, model: Model, chain: Chain) -> Carry:
        return evolve(super().enter(model, chain), lead=jnp.int32(_NO_STEP))

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Array]:
        sites = draw.subset
        trial = carry.x

        def evaluate(new: Array) -> tuple[Array, Array]:
            nonlocal trial
            trial = write(carry.x, sites, new)
            energy = model.problem.energy_of_rows(trial)
            return difference(energy, carry.energy), energy

        selection = Selection(self._read(carry.x, sites), cell.sigma, sites, draw.counted)
        moved, kept, outcome = attempt(model, carry, selection, draw, temperature, evaluate)
        lower = outcome.accepted & (moved.energy < carry.lead_energy)
        return evolve(
            moved,
            x=write(trial, sites, kept),  # Into `trial`, so that both writes are in place.
            lead=updated(lower, index, carry.lead),
            lead_energy=updated(lower, moved.energy, carry.lead_energy),
        ), selection.values

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        lowest = rewind(carry.x, draws.subset, log, carry.lead, end, self.cycle)
        lead_x = jnp.where(carry.lead == _NO_STEP, chain.lead_x, lowest)
        return super().leave(model, chain, evolve(carry, lead=lead_x), draws, log, end)


@dataclasses.dataclass(frozen=True)
class Local(Indexed):
    """Evaluates only the terms that a move touches.

    No decision depends on a running energy, since one overlap at 10¹² would destroy its precision.
    Acceptance needs only the change. The lowest state is tracked by the energy gap above it, which
    restarts from zero at every new low.
    """

    # Whether every chain began at a finite energy, and so stays at one. It is then enough to test
    # that the sum of the terms is finite, instead of testing each term.
    finite: bool = False
    binned: bool = False  # Whether its structure has bins, so that a tile is usually one chain.

    keeps_log = True  # Whether a step logs the values that it replaces, as a dense trace needs.

    @property
    def reads_slices(self) -> bool:
        return self.binned or super().reads_slices

    def structure(self, model: Model) -> Any:
        structure = model.problem.structure
        assert structure is not None
        structure = structure.for_threads() if self.fused else structure
        if self.finite:
            return structure.from_finite_states()
        # This case is mostly met under `jax.jit`, where JAX 0.10 would not vectorise those sums.
        may_round = (self.cycle or self.fast) and jax.__version_info__ >= (0, 11)
        return structure.with_quicker_sums() if may_round else structure

    def checked(self, change: Array) -> Array:
        """A change that `structure` gave, as the acceptance rule takes it."""
        return self.keep(
            jnp.where(jnp.isfinite(change), change, jnp.nan) if self.finite else change
        )

    def enter(self, model: Model, chain: Chain) -> Carry:
        """After a pause the running sums go on, so that they round as in an unbroken run."""
        cache = self.structure(model).cache(chain.x)
        held = chain.extras or {}
        for name in held.keys() & (cache or {}):
            cache[name] = jnp.where(jnp.isnan(held[name]), cache[name], held[name])
        return evolve(super().enter(model, chain), cache=cache)

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Array]:
        sites = draw.subset
        structure = self.structure(model)
        proposed = None
        old = self._read(carry.x, sites)

        def evaluate(new: Array) -> tuple[Array, Array]:
            nonlocal proposed
            inputs = carry.x, sites, old, new
            if carry.cache is not None:
                change, proposed = structure.cached_change(carry.cache, *inputs)
            else:
                change = structure.change(*inputs)
            change = self.checked(change)
            return change, carry.energy + change

        selection = Selection(old, cell.sigma, sites, draw.counted)
        moved, kept, outcome = attempt(model, carry, selection, draw, temperature, evaluate)
        gap = carry.gap + jnp.where(outcome.accepted, outcome.change, 0)
        x = write(carry.x, sites, kept)
        return evolve(
            moved,
            x=x,
            lead=updated(gap < 0, index, carry.lead),
            gap=jnp.maximum(gap, 0),
            cache=carry.cache and structure.committed(carry.cache, proposed, outcome.accepted, x),
        ), old

    def settle(self, model: Model, chain: Chain) -> Chain:
        energy, lead_energy = map(model.problem.energy_of_rows, (chain.x, chain.lead_x))
        return evolve(chain, energy=energy, lead_energy=finite_or_inf(lead_energy))

"""Kernels that propose for every site, keep d of them by a mask, and take the full energy."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core import streams
from jaxsa._core.metropolis import difference
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes.marks import updated
from jaxsa._kernels import subsets
from jaxsa._kernels.kernel import Carry, Draw, Kernel, attempt
from jaxsa._kernels.state import Cell, Model
from jaxsa.moves._move import Selection


class _Masked(Kernel):
    def rows(self, model: Model) -> int:
        return model.problem.sites

    def in_turn(self, cell: Cell, turn: Array) -> Array | None:
        assert self.cycle is not None
        positions = self.cycle.positions()
        ahead = positions - self.cycle.times(turn, cell.d)
        due = jnp.where(ahead < 0, ahead + self.cycle.n, ahead) < cell.d
        return due & (positions >= 0) if self.cycle.frozen else due

    def among_all(self, subsets: Any, space: Space) -> Array:
        place = np.full(space.sites, -1)
        place[space.movable] = np.arange(len(space.movable))
        return jnp.asarray(subsets[:, place] & (place >= 0)[None])

    def with_swaps(self, draw: Draw, swaps: Array, pairs: Array, space: Space) -> Draw:
        if draw.subset is None:
            return draw
        sites = jnp.arange(space.sites, dtype=jnp.int32)[None]
        both = (sites == pairs[:, :1]) | (sites == pairs[:, 1:])
        return evolve(draw, subset=jnp.where(swaps[:, None], both, draw.subset))

    def selection(self, x: Array, cell: Cell, subset: Any) -> Selection:
        return Selection(x, cell.sigma, mask=jnp.ones(len(x), bool) if subset is None else subset)

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, None]:
        def evaluate(new: Array) -> tuple[Array, Array]:
            energy = model.problem.energy_of_rows(new)
            return difference(energy, carry.energy), energy

        selection = self.selection(carry.x, cell, draw.subset)
        moved, x, outcome = attempt(model, carry, selection, draw, temperature, evaluate)
        lower = outcome.accepted & (moved.energy < carry.lead_energy)
        lead_energy = updated(lower, moved.energy, carry.lead_energy)
        lead = updated(lower, x, carry.lead)
        return evolve(moved, x=x, lead=lead, lead_energy=lead_energy), None


@dataclasses.dataclass(frozen=True)
class Reference(_Masked):
    """The specification: stock `jax.random`, drawn afresh at each step (its block is 1)."""

    d: int

    def key(self, stream: Array) -> Array:
        return streams.standard_key(stream)

    def subsets(self, n: int, cell: Cell, key: Array, weights: Array | None) -> Array:
        sites = random.choice(key, n, (self.d,), replace=False, p=weights)
        return jnp.zeros((1, n), bool).at[0, sites].set(True)


@dataclasses.dataclass(frozen=True)
class Wide(_Masked):
    """d is traced, so cells of every d step together in one wide operation."""

    sorts: bool  # An accelerator prefers a sort to a loop over sites; a CPU does not.
    all_sites: bool  # Whether d = n in every cell, which needs no draw.

    def in_turn(self, cell: Cell, turn: Array) -> Array | None:
        return None if self.all_sites else super().in_turn(cell, turn)

    def subsets(self, n: int, cell: Cell, key: Array, weights: Array | None) -> Array | None:
        if self.all_sites:
            return None
        if self.sorts or weights is not None:
            return subsets.masks_by_sorting(key, n, cell.d, self.block, weights)
        return subsets.masks_by_selection(key, n, cell.d, self.block)


@dataclasses.dataclass(frozen=True)
class WideFromOneSite(_Masked):
    """For moves that choose their own sites. A subset is one site's number, and not a mask."""

    def subsets(self, n: int, cell: Cell, key: Array, weights: Array | None) -> Array:
        return subsets.indices(key, n, 1, self.block, weights)[:, 0]

    def among_all(self, subsets: Any, space: Space) -> Array:
        return jnp.asarray(space.movable)[subsets]

    def in_turn(self, cell: Cell, turn: Array) -> Array:
        assert self.cycle is not None
        return self.cycle.site(turn)  # type: ignore[no-any-return]

    def selection(self, x: Array, cell: Cell, subset: Any) -> Selection:
        return Selection.of_site(x, cell.sigma, subset)

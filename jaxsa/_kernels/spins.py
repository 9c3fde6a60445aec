"""The local kernel for an Ising model or a QUBO whose sites go in order, one at a time.

All chains of a tile read the same neighbours, so each neighbour is one row of memory, which is a
byte for each chain. A step is so cheap that work on the whole state must be rare: blocks are long,
and the lowest state is kept up to date one site at a time.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes.marks import copied, updated
from jaxsa._kernels.indexed import Local
from jaxsa._kernels.kernel import Carry, Draw, Kernel, attempt
from jaxsa._kernels.state import Cell, Chain, Model
from jaxsa.moves._move import Selection

BATCH = 256  # Random numbers are drawn for so many steps at a time, so that they stay in cache.
_NEVER = -(2**30)  # In place of the step that reached the lowest state, if none has.


def _at(values: Array, site: Array) -> Array:
    return lax.dynamic_slice_in_dim(values, site, 1, allow_negative_indices=False)


def _with(values: Array, site: Array, value: Array) -> Array:
    value = value.astype(values.dtype)
    return lax.dynamic_update_slice_in_dim(values, value, site, 0, allow_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class SpinsInOrder(Local):
    """Its carry has flat bytes for `x`, and as `cache` the part of the lowest state seen so far."""

    keeps_log = False

    @property
    def batch(self) -> Kernel:
        """The kernel that draws for a few steps of a block."""
        return dataclasses.replace(self, block=min(self.block, BATCH))

    def enter(self, model: Model, chain: Chain) -> Carry:
        x, lowest = (rows[:, 0].astype(jnp.int8) for rows in (chain.x, chain.lead_x))
        return evolve(Kernel.enter(self, model, chain), x=x, lead=jnp.int32(_NEVER), cache=lowest)

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Any]:
        assert self.cycle is not None
        site, ising = draw.subset[0], self.structure(model).couplings
        field = ising.local_field(carry.x, site, 0 * carry.gap)
        old = copied(_at(carry.x, site).astype(field.dtype))

        def evaluate(new: Array) -> tuple[Array, Array]:
            return field * (new[0, 0] - old[0]), carry.energy

        selection = Selection(old[:, None], cell.sigma, draw.subset)
        moved, kept, outcome = attempt(model, carry, selection, draw, temperature, evaluate)
        # If the lowest state came after this site's last visit, then the old value is its value.
        is_recent = carry.lead >= index - self.cycle.n
        lowest = _with(carry.cache, site, jnp.where(is_recent, old, _at(carry.cache, site)))
        gap = carry.gap + jnp.where(outcome.accepted, outcome.change, 0)
        return evolve(
            moved,
            x=_with(carry.x, site, kept[0]),
            energy=carry.energy,
            recent=moved.recent._replace(nonfinite=carry.recent.nonfinite),  # No change can be.
            lead=updated(gap < 0, index, carry.lead),
            gap=jnp.maximum(gap, 0),
            cache=lowest,
        ), None

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        """A site that no step has visited since the lowest state still has its value in that."""
        assert self.cycle is not None
        behind = self.cycle.position(draws.subset[end - 1, 0]) - self.cycle.positions()
        last_visit = end - 1 - jnp.where(behind < 0, behind + self.cycle.n, behind)
        lowest = jnp.where(last_visit <= carry.lead, carry.x, carry.cache)
        x, lead = (values[:, None].astype(chain.x.dtype) for values in (carry.x, lowest))
        return Kernel.leave(self, model, chain, evolve(carry, x=x, lead=lead), draws, log, end)

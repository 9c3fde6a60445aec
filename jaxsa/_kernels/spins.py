"""The local kernel for an Ising model or a QUBO whose sites go in order, one at a time.

All chains of a tile read the same neighbours, so each neighbour is one row of memory, with one byte
for each chain. A step is so cheap that work on the whole state must be rare: blocks are long, and
the lowest state is kept up to date one site at a time.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes.marks import copied, stored, updated
from jaxsa._kernels.indexed import Local
from jaxsa._kernels.kernel import Carry, Draw, Kernel, attempt
from jaxsa._kernels.state import Cell, Chain, Model, Tally
from jaxsa.moves._flip import Flip
from jaxsa.moves._move import Selection
from jaxsa.problems._ising import Ising

BATCH = 512  # Random numbers are drawn for so many steps at a time, so that they stay in cache.
_NEVER = -(2**30)  # In place of the step that reached the lowest state, if none has.


def _at(values: Array, site: Array) -> Array:
    return lax.dynamic_slice_in_dim(values, site, 1, allow_negative_indices=False)


def _keep(value: Array) -> Array:
    """The decision is worth storing, but the new value is cheaper to work out again."""
    return value if value.ndim else stored(value)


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
        site = draw.subset[0]
        ising = self.structure(model).couplings
        field = ising.local_field(carry.x, site, carry.gap.dtype)
        old = copied(_at(carry.x, site).astype(field.dtype))

        def evaluate(new: Array) -> tuple[Array, Array]:
            change = stored(field * (new[0, 0] - old[0]))
            return change, carry.energy + change

        selection = Selection(old[:, None], cell.sigma, draw.subset)
        moved, kept, outcome = attempt(model, carry, selection, draw, temperature, evaluate, _keep)
        # If the lowest state was reached since this site's last visit, it holds the old value here.
        is_recent = carry.lead >= index - self.cycle.n
        lowest = _with(carry.cache, site, jnp.where(is_recent, old, _at(carry.cache, site)))
        recent = moved.recent
        if isinstance(model.move, Flip):  # Every flip is finite, and `tally` supplies the jumps.
            flat = carry.recent.flat + (outcome.accepted & (outcome.change == 0))
            recent = carry.recent._replace(accepted=recent.accepted, flat=flat)
        gap = carry.gap + jnp.where(outcome.accepted, outcome.change, 0)
        return evolve(
            moved,
            x=_with(carry.x, site, kept[0]),
            # Only the sums for a derivative, which are a move's memory, read the running energy.
            energy=moved.energy if jax.tree.leaves(carry.memory) else carry.energy,
            recent=recent,
            lead=updated(gap < 0, index, carry.lead),
            gap=jnp.where(gap < 0, 0, gap),
            cache=lowest,
        ), None

    def settle(self, model: Model, chain: Chain) -> Chain:
        """The energy of an `Ising` is quicker to add up from the local fields of its sites."""
        ising = model.problem.energy
        if not isinstance(ising, Ising):
            return super().settle(model, chain)
        energy, lead_energy = map(ising.energy_by_sites, (chain.x, chain.lead_x))
        return evolve(chain, energy=energy, lead_energy=lead_energy)

    def tally(self, model: Model, carry: Carry) -> Tally:
        """Every flip jumps by 1, so the steps leave that sum out."""
        recent = carry.recent
        return recent._replace(jump=recent.accepted) if isinstance(model.move, Flip) else recent

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        """Complete the lowest state: any site not visited since then still has the same value."""
        assert self.cycle is not None
        behind = self.cycle.position(draws.subset[end - 1, 0]) - self.cycle.positions()
        last_visit = end - 1 - jnp.where(behind < 0, behind + self.cycle.n, behind)
        lowest = jnp.where(last_visit <= carry.lead, carry.x, carry.cache)
        x, lead = (values[:, None].astype(chain.x.dtype) for values in (carry.x, lowest))
        return Kernel.leave(self, model, chain, evolve(carry, x=x, lead=lead), draws, log, end)

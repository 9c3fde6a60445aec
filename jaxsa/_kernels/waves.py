"""Many steps of the local kernel in one operation, where their sites do not interact.

In cyclic order, consecutive steps move sites of one colour: any sites of a separable energy,
alternate ones of a chain, or sites of a graph that share no edge. No such step changes what another
sees, so a wave of them gives exactly what they would give in turn, from the same random numbers.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.tree import evolve, node
from jaxsa._cpu.lanes.marks import copied, stored, total, updated
from jaxsa._kernels.cycle import Cycle
from jaxsa._kernels.indexed import Local
from jaxsa._kernels.kernel import Carry, Draw, attempt
from jaxsa._kernels.state import Cell, Chain, Model, Tally
from jaxsa.moves._move import Selection
from jaxsa.problems._structure import read

_COUNTS = "accepted", "nonfinite", "flat"
_BITS = 10  # The three counts are packed into one integer, with this many bits for each.
MOST_IN_A_BLOCK = 2**_BITS - 1  # More waves in one block would overflow the counts.


@node
class Front:
    """A chain between waves. Its rows are in the order of the cycle, with padding on both sides."""

    x: Array
    lead: Array  # The lowest state at the end of any cycle.
    gap: Array  # How far x lies above it, by the sum of energy changes since.
    # These have an entry for each step of a wave, and are added up at the end.
    jumps: Array
    counts: Array  # Three counts in one integer, since each array costs a pass over memory.


@node
class Wave:
    """Where a wave lies. It is the same for all chains."""

    row: Array  # The first of the block's steps that it holds.
    position: Array  # In the cycle, of that step's first site. It can lie in the padding.
    active: Array  # Which of its steps count.
    odd: Array  # Whether it lies in the second colour of an alternating cycle.


@dataclasses.dataclass(frozen=True)
class Waves:
    """Pure functions of one chain: `enter`, `step` for each wave, `look` and `leave`."""

    kernel: Local
    cycle: Cycle
    width: int  # The most steps in a wave.

    @property
    def d(self) -> int:
        return self.kernel.d

    @property
    def _padding(self) -> int:
        return self.width * self.d + 1

    def most(self, steps: int) -> int:
        """The most waves that so many steps can take. The end of each colour cuts one short."""
        colours = self.cycle.colours
        by_shortest = steps * self.d // min(colours)
        by_cycles = (steps * self.d // self.cycle.n + 1) * len(colours)
        return steps // self.width + min(by_shortest, by_cycles) + 2

    def next(self, row: Array, end: Array, first: Array, block: int) -> tuple[Wave, Array, Array]:
        """The wave from step `row` of a block whose step 0 is at position `first` of the cycle.

        Also returns the row after it, and whether it completes the cycle.
        """
        position = (first + row * self.d) % self.cycle.n
        evens = self.cycle.colours[0]
        left = (self._end_of_colour(position) - position) // self.d
        stop = jnp.minimum(row + jnp.minimum(left, self.width), end)
        held = jnp.minimum(row, block - self.width)  # So that all its rows lie in the block.
        rows = held + jnp.arange(self.width, dtype=jnp.int32)
        wave = Wave(
            held, position - (row - held) * self.d, (rows >= row) & (rows < stop), position >= evens
        )
        return wave, stop, (stop > row) & (position + (stop - row) * self.d == self.cycle.n)

    def _end_of_colour(self, position: Array) -> Array:
        ends = np.cumsum(self.cycle.colours, dtype=np.int32)
        if self.cycle.is_listed:
            return jnp.where(position < ends, ends, self.cycle.n).min()
        return jnp.where(position < ends[0], ends[0], self.cycle.n)

    def enter(self, x: Array) -> Front:
        ordered = jnp.concatenate([x[::2], x[1::2]]) if self.cycle.alternating else x
        ordered = read(x, self.cycle.order) if self.cycle.is_listed else ordered
        padded = jnp.pad(ordered, ((self._padding,) * 2, (0, 0)), mode="edge")
        zeros = jnp.zeros(self.width, x.dtype)
        return Front(padded, ordered, zeros[0], zeros, zeros.astype(jnp.int32))

    def step(
        self,
        model: Model,
        cell: Cell,
        front: Front,
        wave: Wave,
        draws: Draw,
        temperatures: Array,
        stretches: Any,
    ) -> Front:
        cycle = self.cycle
        shape = (self.width, self.d)

        def rows_at(position: Array) -> Array:
            rows = _slice(front.x, position + self._padding, self.width * self.d)
            return rows.reshape(*shape, -1)

        def lookup(sites: Array) -> Array:
            return read(front.x, read(jnp.asarray(cycle.places + self._padding), sites))

        def one(
            draw: Draw, sites: Array, old: Array, neighbours: Any, temperature: Array, stretch: Any
        ) -> Any:
            def evaluate(new: Array) -> tuple[Array, Array]:
                structure = self.kernel.structure(model)
                around = neighbours if cycle.alternating else lookup
                change = self.kernel.checked(structure.change_apart(sites, old, new, around))
                return change, change

            selection = Selection(
                old, cell.sigma if stretch is None else cell.sigma * stretch, sites
            )
            heat = temperature if cell.heat is None else temperature * cell.heat
            zero = jnp.zeros((), old.dtype)
            carry = Carry(old, zero, zero, zero, zero, Tally(zero, zero, zero, zero), memory)
            # For so many steps at once, a pass over memory costs more than computing again.
            carry, kept, _ = attempt(model, carry, selection, draw, heat, evaluate, lambda a: a)
            return kept, carry.energy, carry.recent

        memory = model.move.init_memory(model.problem.space, front.x.dtype)  # It holds nothing.
        positions = wave.position + jnp.arange(self.width * self.d, dtype=jnp.int32).reshape(shape)
        sites = cycle.site(jnp.clip(positions, 0, cycle.n - 1))
        old = copied(rows_at(wave.position))
        neighbours = ()
        if cycle.alternating:  # Even site 2k lies between odd sites k − 1 and k, by their order.
            left = wave.position + jnp.where(wave.odd, -cycle.colours[0], cycle.colours[0] - 1)
            neighbours = rows_at(left), rows_at(left + 1)  # type: ignore[assignment]
        own = functools.partial(_slice, begin=wave.row, count=self.width)
        draws, temperatures, stretches = jax.tree.map(own, (draws, temperatures, stretches))
        kept, change, tally = jax.vmap(one)(draws, sites, old, neighbours, temperatures, stretches)
        kept = copied(jnp.where(wave.active[:, None, None], kept, old).reshape(-1, old.shape[-1]))
        x = lax.dynamic_update_slice_in_dim(
            front.x, kept, wave.position + self._padding, 0, allow_negative_indices=False
        )

        counts = sum(
            getattr(tally, name).astype(jnp.int32) << _BITS * i for i, name in enumerate(_COUNTS)
        )
        change, counts = (jnp.where(wave.active, one, 0) for one in (change, counts))
        jumps = updated(wave.active, front.jumps + tally.jump, front.jumps)
        return Front(x, front.lead, front.gap + total(change), jumps, front.counts + counts)

    def look(self, front: Front) -> tuple[Array, Array]:
        """The lead and the gap, with the present state as the lead if it is the lowest so far."""
        lower = stored((front.gap < 0).astype(front.x.dtype)) > 0
        return updated(lower, self._unpadded(front), front.lead), jnp.where(lower, 0, front.gap)

    def _unpadded(self, front: Front) -> Array:
        return front.x[self._padding : -self._padding]

    def leave(self, chain: Chain, front: Front) -> Chain:
        def in_site_order(rows: Array) -> Array:
            if self.cycle.is_listed:
                return read(rows, self.cycle.places)
            if not self.cycle.alternating:
                return rows
            evens = self.cycle.colours[0]
            odds = jnp.concatenate([rows[evens:], rows[: self.cycle.n % 2]])  # Filler, if n is odd.
            return jnp.stack([rows[:evens], odds], axis=1).reshape(2 * evens, -1)[: self.cycle.n]

        counts = {
            name: total((front.counts >> _BITS * i & 2**_BITS - 1).astype(front.x.dtype))
            for i, name in enumerate(_COUNTS)
        }
        recent = Tally(jump=total(front.jumps), **counts)
        return evolve(
            chain,
            x=in_site_order(self._unpadded(front)),
            lead_x=in_site_order(front.lead),
            recent=recent,
        )


def _slice(rows: Array, begin: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, begin, count, allow_negative_indices=False)

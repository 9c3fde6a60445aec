"""The local kernel for moves whose energy change is cheap, though the move itself is not.

To reverse a stretch of a tour takes a pass over the state, but its change takes a few terms. A
rejected step leaves the state as it is, so the next several steps can be screened at once against
the same state. Only the first of them that is accepted is then taken in full.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsa._core.metropolis import accepts
from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes.marks import copied
from jaxsa._kernels.indexed import Local
from jaxsa._kernels.kernel import Carry, Draw, Kernel, attempt
from jaxsa._kernels.state import Cell, Chain, Model
from jaxsa.moves._move import Outcome, Selection


@dataclasses.dataclass(frozen=True)
class Screened(Local):
    """The change comes from the user's move, or from the structure of a permutation's energy."""

    keeps_log = False

    def cache(self, model: Model, rows: Array) -> dict[str, Array]:
        of_structure = None if model.move.gives_change else self.structure(model).cache(rows)
        return model.move.cache(rows) | (of_structure or {})

    def enter(self, model: Model, chain: Chain) -> Carry:
        return evolve(Kernel.enter(self, model, chain), cache=self.cache(model, chain.x))

    def change(self, model: Model, rows: Array, cache: Any, draw: Draw) -> tuple[Array, Any, Any]:
        """The energy change of a step, its Hastings term, and whether it moves anything at all."""
        move: Any = model.move
        if move.gives_change:
            _, log_ratio, change = move.proposed(draw.noise, rows)
            return jnp.where(change < jnp.inf, change, jnp.nan), log_ratio, True
        cuts = move.cuts(draw.noise, draw.subset[0], cache)
        return self.structure(model).rearranged(cache, rows, cuts), 0, cuts.end > cuts.begin

    def screen(self, model: Model, carry: Carry, draw: Draw, temperature: Array) -> Any:
        """1 if a step must be taken in full, 2 if its energy is not finite, and otherwise 0."""
        change, log_ratio, moves = self.change(model, carry.x, carry.cache, draw)
        passes = accepts(change, temperature, draw.exponential, log_ratio)
        return copied((moves & passes) + 2 * (~(change < jnp.inf)).astype(change.dtype))

    def rejection(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array
    ) -> tuple[Selection, Outcome]:
        """What a score needs to know of a rearrangement that the screening rejects."""
        change, log_ratio, _ = self.change(model, carry.x, carry.cache, draw)
        no, zero = jnp.asarray(False), jnp.zeros_like(change)
        outcome = Outcome(no, ~no, no, no, change, zero, zero, carry.energy, log_ratio, temperature)
        return Selection.of_site(carry.x, cell.sigma, draw.subset[0], carry.cache), outcome

    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Any]:
        cache = self.cache(model, carry.x) if carry.cache is None else carry.cache
        change = copied(self.change(model, carry.x, cache, draw)[0])
        selection = Selection.of_site(carry.x, cell.sigma, draw.subset[0], cache)
        moved, x, outcome = attempt(
            model,
            carry,
            selection,
            draw,
            temperature,
            lambda _: (change, carry.energy + change),
            copied,
        )
        gap = carry.gap + jnp.where(outcome.accepted, change, 0)
        return evolve(
            moved,
            x=x,
            lead=jnp.where(gap < 0, x, carry.lead),
            gap=jnp.maximum(gap, 0),
            cache=self.cache(model, x),
        ), None

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        return Kernel.leave(self, model, chain, carry, draws, log, end)

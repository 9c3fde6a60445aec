"""The interface of a kernel, and the Metropolis-Hastings step that all of them share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, random

from jaxsa._core import samplers, streams
from jaxsa._core.metropolis import accepts, doubting_ties
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node
from jaxsa._cpu.lanes.marks import stored, updated
from jaxsa._kernels.cycle import Cycle
from jaxsa._kernels.state import Cell, Chain, Model, Tally
from jaxsa.moves._move import Outcome, Selection


@node
class Draw:
    """The random numbers of a step."""

    subset: Any
    noise: Any
    exponential: Array
    counted: Any = None  # With swaps, which of the sites in `subset` a step moves.


@node
class Carry:
    """The part of a chain that changes from step to step, as the carry of the loop."""

    x: Array
    energy: Array
    lead: Array  # The lowest state so far, or the index of the step that reached it.
    lead_energy: Array
    gap: Array
    recent: Tally
    memory: Any
    cache: Any = None  # The structure's cache, which only the local kernels keep.


class BoundedProposal(NamedTuple):
    """New values for the selected rows, inside the bounds. The rest is as in `Outcome`."""

    selection: Selection
    new: Array
    log_ratio: Array
    shift: Array
    inside: Array
    lapped: Array
    idle: Array


def propose(
    model: Model,
    memory: Any,
    selection: Selection,
    draw: Draw,
    keep: Callable[[Array], Array] = stored,
) -> BoundedProposal:
    """Ask the move, and apply the bounds. `keep` marks cheap values that are used several times."""
    old = selection.values
    if model.box is not None and model.box.pins:
        pinned = selection.take(model.box.low) == selection.take(model.box.high)
        selection = evolve(selection, pinned=jnp.broadcast_to(pinned, old.shape).all(axis=1))
    new, log_ratio = model.move.kept_proposal(memory, draw.noise, selection)
    new = keep(new)
    shift = new - old
    inside = jnp.asarray(True)
    lapped = idle = jnp.asarray(False)
    if model.box is not None:
        width = model.box.width(selection.take)
        free = selection.keep(jnp.broadcast_to(width > 0, old.shape), False)
        lapped = (free & (abs(shift) > width)).any()
        idle = ~free.any()
        new, shift, inside = model.box.confine(old, new, selection.take)
        new = stored(new)
    proposal = BoundedProposal(selection, new, log_ratio, shift, inside, lapped, idle)
    return _in_domains(model, proposal) if model.problem.space.domains else proposal


def _in_domains(model: Model, proposal: BoundedProposal) -> BoundedProposal:
    """Count a changed discrete site as a shift of 1, and reject a move that leaves the domain."""
    space = model.problem.space
    selection, new = proposal.selection, proposal.new
    old, inside = selection.values, proposal.inside
    discrete = True if space.is_discrete else selection.take(space.discrete_sites)[:, None]
    if not model.move.foldable:
        inside &= space.allows(new, selection.take)
        new = jnp.where(inside, new, old)
    shift = jnp.where(discrete, (new != old).astype(old.dtype), proposal.shift)
    # A step that moves a discrete site says nothing of the size of a continuous move.
    idle = proposal.idle | selection.keep(jnp.broadcast_to(discrete, old.shape), False).any()
    return proposal._replace(new=new, shift=shift, inside=inside, idle=idle)


def attempt(
    model: Model,
    carry: Carry,
    selection: Selection,
    draw: Draw,
    temperature: Array,
    evaluate: Callable[[Array], tuple[Array, Array]],
    keep: Callable[[Array], Array] = stored,
) -> tuple[Carry, Array, Outcome]:
    """Propose, evaluate and decide. `evaluate` gives (change, energy).

    Returns the carry with all but its state and lead updated, the rows kept, and the outcome.
    """
    old = selection.values
    proposal = propose(model, carry.memory, selection, draw, keep)
    selection, new, log_ratio, shift, inside, lapped, idle = proposal
    change, energy = evaluate(new)
    accepted = inside & accepts(change, temperature, draw.exponential, log_ratio)
    accepted = keep(accepted.astype(old.dtype)) > 0
    jump = jnp.where(accepted, jnp.sum(shift**2), 0)
    outcome = Outcome(
        accepted, inside, lapped, idle, change, shift, jump, carry.energy, log_ratio, temperature
    )
    carry = evolve(
        carry,
        energy=updated(accepted, energy, carry.energy),
        recent=carry.recent.plus(outcome),
        memory=model.move.update_memory(carry.memory, draw.noise, selection, outcome),
    )
    return carry, updated(accepted, new, old), outcome


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """Pure functions of one chain.

    The engine calls `draw` once for a block of steps, then `enter`, `step` many times, and `leave`.
    """

    block: int  # A power of two.
    cycle: Cycle | None = dataclasses.field(default=None, kw_only=True)  # None is random order.
    fused: bool = dataclasses.field(default=False, kw_only=True)  # A block is one launch on a GPU.
    fast: bool = dataclasses.field(default=False, kw_only=True)  # It has the fast generator.

    def draw(self, model: Model, cell: Cell, chain: Chain | Carry, stream: Array) -> Draw:
        """The random numbers of a whole block, with a leading step axis."""
        subset_key, noise_key, accept_key = random.split(self.key(stream), 3)
        shape = (self.block, self.rows(model), model.problem.site_size)
        space = model.problem.space
        subset = None
        if self.cycle is None:
            movable = space.movable
            weights = model.move.site_weights(chain.memory)
            if space.frozen and weights is not None:
                weights = weights[movable] / weights[movable].sum()
            subset = self.subsets(len(movable), cell, subset_key, weights)
            subset = self.among_all(subset, space) if space.frozen else subset
        noise = model.move.draw_noise(noise_key, shape, chain.x.dtype)
        if space.is_discrete:
            # Discrete energies use float64 only to stay exact. This draw does not need it.
            exponential = samplers.lean_exponential(accept_key, (self.block,)).astype(chain.x.dtype)
        else:
            exponential = samplers.exponential(accept_key, (self.block,), chain.x.dtype)
        if self.cycle is not None and space.domains:
            exponential = doubting_ties(exponential)
        draw = Draw(subset, noise, exponential)
        return (
            self.with_swaps(draw, *model.move.swapped(noise), space) if model.move.swaps else draw
        )

    @abc.abstractmethod
    def among_all(self, subsets: Any, space: Space) -> Array:
        """Subsets of the movable sites, as subsets of all sites."""

    @abc.abstractmethod
    def with_swaps(self, draw: Draw, swaps: Array, pairs: Array, space: Space) -> Draw:
        """With a pair of sites in place of the subset, in the steps that swap."""

    def turns(self, phases: Array) -> Array:
        """What cyclic steps share among all chains, given each step's number modulo n."""
        return phases

    @abc.abstractmethod
    def in_turn(self, cell: Cell, turn: Array) -> Array | None:
        """The subset of a cyclic step, from its row of `turns`."""

    def settle(self, model: Model, chain: Chain) -> Chain:
        """The chain with full evaluations for its energies, if the steps did not make them."""
        return chain

    def key(self, stream: Array) -> Array:
        return streams.fused_key(stream, fast=self.fast)

    @abc.abstractmethod
    def rows(self, model: Model) -> int:
        """How many sites a step hands to the move."""

    @abc.abstractmethod
    def subsets(self, n: int, cell: Cell, key: Array, weights: Array | None) -> Array | None: ...

    def enter(self, model: Model, chain: Chain) -> Carry:
        lead = chain.lead_x, chain.lead_energy, chain.gap
        return Carry(chain.x, chain.energy, *lead, chain.recent, chain.memory)

    @abc.abstractmethod
    def step(
        self, model: Model, cell: Cell, carry: Carry, draw: Draw, temperature: Array, index: Array
    ) -> tuple[Carry, Any]:
        """One Metropolis-Hastings step, and an entry for the log that `leave` receives."""

    def leave(
        self, model: Model, chain: Chain, carry: Carry, draws: Draw, log: Any, end: Array
    ) -> Chain:
        """Fold the steps taken, whose indices end before `end`, back into the chain."""
        lead = {"lead_x": carry.lead, "lead_energy": carry.lead_energy, "gap": carry.gap}
        return evolve(chain, x=carry.x, energy=carry.energy, **lead)

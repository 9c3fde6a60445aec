"""What a chain is given and what it carries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsa._core.tree import evolve, node
from jaxsa.cooperation import Cooperation
from jaxsa.moves._move import Move, Outcome
from jaxsa.problems._box import Box
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import RUNNING_SUMS
from jaxsa.schedules import Schedule
from jaxsa.schedules._curve import Curve


@node
class Model:
    """What all chains of a grid share. Any part that differs among instances is an `Each`."""

    problem: Problem
    box: Box | None
    move: Move
    schedule: Schedule
    curve: Curve | None
    steps: Any  # The length of the run. Its type is that of the step which schedules receive.
    cooperation: Cooperation | None = None
    watch: Any = None  # The observables and the target.
    slopes: Any = None  # A function that gives the `Slopes` of some steps, if they are needed.

    def stretches(self, temperatures: Any) -> Any:
        """The factor that a σ²(T) curve puts on the cell's σ, which is its σ at the hottest."""
        if self.curve is None:
            return None
        return jnp.sqrt(self.curve(temperatures) / self.curve.sigma2[-1]).astype(temperatures.dtype)


class Slopes(NamedTuple):
    """The derivatives of log T and log σ with respect to some parameters, along the last axis."""

    heat: Any
    sigma: Any  # None if σ does not depend on them.


@node
class Cell:
    """What a chain takes from its place in the grid."""

    d: Any
    sigma: Any  # The standard deviation of one coordinate's increment.
    heat: Any = None  # What multiplies its temperature, on a ladder.
    instance: Any = None
    shifts: Any = None  # Its own changes to the numbers of the model's `slopes`, one by one.


class Tally(NamedTuple):
    """Sums over steps."""

    accepted: Any
    jump: Any
    nonfinite: Any  # Proposals whose energy was NaN or infinite.
    flat: Any  # Moves that changed the state but not the energy, as rounding would make them.

    def plus(self, outcome: Outcome) -> "Tally":
        return Tally(
            self.accepted + outcome.accepted,
            self.jump + outcome.jump,
            self.nonfinite + (outcome.inside & ~(outcome.change < jnp.inf)),
            self.flat + ((outcome.change == 0) & (outcome.jump > 0)),
        )


@node
class Chain:
    """Everything needed to continue one chain. States are rows of sites.

    Steps come in blocks, aligned to the start of the run, which share one draw of random
    numbers. A chain can pause anywhere in a block, and where it pauses changes nothing.

    Every energy here is a full evaluation of its state. The local kernel nominates a block's
    lowest state as `lead_x` from energy changes alone; only its true energy can make it best.
    """

    stream: Any  # Key data.
    x: Any
    energy: Any
    best_x: Any
    best_energy: Any  # +inf until the chain has seen a finite energy, as is `lead_energy`.
    lead_x: Any
    lead_energy: Any
    gap: Any  # How far x lies above `lead_x`, by the sum of energy changes since.
    recent: Tally  # The tally of the current block.
    total: Any  # Earlier blocks' tally, stacked. With `rounding`, it counts exactly to 2⁴⁸.
    rounding: Any
    window: Any  # Moves accepted since the last record of the trace.
    temperature: Any  # That of the last step; NaN once the schedule has given a bad one.
    bad_start: Any
    memory: Any  # The memory of the move.
    team: Any = None  # Where its state began, and the trades so far, if chains cooperate.
    # Further state that only some programs need in order to resume exactly after a pause:
    # - "anchor" is the state from which waves are replayed.
    # - For a dense trace, "base" is the energy at the start of the block, "change" is the sum of
    #   the changes since then, and "lowest" is the lowest energy that the trace has seen.
    # - A structure may keep running sums, such as a metal's "density". NaN marks them as stale.
    extras: Any = None
    watched: Any = None  # The sums of the observables, and the looks that missed the target.


def totals(chains: Chain) -> Tally:
    """The tally of the whole run, in float64 if that is available."""
    wide = np.float64 if isinstance(chains.total, np.ndarray) else float
    return Tally._make(
        chains.total[:, i].astype(wide) + (chains.rounding[:, i].astype(wide) + recent)
        for i, recent in enumerate(chains.recent)
    )


def finite_or_inf(energy: Any, xp: Any = jnp) -> Any:
    return xp.where(xp.isfinite(energy), energy, xp.inf)


def traded(chains: Chain, source: Any, xp: Any = jnp) -> Chain:
    """Give each chain the state of its `source`. Their best states must be up to date."""
    x, energy = chains.x[source], chains.energy[source]
    lead = {"lead_x": x, "lead_energy": finite_or_inf(energy, xp), "gap": xp.zeros_like(chains.gap)}
    return anchored(evolve(chains, x=x, energy=energy, **lead))


def anchored(chains: Chain) -> Chain:
    """Restart the `extras` from the present state, whose energy must be a full evaluation."""
    if chains.extras is None:
        return chains
    xp = np if isinstance(chains.x, np.ndarray) else jnp
    fresh = {"anchor": chains.x, "base": chains.energy, "change": xp.zeros_like(chains.energy)}
    extras = {name: fresh.get(name, old) for name, old in chains.extras.items()}
    return without_cache(evolve(chains, extras=extras))


def without_cache(chains: Chain) -> Chain:
    held = [name for name in RUNNING_SUMS if name in (chains.extras or ())]
    stale = {name: chains.extras[name] * np.nan for name in held}
    return evolve(chains, extras=chains.extras | stale) if stale else chains


def with_best(chains: Chain, xp: Any = jnp) -> Chain:
    """Bring the best state up to date, for any number of chains, in JAX or in NumPy."""
    best_x, best = chains.best_x, chains.best_energy
    for x, energy in (chains.lead_x, chains.lead_energy), (chains.x, chains.energy):
        better = finite_or_inf(energy, xp) < best
        best_x = xp.where(better[..., None, None], x, best_x)
        best = xp.where(better, energy, best)
    return evolve(chains, best_x=best_x, best_energy=best)

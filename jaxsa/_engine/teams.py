"""Meetings of the teams in a tile. A tile holds whole teams, so no state leaves its device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxsa._core import streams
from jaxsa._core.tree import evolve, move_axis
from jaxsa._kernels.state import Chain, Model, traded
from jaxsa.cooperation._cooperation import Meeting

_MEETINGS = np.uint32(2**31)  # Marks streams that no block of steps can have.


def new_tally(chain: np.ndarray) -> dict[str, Any]:
    """The origins and counts of trades at step 0, given each chain's number within its cell."""
    zero = np.zeros(len(chain), np.int32)
    return {"origin": chain.astype(np.int32), "offered": zero, "taken": zero}


def meet_if_due(
    model: Model, team: int, chains: Chain, axis: int, era: Array, offset: Array, step: Array
) -> Chain:
    """Teams meet before a step and not after one, so that a run ends on its last record.

    A population meets before step 0 too, if its first steps are colder or hotter than its starts.
    """
    cooperation = model.cooperation
    assert cooperation is not None

    def draw(stream: Array) -> Array:
        key = streams.fused_key(streams.derive(stream, era.astype(jnp.uint32) | _MEETINGS, offset))
        return random.exponential(key, (), chains.x.dtype)

    previous = step - 1 if cooperation.holds_temperature else step
    before, now = model.schedule(jnp.stack([previous, step]), model.steps).astype(chains.x.dtype)

    def meet(chains: Chain) -> Chain:
        chains = move_axis(chains, axis, 0)
        number = offset // cooperation.every
        own = chains.energy.reshape(-1, team), jax.vmap(draw)(chains.stream).reshape(-1, team)
        axes = Meeting(0, 0, None, None, None)
        trades = jax.vmap(cooperation.meet, (axes,))(Meeting(*own, before, now, number))
        source = (trades.source + jnp.arange(0, len(chains.x), team)[:, None]).ravel()
        tally = {
            "origin": chains.team["origin"][source],
            "offered": chains.team["offered"] + trades.offered.ravel(),
            "taken": chains.team["taken"] + trades.taken.ravel(),
        }
        return move_axis(evolve(traded(chains, source), team=tally), 0, axis)

    due = (offset % cooperation.every == 0) & ((step > 0) | (before != now))
    met: Chain = lax.cond(due, meet, lambda chains: chains, chains)
    return met

"""The records of a trace: taken at a pause in the steps, or read off a log of them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core.tree import evolve
from jaxsa._engine.plan import Program
from jaxsa._engine.walks import Block, Log
from jaxsa._kernels.indexed import Local
from jaxsa._kernels.state import Chain, Model, finite_or_inf
from jaxsa.problems._structure import write

Records = dict[str, Array]

# A sum of changes is trusted until the energy has fallen to this share of what the block began
# with, which loses four bits. The temperature is added to the energy in that comparison, since an
# error far below the temperature does not matter.
_LEAST_SHARE = 1 / 16


def observe(program: Program, model: Model, chains: Chain) -> Records:
    values = {
        "energy": chains.energy,
        "best_energy": chains.best_energy,
        "acceptance": chains.window.astype(chains.x.dtype) / (program.trace_every or 1),
        "x": chains.x,
        "temperature": chains.temperature,
    }

    def observed(model: Model, rows: Array) -> Records:
        traced = (one for one in model.watch.observables if one.name in program.trace)
        return {one.name: one(model.problem.space, rows) for one in traced}

    if set(program.trace) - set(values):
        values |= program.vmap_with(model, observed, (program.axis,), program.axis)(chains.x)
    return {name: values[name] for name in (*program.trace, "temperature") if program.trace}


def from_log(
    program: Program, model: Model, chains: tuple[Chain, Chain], block: Block, log: Log, rows: Any
) -> tuple[Chain, Records]:
    """Read records from the log of some steps of a block, and update the chains' counters.

    Args:
        chains: Before and after those steps.
        rows: The first of those steps, the first that ends on a record, and the end.

    Returns:
        As many records as a block can hold. Those past the end are to be overwritten.
    """
    before, after = chains
    begin, first, end = rows
    every = program.trace_every or 1
    taken = ((block.index >= begin) & (block.index < end))[:, None]
    energy = log.energy
    if isinstance(program.kernel, Local):
        energy = _mended(program, model, after, block, log, taken, begin, end)

    def due(values: Array, last: Array = first) -> Array:
        if every == 1:
            return lax.dynamic_slice_in_dim(jnp.concatenate([values, values]), last, len(values))
        return values.at[last + every * jnp.arange(-(-len(values) // every))].get(mode="clip")

    lowest = before.extras["lowest"]
    records = {"energy": due(energy)}
    if "best_energy" in program.trace:
        seen = jnp.where(taken, finite_or_inf(energy), jnp.inf)
        lowest, path = lax.scan(lambda low, row: (jnp.minimum(low, row),) * 2, lowest, seen)
        records["best_energy"] = due(path)
    # Accepted moves are counted from the start of this block, so the count at a record that was
    # taken before the block is zero or negative.
    counts = due(log.accepted)
    earlier = before.recent.accepted - before.window
    previous = jnp.concatenate([earlier[None].astype(counts.dtype), counts[:-1]])
    records["acceptance"] = (counts - previous) / every
    last = lax.dynamic_index_in_dim(
        counts, jnp.maximum(end - 1 - first, 0) // every, keepdims=False
    )
    window = after.recent.accepted - jnp.where(first < end, last, earlier)
    records["temperature"] = jnp.where(
        jnp.isnan(after.temperature)[None], jnp.nan, due(block.temperatures)[:, None]
    )
    after = evolve(
        after, window=window.astype(jnp.int32), extras={**after.extras, "lowest": lowest}
    )
    return after, {name: records[name] for name in (*program.trace, "temperature")}


def _mended(
    program: Program,
    model: Model,
    chains: Chain,
    block: Block,
    log: Log,
    taken: Array,
    begin: Array,
    end: Array,
) -> Array:
    """The energy after each step, from sums of changes, or in full where those have lost digits.

    Digits are lost when overlapping atoms move apart. The states for those full evaluations are
    rebuilt by undoing the steps.
    """
    base = chains.extras["base"][None]
    summed = base + log.energy
    scale = abs(summed) + block.temperatures[:, None]
    lost = taken & ~(jnp.isfinite(summed) & (scale >= _LEAST_SHARE * abs(base)))
    axis = program.axis
    shared = block.turns is not None
    sites = block.turns if shared else block.draws.subset

    def undo(model: Model, x: Array, sites: Array, replaced: Array) -> tuple[Array, Array]:
        return write(x, sites, replaced), model.problem.energy_of_rows(x)

    undone = program.vmap_with(model, undo, (axis, None if shared else axis, axis), axis)

    def back(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        i = end - 1 - k
        x, energy = undone(state[0], sites[i], log.entry[i])  # type: ignore[index]
        return x, state[1].at[i].set(jnp.where(lost[i], energy, state[1][i]))

    earliest = jnp.where(lost.any(axis=1), block.index, end).min()
    count = end - jnp.maximum(earliest, begin)
    mended: Array = lax.fori_loop(0, count, back, (chains.x, summed))[1]
    return mended

"""Run a kernel over tiles of chains: blocks of random numbers, cut into segments of steps.

A segment ends where its block ends, where the trace takes a record, where the observables are
looked at, or where the call stops.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import streams
from jaxsa._core.each import map_marked
from jaxsa._core.tree import evolve, move_axis, node, select
from jaxsa._engine import discrete_walks, records, teams, walks
from jaxsa._engine.grid import Grid
from jaxsa._engine.plan import Program
from jaxsa._engine.records import Records
from jaxsa._kernels.spins import SpinsInOrder
from jaxsa._kernels.state import (
    Cell,
    Chain,
    Model,
    anchored,
    finite_or_inf,
    with_best,
    without_cache,
)

ERA = 2**30  # Steps are counted as era · ERA + offset, because JAX's integers have 32 bits.
_NEVER = 2**31 - 1


@node
class Span:
    """The steps of one call, as offsets within one era."""

    era: Any
    begin: Any
    end: Any
    due: Any  # Where the next record of the trace falls.
    look: Any  # Where the next look at the observables and the target falls.
    discard: Any  # Looks up to here do not count towards the means.

    @classmethod
    def between(cls, begin: int, end: int, grid: Grid | None) -> "Span":
        """Without a grid, the steps have no records and no looks."""
        era, offset = divmod(begin, ERA)
        assert offset + end - begin <= ERA

        def next_multiple(every: int | None) -> int:
            return offset + every - begin % every if every else _NEVER

        due = next_multiple(grid.trace_every if grid else None)
        look = next_multiple(grid.look_every if grid else None)
        discard = min(max(grid.discard - era * ERA, 0), _NEVER) if grid else 0
        return cls(*map(np.int32, (era, offset, offset + end - begin, due, look, discard)))


def end_of_era(step: int) -> int:
    return (step // ERA + 1) * ERA


def advance(
    program: Program, capacity: int, shared: tuple[Model, Span], tiles: tuple[Cell, Chain]
) -> tuple[Chain, Records]:
    """Take the steps of the span.

    All arrays have the leading axes (tiles, tile). Records have a third, of length `capacity`.
    """
    run = functools.partial(_advance_tile, program, capacity, *shared)
    advanced: tuple[Chain, Records] = lax.map(lambda tile: run(*tile), tiles)
    return advanced


@node
class _Loop:
    offset: Array
    due: Array
    count: Array  # The number of records taken so far.
    chains: Chain
    records: Records
    look: Array


def _advance_tile(
    program: Program, capacity: int, model: Model, span: Span, cells: Cell, chains: Chain
) -> tuple[Chain, Records]:
    kernel = program.kernel
    axis = program.axis
    model = map_marked(lambda own: jnp.moveaxis(own[cells.instance], 0, axis), model)

    def step_at(offset: Array) -> Array:
        step: Array = span.era.astype(model.steps.dtype) * ERA + offset.astype(model.steps.dtype)
        return step

    def block(loop: _Loop) -> _Loop:
        first = loop.offset - loop.offset % kernel.block
        end = jnp.minimum(first + kernel.block, span.end)
        if model.cooperation is not None:
            when = span.era, loop.offset, step_at(loop.offset)
            met = teams.meet_if_due(model, program.team, loop.chains, axis, *when)
            loop = evolve(loop, chains=met)

        def draw(cell: Cell, chain: Chain) -> Any:
            stream = streams.derive(chain.stream, span.era, first)
            in_batches = isinstance(kernel, SpinsInOrder)
            return stream if in_batches else kernel.draw(model, cell, chain, stream)

        draws = program.vmap_draws(draw)(cells, loop.chains)
        index = jnp.arange(kernel.block, dtype=jnp.int32)
        temperatures = model.schedule(step_at(first + index), model.steps).astype(chains.x.dtype)
        turns = _turns(program, span.era, first + index)
        slopes = model.slopes and model.slopes(model, step_at(first + index), chains.x.dtype)
        inputs = walks.Block(
            draws, temperatures, model.stretches(temperatures), turns, index, slopes
        )

        def segment(loop: _Loop) -> _Loop:
            loop = _segment(program, model, cells, inputs, (first, end, span.end), loop)
            return _look(program, model, span, loop) if program.look_every else loop

        if program.look_every or (program.trace and not program.dense):
            loop = lax.while_loop(lambda loop: loop.offset < end, segment, loop)
        else:
            loop = segment(loop)
        whole = end == first + kernel.block
        closed = program.vmap(functools.partial(_close, model), (axis,), axis)(loop.chains)
        closed = select(whole, closed, loop.chains)
        if program.settle_every:
            whole = end % program.settle_every == 0
        renewed = program.vmap(_new_lead, (axis,), axis)(closed)
        return evolve(loop, chains=select(whole, renewed, closed))

    chains = move_axis(chains, 0, axis)
    empty = {
        name: jnp.zeros((capacity + program.dense * kernel.block, *value.shape), value.dtype)
        for name, value in records.observe(program, model, chains).items()
    }
    loop = _Loop(span.begin, span.due, jnp.int32(0), chains, empty, span.look)
    loop = lax.while_loop(lambda loop: loop.offset < span.end, block, loop)
    taken = {name: rows[:capacity] for name, rows in loop.records.items()}
    return move_axis(loop.chains, axis, 0), move_axis(taken, program.block_axis, 0)


def _turns(program: Program, era: Array, offsets: Array) -> Array | None:
    if (cycle := program.kernel.cycle) is None:
        return None
    return program.kernel.turns((cycle.times(ERA % cycle.n, era) + offsets % cycle.n) % cycle.n)


def _segment(
    program: Program, model: Model, cells: Cell, block: walks.Block, limits: Any, loop: _Loop
) -> _Loop:
    """Take the steps up to the next pause. `limits` are the block's two ends, and the call's."""
    first, end, last = limits
    before = loop.chains
    axis = program.axis
    stop = end if program.dense else jnp.minimum(end, loop.due)
    stop = jnp.minimum(stop, loop.look) if program.look_every else stop
    rows = loop.offset - first, stop - first
    sees_every_step = bool(jax.tree.leaves(before.memory))  # A derivative keeps its sums there.
    if isinstance(program.kernel, SpinsInOrder):
        chains = discrete_walks.walk_in_batches(program, model, cells, before, block, *rows)
    elif program.screen_width and discrete_walks.can_skip_steps(model.move, before.memory):
        chains = discrete_walks.walk_by_screening(program, model, cells, before, block, *rows)
    elif program.waves is None or sees_every_step:
        chains, log = walks.walk(program, model, cells, before, block, *rows)
    else:
        anchor = jnp.int32(0)  # The latest record or look in this block, or else its start.
        for due, every in (loop.due, program.trace_every), (loop.look, program.look_every):
            anchor = jnp.maximum(anchor, due - every - first) if every else anchor
        chains = walks.walk_in_waves(program, model, cells, before, block, anchor, rows[1])
    settle = program.vmap_with(model, program.kernel.settle, (axis,), axis)
    if program.settle_every:
        due = (stop % program.settle_every == 0) | (stop == last)
        chains = lax.cond(due, settle, lambda chains: chains, chains)
    else:
        chains = settle(chains)
    temperatures = block.temperatures
    skipped = (block.index < rows[0]) | (block.index >= rows[1])
    sound = ((jnp.isfinite(temperatures) & (temperatures >= 0)) | skipped).all()
    temperature = jnp.where(
        sound & ~jnp.isnan(before.temperature), temperatures[rows[1] - 1], jnp.nan
    )
    loop = evolve(loop, offset=stop, chains=evolve(chains, temperature=temperature))
    if program.dense:
        span = rows[0], loop.due - 1 - first, rows[1]
        return _append(
            program,
            loop,
            *records.from_log(program, model, (before, loop.chains), block, log, span),
        )
    if not program.trace:
        return loop
    accepted = (chains.recent.accepted - before.recent.accepted).astype(jnp.int32)
    return _record(
        program, model, evolve(loop, chains=evolve(loop.chains, window=before.window + accepted))
    )


def _close(model: Model, chain: Chain) -> Chain:
    """End a block, and add its sums to the totals by compensated summation."""
    pending = jnp.stack(chain.recent) + chain.rounding
    total = chain.total + pending
    return evolve(
        without_cache(chain),
        recent=jax.tree.map(jnp.zeros_like, chain.recent),
        total=total,
        rounding=jnp.where(jnp.isfinite(total), pending - (total - chain.total), 0),
        memory=model.move.close_block(chain.memory),
    )


def _new_lead(chain: Chain) -> Chain:
    """Bring the best state up to date, and look for the lowest afresh from here."""
    lead = {"lead_x": chain.x, "lead_energy": finite_or_inf(chain.energy)}
    return anchored(evolve(with_best(chain), gap=jnp.zeros_like(chain.gap), **lead))


def _restarted(program: Program, model: Model, chains: Chain) -> Chain:
    """Bring the best states up to date. Waves go on from here as from the end of a block."""

    def restart(chain: Chain) -> Chain:
        in_waves = program.waves is not None and not jax.tree.leaves(chain.memory)
        return _new_lead(_close(model, chain)) if in_waves else with_best(chain)

    restarted: Chain = program.vmap(restart, (program.axis,), program.axis)(chains)
    return restarted


def _look(program: Program, model: Model, span: Span, loop: _Loop) -> _Loop:
    """Look at the observables and the target, if that is due."""
    assert program.look_every is not None

    def count(model: Model, chain: Chain, counted: Array) -> Any:
        seen = chain.x, chain.best_energy, chain.watched
        return model.watch.look(model.problem.space, *seen, counted)

    def look(chains: Chain) -> Chain:
        chains = _restarted(program, model, chains)
        counts = program.vmap_with(model, count, (program.axis, None), program.axis)
        return evolve(chains, watched=counts(chains, loop.offset > span.discard))

    due = loop.offset == loop.look
    chains = lax.cond(due, look, lambda chains: chains, loop.chains)
    return evolve(loop, chains=chains, look=loop.look + due * program.look_every)


def _record(program: Program, model: Model, loop: _Loop) -> _Loop:
    """Take a record, if one is due."""
    assert program.trace_every is not None
    settled = _restarted(program, model, loop.chains)
    due = loop.offset == loop.due
    taken = {
        name: loop.records[name].at[jnp.where(due, loop.count, ERA)].set(value, mode="drop")
        for name, value in records.observe(program, model, settled).items()
    }
    chains = select(due, evolve(settled, window=jnp.zeros_like(settled.window)), loop.chains)
    later = {"due": loop.due + due * program.trace_every, "count": loop.count + due}
    return evolve(loop, chains=chains, records=taken, **later)


def _append(program: Program, loop: _Loop, chains: Chain, new: Records) -> _Loop:
    """Add the records that a block's log gave."""
    every = program.trace_every or 1
    count = (loop.offset - loop.due + every) // every
    taken = {
        name: lax.dynamic_update_slice_in_dim(rows, new[name], loop.count, 0)
        for name, rows in loop.records.items()
    }
    later = {"due": loop.due + count * every, "count": loop.count + count}
    return evolve(loop, chains=chains, records=taken, **later)

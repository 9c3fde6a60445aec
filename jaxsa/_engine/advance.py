"""Run a kernel over tiles of chains: blocks of random numbers, cut into segments of steps.

A segment ends where its block ends, where the trace takes a record, or where the call stops.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import streams
from jaxsa._core.tree import evolve, move_axis, node, select
from jaxsa._engine import teams
from jaxsa._engine.plan import Program
from jaxsa._kernels.state import Cell, Chain, Model, finite_or_inf, with_best

ERA = 2**30  # Steps are counted as era · ERA + offset, because JAX's integers have 32 bits.

Records = dict[str, Array]


@node
class Span:
    """The steps of one call, as offsets within one era."""

    era: Any
    begin: Any
    end: Any
    due: Any  # Where the next record of the trace falls.

    @classmethod
    def between(cls, begin: int, end: int, trace_every: int | None) -> "Span":
        era, offset = divmod(begin, ERA)
        assert offset + end - begin <= ERA
        due = offset + trace_every - begin % trace_every if trace_every else 2**31 - 1
        return cls(*map(np.int32, (era, offset, offset + end - begin, due)))


def end_of_era(step: int) -> int:
    return (step // ERA + 1) * ERA


def advance(
    program: Program, capacity: int, shared: tuple[Model, Span], tiles: tuple[Cell, Chain]
) -> tuple[Chain, Records]:
    """Take the steps of the span. Arrays lead with (tiles, tile); records, then with `capacity`."""
    run = functools.partial(_advance_tile, program, capacity, *shared)
    advanced: tuple[Chain, Records] = lax.map(lambda tile: run(*tile), tiles)
    return advanced


@node
class _Loop:
    offset: Array
    due: Array
    count: Array  # Of records taken.
    chains: Chain
    records: Records


def _advance_tile(
    program: Program, capacity: int, model: Model, span: Span, cells: Cell, chains: Chain
) -> tuple[Chain, Records]:
    kernel, axis = program.kernel, program.axis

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
            return kernel.draw(model, cell, chain, streams.derive(chain.stream, span.era, first))

        draws = program.vmap(draw, (0, axis), program.block_axis)(cells, loop.chains)
        steps = step_at(first + jnp.arange(kernel.block, dtype=jnp.int32))
        temperatures = model.schedule(steps, model.steps).astype(chains.x.dtype)
        inputs = draws, temperatures, _stretches(model, temperatures)

        def segment(loop: _Loop) -> _Loop:
            stop = jnp.minimum(end, loop.due)
            walked = _walk(
                program, model, cells, loop.chains, inputs, loop.offset - first, stop - first
            )
            loop = evolve(loop, offset=stop, chains=walked)
            return _record(program, loop) if program.trace else loop

        if program.trace:
            loop = lax.while_loop(lambda loop: loop.offset < end, segment, loop)
        else:
            loop = segment(loop)
        closed = program.vmap(functools.partial(_close, model), (axis,), axis)(loop.chains)
        return evolve(loop, chains=select(end == first + kernel.block, closed, loop.chains))

    chains = move_axis(chains, 0, axis)
    empty = {
        name: jnp.zeros((capacity, *value.shape), value.dtype)
        for name, value in _observe(program, chains).items()
    }
    loop = _Loop(span.begin, span.due, jnp.int32(0), chains, empty)
    loop = lax.while_loop(lambda loop: loop.offset < span.end, block, loop)
    return move_axis(loop.chains, axis, 0), move_axis(loop.records, program.block_axis, 0)


def _stretches(model: Model, temperatures: Array) -> Array | None:
    """The factor that a σ²(T) curve puts on the cell's σ, which is its σ at the hottest."""
    if model.curve is None:
        return None
    return jnp.sqrt(model.curve(temperatures) / model.curve.sigma2[-1]).astype(temperatures.dtype)


def _walk(
    program: Program,
    model: Model,
    cells: Cell,
    chains: Chain,
    inputs: Any,
    begin: Array,
    end: Array,
) -> Chain:
    """Take steps begin..end of a block, given its draws and temperatures."""
    kernel = program.kernel
    length = min(kernel.block, program.trace_every or kernel.block)
    if length < kernel.block:
        skip = jnp.minimum(begin, kernel.block - length)
        inputs = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, skip, length), inputs)
        begin, end = begin - skip, end - skip
    draws, temperatures, _ = inputs
    index = jnp.arange(length, dtype=jnp.int32)

    on_ladder = cells.heat is not None
    axis, block_axis = program.axis, program.block_axis
    axes = 0, axis, axis, 0 if on_ladder else None, None
    steps = program.vmap(functools.partial(kernel.step, model), axes, axis)

    def step(carried: Any, one: Any) -> Any:
        draw, temperature, stretch, i = one
        now = cells if stretch is None else evolve(cells, sigma=cells.sigma * stretch)
        return steps(now, carried, draw, temperature * cells.heat if on_ladder else temperature, i)

    carried = program.vmap(kernel.enter, (axis,), axis)(chains)
    carried, log = _repeat(step, carried, (*inputs, index), begin, end, program.unroll)
    axes = axis, axis, block_axis, block_axis, None
    leave = program.vmap(functools.partial(kernel.leave, model), axes, axis)
    sound = (jnp.isfinite(temperatures) & (temperatures >= 0)) | (index < begin) | (index >= end)
    accepted = (carried.recent.accepted - chains.recent.accepted).astype(jnp.int32)
    return evolve(
        leave(chains, carried, draws, log, end),
        recent=carried.recent,
        memory=carried.memory,
        window=chains.window + accepted if program.trace else chains.window,
        temperature=jnp.where(
            sound.all() & ~jnp.isnan(chains.temperature), temperatures[end - 1], jnp.nan
        ),
    )


def _repeat(
    step: Callable[..., Any], carry: Any, inputs: Any, begin: Array, end: Array, unroll: int | None
) -> tuple[Any, Any]:
    """`lax.scan` over rows begin..end of the inputs, whose last part numbers the rows.

    An accelerator must ask the host at every turn of a loop whose length is not fixed, so there
    the scan covers all rows and ignores the others. A CPU simply skips them.
    """
    step = jax.jit(step)  # So that it is traced once.
    if unroll is not None:

        def masked(carry: Any, row: Any) -> tuple[Any, Any]:
            stepped, entry = step(carry, row)
            return select((row[-1] >= begin) & (row[-1] < end), stepped, carry), entry

        return lax.scan(masked, carry, inputs, unroll=unroll)

    def row_at(i: Any) -> Any:
        pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda rows: pick(rows, i, keepdims=False), inputs)

    def body(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, entry = step(state[0], row_at(i))
        put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return carry, jax.tree.map(lambda rows, value: put(rows, value, i, 0), state[1], entry)

    entry = jax.eval_shape(step, carry, row_at(begin))[1]
    log = jax.tree.map(lambda one: jnp.zeros((len(inputs[-1]), *one.shape), one.dtype), entry)
    repeated: tuple[Any, Any] = lax.fori_loop(begin, end, body, (carry, log))
    return repeated


def _close(model: Model, chain: Chain) -> Chain:
    """End a block: settle the best state, and add its sums to the totals without loss."""
    pending = jnp.stack(chain.recent) + chain.rounding
    total = chain.total + pending
    return evolve(
        with_best(chain),
        lead_x=chain.x,
        lead_energy=finite_or_inf(chain.energy),
        gap=jnp.zeros_like(chain.gap),
        recent=jax.tree.map(jnp.zeros_like, chain.recent),
        total=total,
        rounding=jnp.where(jnp.isfinite(total), pending - (total - chain.total), 0),
        memory=model.move.close_block(chain.memory),
    )


def _observe(program: Program, chains: Chain) -> Records:
    values = {
        "energy": chains.energy,
        "best_energy": chains.best_energy,
        "acceptance": chains.window.astype(chains.x.dtype) / (program.trace_every or 1),
        "x": chains.x,
        "temperature": chains.temperature,
    }
    return {name: values[name] for name in (*program.trace, "temperature") if program.trace}


def _record(program: Program, loop: _Loop) -> _Loop:
    """Take a record, if one is due."""
    assert program.trace_every is not None
    settled = program.vmap(with_best, (program.axis,), program.axis)(loop.chains)
    due = loop.offset == loop.due
    records = {
        name: loop.records[name].at[jnp.where(due, loop.count, ERA)].set(value, mode="drop")
        for name, value in _observe(program, settled).items()
    }
    chains = select(due, evolve(settled, window=jnp.zeros_like(settled.window)), loop.chains)
    return _Loop(
        loop.offset, loop.due + due * program.trace_every, loop.count + due, chains, records
    )

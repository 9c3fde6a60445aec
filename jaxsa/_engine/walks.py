"""Take a tile of chains through some steps of one block: one after another, or in waves."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core.each import marked, unmarked
from jaxsa._core.tree import evolve, node, select
from jaxsa._cpu.lanes.marks import stored
from jaxsa._engine.path_scores import PathScored
from jaxsa._engine.plan import Program
from jaxsa._gpu import cards
from jaxsa._gpu.launch import fused_loop
from jaxsa._gpu.staging import Unsupported
from jaxsa._kernels.indexed import Local
from jaxsa._kernels.kernel import Carry, Draw
from jaxsa._kernels.state import Cell, Chain, Model, Slopes

T = TypeVar("T")


@node
class Block:
    """What the steps of a block need, with a leading axis of steps."""

    draws: Draw  # Each chain's own. The rest is shared.
    temperatures: Array
    stretches: Array | None  # The factor that a σ²(T) curve puts on σ.
    turns: Array | None  # Which sites a step moves, in cyclic order.
    index: Array
    slopes: Slopes | None = None


@node
class Log:
    """What each step of a block left behind."""

    entry: Any  # The kernel's own.
    energy: Any = None  # For a dense trace. The local kernel's is the change since the block began.
    accepted: Any = None  # For a dense trace: how many moves so far in the block.


def with_sites(program: Program, cell: Cell, draw: Draw, turn: Array | None) -> Draw:
    return draw if turn is None else evolve(draw, subset=program.kernel.in_turn(cell, turn))


def heat_of(cell: Cell, row: Block) -> Array:
    """The temperature of one chain at one step."""
    temperature = row.temperatures if cell.heat is None else row.temperatures * cell.heat
    return temperature if cell.shifts is None else temperature * _shift(cell, row, "heat")


def _shift(cell: Cell, row: Block, name: str) -> Any:
    """The factor that a chain's own shifts put on T or on σ."""
    shifts, slopes = getattr(cell.shifts, name), getattr(row.slopes, name)
    return stored(jnp.exp(sum(shift * slopes[i] for i, shift in enumerate(shifts))))


def step_of(
    program: Program, model: Model, cell: Cell, carry: Carry, draw: Draw, row: Block
) -> tuple[Carry, Any]:
    """One step of one chain, given its own draw and the shared row of its block."""
    cell = cell if row.stretches is None else evolve(cell, sigma=cell.sigma * row.stretches)
    if cell.shifts is not None and cell.shifts.sigma is not None:
        cell = evolve(cell, sigma=cell.sigma * _shift(cell, row, "sigma"))
    if isinstance(model.move, PathScored):
        model = evolve(model, move=model.move.at(row.slopes))
    temperature = heat_of(cell, row)
    draw = with_sites(program, cell, draw, row.turns)
    return program.kernel.step(model, cell, carry, draw, temperature, row.index)


def walk(
    program: Program,
    model: Model,
    cells: Cell,
    chains: Chain,
    block: Block,
    begin: Array,
    end: Array,
) -> tuple[Chain, Log]:
    """Take steps begin..end of a block, one after another."""
    kernel = program.kernel
    axis, block_axis = program.axis, program.block_axis
    length = kernel.block if program.dense else program.longest_walk
    if length < kernel.block:
        skip = jnp.minimum(begin, kernel.block - length)
        block = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, skip, length), block)
        begin, end = begin - skip, end - skip
    block = evolve(block, index=jnp.arange(length, dtype=jnp.int32))

    def one(model: Model, cell: Cell, carry: Any, draw: Draw, row: Block) -> Any:
        carry, entry = step_of(program, model, cell, carry, draw, row)
        return carry, Log(entry, *(carry.energy, carry.recent.accepted) * program.dense)

    def leave(chain: Chain, carry: Any, draws: Draw, log: Any, turns: Any) -> Chain:
        draws = draws if turns is None else evolve(draws, subset=turns)
        return kernel.leave(model, chain, carry, draws, log, end)

    def step(carried: Any, row: Block) -> Any:
        steps = program.vmap_with(model, one, (0, axis, axis, None), axis)
        return steps(cells, carried, row.draws, evolve(row, draws=None))

    def alone(fixed: tuple[Any, Cell], carry: Any, draw: Draw, row: Block) -> Any:
        return one(unmarked(model, fixed[0]), fixed[1], carry, draw, row)

    carried = program.vmap_with(model, kernel.enter, (axis,), axis)(chains)
    sums_changes = program.dense and isinstance(kernel, Local)
    if sums_changes:
        carried = evolve(carried, energy=chains.extras["change"])
    if kernel.fused:
        if kernel.rows(model) * model.problem.site_size > cards.MOST_MOVED:
            raise Unsupported(cards.TOO_MANY_MOVED)
        inputs = (marked(model), cells), carried, block.draws, evolve(block, draws=None)
        carried, log = fused_loop((begin, end), alone, *inputs)
    else:
        carried, log = _repeat(step, carried, block, begin, end, program.unroll)
    axes = axis, axis, block_axis, block_axis, None
    left = program.vmap(leave, axes, axis)(chains, carried, block.draws, log.entry, block.turns)
    extras = {**chains.extras, "change": carried.energy} if sums_changes else chains.extras
    if carried.cache is not None and extras is not None:
        extras = {name: carried.cache.get(name, old) for name, old in extras.items()}
    return evolve(left, recent=carried.recent, memory=carried.memory, extras=extras), log


def walk_in_waves(
    program: Program,
    model: Model,
    cells: Cell,
    chains: Chain,
    block: Block,
    begin: Array,
    end: Array,
) -> Chain:
    """Take steps begin..end of a block, from the chains' anchor, which is their state at `begin`.

    If a pause cut a wave in two, its sums would round differently. So after a pause the caller
    passes the anchor's step as `begin`, and the steps since then are taken again.
    """
    waves = program.waves
    axis = program.axis
    size = program.kernel.block
    assert waves is not None and block.turns is not None
    first = waves.cycle.position(block.turns[0, 0])
    axes = 0, axis, None, program.block_axis, None, None
    step = program.vmap_with(model, waves.step, axes, axis)
    look = program.vmap(waves.look, (axis,), axis)

    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        wave, row, due = waves.next(state[0], end, first, size)
        front = step(cells, state[1], wave, block.draws, block.temperatures, block.stretches)
        if program.unroll is None:
            lead, gap = lax.cond(due, look, lambda front: (front.lead, front.gap), front)
        else:  # A branch would make an accelerator ask the host.
            lead, gap = select(due, look(front), (front.lead, front.gap))
        return row, evolve(front, lead=lead, gap=gap)

    state = begin, program.vmap(waves.enter, (axis,), axis)(chains.extras["anchor"])
    if program.unroll is None:
        _, front = lax.while_loop(lambda state: state[0] < end, turn, state)
    else:  # An accelerator must ask the host at every turn of a loop whose length is not fixed.
        steps = program.longest_walk
        _, front = lax.fori_loop(
            0, waves.most(steps), lambda _, state: turn(state), state, unroll=program.unroll
        )
    left: Chain = program.vmap(waves.leave, (axis, axis), axis)(chains, front)
    return left


def row_of(block: T, i: Array) -> T:
    pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    row: T = jax.tree.map(lambda rows: pick(rows, i, keepdims=False), block)
    return row


def _repeat(
    step: Callable[..., Any],
    carry: Any,
    inputs: Block,
    begin: Array,
    end: Array,
    unroll: int | None,
) -> tuple[Any, Any]:
    """`lax.scan` over rows begin..end of the inputs.

    An accelerator must ask the host at every turn of a loop whose length is not fixed, so there
    the scan covers all rows and ignores the others. A CPU simply skips them.
    """
    step = jax.jit(step)  # So that it is traced once.
    if unroll is not None:

        def masked(carry: Any, row: Any) -> tuple[Any, Any]:
            """Ignore a step by rejecting it, since choosing between two states would copy them."""
            active = (row.index >= begin) & (row.index < end)
            draws = evolve(row.draws, exponential=jnp.where(active, row.draws.exponential, jnp.nan))
            stepped, entry = step(carry, evolve(row, draws=draws))
            sums = {name: getattr(stepped, name) for name in ("recent", "memory")}
            earlier = {name: getattr(carry, name) for name in sums}
            return evolve(stepped, **select(active, sums, earlier)), entry

        return lax.scan(masked, carry, inputs, unroll=unroll)

    def body(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, entry = step(state[0], row_of(inputs, i))
        put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return carry, jax.tree.map(lambda rows, value: put(rows, value, i, 0), state[1], entry)

    entry = jax.eval_shape(step, carry, row_of(inputs, begin))[1]
    log = jax.tree.map(lambda one: jnp.zeros((len(inputs.index), *one.shape), one.dtype), entry)
    repeated: tuple[Any, Any] = lax.fori_loop(begin, end, body, (carry, log))
    return repeated

"""Two walks for a CPU that suit very cheap steps. They take the place of `walks.walk`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core import streams
from jaxsa._core.each import marked, unmarked
from jaxsa._core.tree import evolve
from jaxsa._engine.plan import Program
from jaxsa._engine.walks import Block, heat_of, row_of, step_of, with_sites
from jaxsa._kernels.kernel import Carry, Draw
from jaxsa._kernels.state import Cell, Chain, Model


def walk_in_batches(
    program: Program,
    model: Model,
    cells: Cell,
    chains: Chain,
    block: Block,
    begin: Array,
    end: Array,
) -> Chain:
    """Take steps begin..end of a long block, whose `draws` are only the key of each chain."""
    kernel: Any = program.kernel
    axis, size, shared = program.axis, kernel.batch.block, evolve(block, draws=None)

    def draw(cell: Cell, chain: Chain, stream: Array, batch: Array) -> Draw:
        return kernel.batch.draw(model, cell, chain, streams.derive(stream, 0, batch))  # type: ignore[no-any-return]

    def one(model: Model, cell: Cell, carry: Carry, draw: Draw, row: Block) -> Carry:
        return step_of(program, model, cell, carry, draw, row)[0]

    draw_batch = program.vmap(draw, (0, axis, program.block_axis, None), program.block_axis)
    step = program.vmap_with(model, one, (0, axis, axis, None), axis)

    def take_batch(batch: Array, carried: Carry) -> Carry:
        draws, first = draw_batch(cells, chains, block.draws, batch), batch * size

        def take_step(i: Array, carried: Carry) -> Any:
            return step(
                cells, carried, row_of(draws, i - first), evolve(row_of(shared, i), index=i)
            )

        limits = jnp.maximum(first, begin), jnp.minimum(first + size, end)
        return lax.fori_loop(*limits, take_step, carried)  # type: ignore[no-any-return]

    def leave(chain: Chain, carry: Carry, turns: Array) -> Chain:
        return kernel.leave(model, chain, carry, Draw(turns, None, None), None, end)  # type: ignore[no-any-return, arg-type]

    carried = program.vmap_with(model, kernel.enter, (axis,), axis)(chains)
    carried = lax.fori_loop(begin // size, -(-end // size), take_batch, carried)
    left = program.vmap(leave, (axis, axis, None), axis)(chains, carried, block.turns)
    return evolve(left, recent=kernel.tally(model, carried), memory=carried.memory)  # type: ignore[no-any-return]


def walk_by_screening(
    program: Program,
    model: Model,
    cells: Cell,
    chains: Chain,
    block: Block,
    begin: Array,
    end: Array,
) -> Chain:
    """Take steps begin..end of a block in one chain after another, and skip the rejected ones."""
    kernel: Any = program.kernel
    width, size = program.screen_width, kernel.block

    def of_chain(inputs: tuple[Any, Cell, Chain, Draw]) -> Chain:
        data, cell, chain, draws = inputs
        own_model, own = unmarked(model, data), evolve(block, draws=draws)

        def screen(carry: Carry, row: Block) -> Any:
            draw = with_sites(program, cell, row.draws, row.turns)
            return kernel.screen(own_model, carry, draw, heat_of(cell, row))

        def next_accepted(carry: Carry, at: Array) -> tuple[Array, Array]:
            """The first step from `at` that passes, or `end`; and the non-finite ones before it."""

            def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                at, _, nonfinite = state
                first = jnp.minimum(at, size - width)
                rows = jax.tree.map(lambda all_: _slice(all_, first, width), own)
                verdicts = jax.vmap(screen, (None, 0))(carry, rows)
                passes, is_nonfinite = verdicts == 1, verdicts == 2
                stop, ahead = jnp.minimum(first + width, end), rows.index >= at
                found = jnp.minimum(jnp.where(passes & ahead, rows.index, size).min(), stop)
                skipped = is_nonfinite & ahead & (rows.index < found)
                return (
                    found,
                    (found == stop) & (stop < end),
                    nonfinite + skipped.sum(dtype=at.dtype),
                )

            return lax.while_loop(lambda state: state[1], look, (at, at < end, 0 * at))[::2]

        def with_skipped(carry: Carry, at: Array) -> tuple[Array, Carry]:
            found, count = next_accepted(carry, at)
            recent = carry.recent._replace(nonfinite=carry.recent.nonfinite + count)
            return found, evolve(carry, recent=recent)

        def take(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            """The last turn finds no step to take, and makes it one that is sure to fail."""
            at, carry = with_skipped(state[1], state[0])
            row = row_of(own, jnp.minimum(at, size - 1))
            never = jnp.where(at < end, row.draws.exponential, jnp.nan)
            draw = evolve(row.draws, exponential=never)
            stepped = step_of(program, own_model, cell, carry, draw, row)[0]
            recent = jax.tree.map(
                lambda *both: jnp.where(at < end, *both), stepped.recent, carry.recent
            )
            return at + 1, evolve(stepped, recent=recent)

        first = begin, kernel.enter(own_model, chain)
        carry = lax.while_loop(lambda state: state[0] < end, take, first)[1]
        return evolve(kernel.leave(own_model, chain, carry, draws, None, end), recent=carry.recent)  # type: ignore[no-any-return]

    draws = jax.tree.map(lambda rows: jnp.moveaxis(rows, program.block_axis, 0), block.draws)
    walked: Chain = lax.map(of_chain, (marked(model), cells, chains, draws))
    return walked


def _slice(rows: Array, begin: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, begin, count, allow_negative_indices=False)

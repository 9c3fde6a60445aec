"""Two walks for a CPU that suit very cheap steps. They take the place of `walks.walk`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core import streams
from jaxsa._core.each import marked, unmarked
from jaxsa._core.tree import evolve, select
from jaxsa._engine.path_scores import PathScored
from jaxsa._engine.plan import Program
from jaxsa._engine.walks import Block, heat_of, row_of, step_of, with_sites
from jaxsa._kernels.kernel import Carry, Draw
from jaxsa._kernels.state import Cell, Chain, Model
from jaxsa.moves._move import Move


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
    axis = program.axis
    size = kernel.batch.block
    shared = evolve(block, draws=None)

    def draw(cell: Cell, chain: Chain, stream: Array, batch: Array) -> Draw:
        return kernel.batch.draw(model, cell, chain, streams.derive(stream, 0, batch))  # type: ignore[no-any-return]

    def one(model: Model, cell: Cell, carry: Carry, draw: Draw, row: Block) -> Carry:
        return step_of(program, model, cell, carry, draw, row)[0]

    draw_batch = program.vmap(draw, (0, axis, program.block_axis, None), program.block_axis)
    step = program.vmap_with(model, one, (0, axis, axis, None), axis)

    def take_batch(batch: Array, carried: Carry) -> Carry:
        draws = draw_batch(cells, chains, block.draws, batch)
        first = batch * size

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


def can_skip_steps(move: Move, memory: Any) -> bool:
    """A move with a memory must see every step, unless a screening can keep that memory too."""
    if isinstance(move, PathScored) and move.only_rearranges:
        memory = memory["move"]
    return not jax.tree.leaves(memory)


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
    width = program.screen_width
    size = kernel.block

    def of_chain(inputs: tuple[Any, Cell, Chain, Draw]) -> Chain:
        data, cell, chain, draws = inputs
        own_model = unmarked(model, data)
        own = evolve(block, draws=draws)

        def screen(carry: Carry, row: Block) -> Any:
            """The verdict on a step, and what it adds to any scores if it is skipped."""
            draw = with_sites(program, cell, row.draws, row.turns)
            temperature = heat_of(cell, row)
            verdict = kernel.screen(own_model, carry, draw, temperature)
            scores = {}
            if isinstance(move := own_model.move, PathScored):
                seen = kernel.rejection(own_model, cell, carry, draw, temperature)
                scores = move.at(row.slopes).scores(draw.noise, *seen)
            return verdict, scores

        def skip(carry: Carry, at: Array) -> tuple[Array, Carry]:
            """Go to the first step from `at` that passes, or to `end`."""

            def look(state: tuple[Any, ...]) -> tuple[Any, ...]:
                at, _, *sums = state
                first = jnp.minimum(at, size - width)
                rows = jax.tree.map(lambda all_: _slice(all_, first, width), own)
                verdicts, scores = jax.vmap(screen, (None, 0))(carry, rows)
                stop = jnp.minimum(first + width, end)
                ahead = rows.index >= at
                passes = (verdicts == 1) & ahead
                found = jnp.minimum(jnp.where(passes, rows.index, size).min(), stop)
                skipped = ahead & (rows.index < found)

                def plus(total: Array, terms: Array) -> Array:
                    counts = skipped.reshape(-1, *[1] * total.ndim)
                    return total + jnp.where(counts, terms, 0).sum(axis=0, dtype=total.dtype)

                sums = jax.tree.map(plus, sums, [verdicts == 2, scores])
                return found, (found == stop) & (stop < end), *sums

            is_scored = isinstance(own_model.move, PathScored)
            state = at, at < end, 0 * at, carry.memory["scores"] if is_scored else {}
            found, _, nonfinite, scores = lax.while_loop(lambda state: state[1], look, state)
            recent = carry.recent._replace(nonfinite=carry.recent.nonfinite + nonfinite)
            memory = {**carry.memory, "scores": scores} if is_scored else carry.memory
            return found, evolve(carry, recent=recent, memory=memory)

        def take(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            """Take the next step that passes. If none is left, take one that is always rejected."""
            at, carry = skip(state[1], state[0])
            row = row_of(own, jnp.minimum(at, size - 1))
            never = jnp.where(at < end, row.draws.exponential, jnp.nan)
            draw = evolve(row.draws, exponential=never)
            stepped = step_of(program, own_model, cell, carry, draw, row)[0]
            recent, memory = select(
                at < end, *((one.recent, one.memory) for one in (stepped, carry))
            )
            return at + 1, evolve(stepped, recent=recent, memory=memory)

        first = begin, kernel.enter(own_model, chain)
        carry = lax.while_loop(lambda state: state[0] < end, take, first)[1]
        left: Chain = kernel.leave(own_model, chain, carry, draws, None, end)
        return evolve(left, recent=carry.recent, memory=carry.memory)

    draws = jax.tree.map(lambda rows: jnp.moveaxis(rows, program.block_axis, 0), block.draws)
    walked: Chain = lax.map(of_chain, (marked(model), cells, chains, draws))
    return walked


def _slice(rows: Array, begin: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, begin, count, allow_negative_indices=False)

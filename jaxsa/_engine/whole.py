"""A whole sweep as one pure function, for use under `jax.jit` and other transformations."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._engine import plan, start
from jaxsa._engine.advance import Span, advance, end_of_era
from jaxsa._engine.grid import Grid
from jaxsa._engine.records import Records
from jaxsa._kernels.state import Chain, Model

_SHORT_BLOCK = 64  # Steps. A short run would leave most random numbers of a longer block unused.


def untiled(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], tree)


def take(tree: Any, positions: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[positions], tree)


def begin(grid: Grid, model: Model) -> Chain:
    """Every chain at step 0, along one axis."""
    count = math.prod(grid.shape)
    origins = start.origins_of(grid, plan.tiled(np.arange(count), start.start_tile(grid)))
    _, x, energy = untiled(start.first_states(model, origins), count)
    return start.new_chains(grid, model, x, energy)


def run(
    grid: Grid, model: Model, chains: Chain, step: int, stop: int, *, in_waves: bool = True
) -> tuple[Chain, Records]:
    """Advance every chain from `step` to `stop`."""
    model = jax.tree.map(jnp.asarray, model)
    groups = plan.plan(grid, plan.ONE_CORE, in_waves=in_waves)
    parts = []
    for group in groups:
        positions = plan.tiled(group.chains, group.tile)
        cells = start.cells_of(grid, positions)
        tiles = take(chains, positions)
        pieces = []
        now = step
        while now < stop:
            end = min(stop, end_of_era(now))
            span = jax.tree.map(jnp.asarray, Span.between(now, end, grid))
            count = grid.record_count(end) - grid.record_count(now)
            tiles, records = advance(group.program, max(count, 1), (model, span), (cells, tiles))
            pieces.append({name: rows[:, :, :count] for name, rows in records.items()})
            now = end
        records = jax.tree.map(lambda *rows: jnp.concatenate(rows, axis=2), *pieces)
        parts.append(untiled((tiles, records), len(group.chains)))
    order = np.argsort(np.concatenate([group.chains for group in groups]))
    whole: tuple[Chain, Records] = jax.tree.map(lambda *own: jnp.concatenate(own)[order], *parts)
    return whole


def anneal(grid: Grid, steps: Any) -> Chain:
    """Run a grid with one d and no trace for a number of steps that may be traced."""
    (group,) = plan.plan(grid, plan.ONE_CORE)
    program = group.program
    if grid.problem.sites <= _SHORT_BLOCK and program.waves is None:
        block = min(program.kernel.block, _SHORT_BLOCK)
        program = dataclasses.replace(
            program, kernel=dataclasses.replace(program.kernel, block=block)
        )
    model = evolve(start.model_of(grid), steps=jnp.asarray(steps, jnp.int32))
    model = jax.tree.map(jnp.asarray, model)
    positions = plan.tiled(group.chains, group.tile)
    span = evolve(jax.tree.map(jnp.asarray, Span.between(0, 0, None)), end=model.steps)
    tiles = start.cells_of(grid, positions), take(begin(grid, model), positions)
    chains: Chain = untiled(advance(program, 1, (model, span), tiles)[0], len(group.chains))
    return chains

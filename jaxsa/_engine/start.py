"""From a grid to the inputs of the kernels, and to chains at step 0."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import streams
from jaxsa._core.each import map_marked, pick
from jaxsa._core.tree import evolve, is_traced, node
from jaxsa._engine import choice, plan, teams
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Cell, Chain, Model, Slopes, Tally, finite_or_inf
from jaxsa.problems._work import full_energy_numbers


def model_of(grid: Grid) -> Model:
    move = grid.move.fitted(grid.problem.space, grid.dtype)
    problem = evolve(grid.problem, name="", minimum=None)  # Neither should recompile a program.
    parts = problem, grid.box, move, grid.held_schedule, grid.curve
    slopes = None if grid.shifts is None else _KnotSlopes(grid.schedule.at)  # type: ignore[attr-defined]
    return Model(*parts, grid.typed_steps, grid.cooperation, grid.watch, slopes)


@node
class _KnotSlopes:
    """A shift at one knot fades linearly towards the knots on both sides of it."""

    at: Any

    def __call__(self, model: Model, steps: Array, dtype: Any) -> Slopes:
        progress = steps / jnp.maximum(model.steps - 1, 1)
        hats = jax.vmap(jnp.interp, (None, None, 0), 1)(progress, self.at, jnp.eye(len(self.at)))
        return Slopes(hats.astype(dtype), hats.astype(dtype))


def model_for_starts(grid: Grid) -> Model:
    """Only what `first_states` reads, so that grids of one problem share its program."""
    model = model_of(grid)
    return Model(model.problem, model.box, None, None, None, None)  # type: ignore[arg-type]


def _places(grid: Grid, positions: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """The instance, d, σ² and chain of each position. Without instances, the first is None."""
    *instance, i, j, chain = np.unravel_index(positions, grid.shape)
    return instance[0].astype(np.int32) if instance else None, i, j, chain


def _streams(grid: Grid, positions: np.ndarray) -> tuple[Any, Any]:
    """Chain c of instance k takes the streams of chain k · chains + c, so no two share any."""
    instance, i, j, chain = _places(grid, positions)
    number = chain if instance is None else instance.astype(np.int64) * grid.chains + chain
    return streams.chain_streams(grid.seed, i, j, number)


def _as_array(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value)


def cells_of(grid: Grid, positions: np.ndarray) -> Cell:
    """The cells of the chains at these positions in the flattened grid."""
    instance, i, j, chain = _places(grid, positions)
    d = np.array([grid.sites_drawn(one) for one in grid.d], np.int32)[i]
    # Round σ² first, as `jax.jit` would, so that a jitted sweep takes the very same steps.
    variance = _as_array(grid.sigma2).astype(grid.dtype)[j]
    if grid.variance == "budget":
        variance = variance * (1 / d).astype(grid.dtype)
    heat = None
    if grid.cooperation is not None and (ladder := grid.cooperation.heat_factors) is not None:
        heat = _as_array(ladder).astype(grid.dtype)[chain % len(ladder)]
        variance = variance * heat
    sigma = jnp.sqrt(variance) if is_traced(variance) else np.sqrt(variance)
    shifts = jax.tree.map(lambda own: _as_array(own)[positions], grid.shifts)
    return Cell(d, sigma, heat, instance, shifts)


def start_tile(grid: Grid, limits: plan.DeviceLimits = plan.ONE_DEVICE) -> int:
    numbers = full_energy_numbers(grid.problem) + plan.instance_numbers(grid)
    return plan.tile_size(grid, limits, math.prod(grid.shape), numbers, 4 * numbers)


class Origins(NamedTuple):
    """Where states come from. Each array leads with the same axes, such as (tiles, tile)."""

    key: Any  # The data of a key, from which the problem draws a start.
    rows: Any  # A state to take in its place.
    given: Any  # Whether to take `rows`.
    instance: Any = None  # If None, the instance that stands for all in checks.


def origins_of(grid: Grid, positions: np.ndarray) -> Origins:
    """The origins of the chains at these positions in the flattened grid."""
    index = np.unravel_index(positions, grid.shape)
    if grid.start_rows is None:
        rows = np.broadcast_to(np.zeros((), grid.dtype), positions.shape + grid.problem.space.rows)
    else:
        own = tuple(i % size for i, size in zip(index, grid.start_rows.shape, strict=False))
        rows = _as_array(grid.start_rows)[own].astype(grid.dtype)
    given = np.full(positions.shape, grid.start_rows is not None)
    return Origins(_streams(grid, positions)[1], rows, given, _places(grid, positions)[0])


def first_states(model: Model, origins: Origins) -> tuple[Array, Array, Array]:
    """For (tiles, tile) origins: the start as given, as rounded into the box, and its energy."""

    def one(origin: Origins) -> tuple[Array, Array, Array]:
        index = model.problem.example_index if origin.instance is None else origin.instance
        problem = pick(map_marked(jnp.asarray, model.problem), index)
        drawn = problem.first_state(origin.key, model.box).astype(origin.rows.dtype)
        rows = jnp.where(origin.given, origin.rows, drawn)
        x = rows if model.box is None else model.box.admit(rows)
        return rows, x, problem.energy_of_rows(x)

    states: tuple[Array, Array, Array] = lax.map(jax.vmap(one), origins)
    return states


def new_extras(grid: Grid, x: Any, energy: Any, best: Any) -> dict[str, Any] | None:
    extras = {"anchor": x, "base": energy, "change": np.zeros(len(x), grid.dtype), "lowest": best}
    for name, shape in choice.running_sums(grid).items():
        extras[name] = np.broadcast_to(np.array(np.nan, grid.dtype), (len(x), *shape))
    return {name: extras[name] for name in plan.extras_of(grid)} or None


def new_chains(grid: Grid, model: Model, x: Any, energy: Any) -> Chain:
    """Every chain of the grid at step 0, along one axis: in NumPy if `x` is, else in JAX."""
    xp = np if isinstance(x, np.ndarray) else jnp
    count = len(x)
    best = finite_or_inf(energy, xp)
    zero = np.zeros(count, grid.dtype)
    totals = np.zeros((count, len(Tally._fields)), grid.dtype)
    memory = model.move.init_memory(grid.problem.space, grid.dtype)
    positions = np.arange(count)
    return Chain(
        stream=_streams(grid, positions)[0],
        x=x,
        energy=energy,
        best_x=x,
        best_energy=best,
        lead_x=x,
        lead_energy=best,
        gap=zero,
        recent=Tally(zero, zero, zero, zero),
        total=totals,
        rounding=totals,
        window=np.zeros(count, np.int32),
        temperature=zero,
        bad_start=~xp.isfinite(energy),
        memory=jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *leaf.shape)), memory),
        team=None if grid.cooperation is None else teams.new_tally(positions % grid.chains),
        extras=new_extras(grid, x, energy, best),
        watched=grid.watch and grid.watch.blank(best),
    )


def blank_chain(grid: Grid) -> Chain:
    """One chain of the right shapes, for compiling."""
    blank = np.zeros((1, *grid.problem.space.rows), grid.dtype), np.zeros(1, grid.dtype)
    return new_chains(evolve(grid, watch=pick(grid.watch, 0)), model_of(grid), *blank)

"""From chains to a result, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._engine import start
from jaxsa._engine.grid import Grid
from jaxsa._engine.options import TRACES
from jaxsa._kernels.state import Chain, totals, with_best
from jaxsa._result import Result
from jaxsa._results.data import ResultData, Trace, by_path, invalid_chains


def summarize(
    grid: Grid, chains: Chain, records: dict[str, Any], steps: int, status: str
) -> Result:
    """Read a result off chains and their records: in NumPy if they are NumPy's, else in JAX."""
    xp = np if isinstance(chains.x, np.ndarray) else jnp
    space, tally = grid.problem.space, totals(chains)

    def shaped(array: Any) -> Any:
        return array.reshape(grid.shape + array.shape[1:])

    def per_step(total: Any) -> Any:
        mean = (total / float(steps or "nan")).astype(grid.dtype)
        return xp.where(invalid_chains(grid, chains, xp), xp.nan, shaped(mean))

    trace = None
    if grid.trace_every:
        fields = {name: shaped(records[name]) for name in grid.trace if name in TRACES}
        fields["observed"] = {
            name: shaped(records[name]) for name in grid.trace if name not in TRACES
        }
        if "x" in fields:
            fields["x"] = space.from_rows(fields["x"])
        trace = Trace(grid.trace_every, records["temperature"][0], **fields)
    settled = with_best(chains, xp)
    observed, reached = {}, None
    if grid.watch is not None:
        observed = grid.watch.means(chains.watched, grid.sample_count(steps))
        reached = grid.watch.target_steps(chains.watched, settled.best_energy, steps, xp)
    return Result(
        name=grid.problem.name,
        d=grid.d,
        sigma2=grid.sigma2,
        steps=steps,
        status=status,
        x=space.from_rows(shaped(chains.x.copy())),
        energy=shaped(chains.energy.copy()),
        best_x=space.from_rows(shaped(settled.best_x)),
        best_energy=shaped(settled.best_energy),
        acceptance=per_step(tally.accepted),
        jump_distance=per_step(tally.jump),
        nonfinite=shaped(tally.nonfinite.astype(int)),
        bad_start=shaped(chains.bad_start),
        minimum=grid.problem.minimum,
        adapted=jax.tree.map(shaped, grid.move.learnt(chains.memory)),
        trace=trace,
        grid=grid,
        chain_states=chains,
        observed={name: shaped(means) for name, means in observed.items()},
        target_step=None if reached is None else shaped(reached),
    )


def resume_state(result: ResultData, grid: Grid) -> tuple[Chain, dict[str, Any], int]:
    """The inverse of `summarize`: chains, records and steps, on the host."""
    chains, trace = jax.device_get((result.chain_states, result.trace))
    space = grid.problem.space
    blank = grid.move.init_memory(space, grid.dtype)
    stored = by_path(chains.memory)  # A file does not keep the structure of a move's memory.
    memory = jax.tree.unflatten(jax.tree.structure(blank), [stored[key] for key in by_path(blank)])
    records = {name: trace.recorded(name) for name in grid.trace}
    if "x" in records:  # Its leaves are in order, but a class of the user's is now a dict.
        records["x"] = space.to_rows(jax.tree.unflatten(space.tree, jax.tree.leaves(records["x"])))
    axes = len(grid.shape)
    records = {
        name: rows.reshape(len(chains.x), *rows.shape[axes:]) for name, rows in records.items()
    }
    if trace is not None:
        records["temperature"] = trace.temperature
    extras = start.new_extras(grid, chains.x, chains.energy, with_best(chains, np).best_energy)
    extras = chains.extras or extras  # A file from before dense traces has none.
    return evolve(chains, memory=memory, extras=extras), records, result.steps

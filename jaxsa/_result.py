"""What a sweep returns."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa import _notes, _provenance, _table
from jaxsa._grid import Grid
from jaxsa._kernels.state import Chain, totals, with_best
from jaxsa._tree import evolve, is_traced, map_in_order, node, static

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

    from jaxsa._files.atomic import FileName


@node
class Trace:
    """Records taken along the run. What was not asked for is None.

    Attributes:
        step: (record,), the steps taken before each record.
        temperature: (record,), that of the last of those steps.
        energy, best_energy: (d, sigma2, chain, record).
        acceptance: (d, sigma2, chain, record), over the steps since the record before.
        x: (d, sigma2, chain, record, *x.shape).
    """

    every: int = static()
    temperature: Any
    energy: Any = None
    best_energy: Any = None
    acceptance: Any = None
    x: Any = None

    @property
    def step(self) -> np.ndarray:
        return self.every * np.arange(1, self.temperature.shape[-1] + 1)


@node
class Result:
    """The outcome of every chain. Arrays lead with the axes (d, sigma2, chain).

    Attributes:
        name: The problem's.
        d, sigma2: The values along the first two axes.
        steps: The steps that each chain took.
        status: "finished" if those are all of the grid's, or else why it stopped.
        x, energy: The last state, and its energy.
        best_x, best_energy: The lowest state visited, and its energy; +inf if none was finite.
        acceptance: The share of proposals accepted.
        jump_distance: The mean squared distance moved per step, rejected steps included.
        nonfinite: How many proposals were rejected for a NaN or infinite energy.
        bad_start: Whether the energy of the start was NaN or infinite.
        minimum: The problem's known minimum, or None.
        adapted: What adaptive moves had learnt by the end: "sigma2_factor", which multiplies the
            cell's σ², and the sites' "weights". Part i of a mixture adds "_i" to the name.
        trace: A `Trace`, or None.
        grid: The grid that was run; None for a result from a file, which has only `settings`.
    """

    name: str = static()
    d: tuple[int, ...] = static()
    sigma2: Any
    steps: int = static()
    status: str = static()
    x: Any
    energy: Any
    best_x: Any
    best_energy: Any
    acceptance: Any
    jump_distance: Any
    nonfinite: Any
    bad_start: Any
    minimum: Any
    adapted: dict[str, Any]
    trace: Trace | None
    grid: Grid | None
    _chains: Chain  # Along one axis.
    _record: str = static(default="")  # In JSON: what a file says, or what the run found out.

    @property
    def error(self) -> Any:
        """best_energy − minimum, or None if no minimum is known."""
        return None if self.minimum is None else self.best_energy - self.minimum

    @property
    def relative_error(self) -> Any:
        """error / |minimum|, or None if the minimum is unknown or zero."""
        if self.minimum is None or (not is_traced(self.minimum) and self.minimum == 0):
            return None
        return self.error / abs(self.minimum)

    @property
    def origin(self) -> Any:
        """If chains cooperated, the chain of its cell in which each last state began."""
        team = self._chains.team
        return None if team is None else team["origin"].reshape(self.energy.shape)

    @property
    def exchange_rate(self) -> Any:
        """If chains cooperated, how often meetings moved states.

        On a ladder, that is of the swaps offered with the next hotter chain, those accepted. In a
        population, it is of the resamplings, those that dropped its state. NaN if there were none.
        """
        if (team := self._chains.team) is None:
            return None
        with np.errstate(invalid="ignore"):
            return (team["taken"] / team["offered"]).reshape(self.energy.shape)

    @property
    def _team(self) -> int:
        """How many consecutive chains depend on each other."""
        if self.grid is not None:
            return self.grid._team
        given = self.settings.get("cooperation", {"size": 1})
        return int(given.get("size") or len(given.get("ladder", ())) or self.energy.shape[2])

    @property
    def best(self) -> tuple[Any, Any]:
        """(x, energy) of the lowest state that any chain visited."""
        at = np.unravel_index(np.argmin(self.best_energy), self.best_energy.shape)
        if not np.isfinite(self.best_energy[at]):
            raise ValueError("no chain found a finite energy: start where the energy is defined")
        return map_in_order(lambda leaf: leaf[at], self.best_x), self.best_energy[at]

    @property
    def notes(self) -> list[str]:
        """What to know before trusting these numbers. The table prints them."""
        if self.grid is None:
            return list(json.loads(self._record)["notes"])
        return _notes.remarks(self) + json.loads(self._record)["doubts"] + _notes.warnings(self)

    @property
    def settings(self) -> dict[str, Any]:
        """The grid as plain data. Functions are given by name, and long arrays by digest."""
        if self.grid is None:
            return dict(json.loads(self._record)["settings"])
        return _provenance.settings(self.grid) | {"x64": json.loads(self._record)["x64"]}

    @property
    def versions(self) -> dict[str, str]:
        """Of the libraries that took the latest steps."""
        if self.grid is None:
            return dict(json.loads(self._record)["versions"])
        return _provenance.versions()

    def __repr__(self) -> str:
        return _table.as_text(self) if self._printable() else f"Result({self.name}, transformed)"

    def _repr_html_(self) -> str | None:
        return _table.as_html(self) if self._printable() else None

    def _printable(self) -> bool:
        return (
            not is_traced(self.energy)
            and isinstance(self.energy, np.ndarray | jax.Array)
            and self.energy.ndim == 3
        )

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays of the result, with labelled axes."""
        from jaxsa._files.dataset import to_dataset

        return to_dataset(self)

    def save(self, path: "FileName") -> None:
        """Write a NetCDF file for `jaxsa.load` or plain xarray, replacing any there in one step."""
        from jaxsa._files import netcdf

        netcdf.save(self, path)

    def to_csv(self, path: "FileName") -> None:
        """Write a row for each cell, with the mean and sd of each quantity over its chains."""
        from jaxsa._files import atomic, exports

        atomic.write(path, exports.summary_csv(self))

    def to_xyz(self, path: "FileName", *, symbols: str | Sequence[str] = "Ar") -> None:
        """Write the `best` cluster and its energy as extended XYZ, in the problem's own units."""
        from jaxsa._files import atomic, exports

        atomic.write(path, exports.best_xyz(self, symbols))

    def plot(self, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot a quantity against d, one line for each σ²; see `jaxsa.plots.summary`."""
        from jaxsa.plots import summary

        return summary(self, quantity, ax=ax)


def load(path: "FileName") -> Result:
    """Read a saved result or a checkpoint. It needs none of the code that made it."""
    from jaxsa._files import netcdf

    return netcdf.load(path)


def by_path(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, under names such as ``recent.accepted``."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def unfinished(result: Result, grid: Grid) -> tuple[Chain, dict[str, Any], int]:
    """The inverse of `summarize`: chains, records and steps, on the host."""
    chains, trace = jax.device_get((result._chains, result.trace))
    blank = grid.move._init(grid.problem._space, grid.dtype)
    stored = by_path(chains.memory)  # From a file, it has lost its structure.
    memory = jax.tree.unflatten(
        jax.tree.structure(blank), [stored[name] for name in by_path(blank)]
    )
    records = {name: getattr(trace, name) for name in grid.trace}
    if "x" in records:  # Its leaves are in order, but a class of the user's is now a dict.
        leaves = jax.tree.leaves(records["x"])
        space = grid.problem._space
        records["x"] = space.to_rows(jax.tree.unflatten(space.tree, leaves))
    records = {name: rows.reshape(len(chains.x), *rows.shape[3:]) for name, rows in records.items()}
    if trace is not None:
        records["temperature"] = trace.temperature
    return evolve(chains, memory=memory), records, result.steps


def unsound(grid: Grid, chains: Chain, xp: Any = jnp) -> Any:
    """Which chains ran on a traced σ² or T that, as a plain number, would have been refused."""
    sigma2 = grid.sigma2[None, :, None]
    return xp.isnan(chains.temperature).reshape(grid.shape) | ~((sigma2 > 0) & (sigma2 < xp.inf))


def summarize(
    grid: Grid, chains: Chain, records: dict[str, Any], steps: int, status: str
) -> Result:
    """Read a result off chains and their records: in NumPy if they are NumPy's, else in JAX."""
    xp = np if isinstance(chains.x, np.ndarray) else jnp
    space, tally = grid.problem._space, totals(chains)

    def shaped(array: Any) -> Any:
        return array.reshape(grid.shape + array.shape[1:])

    def per_step(total: Any) -> Any:
        mean = (total / float(steps or "nan")).astype(grid.dtype)
        return xp.where(unsound(grid, chains, xp), xp.nan, shaped(mean))

    trace = None
    if grid.trace_every:
        fields = {name: shaped(records[name]) for name in grid.trace}
        if "x" in fields:
            fields["x"] = space.from_rows(fields["x"])
        trace = Trace(grid.trace_every, records["temperature"][0], **fields)
    settled = with_best(chains, xp)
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
        adapted=jax.tree.map(shaped, grid.move._learnt(chains.memory)),
        trace=trace,
        grid=grid,
        _chains=chains,
    )

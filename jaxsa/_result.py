"""What a sweep returns."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa import _notes, _table
from jaxsa._grid import Grid
from jaxsa._kernels.state import Chain, totals, with_best
from jaxsa._tree import is_traced, node, static

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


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
        grid: The grid that was run.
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
    def best(self) -> tuple[Any, Any]:
        """(x, energy) of the lowest state that any chain visited."""
        at = np.unravel_index(np.argmin(self.best_energy), self.best_energy.shape)
        if not np.isfinite(self.best_energy[at]):
            raise ValueError("no chain found a finite energy: start where the energy is defined")
        return jax.tree.map(lambda leaf: leaf[at], self.best_x), self.best_energy[at]

    @property
    def notes(self) -> list[str]:
        """What to know before trusting these numbers. The table prints them."""
        return _notes.remarks(self) + _notes.warnings(self)

    def __repr__(self) -> str:
        return _table.as_text(self) if self._printable() else f"Result({self.name}, transformed)"

    def _repr_html_(self) -> str | None:
        return _table.as_html(self) if self._printable() else None

    def _printable(self) -> bool:
        return (
            not is_traced(self)
            and isinstance(self.energy, np.ndarray | jax.Array)
            and self.energy.ndim == 3
        )

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays of the result, with labelled axes."""
        from jaxsa._dataset import to_dataset

        return to_dataset(self)

    def plot(self, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot a quantity against d, one line for each σ²; see `jaxsa.plots.summary`."""
        from jaxsa.plots import summary

        return summary(self, quantity, ax=ax)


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
        return shaped(xp.where(xp.isnan(chains.temperature), xp.nan, mean))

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

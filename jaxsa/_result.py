"""What a sweep returns. The files' libraries are slow to import, so they load when first used."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsa import plots
from jaxsa._core.tree import is_traced, node
from jaxsa._results import notes, settings, table
from jaxsa._results.data import ResultData

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

    from jaxsa._core.paths import FileName


@node
class Result(ResultData):
    """The outcome of every chain. Arrays lead with the axes (d, sigma2, chain).

    Attributes:
        name: The name of the problem.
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

    @property
    def notes(self) -> list[str]:
        """Remarks and warnings to read before trusting the numbers. The table prints them too."""
        return notes.notes_of(self)

    @property
    def settings(self) -> dict[str, Any]:
        """The grid as plain data. Functions are given by name, and long arrays by digest."""
        return settings.settings_of(self)

    @property
    def versions(self) -> dict[str, str]:
        """The versions of jaxsa, its libraries and Python that ran the latest steps."""
        return settings.versions_of(self)

    def __repr__(self) -> str:
        return table.as_text(self) if self._printable() else f"Result({self.name}, transformed)"

    def _repr_html_(self) -> str | None:
        return table.as_html(self) if self._printable() else None

    def _printable(self) -> bool:
        is_array = isinstance(self.energy, np.ndarray | jax.Array)
        return is_array and not is_traced(self.energy) and self.energy.ndim == 3

    def to_xarray(self) -> "xarray.Dataset":
        """Return the arrays as an `xarray.Dataset`, with the axes d, sigma2 and chain labelled."""
        from jaxsa._files.dataset import to_dataset

        return to_dataset(self)

    def save(self, path: "FileName") -> None:
        """Write a NetCDF file for `jaxsa.load` or xarray, atomically replacing any at `path`."""
        from jaxsa._files import atomic, netcdf

        atomic.write(path, netcdf.encode(self))

    def to_csv(self, path: "FileName") -> None:
        """Write a CSV row for each cell, with the mean and sd of each quantity over its chains."""
        from jaxsa._files import atomic, exports

        atomic.write(path, exports.summary_csv(self))

    def to_xyz(
        self, path: "FileName", *, symbols: str | Sequence[str] = "Ar", chain: Any = None
    ) -> None:
        """Write the `best` particles as extended XYZ, in the problem's own units.

        The file has their energy, and any species, cell and frozen atoms.

        Args:
            path: The file to write.
            symbols: One chemical element for all particles, or one for each. Species that are
                elements take the place of the default. Other species get a column of their own,
                from which `jaxsa.problems.from_atoms` reads them, and are the atoms' tags.
            chain: To write a trajectory instead, the indices (d, sigma2, chain) of a chain whose
                "x" was traced. With one cell, the chain's number is enough.
        """
        from jaxsa._files import atomic, exports

        atomic.write(path, exports.xyz(self, symbols, chain))

    def to_atoms(self, *, symbols: str | Sequence[str] = "Ar", chain: Any = None) -> Any:
        """Return what `to_xyz` writes as `ase.Atoms`, or for a `chain`, as a list of them."""
        from jaxsa._files import exports

        return exports.atoms(self, symbols, chain)

    def plot(self, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot a quantity against d, one line for each σ²; see `jaxsa.plots.summary`."""
        return plots.summary(self, quantity, ax=ax)


def load(path: "FileName") -> Result:
    """Read a saved result or a checkpoint, without needing the code that made it.

    Args:
        path: A file from `Result.save`, or from `sweep` with a `checkpoint`.

    Returns:
        A `Result` whose `grid` is None. Its `settings` describe the grid that was run.

    Raises:
        ValueError: If the file is damaged, is not a jaxsa result, or has a newer format.
    """
    from jaxsa._files import netcdf

    return Result(**vars(netcdf.load(path)))

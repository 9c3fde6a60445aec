"""What a sweep returns. The libraries for file formats are slow to import, so they load lazily."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsa import plots
from jaxsa._core.tree import assign, is_traced, node
from jaxsa._results import instances, notes, settings, study, table
from jaxsa._results.data import ResultData

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

    from jaxsa._core.paths import FileName


@node
class Result(ResultData):
    """The outcome of every chain. Arrays lead with the axes (d, sigma2, chain).

    If the problem has instances, their axis comes before those.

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
        observed: Each chain's mean of each of the grid's observables, by name.
        target_step: If the grid has a target, the first multiple of `observe_every` by which each
            chain had reached it, or the last step; +inf if it never did.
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

    def instance(self, index: int) -> "Result":
        """One instance, as a result of its own. It has no `grid`, and cannot be continued."""
        return instances.instance_of(self, index)

    @classmethod
    def of(cls, data: ResultData) -> "Result":
        """Wrap a `ResultData` as a `Result`. This is part of the inner interface."""
        return assign(object.__new__(cls), **vars(data))

    def __repr__(self) -> str:
        return table.as_text(self) if self._printable() else f"Result({self.name}, transformed)"

    def _repr_html_(self) -> str | None:
        return table.as_html(self) if self._printable() else None

    def _printable(self) -> bool:
        is_array = isinstance(self.energy, np.ndarray | jax.Array)
        return is_array and not is_traced(self.energy) and self.chain_states.energy.ndim == 1

    def to_xarray(self) -> "xarray.Dataset":
        """Return the arrays as an `xarray.Dataset`, with the axes d, sigma2 and chain labelled."""
        from jaxsa._files.dataset import to_dataset

        return to_dataset(self)

    def to_dataframe(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each chain."""
        from jaxsa._files.dataset import to_dataframe

        return to_dataframe(self)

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


class StudyResult(study.StudyData[Result]):
    """The result of each grid of a study. It prints as one table, with a row for each cell.

    Attributes:
        axes: The labels along each axis.
        status: "finished" if every grid has ended, "failed" if one raised an error, or else why
            the study stopped early.
    """

    def __repr__(self) -> str:
        return study.as_text(self)

    def _repr_html_(self) -> str:
        return study.as_html(self)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the arrays as an `xarray.Dataset`, with the study's axes before each grid's own.

        NaN fills the places that a grid does not have. States are left out if their shapes differ.
        """
        from jaxsa._files.study import to_dataset

        return to_dataset(self)

    def to_dataframe(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each chain, and a column for each axis."""
        from jaxsa._files.study import to_dataframe

        return to_dataframe(self)

    def to_csv(self, path: "FileName") -> None:
        """Write a CSV row for each cell of each grid, with its labels in front."""
        from jaxsa._files import atomic
        from jaxsa._files.study import summary_csv

        atomic.write(path, summary_csv(self))

    def save(self, path: "FileName") -> None:
        """Write a NetCDF file for `jaxsa.load` or xarray, atomically replacing any at `path`."""
        from jaxsa._files import atomic
        from jaxsa._files.study import encode

        atomic.write(path, encode(self, {}))

    def plot(self, axis: str | None = None, quantity: str | None = None, **options: Any) -> "Axes":
        """Plot a quantity along one axis; see `jaxsa.plots.along`."""
        return plots.along(self, axis, quantity, **options)


def load(path: "FileName") -> Any:
    """Read a saved result or a checkpoint, without needing the code that made it.

    Args:
        path: A file from `Result.save`, or from `sweep` with a `checkpoint`.

    Returns:
        A `Result` whose `grid` is None. Its `settings` describe the grid that was run. The file of
        a study gives a `StudyResult` of such results.

    Raises:
        ValueError: If the file is damaged, is not a jaxsa result, or has a newer format.
    """
    from jaxsa._files import study as files

    if isinstance(stored := files.load(path), ResultData):
        return Result.of(stored)
    results = {labels: Result.of(one) for labels, one in stored.study.by_labels.items()}
    return StudyResult(stored.study.axes, stored.study.status, results)

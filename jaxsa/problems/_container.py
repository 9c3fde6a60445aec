"""The start and the container of a cluster, sized by the bond length of its pair energy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import is_traced
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.door import Door
from jaxsa.problems._box import UniformStart, with_start
from jaxsa.problems._structure import Terms

_WIDER = 1.5  # The container, beside the start.
_LENNARD_JONES_BOND = 2 ** (1 / 6)  # In units of the length, for which the sizes were chosen.
_REDUCED_UNITS = 0.7, 1.3  # A bond between these keeps a length of exactly 1.
_PER_DECADE = 100
_DISTANCES = np.logspace(-16, 12, 28 * _PER_DECADE + 1)  # From nuclei to planets, in metres.


@dataclasses.dataclass(frozen=True)
class Container:
    """Which of `x0` and `bounds` follow from a length, because the user did not give them."""

    length: float | None  # None is to take it from the pair energy.
    automatic: frozenset[str] = frozenset({"x0", "bounds"})

    def less(self, options: dict[str, Any]) -> "Container":
        """Without those that these options of a `Problem` give. ``x0=None`` gives nothing."""
        given = {name for name in options if name != "x0" or options[name] is not None}
        return Container(self.length, self.automatic - given)

    def complete(self, energy: Terms, options: dict[str, Any]) -> dict[str, Any]:
        """The options of a `Problem`, with the automatic ones worked out."""
        options = {name: value for name, value in options.items() if name not in self.automatic}
        if not self.automatic:
            return options
        cube = energy.n ** (1 / energy.site_size) / 2
        bond = 0 if self.length else bond_length(energy, options.get("args", ()))
        length = self.length or bond / _LENNARD_JONES_BOND or 1.0
        if (x0 := options.get("x0")) is not None and self.length is None and length < 1:
            # A start of the user's own is not shut out by a container that they did not choose.
            known = not callable(x0) and not is_traced(x0)
            reach = np.max(abs(checks.floats("x0", x0))) if known else np.inf
            length = length if reach <= _WIDER * cube * length else 1.0
        half_side = cube * length
        options.setdefault("bounds", (-_WIDER * half_side, _WIDER * half_side))
        return with_start(UniformStart((energy.n, energy.site_size), half_side), options)


def bond_length(energy: Terms, args: Any) -> float:
    """Where the pair energy has its deepest well; or 0, if that is near 1 or there is none.

    In a mixture it is the longest among a few pairs.
    """
    n = energy.n
    pairs = sorted({(0, 1), (0, n // 2), (0, n - 1), (n - 2, n - 1)}) if energy.indexed else [()]
    try:
        with jax.enable_x64(True):  # Lengths in metres are beyond the range of float32.
            door = Door((n, energy.site_size), np.float64)
            term = door.trace("energy", energy.term, energy.examples, Arguments.of(args))
            if is_traced(term):
                return 0.0
            with jax.ensure_compile_time_eval():
                curves = [_curve(term, _DISTANCES**2, *map(np.int32, pair)) for pair in pairs]
        bond = max(
            _deepest_well(np.asarray(curve, float).reshape(len(_DISTANCES))) for curve in curves
        )
    except Exception:  # `Problem` explains what is wrong with it.
        return 0.0
    return 0.0 if _REDUCED_UNITS[0] <= bond <= _REDUCED_UNITS[1] else bond


def _at_distances(term: Callable[..., Any], squared: Any, *pair: Any) -> Any:
    return jax.vmap(lambda one: term(one, *pair))(squared)


_curve = bounded_jit(_at_distances)


def _deepest_well(energies: np.ndarray) -> float:
    """A well has walls on both sides, within a factor of three, that are more than rounding."""
    reach = _PER_DECADE // 2
    energies = np.where(np.isnan(energies), np.inf, energies)
    windows = np.lib.stride_tricks.sliding_window_view(energies, 2 * reach + 1)
    middle, distances = windows[:, reach], _DISTANCES[reach:-reach]
    walls = np.minimum(windows[:, :reach].max(axis=1), windows[:, reach + 1 :].max(axis=1))
    lowest = middle <= np.minimum(windows[:, reach - 1], windows[:, reach + 1])
    with np.errstate(invalid="ignore"):
        wells = lowest & np.isfinite(middle) & (walls - middle > 1e-6 * abs(middle))
    if not wells.any():
        return 0.0
    deepest = middle[wells].min()
    near_one = wells & (distances >= _REDUCED_UNITS[0]) & (distances <= _REDUCED_UNITS[1])
    if near_one.any() and middle[near_one].min() <= deepest + abs(deepest) / 2:
        return 1.0
    return float(distances[wells & (middle <= deepest + abs(deepest) / 100)][0])

"""A Python objective that counts its calls, and makes none once the search must stop."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsa._core.space import Space
from jaxsa._minimize.ledger import Ledger
from jaxsa.problems._host import HostFunction


class Relay(HostFunction):
    error: BaseException | None = None  # For the search to raise: XLA would keep only its text.
    retired = False  # After Ctrl-C, a compiled call may still be running, and must find it shut.

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], space: Space, ledger: Ledger
    ) -> None:
        super().__init__(function, space)
        self._args, self._ledger = args, ledger

    def energies(self, points: np.ndarray, args: Iterable[Any] = ()) -> np.ndarray:
        """NaN for the points that it did not evaluate."""
        ledger, energies = self._ledger, np.full(len(points), np.nan)
        try:
            with self._settings.restored():
                for i, x in enumerate(points):
                    if self.retired or self.error is not None or ledger.reason():
                        break
                    ledger.spend(1)
                    energies[i] = energy = self.energy(x, self._args)
                    ledger.note(x, energy)
        except BaseException as error:
            self.error = error
        return energies

"""What every part of a search works with."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsa._minimize.ledger import Ledger
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.objective import Objective
from jaxsa._minimize.region import Region


class Found(NamedTuple):
    x: np.ndarray
    energy: float


def lowest(points: np.ndarray, energies: np.ndarray, so_far: Found | None = None) -> Found:
    i = np.argmin(energies)
    if so_far is not None and so_far.energy <= energies[i]:
        return so_far
    return Found(points[i], float(energies[i]))


@dataclasses.dataclass(frozen=True)
class Kit:
    objective: Objective
    region: Region
    minima: Minima
    random: np.random.Generator
    chains: int | None  # The user's choice.

    @property
    def ledger(self) -> Ledger:
        return self.objective.ledger

    def tiles(self, on_host: int, least_each: int) -> tuple[int, int]:
        """(tiles, chains in each), with budget for so many evaluations by each chain.

        The shape never follows the machine's cores, so neither does the answer.
        """
        compiled, on_cpu = self.objective.relay is None, self.objective.workers.devices.on_cpu
        wanted = self.chains or (on_host if not compiled else 16 if on_cpu else 256)
        count = max(min(wanted, self.ledger.left // least_each), 1)
        return (
            (2, count // 2) if compiled and on_cpu and count >= 8 and count % 2 == 0 else (1, count)
        )

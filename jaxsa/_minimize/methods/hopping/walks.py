"""One walk among minima, and the record of finished walks, which decides how long it may go on."""

import bisect
import dataclasses
import math
from typing import Any

import numpy as np

# These are heuristics.
_TEMPERATURES = 0.15, 1.2  # In typical gaps between minima. Each walk draws its own.
_STAMINA = {1: 0.85, 4: 0.12, 16: 0.03}  # A few walks last far longer, for the roughest landscapes.
_LEAST_RANK = 0.06
_SURVEY = 16  # So many walks come first that are short, and from new starts.
_ELITE = 12  # Some walks go on from one of so many best ends so far.
_REVISITS = 0.05, 0.45  # The range of their share, which follows how often they have gained.


@dataclasses.dataclass
class Walk:
    """`x` is the minimum that it has accepted, or None before its start."""

    heat: float
    stamina: int
    x: Any = None
    energy: float = math.inf
    lowest_x: Any = None
    lowest: float = math.inf
    stale: int = 0  # The turns since `lowest` last fell.
    cost: int = 0  # Its iterations.
    start: Any = None  # Its first proposal, and its latest.
    latest: Any = None
    inherited: float = math.inf  # The energy that it began with, if it began at a known minimum.

    @classmethod
    def new(cls, random: np.random.Generator, x: Any = None, energy: float = math.inf) -> "Walk":
        heat = math.exp(random.uniform(*np.log(_TEMPERATURES)))
        stamina = int(random.choice(list(_STAMINA), p=list(_STAMINA.values())))
        return cls(heat, stamina, x, energy, x, energy, inherited=energy)


class Ends:
    """The lowest minimum of every finished walk. Energies within `slack` are equal."""

    def __init__(self) -> None:
        self._energies: list[float] = []  # Sorted.
        self._elite: list[tuple[float, np.ndarray]] = []
        self._revisits_pay = 0.2  # A running mean.

    def rank(self, energy: float, slack: float) -> float:
        """The share of the walks that ended no higher."""
        return (bisect.bisect(self._energies, energy + slack) + 1) / (len(self._energies) + 2)

    def is_over(self, walk: Walk, patience: float, slack: float) -> bool:
        """A walk may go without a gain for longer, the fewer walks have done as well."""
        if len(self._energies) < _SURVEY:
            return walk.stale >= patience
        allowed = patience * walk.stamina / max(self.rank(walk.lowest, slack), _LEAST_RANK)
        return walk.stale >= allowed

    def after(self, walk: Walk, slack: float, random: np.random.Generator) -> Walk:
        """Record a finished walk, and return the next."""
        gained = walk.lowest < walk.inherited - slack
        if walk.inherited < math.inf:
            self._revisits_pay += (gained - self._revisits_pay) / 10
        if gained:
            bisect.insort(self._energies, walk.lowest)
            if all(abs(walk.lowest - energy) > slack for energy, _ in self._elite):
                bisect.insort(self._elite, (walk.lowest, walk.lowest_x), key=lambda one: one[0])
                del self._elite[_ELITE:]
        if len(self._energies) >= _SURVEY and random.random() < np.clip(
            2 * self._revisits_pay, *_REVISITS
        ):
            energy, x = self._elite[random.integers(len(self._elite))]
            return Walk.new(random, x, energy)
        return Walk.new(random)

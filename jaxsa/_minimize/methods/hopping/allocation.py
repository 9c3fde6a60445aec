"""Share the work among proposals, by what each has paid for its cost."""

from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
_EVEN = 0.33  # This share of the work is split evenly, since what pays now may lead nowhere.
_MEMORY = 0.995  # What is left of the past after each report.


class Allocation(Generic[T]):
    def __init__(self, choices: list[T]) -> None:
        self.choices = choices
        self._reward, self._cost, self._turns = np.zeros((3, len(choices)))

    def draw(self, random: np.random.Generator) -> T:
        usual = (self._cost.sum() + 1) / (self._turns.sum() + 1)
        cost = self._cost + usual
        rate = (self._reward + 0.5) / cost
        share = _EVEN / len(rate) + (1 - _EVEN) * rate / rate.sum()
        chance = share * (self._turns + 1) / cost
        return self.choices[random.choice(len(chance), p=chance / chance.sum())]

    def report(self, choice: T, reward: float, cost: float) -> None:
        i = self.choices.index(choice)
        for sums, value in (self._reward, reward), (self._cost, cost), (self._turns, 1):
            sums *= _MEMORY
            sums[i] += value

"""Find the temperatures between which a discrete problem is worth annealing, in its own units."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsa import schedules
from jaxsa.schedules import Schedule

STAGES = 20  # An anneal is divided into this many stages, and measured after each.
TRIAL_STAGES = 64  # The trial anneal has this many stages, unless it freezes sooner.
TRIAL_FACTOR = 0.7  # Each stage of the trial multiplies the temperature by this.
# An anneal begins at the temperature where only this fraction of the steps changes the energy, or
# where the energy has only `_HOT_EXCESS` of its whole decrease still to come. At higher
# temperatures, chains soon forget where they have been.
_HOT_ACCEPTANCE, _HOT_ACCEPTANCE_IN_PERMUTATION = 0.3, 0.1
_HOT_EXCESS = 0.35
# It ends where the chains' best energies are, on average, within this many standard deviations of
# their final values.
_SETTLED = 0.25
_LEAST_RANGE = 3  # The first temperature is at least this many times the last.
# The last stages then cool quickly by a further factor, which shows whether it ended too soon.
_LAST_STAGES, _LAST_FACTOR = 2, 5


class Stage(NamedTuple):
    """What the chains were like after some steps."""

    temperature: float
    acceptance: float  # The fraction of those steps that changed the energy.
    energy: np.ndarray  # Each chain's, with +inf for any that is not finite.
    best: np.ndarray


class Range(NamedTuple):
    hot: float
    cold: float

    def schedule(self, steps: int) -> Schedule:
        slow = schedules.geometric(self.hot, self.cold)
        fast = schedules.geometric(self.cold, self.cold / _LAST_FACTOR)
        return schedules.join([slow, fast], [max(steps * (STAGES - _LAST_STAGES) // STAGES, 1)])

    def revised(self, stages: list[Stage]) -> "Range":
        """Move the cold end to where the last anneal stopped improving, or stopped going uphill."""
        cold = max(_where_settled(stages), _last_climb(stages))
        return self._replace(cold=min(cold, self.hot / _LEAST_RANGE))


def trial_schedule(changes: np.ndarray) -> Schedule:
    """Return a schedule that starts at twice the largest energy change of a single move."""
    sizes = abs(changes[np.isfinite(changes)])
    hottest = 2 * float(sizes.max(initial=0)) or 1.0
    return schedules.geometric(hottest, hottest * TRIAL_FACTOR**TRIAL_STAGES)


def has_frozen(stages: list[Stage]) -> bool:
    """Whether chains that once moved have not changed their energy for three stages."""
    rates = [stage.acceptance for stage in stages]
    return any(rates) and not any(rates[-3:])


def from_trial(stages: list[Stage], *, is_permutation: bool, is_tour: bool) -> Range:
    """Choose the range of temperatures from the stages of the trial anneal.

    A tour loses most of its length long before it freezes, so for a tour the hot end is chosen by
    the acceptance alone.
    """
    energies = np.array([np.median(stage.energy) for stage in stages])
    finite = energies[np.isfinite(energies)]
    top, bottom = (finite[0], finite.min()) if len(finite) else (0, 0)
    limit = _HOT_ACCEPTANCE_IN_PERMUTATION if is_permutation and not is_tour else _HOT_ACCEPTANCE
    is_hot = [
        stage.acceptance > limit and (is_tour or energy - bottom > _HOT_EXCESS * (top - bottom))
        for stage, energy in zip(stages, energies, strict=True)
    ]
    last_hot = max((i for i, hot in enumerate(is_hot) if hot), default=0)
    return Range(stages[last_hot].temperature, 0).revised(stages)


def _last_climb(stages: list[Stage]) -> float:
    """The temperature just after the last stage in which any chain is seen to have gone uphill.

    Chains can drift downhill for a long time after that, but they would do so at any temperature.
    """
    climbed = [
        ((now.energy > old.energy) | ((now.best < old.best) & (now.energy > now.best))).any()
        for old, now in itertools.pairwise(stages)
    ]
    last = max((i for i, yes in enumerate(climbed, start=1) if yes), default=len(stages))
    return stages[min(last + 1, len(stages) - 1)].temperature


def _where_settled(stages: list[Stage]) -> float:
    usable = np.isfinite(stages[-1].best)
    if not usable.any():
        return stages[-1].temperature
    final = stages[-1].best[usable].astype(float)
    return next(
        stage.temperature
        for stage in stages
        if (stage.best[usable] - final).mean() <= _SETTLED * final.std()
    )

"""One run of a cloud: it contracts until it lies in one basin, or can do no more."""

import collections
import math

import numpy as np

from jaxsa._minimize.cloud import Cloud
from jaxsa._minimize.kit import Found, Kit, lowest
from jaxsa._minimize.ledger import ANNEALING
from jaxsa._minimize.polish import Polisher
from jaxsa._minimize.scales import Scales

_EPS = np.finfo(float).eps


class Contraction:
    def __init__(
        self, kit: Kit, polisher: Polisher, scales: Scales, centre: np.ndarray, cloud: Cloud
    ) -> None:
        self._kit, self._polisher, self._scales = kit, polisher, scales
        self._centre, self._cloud = centre.copy(), cloud
        self._found = Found(centre.copy(), math.inf)
        self._medians: list[float] = []
        self._means = collections.deque[np.ndarray](maxlen=128)  # Since the last polish.
        self._polished: Found | None = None
        self._polished_at = kit.ledger.nfev

    def run(self, *, polishes: bool) -> Found:
        cloud, ledger, polisher = self._cloud, self._kit.ledger, self._polisher
        due, size = 10, cloud.sigma
        while True:
            points, energies = self._step()
            ending, spent = self._ending(energies.min()), ledger.nfev - self._polished_at
            last_chance = ledger.left < 20 * polisher.cost + cloud.samples <= spent
            if ending or last_chance or cloud.generation >= due or cloud.spread.max() < size / 10:
                due, size = 2 * cloud.generation, cloud.spread.max()
                # Differences are dear, and wasted where the energy is not smooth.
                if polishes and self._in_one_basin(points, spent if polisher.exact else spent // 2):
                    ending = "converged"
            if ending == "converged":
                self._kit.minima.add(*self._found)
            if ending:
                return self._found

    def _within(self, points: np.ndarray) -> np.ndarray:
        region = self._kit.region
        return region.fold(points) if region.wraps else np.clip(points, region.low, region.high)

    def _place(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points within the bounds, and by how many units they had to be pulled in."""
        region = self._kit.region
        asked = np.tile(self._centre, (len(offsets), 1))
        asked[:, region.moving] += region.unit[region.moving] * offsets
        points = self._within(asked)
        if region.wraps:
            return points, 0 * offsets
        return points, (asked - points)[:, region.moving] / region.unit[region.moving]

    def _step(self) -> tuple[np.ndarray, np.ndarray]:
        """One generation. Returns its lowest few points, and all its energies."""
        cloud, kit = self._cloud, self._kit
        kit.ledger.context = ANNEALING
        points, beyond = self._place(cloud.ask())
        energies = kit.objective.energies(points)
        order = np.argsort(energies)
        finite = energies[order[: np.isfinite(energies).sum()]]
        # A penalty about as curved as the energy keeps a funnel's shape. Reflecting would give a
        # minimum near a wall a mirror image, and the cloud would settle between the two.
        quartiles = finite[3 * len(finite) // 4] - finite[len(finite) // 4] if len(finite) else 0
        penalty = ((beyond / cloud.spread) ** 2).sum(axis=1) / math.sqrt(len(cloud.mean))
        cloud.tell(np.lexsort((penalty, energies + quartiles * penalty)))
        closed = kit.region.closed[kit.region.moving]
        cloud.sigma /= max(cloud.spread[closed].max(initial=0) / 0.35, 1)
        self._found = lowest(points, energies, self._found)
        self._medians.append(energies[order[len(order) // 2]])
        # The origin follows the cloud, so that a point is as precise as its own size allows.
        self._centre[kit.region.moving] += kit.region.unit[kit.region.moving] * cloud.mean
        cloud.mean = 0 * cloud.mean
        self._means.append(self._centre.copy())
        return points[order[:3]], energies

    def _ending(self, latest: float) -> str | None:
        """Why to end, if at all. It has converged once it is as small or as level as rounding."""
        cloud, region, medians = self._cloud, self._kit.region, self._medians
        if cloud.degenerate or not cloud.spread.max() < 1e100:
            return "given up"
        size = abs(self._found.x[region.moving]) / region.unit[region.moving]
        if (cloud.spread <= 4 * _EPS * (size + 1e-40)).all():
            return "converged"
        window = 10 + 30 * len(cloud.mean) // cloud.samples
        if len(medians) < window:
            return None
        change = max(medians[-window:]) - min(*medians[-window:], latest)
        if not change > 4 * _EPS * abs(self._found.energy):
            return "converged"
        if 20 * change < self._found.energy - self._kit.ledger.energy:
            return "given up"  # It has too little fall left in it to beat the best.
        if len(medians) % window == 0 and len(medians) >= 100 + 4 * window:
            part = max(len(medians) // 5, 2 * window)
            if not np.median(medians[-part:]) < np.median(medians[-2 * part : -part]):
                return "given up"
        return None

    def _in_one_basin(self, points: np.ndarray, evaluations: int) -> bool:
        """Whether descents from the cloud all end where the one before did.

        The first starts from the average of recent means. Under ripples, that finds the bottom
        of the funnel long before any sample does.
        """
        if evaluations < 8 * self._polisher.cost:
            return False
        middle = self._within(np.mean(list(self._means)[len(self._means) // 2 :], axis=0)[None])
        reached = self._polisher.polish(np.concatenate([middle, points]), evaluations)
        if reached is None:
            return False
        before, self._polished = self._polished, Found(reached.x[0], reached.energy[0])
        self._polished_at = self._kit.ledger.nfev
        self._means.clear()
        self._found = lowest(reached.x, reached.energy, self._found)
        return (
            before is not None
            and bool(reached.done.all())
            and bool(abs(reached.energy - before.energy).max() <= self._scales.slack)
            and all(self._kit.minima.same(x, before.x) for x in reached.x)
        )

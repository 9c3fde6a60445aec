"""CMA-ES with the active update, and three ways to start it.

The constants of `CMAES` are those of Hansen, "The CMA Evolution Strategy: A Tutorial". The method
needs no gradient, and sees a funnel under ripples that trap a chain. It is written out here in
whole arrays because the `cma` and `cmaes` packages spend many times longer on a sample in Python
than a compiled energy takes.
"""

import collections
import math

import numpy as np

from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.context import Point, lowest
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.methods.lbfgs.iteration import SPACING
from jaxsa._minimize.scales import Scales

_EPS = np.finfo(float).eps
_NUMBERS = 2**22  # One generation holds about this many coordinates at most.
# These lengths are in units, and are heuristics.
_WIDE_SIGMA, _LARGEST_SPREAD = 0.25, 0.35  # The second keeps most samples within closed bounds.
_NARROW_SIGMA, _NARROW_RANGE = 0.2, 0.02  # A narrow run's sigma is log-uniform from 0.004 to 0.2.
_FIRST_FACTOR = 4  # On the default population, which ends in the first ripple of a funnel.
_LARGEST_FULL = 256  # Above this many coordinates, only the diagonal is learnt.


def least_samples(size: int) -> int:
    """Return Hansen's default population for so many coordinates."""
    return 4 + int(3 * math.log(size))


class CMAES:
    """The Gaussian, in units. Call `ask` for points, then `tell` their order, lowest first."""

    def __init__(self, n: int, sigma: float, samples: int, random: np.random.Generator) -> None:
        self.mean, self.sigma, self.samples, self.generation = np.zeros(n), sigma, samples, 0
        self._random, self._full = random, n <= _LARGEST_FULL
        raw = math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
        good, bad = raw[raw > 0], raw[raw <= 0]
        self._mass = mass = good.sum() ** 2 / (good**2).sum()
        self._sigma_rate = (mass + 2) / (n + mass + 5)
        self._damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1) + self._sigma_rate
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        faster = 1 if self._full else (n + 2) / 3
        self._c1 = faster * 2 / ((n + 1.3) ** 2 + mass)
        many = faster * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        self._cmu = min(1 - self._c1, many)
        against = min(
            1 + self._c1 / self._cmu,
            1 + 2 * bad.sum() ** 2 / (bad**2).sum() / (mass + 2),
            (1 - self._c1 - self._cmu) / (n * self._cmu),
        )
        self._weights = np.concatenate([good / good.sum(), against * bad / -bad.sum()])
        self._covariance: np.ndarray = np.eye(n) if self._full else np.ones(n)
        self._root, self.degenerate = self._covariance.copy(), False
        self._sigma_path, self._path = np.zeros(n), np.zeros(n)
        self._refresh = max(1, int(0.02 / (self._c1 + self._cmu)))

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        variances = self._covariance.diagonal() if self._full else self._covariance
        return self.sigma * np.sqrt(variances)

    def ask(self) -> np.ndarray:
        self._normal = self._random.standard_normal((self.samples, len(self.mean)))
        self._shaped = self._normal @ self._root.T if self._full else self._normal * self._root
        return self.mean + self.sigma * self._shaped

    def tell(self, order: np.ndarray) -> None:
        n, weights = len(self.mean), np.empty(self.samples)
        weights[order] = self._weights
        good = np.maximum(weights, 0)
        shift = good @ self._shaped
        self.mean = self.mean + self.sigma * shift
        self.generation += 1

        self._sigma_path = self._follow(self._sigma_path, self._sigma_rate, good @ self._normal)
        expected = 1 - 1 / (4 * n) + 1 / (21 * n * n)  # The mean of |N(0, I)| / √n.
        length = math.sqrt(self._sigma_path @ self._sigma_path / n) / expected
        begun = math.sqrt(1 - (1 - self._sigma_rate) ** (2 * self.generation))
        steady = length / begun < 1.4 + 2 / (n + 1)
        self._path = self._follow(self._path, self._path_rate, shift * steady)
        self.sigma *= math.exp(min(self._sigma_rate / self._damping * (length - 1), 1))

        lost = (not steady) * self._path_rate * (2 - self._path_rate)
        kept = 1 + self._c1 * (lost - 1) - self._cmu * self._weights.sum()
        weights *= np.where(weights > 0, 1, n / np.einsum("ij,ij->i", self._normal, self._normal))
        if self._full:
            one: np.ndarray
            one, many = np.outer(self._path, self._path), (self._shaped.T * weights) @ self._shaped
        else:
            one, many = self._path**2, weights @ self._shaped**2
        self._covariance = kept * self._covariance + self._c1 * one + self._cmu * many
        if self.generation % self._refresh == 0:
            self._factor()

    def _factor(self) -> None:
        """Cholesky's root serves as well as the symmetric one, at a fraction of the cost."""
        try:
            root = np.linalg.cholesky(self._covariance) if self._full else self._covariance**0.5
        except np.linalg.LinAlgError:
            self.degenerate = True
        else:
            self._root, self.degenerate = root, not np.isfinite(root).all()

    def _follow(self, path: np.ndarray, rate: float, step: np.ndarray) -> np.ndarray:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self._mass) * step


class CMAESRun:
    """One run of CMA-ES, which lasts until the samples lie in one basin or stop improving.

    The population is `factor` times the default, in whole batches that fit in memory.
    """

    def __init__(
        self, method: Method, scales: Scales, centre: np.ndarray, sigma: float, factor: float = 1
    ) -> None:
        context, size = method.context, int(method.context.region.free.sum())
        samples = int(min(least_samples(size) * factor, _NUMBERS / context.region.size + 8))
        self._cma = CMAES(size, sigma, samples + -samples % context.objective.batch, context.random)
        self._context, self._local, self._scales = context, method.local, scales
        self._centre, self._found = centre.copy(), Point(centre.copy(), math.inf)
        self._rounded = context.objective.constraints.rounded
        self._medians: list[float] = []
        self._means = collections.deque[np.ndarray](maxlen=128)  # These follow the last polish.
        self._polished: Point | None = None
        self._polished_at, self._polish_cost = context.budget.nfev, 0

    def run(self, *, polishes: bool = True) -> Point:
        cma, budget, local = self._cma, self._context.budget, self._local
        due, size = 10, cma.sigma
        while True:
            points, energies = self._step()
            ending, spent = self._ending(energies.min()), budget.nfev - self._polished_at
            last_chance = budget.left < 20 * local.cost + cma.samples <= spent
            if ending or last_chance or cma.generation >= due or cma.spread.max() < size / 10:
                due, size = 2 * cma.generation, cma.spread.max()
                # Differences are dear, and wasted where the energy is not smooth.
                if polishes and self._in_one_basin(points, spent if local.exact else spent // 2):
                    ending = "converged"
            if ending and budget.noise:  # The lowest sample is only the luckiest.
                return Point(self._middle()[0], self._medians[-1])
            if ending == "converged":
                self._found = Point(self._rounded(self._found.x), self._found.energy)
                self._context.minima.add(*self._found)
            if ending:
                return self._found

    def _middle(self) -> np.ndarray:
        """The average of the recent means, as one row."""
        means = list(self._means)[len(self._means) // 2 :] or [self._centre]
        return self._context.region.inside(np.mean(means, axis=0)[None])

    def _place(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points within the bounds, and how many units each had to be pulled in."""
        region = self._context.region
        asked = np.tile(self._centre, (len(offsets), 1))
        asked[:, region.moving] += region.unit[region.moving] * offsets
        points = region.inside(asked)
        return points, (~region.wraps * (asked - points) / region.unit)[:, region.moving]

    def _step(self) -> tuple[np.ndarray, np.ndarray]:
        """Run one generation. Return its lowest few points, and all its energies."""
        cma, context, region = self._cma, self._context, self._context.region
        context.budget.phase = ANNEALING
        points, beyond = self._place(cma.ask())
        energies, violations = context.objective.judge(points)
        order = np.lexsort((energies, violations))
        finite = energies[order[: np.isfinite(energies).sum()]]
        # A penalty about as curved as the energy keeps a funnel's shape. Reflecting would give a
        # minimum near a wall a mirror image, and the mean would settle between the two.
        quartiles = finite[3 * len(finite) // 4] - finite[len(finite) // 4] if len(finite) else 0
        penalty = ((beyond / cma.spread) ** 2).sum(axis=1) / math.sqrt(len(cma.mean))
        cma.tell(np.lexsort((penalty, energies + quartiles * penalty, violations)))
        closed = region.closed[region.moving]
        cma.sigma /= max(cma.spread[closed].max(initial=0) / _LARGEST_SPREAD, 1)
        self._found = lowest(points, energies, self._found)
        # Beside a constraint, half of the samples may be infeasible for good.
        self._medians.append(finite[len(finite) // 2] if len(finite) else math.inf)
        # The origin follows the mean, so that a point is as precise as its own size allows.
        self._centre[region.moving] += region.unit[region.moving] * cma.mean
        cma.mean = 0 * cma.mean
        self._means.append(self._centre.copy())
        return points[order[:3]], energies

    def _ending(self, latest: float) -> str | None:
        """Return why the run ends, if it does. It converges once only rounding is left."""
        cma, region, medians = self._cma, self._context.region, self._medians
        if cma.degenerate or not cma.spread.max() < 1e100:
            return "given up"
        least = np.where(region.whole, 0.1, 4 * region.resolution(self._found.x)) / region.unit
        if (cma.spread <= least[region.moving]).all():
            return "converged"
        window = 10 + 30 * len(cma.mean) // cma.samples
        if len(medians) < window:
            return None
        budget, recent = self._context.budget, [one for one in medians[-window:] if one < math.inf]
        if not recent:
            return "given up" if len(medians) >= 3 * window else None
        change = max(recent) - min(*recent, latest)
        if not change > 4 * _EPS * abs(self._found.energy) + 5 * budget.noise:
            return "converged"
        if 20 * change < self._found.energy - budget.energy:
            return "given up"  # It has too little fall left in it to beat the best.
        if len(medians) % window == 0 and len(medians) >= 100 + 4 * window:
            part = max(len(medians) // 5, 2 * window)
            if not np.median(medians[-part:]) < np.median(medians[-2 * part : -part]):
                return "given up"
        return None

    def _in_one_basin(self, points: np.ndarray, evaluations: int) -> bool:
        """Return True if a descent from the samples ends where the last polish did.

        The first starts from the average of recent means. Under ripples, that finds the bottom
        of the funnel long before any sample does.
        """
        if evaluations < max(8 * self._local.cost, 2 * self._polish_cost):
            return False
        began = self._context.budget.nfev
        reached = self._local.polish(np.concatenate([self._middle(), points]), evaluations)
        if reached is None:
            return False
        before, self._polished = self._polished, Point(reached.x[0], reached.energy[0])
        self._polished_at = self._context.budget.nfev
        self._polish_cost = self._polished_at - began
        self._means.clear()
        self._found = lowest(reached.x, reached.energy, self._found)
        return (
            before is not None
            and bool(reached.done.all())
            and bool(abs(reached.energy - before.energy).max() <= self._scales.slack)
            and all(self._context.minima.same(x, before.x) for x in reached.x)
        )


class WideCMAES(Method):
    """This method restarts over the whole region, and doubles the population each time (IPOP)."""

    share, restarts, least_runs = 1, True, 2

    def run(self, runs: int, scales: Scales) -> Point:
        region, compiled = self.context.region, not self.context.objective.in_python
        affordable = self.context.budget.left / (100 * least_samples(region.size))
        first = 1 if self.context.minima.is_single and not compiled else _FIRST_FACTOR
        factor = max(min(first * 2.0 ** min(runs, 40), affordable), 1)
        spread = 1.0 if region.closed.all() else start_spread(runs)
        centre = region.starts(4, spread).mean(axis=0)
        return CMAESRun(self, scales, centre, _WIDE_SIGMA * spread, factor).run()


class NarrowCMAES(Method):
    """This method starts at a random point, with the default population and a small sigma."""

    share = 0.25

    def run(self, runs: int, scales: Scales) -> Point:
        centre = self._centre(runs)
        sigma = _NARROW_SIGMA * _NARROW_RANGE ** self.context.random.random()
        return CMAESRun(self, scales, centre, sigma).run()

    def _centre(self, runs: int) -> np.ndarray:
        return self.context.region.starts(1, start_spread(runs % 8))[0]


class CMAESAtBest(NarrowCMAES):
    """This method makes narrow runs from the best point so far."""

    share = 0.08

    def _centre(self, runs: int) -> np.ndarray:
        return self.context.budget.x

    def finish(self, scales: Scales) -> None:
        """Find the last digits if descents used differences, which are blind at a kink.

        Bounds such as ±1e30 stand for infinity, and make a unit far too long to finish with. So
        the run is repeated with shorter units until they fit the best point.
        """
        unit, budget = self.context.region.unit, self.context.budget
        while self.context.region.continuous.any() and not (self.local.exact or budget.noise):
            CMAESRun(self, scales, budget.x, SPACING).run(polishes=False)
            if not (unit > 2 * (fitting := np.maximum(abs(budget.x), 1) / SPACING)).any():
                break
            np.minimum(unit, fitting, out=unit)

"""The search of a general function: runs of several kinds, most of them longer than their last."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxsa._minimize.anneal import Annealer
from jaxsa._minimize.cloud import Cloud, least_samples
from jaxsa._minimize.contraction import Contraction
from jaxsa._minimize.descent import SPACING
from jaxsa._minimize.kit import Found, Kit, lowest
from jaxsa._minimize.ledger import check_default_budget
from jaxsa._minimize.polish import Polisher, differentiable
from jaxsa._minimize.scales import Scales, sample_size
from jaxsa._minimize.scan import scan


@dataclasses.dataclass
class _Kind:
    run: Callable[[int], Found | None]  # Takes the count of its earlier runs. None: no budget.
    share: float  # Of the work; four times as much while it leads.
    confirms: bool = False  # Whether it is thorough, and starts afresh.
    runs: int = 0
    work: float = 0.0
    lowest: float = math.inf


def _spread(runs: int) -> float:
    """How many units from x0 a run starts, where a side is open: near and ever further in turn."""
    return 2.0 ** min(runs, 20) if runs % 2 else 1.0


class Search:
    def __init__(self, kit: Kit, *, ladder: bool) -> None:
        """Take a first look: sample, polish the best, and measure the temperatures."""
        self._kit, objective, region, ledger = kit, kit.objective, kit.region, kit.ledger
        self._compiled = objective.relay is None
        given = np.empty((0, region.size)) if region.x0 is None else region.x0[None]
        if len(given):
            region.measure(float(objective.energies(given)[0]))
        starts = region.starts(sample_size(kit))
        energies = objective.energies(starts)
        exact = differentiable(objective)
        lanes = 4 if exact and ledger.left >= 2000 else 1
        self._polisher = Polisher(kit, exact, (1, lanes), memory=min(max(2 * region.size, 8), 32))
        self._annealer = Annealer(kit, ladder=ladder)  # It compiles while the others run.
        self._polisher.polish(
            np.concatenate([given, starts[np.argsort(energies)]]), ledger.left // 2
        )
        self._scales = Scales(kit, starts, energies)

    def go(self, patience: float, *, capped: bool) -> None:
        """Until the work since the last gain is `patience` times that before it.

        Each fresh run that finds the best again cuts the wait to a third.
        """
        ledger, scales, size = self._kit.ledger, self._scales, self._kit.region.size
        least = 20_000 + 1000 * size if self._compiled else 500 + 500 * size
        clouds = _Kind(self._wide_cloud, 1, confirms=True)
        kinds = [
            _Kind(self._scan, 0.25),
            clouds,
            _Kind(self._anneal, 1, confirms=True),
            _Kind(self._small_cloud, 0.25),
            _Kind(self._cloud_at_best, 0.08),
        ]
        best, gained, hits, gainer = ledger.energy, ledger.work, 0, None

        def turn(kind: _Kind) -> float:
            record = min(one.lowest for one in kinds if one.confirms) + scales.slack
            leads = kind is gainer or (kind.confirms and kind.lowest <= record)
            return kind.work / kind.share / (4 if leads else 1)

        while (
            ledger.work < max(patience * least, gained * (1 + patience / 3 ** min(hits, 9)))
            or clouds.runs < 2
        ):
            ledger.accept_near_target(scales.slack)
            if capped:
                check_default_budget(ledger.work, least, patience)
            kind, before = min(kinds, key=turn), ledger.work
            found = kind.run(kind.runs)
            kind.runs, ledger.runs = kind.runs + 1, ledger.runs + 1
            kind.work += math.inf if found is None else max(ledger.work - before, 1)
            kind.lowest = min(kind.lowest, math.inf if found is None else found.energy)
            if ledger.energy < best - scales.slack:
                best, gained, hits, gainer = ledger.energy, ledger.work, 0, kind
            elif found is not None and kind.confirms:
                hits += found.energy <= ledger.energy + scales.slack
        if not self._polisher.exact:  # Differences see nothing finer than their spacing.
            self._contract(ledger.x, SPACING, 1, polishes=False)
            self._shrink_units()
        ledger.accept_near_target(scales.slack)

    def _shrink_units(self) -> None:
        """Bounds such as ±1e30 stand for infinity, and make a unit far too long to finish with."""
        unit, ledger = self._kit.region.unit, self._kit.ledger
        while (unit > 2 * (fitting := np.maximum(abs(ledger.x), 1) / SPACING)).any():
            np.minimum(unit, fitting, out=unit)
            self._contract(ledger.x, SPACING, 1, polishes=False)

    def _anneal(self, runs: int) -> Found | None:
        ledger, scales = self._kit.ledger, self._scales
        before, record = ledger.nfev, ledger.energy
        scales.update()
        annealed = self._annealer.run(
            scales.hot, scales.cold, 64 * 2.0 ** min(runs, 40), _spread(runs)
        )
        if annealed is None:
            return None
        found = self._polish(*annealed, ledger.nfev - before)
        if found.energy < record - scales.slack:  # Without a gradient, this is the polish.
            cloud = self._contract(found.x, 1e-3, 1)
            found = min(found, cloud, key=lambda one: one.energy)
        return found

    def _scan(self, runs: int) -> Found | None:
        ledger, before = self._kit.ledger, self._kit.ledger.nfev
        count = min(32 * 2 ** min(runs, 5), ledger.left // (3 * self._kit.region.size))
        if count < 8:
            return None
        base = Found(ledger.x, ledger.energy)
        found = scan(self._kit, base, count, _spread(runs))
        if found is base:
            return found
        return self._polish(found.x[None], np.array([found.energy]), 2 * (ledger.nfev - before))

    def _wide_cloud(self, runs: int) -> Found:
        region = self._kit.region
        affordable = self._kit.ledger.left / (100 * least_samples(region.size))
        factor = max(min(2.0 ** min(runs + 2 * self._compiled, 40), affordable), 1)
        spread = 1.0 if region.closed.all() else _spread(runs)
        return self._contract(region.starts(4, spread).mean(axis=0), 0.25 * spread, factor)

    def _small_cloud(self, runs: int) -> Found:
        centre = self._kit.region.starts(1, _spread(runs % 8))[0]
        return self._contract(centre, 0.2 * 0.02 ** self._kit.random.random(), 1)

    def _cloud_at_best(self, runs: int) -> Found:
        return self._contract(self._kit.ledger.x, 0.2 * 0.02 ** self._kit.random.random(), 1)

    def _polish(self, points: np.ndarray, energies: np.ndarray, evaluations: int) -> Found:
        reached = self._polisher.polish(points, min(evaluations, self._kit.ledger.left // 2))
        found = lowest(points, energies)
        return found if reached is None else lowest(reached.x, reached.energy, found)

    def _contract(
        self, centre: np.ndarray, sigma: float, factor: float, *, polishes: bool = True
    ) -> Found:
        """With `factor` times the least number of samples, in whole batches that fit in memory."""
        kit, size = self._kit, int(self._kit.region.free.sum())
        samples = int(min(least_samples(size) * factor, 2**22 / kit.region.size + 8))
        cloud = Cloud(size, sigma, samples + -samples % kit.objective.batch, kit.random)
        return Contraction(kit, self._polisher, self._scales, centre, cloud).run(polishes=polishes)

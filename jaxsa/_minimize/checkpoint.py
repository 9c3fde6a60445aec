"""Save what a search has found as it goes, and go on from there."""

import math
import time
import warnings

import numpy as np

from jaxsa._core.paths import FileName, as_path
from jaxsa._files import atomic, search
from jaxsa._minimize.budget import UNLIMITED
from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods.local.constrained import ConstrainedDescent
from jaxsa._minimize.methods.local.patch import Patch
from jaxsa._results.settings import plain
from jaxsa._tracing.mismatch import is_close
from jaxsa.problems._problem import Problem

_COUNTS = "nfev", "njev", "runs", "work", "gained"
_EPS = 1e-10  # Energies must agree to one part in a million.
_SOON, _AT_LATEST = 1.0, 30.0  # Seconds between saves, with and without a new minimum.


def _are_allowed(context: SearchContext, points: np.ndarray) -> bool:
    constraints = context.objective.constraints
    descents = (ConstrainedDescent(Patch(context, x, math.inf)) for x in points)
    whole = np.array_equal(constraints.rounded(points), points)
    return whole and (not constraints.parts or all(one.holds() for one in descents))


class Checkpoint:
    """The caller must hold `atomic.sole_writer` for the file."""

    def __init__(self, name: FileName, problem: Problem) -> None:
        self._name, self._path = name, as_path(name).resolve()
        allowed = {"shapes": problem.space.shapes, "bounds": problem.bounds}
        self._problem = plain(allowed, "float64") | problem.particles.as_settings()
        self._stored = search.load(name) if self._path.exists() else None
        self._context: SearchContext | None = None
        self._saved_at, self._saved = -math.inf, list[float]()
        if self._stored is not None:
            old, new = self._stored.problem, self._problem
            if keys := [key for key in {**old, **new} if old.get(key) != new.get(key)]:
                raise self._refusal(f"its {' and '.join(keys)} differ")

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"{self._name} comes from another problem: {fault}. It is untouched; remove it, or "
            "give another name"
        )

    def reseeded(self, random: np.random.Generator) -> np.random.Generator:
        """A search that goes on must not repeat its first steps."""
        if self._stored is None:
            return random
        return np.random.default_rng([int(random.integers(2**63)), self._stored.counts["nfev"]])

    def restore(self, context: SearchContext) -> None:
        """Check the stored points against the function, and give them to the search."""
        budget, self._context = context.budget, None
        if (stored := self._stored) is not None:
            before = dict(vars(budget))
            vars(budget).update(maxfun=UNLIMITED, target=-math.inf, deadline=math.inf)
            budget.on_best = lambda: False
            try:
                now, allowed = context.objective.values(stored.x), _are_allowed(context, stored.x)
            finally:
                vars(budget).update(before)
            if not allowed:
                raise self._refusal("its points do not meet the constraints or the integrality")
            noise = stored.counts.get("noise", 0.0)
            for old, new in zip(stored.energy, now, strict=True):
                if not is_close(old, new, _EPS, 1e-9 * np.ptp(stored.energy) + 20 * noise):
                    raise self._refusal(f"a point had the energy {old:.9g}, and now has {new:.9g}")
            budget.note_all(stored.x, now)
            context.minima.keep = max(context.minima.keep, len(now) - 1)
            context.minima.restore(stored.x[1:], now[1:])
            vars(budget).update({name: stored.counts[name] for name in _COUNTS}, noise=noise)
        self._context = context

    def save(self, *, only_if_due: bool = False) -> None:
        if self._context is None or not math.isfinite((budget := self._context.budget).energy):
            return
        found = self._context.minima.found
        energies = [budget.energy, *(one.energy for one in found)]
        wait = _AT_LATEST if energies == self._saved else _SOON
        if only_if_due and time.monotonic() < self._saved_at + wait:
            return
        x = np.array([budget.x, *(one.x for one in found)])
        counts = {name: getattr(budget, name) for name in (*_COUNTS, "noise")}
        counts = {name: np.asarray(value).item() for name, value in counts.items()}
        try:
            atomic.replace(
                self._path,
                search.encode(search.SavedSearch(x, np.array(energies), counts, self._problem)),
            )
        except OSError as error:
            warnings.warn(f"The search goes on unsaved: {error}", RuntimeWarning, stacklevel=2)
        self._saved_at, self._saved = time.monotonic(), energies

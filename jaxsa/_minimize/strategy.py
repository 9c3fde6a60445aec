"""One search from beginning to end. The wrappers and the methods are chosen here, once."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsa._core.elements import import_ase
from jaxsa._minimize.context import SAMPLE, Context
from jaxsa._minimize.descent import response_surface
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.evaluate.compiled import CompiledFunction, is_pairwise
from jaxsa._minimize.evaluate.filters import Constrained, Spaced
from jaxsa._minimize.evaluate.host import UncompiledFunction
from jaxsa._minimize.evaluate.noise import Averaging, NoiseFound, NoiseWatch
from jaxsa._minimize.evaluate.objective import Objective
from jaxsa._minimize.evaluate.tracing import MANY_SITES
from jaxsa._minimize.methods.anneal import COLD_PROBE, Annealing
from jaxsa._minimize.methods.anneal_fast import FastAnnealing
from jaxsa._minimize.methods.cma_es import RestartedCMAES
from jaxsa._minimize.methods.evolution import DifferentialEvolution
from jaxsa._minimize.methods.hopping import Hopping
from jaxsa._minimize.methods.multistart import Multistart, StartsNearBest
from jaxsa._minimize.methods.scan import CoordinateScan
from jaxsa._minimize.search import Method, Scheduler
from jaxsa._minimize.state import Stop
from jaxsa._minimize.structures.recognition import ParticleSystem, find_particles

METHODS = "auto", "population", "exchange", "hopping"
GENERAL = CoordinateScan, Multistart, RestartedCMAES, DifferentialEvolution, StartsNearBest
# These methods sample random points, which never meet an equality constraint.
_SAMPLING_METHODS = CoordinateScan, RestartedCMAES, DifferentialEvolution
# There must be enough chains to resample among, but few enough that each can be long.
_CHAINS, _CHAINS_IN_PYTHON = 16, 4
_WALKERS, _WALKERS_IN_PYTHON = 16, 2
# The least number of descents for each unit of patience when hopping is the only method: a fixed
# part, and a part for each pair of particles. A Python function is slower, and so gets fewer.
_DESCENTS, _DESCENTS_IN_PYTHON = (100, 0.8), (16, 0.1)
_MOST_NOISE = (
    1e-6  # Noise above this fraction of the energy's range leaves descents nothing to follow.
)
_FIRST_ITERATIONS = 100  # The allowance of the descent from the best of the first sample.
# Energies are equal if they differ by less than this fraction of a typical change near the best
# point. The fraction is larger under constraints, because SLSQP is less precise there.
_RESOLUTION, _RESOLUTION_CONSTRAINED = 1e-10, 1e-8
_SAME_ENERGY = 1e-9  # Polished copies of one cluster agree to this relative tolerance.


class Preferences(NamedTuple):
    """The user's choices about how to search. `capped` is True if the default budget applies."""

    method: str
    patience: float
    capped: bool
    chains: int | None
    noisy: bool | None


class Strategy:
    """Runs the phases of one search.

    With `doubts_minima`, the minima of a checkpoint are checked by descending from each.

    Attributes:
        context: That of the latest phase, with the units that have been measured.
        notes: Sentences for the result's message.
    """

    def __init__(self, context: Context, preferences: Preferences, *, doubts_minima: bool) -> None:
        self.context = context
        self.notes: list[str] = []
        self.doubts_minima = doubts_minima
        self._first = context
        self._preferences = preferences
        self._is_confirmed = False

    def run(self) -> str:
        """Search, and begin again with means if noise turns up. Return the reason for ending."""
        evaluator = self.context.evaluator
        noisy = self._preferences.noisy
        function = evaluator.function
        found = NoiseFound(evaluator.state.best.x, [])
        if not (noisy or evaluator.state.samples):
            # An ASE calculator's values depend a little on where its own iterations began. That
            # does not count as noise.
            if noisy is False or not isinstance(function, UncompiledFunction) or function.elements:
                return self._search_until_stopped(evaluator)
            try:
                watch = NoiseWatch(evaluator, shared=not function.calling.is_plain)
                reason = self._search_until_stopped(watch)
                if reason in ("converged", "target") and self.context.region.free.any():
                    watch.confirm()
                return reason
            except NoiseFound as error:
                found = error
        averaging = Averaging(evaluator, *found.args)
        reason = self._search_until_stopped(averaging)
        averaging.conclude(reason, lambda count: response_surface.locate(self.context, count))
        if reason in ("interrupted", "callback"):
            return reason
        has_reached = self.context.state.best.energy <= evaluator.limits.target
        if has_reached:
            return "target"
        return "converged" if reason == "target" else reason

    def verdict(self, reason: str) -> str:
        """Replace the reason for ending by what was wrong with the search, if anything was."""
        state, region = self.context.state, self.context.region
        if reason == "interrupted":
            return reason
        if state.best.energy == math.inf:
            return "infeasible" if state.first is None and self.context.constraints else "undefined"
        if reason in ("converged", "maxfun", "time_limit") and region.has_run_away(state.best.x):
            return "diverged"
        if reason != "converged" or not region.free.any():
            return reason
        if not (state.varied or state.noise or self.context.constraints):
            return "flat"
        return reason if state.moved or self._is_confirmed else "stuck"

    def _search_until_stopped(self, objective: Objective) -> str:
        context = self._first
        function = self._first.evaluator.function
        given = context.evaluator, context.region
        if isinstance(function, UncompiledFunction) and function.elements:
            data = import_ase("ase.data")
            radii = data.covalent_radii[[data.atomic_numbers[one] for one in function.elements]]
            objective = Spaced(objective, *given, radii)
        if context.constraints or context.region.has_integers:
            objective = Constrained(objective, *given, context.constraints)
        self.context = dataclasses.replace(context, objective=objective)
        try:
            self._search()
        except Stop as stop:
            self.notes += [stop.note] if stop.note else []
            return stop.reason
        return "converged"

    def _search(self) -> None:
        context, method = self.context, self._preferences.method
        region, evaluator = context.region, context.evaluator
        if len(context.state.best.x):  # A search from a checkpoint may be at a limit already.
            evaluator.check()
            context.objective.assess(context.state.best)
        if not region.free.any():
            context.objective.energies(region.low[None])
            return
        is_noisy = self._preferences.noisy or context.state.samples
        may_hop = not (context.constraints or region.has_integers or is_noisy)
        hops = may_hop and method in ("auto", "hopping")
        pairs = is_pairwise(region.problem)
        descent = Descent(context, axes=region.problem.site_size if pairs else 0)
        if hops and pairs:
            # A pair energy is sure to hop, so compile L-BFGS while the particles are examined.
            descent.relaxer  # noqa: B018
        at_x0 = None if region.x0 is None else context.objective.evaluate(region.x0[None])
        particles = find_particles(context) if hops or (pairs and may_hop) else None
        if hops and descent.follows_slopes and (particles or pairs or method == "hopping"):
            if particles and not pairs:
                descent = Descent(context, axes=particles.dimensions)
            self._prepare_minima(descent, particles)
            if self._take_turns([self._hopping(descent, particles, alone=True)]):
                return
            self.notes.append(
                "It used the general methods, since hopping found no slope to follow."
            )
        if at_x0 is not None:
            (energy,), (violation,), _ = at_x0
            function = context.objective.energies if not violation else self._violations
            region = region.measured(function, violation or energy)
            self.context = dataclasses.replace(context, region=region)
        descent = self._first_descents(particles)
        self._take_turns(self._methods(descent))
        if not self.context.state.is_settled and not is_noisy:
            descent.descend(self.context.state.best.x[None], math.inf, thorough=True)

    def _violations(self, points: np.ndarray) -> np.ndarray:
        return self.context.constraints.violations(self.context.region.rounded(points))

    def _prepare_minima(self, descent: Descent, particles: ParticleSystem | None) -> None:
        """Choose the signature that tells minima apart, and check any doubtful stored minima."""
        evaluator, stored = self.context.evaluator, self.context.state.minima.points
        unit, slack = self.context.region.unit, math.inf
        signature = (lambda x: x / unit) if particles is None else particles.signature
        if particles is not None and stored:
            slack = _SAME_ENERGY * abs(stored[0].energy)
        evaluator.reset_minima(signature, stored, slack)
        for one in stored if self.doubts_minima else ():
            end = descent.descend(one.x[None], math.inf, thorough=True).points[0]
            if end.energy < one.energy - _SAME_ENERGY * abs(one.energy):
                others = [
                    kept for kept in evaluator.state.minima.points if kept.energy != one.energy
                ]
                evaluator.reset_minima(signature, others, slack)
        self.doubts_minima = False

    def _first_descents(self, particles: ParticleSystem | None) -> Descent:
        """Descend from x0 and from the best of a sample, and measure the energy's scale."""
        context = self.context
        x0 = self.context.region.x0
        is_noisy = bool(self._preferences.noisy or context.state.samples)
        descent = Descent(context, slopes=not is_noisy)
        self._prepare_minima(descent, particles)
        if context.state.runs and not context.state.is_settled:
            descent.descend(context.state.best.x[None], math.inf, thorough=True)
        elif x0 is not None and not is_noisy:
            descent.descend(x0[None], math.inf, thorough=True)
        starts = context.starts(SAMPLE)
        sample = context.objective.evaluate(starts)
        finite = sample.energies[sample.energies < math.inf]
        starts = starts[sample.order[:1]]
        if is_noisy and len(finite) and context.state.noise < _MOST_NOISE * np.ptp(finite):
            descent = Descent(context)
            if x0 is not None:
                starts = np.vstack([x0, starts])
        for end in descent.descend(starts, _FIRST_ITERATIONS * descent.cost).points:
            context.objective.assess(end)
        share = _RESOLUTION_CONSTRAINED if context.constraints else _RESOLUTION
        change = context.typical_change(context.state.best.x[None], *COLD_PROBE)
        context.evaluator.set_resolution(share * change)
        return descent

    def _methods(self, descent: Descent) -> list[Method]:
        """Choose the methods that will take turns."""
        context = self.context
        name = self._preferences.method
        chains = self._preferences.chains
        function = context.evaluator.function
        has_room = not context.constraints.has_equalities
        methods: list[Method] = [
            one(descent) for one in GENERAL if has_room or one not in _SAMPLING_METHODS
        ]
        named: Method | None = None
        is_plain = (
            context.objective is context.evaluator and context.region.problem.sites >= MANY_SITES
        )
        if is_plain and isinstance(function, CompiledFunction) and name != "hopping":
            named = FastAnnealing(descent, chains or _CHAINS, function, ladder=name == "exchange")
            methods.append(named)
        elif name in ("population", "exchange"):
            usual = _CHAINS if isinstance(function, CompiledFunction) else _CHAINS_IN_PYTHON
            named = Annealing(descent, chains or usual, ladder=name == "exchange")
            methods.append(named)
        elif name == "hopping":
            named = self._hopping(descent, None, alone=False)
            methods.append(named)
        if name == "auto" and descent.is_compiled:
            methods.append(self._hopping(descent, None, alone=False))
        if name != "auto" and named is not None:  # The method that was asked for runs first.
            named.least_runs = 1
            methods.sort(key=lambda one: one is not named)
        return methods

    def _hopping(
        self, descent: Descent, particles: ParticleSystem | None, *, alone: bool
    ) -> Method:
        in_python = isinstance(self.context.evaluator.function, UncompiledFunction)
        walkers = self._preferences.chains or (_WALKERS_IN_PYTHON if in_python else _WALKERS)
        fixed, each = _DESCENTS_IN_PYTHON if in_python else _DESCENTS
        n = self.context.region.size // (particles.dimensions if particles else 1)
        method = Hopping(descent, particles, walkers, fixed + each * n * n / 2 if alone else 0)
        method.least_runs = int(alone)
        return method

    def _take_turns(self, methods: list[Method]) -> bool:
        context, preferences = self.context, self._preferences
        given = context.objective, context.evaluator, preferences.patience
        scheduler = Scheduler(*given, capped=preferences.capped)
        has_worked = scheduler.run(methods)
        self._is_confirmed = scheduler.confirmations > 0
        return has_worked

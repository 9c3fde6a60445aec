"""The parts of `minimize` that minimize_ablation.py takes away, and how it takes each."""

import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

PACKAGE = "jaxsa._minimize"
GENERAL = "bbob", "nist", "constrained", "gtop", "compiled"
METHODS = "CoordinateScan Multistart RestartedCMAES DifferentialEvolution StartsNearBest"
HOPS = "axial_start polyhedral_start search_lattice shake_particles exchange"


class Removal(NamedTuple):
    suites: tuple  # Those in which the part can run.
    patch: Callable


def replace(name, value):
    return lambda: mock.patch(f"{PACKAGE}.{name}", value)


def without_method(name):
    from jaxsa._minimize.strategy import Strategy

    def others(self, descent, usual=Strategy._methods):
        return [one for one in usual(self, descent) if type(one).__name__ != name]

    return mock.patch.object(Strategy, "_methods", others)


def without_proposal(name):
    from jaxsa._minimize.structures import proposals

    def others(particles, usual=proposals.proposals_for):
        return [[one for one in kind if one.__name__ != name] for kind in usual(particles)]

    return mock.patch.object(proposals, "proposals_for", others)


def each(names, suites, patch):
    return {name: Removal(suites, functools.partial(patch, name)) for name in names.split()}


REMOVALS = {
    **each(METHODS, GENERAL, without_method),
    **each("Hopping FastAnnealing", ("compiled",), without_method),
    **each("redraw shake", ("compiled",), without_proposal),
    **each(HOPS, ("clusters",), without_proposal),
    "newton": Removal(("bbob", "nist"), replace("descent.descent._LARGEST_HESSIAN", 0)),
    "polishing": Removal(
        ("bbob",), replace("methods.cma_es.CMAESRun._is_in_one_basin", lambda run: False)
    ),
    "angles": Removal(
        ("compiled",), replace("structures.proposals.angles", lambda context: context.region.wraps)
    ),
    "compression": Removal(("clusters",), replace("structures.proposals._COMPRESSED", 0)),
}

"""The parts of `minimize` that minimize_ablation.py takes away, and how it takes each."""

from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

PACKAGE = "jaxsa._minimize"
GENERAL = "bbob", "nist", "constrained", "gtop", "compiled"


class Removal(NamedTuple):
    suites: tuple  # Those in which the part can run.
    patch: Callable


def replace(name, value):
    return lambda: mock.patch(f"{PACKAGE}.{name}", value)


def only(name):
    def patch():
        from jaxsa._minimize import methods

        return mock.patch.object(
            methods, "METHODS", [one for one in methods.METHODS if one.__name__ != name]
        )

    return patch


def proposal(name):
    def patch():
        from jaxsa._minimize.methods.hopping import proposals

        def others(particles, usual=proposals.proposals_for):
            return [[one for one in kind if one.__name__ != name] for kind in usual(particles)]

        return mock.patch.object(proposals, "proposals_for", others)

    return patch


def limited_memory(patch, *_):
    from jaxsa._minimize.methods.local.limited_memory import Goal, Relaxation

    return Relaxation(patch, patch.lengths(), Goal(4000), central=True).run()


REMOVALS = {
    **{
        name: Removal(GENERAL, only(name))
        for name in "CoordinateScan Multistart WideCMAES StartsNearBest NarrowCMAES".split()  # noqa: SIM905
    },
    "CMAESAtBest": Removal(GENERAL, only("CMAESAtBest")),
    "DifferentialEvolution": Removal(("constrained",), only("DifferentialEvolution")),
    "HostAnnealing": Removal(GENERAL[:4], only("HostAnnealing")),
    "CompiledAnnealing": Removal(("compiled",), only("CompiledAnnealing")),
    "Hopping": Removal(("compiled",), only("Hopping")),
    "newton": Removal(("bbob", "nist"), replace("methods.local.newton.descend", limited_memory)),
    "lanes": Removal(("compiled",), replace("methods.lbfgs._LANES", 1)),
    "angles": Removal(
        ("compiled",), replace("methods.hopping.pools.with_angles", lambda one: one.objective.bare)
    ),
    "budget": Removal(
        ("bbob",),
        replace("budget.Budget.left", property(lambda _: 10**9)),
    ),
    **{name: Removal(("compiled",), proposal(name)) for name in ("redraw", "shake")},
    **{
        name: Removal(("clusters",), proposal(name))
        for name in """two_phase_start axial_start polyhedral_start search_lattice shake_particles
        relocate slip symmetrise exchange""".split()  # noqa: SIM905
    },
    "pressure": Removal(
        ("clusters",), replace("methods.hopping.proposals._pressed", lambda _, points: points)
    ),
    "float32": Removal(
        ("clusters",), replace("methods.hopping.walkers.float32_serves", lambda *_: False)
    ),
    "allocation": Removal(("clusters",), replace("methods.hopping.allocation._EVEN", 1.0)),
    "revisits": Removal(("clusters",), replace("methods.hopping.walks._REVISITS", (0, 0))),
}

"""Batched simulated annealing in JAX.

>>> import jaxsa
>>> grid = jaxsa.Grid(jaxsa.problems.rastrigin(5), sigma2=[0.1, 1.0], chains=8, steps=1000)
>>> jaxsa.sweep(grid, progress=False).best_energy.shape
(1, 2, 8)
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsa._version import __version__

if TYPE_CHECKING:
    from jaxsa import cooperation, diagnostics, domains, moves, plots, problems, schedules, theory
    from jaxsa._core.checks import SweepWarning
    from jaxsa._core.each import each
    from jaxsa._engine.grid import Grid
    from jaxsa._engine.single_chain import kernel
    from jaxsa._engine.study import Study
    from jaxsa._interop.dimod_sampler import DimodSampler
    from jaxsa._minimize.api import minimize
    from jaxsa._minimize.batched.argmin import argmin
    from jaxsa._minimize.batched.quench import quench
    from jaxsa._readers.points import read_points
    from jaxsa._result import Result, StudyResult, load
    from jaxsa._results.data import Trace
    from jaxsa._results.tuning import ScheduleTuning, Tuning
    from jaxsa._runner.explain import explain
    from jaxsa._runner.jit import jit
    from jaxsa._runner.loop import Interrupted, UnsavedError
    from jaxsa._runner.sweep import sweep
    from jaxsa._tuning.equilibrium import acceptance, jump_distance
    from jaxsa._tuning.expected import expected, expected_gradient
    from jaxsa._tuning.schedule import tune_schedule
    from jaxsa._tuning.tune import tune
    from jaxsa.problems._host import numpy_energy
    from jaxsa.problems._problem import Problem
    from jaxsa.schedules._curve import Curve

__all__ = [
    "Curve",
    "DimodSampler",
    "Grid",
    "Interrupted",
    "Problem",
    "Result",
    "ScheduleTuning",
    "Study",
    "StudyResult",
    "SweepWarning",
    "Trace",
    "Tuning",
    "UnsavedError",
    "__version__",
    "acceptance",
    "argmin",
    "cooperation",
    "diagnostics",
    "domains",
    "each",
    "expected",
    "expected_gradient",
    "explain",
    "jit",
    "jump_distance",
    "kernel",
    "load",
    "minimize",
    "moves",
    "numpy_energy",
    "plots",
    "problems",
    "quench",
    "read_points",
    "schedules",
    "sweep",
    "theory",
    "tune",
    "tune_schedule",
]

# Each name is imported when it is first used, so that a small search does not wait for the engine.
# Those that are not listed here are subpackages.
_HOMES = {
    "Curve": "schedules._curve",
    "DimodSampler": "_interop.dimod_sampler",
    "Grid": "_engine.grid",
    "Interrupted": "_runner.loop",
    "Problem": "problems._problem",
    "Result": "_result",
    "ScheduleTuning": "_results.tuning",
    "Study": "_engine.study",
    "StudyResult": "_result",
    "SweepWarning": "_core.checks",
    "Trace": "_results.data",
    "Tuning": "_results.tuning",
    "UnsavedError": "_runner.loop",
    "acceptance": "_tuning.equilibrium",
    "argmin": "_minimize.batched.argmin",
    "each": "_core.each",
    "expected": "_tuning.expected",
    "expected_gradient": "_tuning.expected",
    "explain": "_runner.explain",
    "jit": "_runner.jit",
    "jump_distance": "_tuning.equilibrium",
    "kernel": "_engine.single_chain",
    "load": "_result",
    "minimize": "_minimize.api",
    "numpy_energy": "problems._host",
    "quench": "_minimize.batched.quench",
    "read_points": "_readers.points",
    "sweep": "_runner.sweep",
    "tune": "_tuning.tune",
    "tune_schedule": "_tuning.schedule",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxsa' has no attribute {name!r}")
        module = importlib.import_module(f"jaxsa.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("_"))})

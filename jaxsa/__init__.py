"""Batched simulated annealing in JAX.

>>> import jaxsa
>>> grid = jaxsa.Grid(jaxsa.problems.rastrigin(5), sigma2=[0.1, 1.0], chains=8, steps=1000)
>>> jaxsa.sweep(grid, progress=False).best_energy.shape
(1, 2, 8)
"""

from jaxsa import cooperation, diagnostics, moves, plots, problems, schedules, theory
from jaxsa._core.checks import SweepWarning
from jaxsa._engine.grid import Grid
from jaxsa._engine.single_chain import kernel
from jaxsa._files.points import read_points
from jaxsa._minimize.minimize import minimize
from jaxsa._result import Result, load
from jaxsa._results.data import Trace
from jaxsa._results.tuning import Tuning
from jaxsa._runner.loop import Interrupted, UnsavedError
from jaxsa._runner.sweep import sweep
from jaxsa._tuning.equilibrium import acceptance, jump_distance
from jaxsa._tuning.tune import tune
from jaxsa._version import __version__
from jaxsa.problems._host import numpy_energy
from jaxsa.problems._problem import Problem
from jaxsa.schedules._curve import Curve

__all__ = [
    "Curve",
    "Grid",
    "Interrupted",
    "Problem",
    "Result",
    "SweepWarning",
    "Trace",
    "Tuning",
    "UnsavedError",
    "__version__",
    "acceptance",
    "cooperation",
    "diagnostics",
    "jump_distance",
    "kernel",
    "load",
    "minimize",
    "moves",
    "numpy_energy",
    "plots",
    "problems",
    "read_points",
    "schedules",
    "sweep",
    "theory",
    "tune",
]

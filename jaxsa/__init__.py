"""Batched simulated annealing in JAX.

>>> import jaxsa
>>> grid = jaxsa.Grid(jaxsa.problems.rastrigin(5), sigma2=[0.1, 1.0], chains=8, steps=1000)
>>> jaxsa.sweep(grid, progress=False).best_energy.shape
(1, 2, 8)
"""

from jaxsa import moves, plots, problems, schedules
from jaxsa._grid import Grid
from jaxsa._notes import SweepWarning
from jaxsa._result import Result, Trace
from jaxsa._runner.loop import Interrupted
from jaxsa._sweep import sweep
from jaxsa._version import __version__
from jaxsa.problems._host import numpy_energy
from jaxsa.problems._problem import Problem

__all__ = [
    "Grid",
    "Interrupted",
    "Problem",
    "Result",
    "SweepWarning",
    "Trace",
    "__version__",
    "moves",
    "numpy_energy",
    "plots",
    "problems",
    "schedules",
    "sweep",
]

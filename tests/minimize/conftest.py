import contextlib
import math

import numpy as np
import pytest

import jaxsa
from jaxsa._engine.admission import traced
from jaxsa._minimize.budget import Budget
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.context import Options, SearchContext
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.objectives.compiled import CompiledObjective
from jaxsa._minimize.region import Region
from jaxsa._runner.devices import Devices
from jaxsa._runner.workers import Workers


@pytest.fixture
def context_for(float64):
    def build(problem, chains=None, method="auto"):
        problem = traced(jaxsa.Grid(problem)).grid.problem
        budget, constraints = Budget(2**62, -math.inf, math.inf), Constraints.read(problem.space)
        objective = CompiledObjective(problem, budget, constraints, workers)
        random = np.random.default_rng(0)
        options = Options(method, 3, False, chains, 5, False, lambda *_: False, random)
        region, minima = Region(objective, random), Minima(lambda x: x, 5)
        return SearchContext(objective, objective.budget, region, minima, random, options)

    with contextlib.closing(Workers(Devices(1))) as workers, np.errstate(all="ignore"):
        yield build

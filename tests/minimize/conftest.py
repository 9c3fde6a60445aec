import contextlib

import jax
import numpy as np
import pytest

from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.context import Context
from jaxsa._minimize.evaluate.compiled import CompiledFunction
from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.tracing import CheckedTrace
from jaxsa._minimize.region import Region
from jaxsa._minimize.state import Limits, Minima, SearchState


@pytest.fixture
def context_for(float64):
    """Builds what a method needs to run alone on a compiled problem."""

    def build(problem, *, differentiate=True):
        problem, random = CheckedTrace(problem, problem.args).problem, np.random.default_rng(0)
        function = CompiledFunction(problem, jax.devices()[0], differentiate=differentiate)
        stack.callback(function.close)
        evaluator = Evaluator(function, Limits(), SearchState(Minima(5)))
        region = Region.of(problem, np.zeros(problem.space.size, bool), random)
        return Context(evaluator, evaluator, region, Constraints(problem.space), random)

    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        yield build

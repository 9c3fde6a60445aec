"""Read and check what the user has passed to `minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve
from jaxsa._minimize.evaluate.host import Calling
from jaxsa._minimize.search import DEFAULT_PATIENCE
from jaxsa._runner.devices import read_devices
from jaxsa._runner.machine import core_count
from jaxsa._tracing.user_function import host_device
from jaxsa.problems._box import warn_of_sorted_keys
from jaxsa.problems._problem import Problem, name_of
from jaxsa.problems._structure import Terms

_PATIENCE_WITH_TARGET = 10  # A user who knows the minimum wants it more than an early answer.
_DIFFERENCES = "2-point", "3-point", "cs"  # SciPy's names for ways to estimate a gradient.


def _placeholder(x: Any) -> Any:
    return jax.tree.leaves(x)[0].sum()


def read_problem(fun: Any, x0: Any, bounds: Any, args: Any) -> tuple[Problem, tuple[Any, ...]]:
    """Return the problem, without its known minimum, and the user's own `args` objects."""
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Problem):
        given = {"x0": x0, "bounds": bounds, "args": args or None}
        changes = {name: value for name, value in given.items() if value is not None}
        problem = evolve(fun.replace(**changes) if changes else fun, minimum=None)
        args = args or problem.args
    elif callable(fun):
        _check_order(x0, bounds)
        x0 = [x0] if np.isscalar(x0) else x0  # As in SciPy.
        problem = evolve(Problem(_placeholder, x0, bounds, name=name_of(fun)), energy=fun)
    else:
        raise TypeError(f"fun must be a function or a jaxsa.Problem, got {fun!r}")
    return _with_pins(problem), args


def _with_pins(problem: Problem) -> Problem:
    """Give each frozen site equal low and high bounds, which is how the methods hold it still."""
    if not problem.frozen:
        return problem
    if problem.start_rows is None:
        raise ValueError("frozen sites stay where they start, which is random here: give x0")
    frozen = np.isin(np.arange(problem.sites), problem.frozen)[:, None]
    sides = (-np.inf, np.inf) if problem.low is None else (problem.low, problem.high)
    low, high = (np.where(frozen, problem.start_rows, side) for side in sides)
    return evolve(problem, low=low, high=high)


def _check_order(x0: Any, bounds: Any) -> None:
    """Refuse bounds given as x0. SciPy's `dual_annealing` takes its bounds in that position."""
    pairs = isinstance(x0, list) and x0 and all(type(one) is tuple and len(one) == 2 for one in x0)
    if bounds is None and (pairs or hasattr(x0, "lb")):
        raise TypeError(
            "the second argument of minimize is x0, and this looks like bounds: write "
            "minimize(fun, bounds=...), or give x0 as an array"
        )


def read_calling(workers: Any, vectorized: Any, jac: Any, problem: Problem) -> Calling:
    vectorized = checks.flag("vectorized", vectorized)
    if isinstance(jac, str):
        checks.one_of("jac", jac, _DIFFERENCES)
        jac = False
    elif jac is not None and not callable(jac):
        jac = checks.flag("jac", jac)
    if not hasattr(workers, "__index__") and hasattr(workers, "map") and not callable(workers):
        raise TypeError("workers takes a count or a map: write workers=pool.map")
    if not callable(workers):
        takes_all = np.ndim(workers) == 0 and workers == -1
        workers = core_count() if takes_all else checks.integer("workers", workers)
    if vectorized and workers != 1:
        warnings.warn("workers overrides vectorized, as in SciPy", UserWarning, stacklevel=4)
        vectorized = False
    if vectorized and isinstance(problem.energy, Terms):
        raise ValueError(f"{problem.name} takes one state at a time: leave out vectorized")
    return Calling(workers, vectorized, jac)


def read_callback(callback: Any) -> Callable[[Any, int], Any]:
    """Turn any of SciPy's forms of callback into one function of a result and a context."""
    if callback is None:
        return lambda result, context: False
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # Some built-in functions have none.
        return lambda result, context: callback(result.x)
    if list(signature.parameters) == ["intermediate_result"]:
        return lambda result, context: callback(intermediate_result=result)
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    needed = sum(p.kind in kinds and p.default is p.empty for p in signature.parameters.values())
    count = needed or 3
    try:
        signature.bind(*range(min(count, 3)))
    except TypeError:
        raise TypeError(
            "callback must take (x, f, context), (x, f), (x) or (intermediate_result), but it "
            f"takes {signature}"
        ) from None
    return lambda result, context: callback(*(result.x, result.fun, context)[:count])


def read_integrality(given: Any, space: Space) -> np.ndarray:
    if given is None:
        return np.zeros(space.size, bool)
    if isinstance(given, dict):
        try:
            parts = map(np.broadcast_to, space.tree.flatten_up_to(given), space.shapes)
            given = np.concatenate([part.ravel() for part in parts])
        except ValueError as error:
            raise ValueError(f"integrality must have the keys and shapes of x: {error}") from None
    elif len(np.unique(given)) > 1:
        warn_of_sorted_keys("a list for integrality", space, "a dict with the same keys")
    flags = np.ravel(given)
    if len(flags) not in (1, space.size) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"integrality must be True or False for each of the {space.size} coordinates, or one "
            f"for all, got {given!r}"
        )
    return np.broadcast_to(flags, space.size).astype(bool)


def read_patience(patience: Any, *, targeted: bool, budgeted: bool) -> float:
    if patience is None:
        if not targeted:
            return DEFAULT_PATIENCE
        return math.inf if budgeted else _PATIENCE_WITH_TARGET
    if np.ndim(patience) == 0 and patience == math.inf:
        if not (targeted or budgeted):
            raise ValueError("patience=inf never stops: also give maxfun, time_limit or target")
        return math.inf
    return float(checks.scalar("patience", patience))


def read_seed(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    given = seed is None or isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if given else checks.integer("seed", seed, low=0))


def read_device(devices: Any) -> Any:
    """One search runs on one device: the CPU, or else the first of those given."""
    return host_device() if devices is None else read_devices(devices)[0]

"""`jaxsa.minimize`."""

import contextlib
import inspect
import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxsa._core import checks
from jaxsa._core.each import marked
from jaxsa._core.jax_internals import is_staging
from jaxsa._core.tree import is_traced
from jaxsa._minimize import inputs
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.driver import SearchInputs, drive
from jaxsa._minimize.state import Limits
from jaxsa._minimize.strategy import METHODS, Preferences
from jaxsa.problems._problem import Problem


def minimize(
    fun: Callable[..., Any] | Problem,
    x0: Any = None,
    bounds: Any = None,
    args: Any = (),
    seed: int | np.random.Generator | None = 0,
    target: float | None = None,
    maxfun: int | None = None,
    callback: Callable[..., Any] | None = None,
    *,
    time_limit: float | None = None,
    method: str = "auto",
    patience: float | None = None,
    chains: int | None = None,
    keep: int = 10,
    progress: bool | None = None,
    constraints: Any = (),
    integrality: Any = None,
    workers: int | Callable[..., Iterable[Any]] = 1,
    vectorized: bool = False,
    checkpoint: Any = None,
    jac: Callable[..., Any] | bool | str | None = None,
    noisy: bool | None = None,
    devices: Any = None,
    stop: threading.Event | None = None,
    domain: Any = None,
    **unknown: Any,
) -> OptimizeResult:
    """Search for the global minimum, in float64, until more work no longer helps.

    Ctrl-C raises `jaxsa.Interrupted`. Its `result` holds the best so far, as does that of any
    exception from the function.

    Args:
        fun: ``fun(x, *args)``, or a `Problem`, whose known minimum is not read. A function that
            JAX cannot trace is called with NumPy arrays, and then nothing is compiled.
        x0: A first guess, or a function from a random key to a start. Needed if a side is open.
        bounds: One (low, high) pair per coordinate, one for all, or a `scipy.optimize.Bounds`.
        args: Further arguments of `fun`. New numbers in them do not recompile. With `jaxsa.each`
            here or in `x0`, every instance is minimised, and the result's fields lead with them.
        seed: A whole number, a NumPy generator, or None for a different search each time.
        target: Stop at an energy this low, or at a minimum that misses it only by rounding.
        maxfun: The most evaluations to make. A call that returns the energy and its gradient
            counts as one evaluation.
        callback: Called with each new best as ``(x, f, context)``, ``(x, f)``, ``(x)`` or
            ``(intermediate_result)``. Return True, or raise StopIteration, to stop.
        time_limit: Seconds, compiling included.
        method: "population" or "exchange" anneals chains that resample or swap; "hopping" anneals
            over local minima. "auto" hops on particles, and else mixes all the methods.
        patience: Stop once the work since the last gain is this many times the work before it.
            By default 3; with a target, 10; with a target and a budget or time limit, infinite.
        chains: How many chains anneal or hop side by side.
        keep: How many distinct minima to report.
        progress: Whether to report on stderr; by default, once the search has taken a second.
        constraints: One or several of SciPy's `LinearConstraint`, `NonlinearConstraint`, `Bounds`
            and dicts such as ``{"type": "eq", "fun": g}``.
        integrality: True for each coordinate that must be a whole number.
        workers: So many processes share the evaluations of a function that is not compiled, with
            -1 for one on each core; or a function like `map`. The answer stays the same.
        vectorized: Whether `fun` and the constraints take many points at once, along the last
            axis of x, as in `differential_evolution`.
        checkpoint: A file in which the minima are saved as they are found. If it is there, the
            search goes on from it.
        jac: As in SciPy: ``jac(x, *args)`` gives the gradient; True means that `fun` returns its
            value and its gradient; False or "2-point" asks for differences. By default JAX
            differentiates the function if it can.
        noisy: True if values at one point vary, and False if they never do. By default the search
            finds out, by repeating a few evaluations.
        devices: Where to run, as for `sweep`. A search uses the first of them; by default the CPU.
            Many instances use all of them, and by default every device.
        stop: An event that ends the search like Ctrl-C, once a signal handler or a thread sets it.
        domain: One of `jaxsa.domains`, as for `Problem`. A discrete problem is annealed at
            temperatures that the search finds, and each step counts as one evaluation.

    Returns:
        A `scipy.optimize.OptimizeResult` with `x`, `fun`, `nfev`, `njev`, `nit`, `success`,
        `status`, `message`, `reason` (the status as a word), `minima` (the lowest first),
        `constr_violation`, `failures` and, for a noisy function, `standard_error`.

    >>> import jaxsa
    >>> result = jaxsa.minimize(lambda x: ((x - 2) ** 2).sum(), bounds=[(3, 6)], target=1.0)
    >>> result.x, result.fun, result.reason
    (array([3.]), 1.0, 'target')
    """
    given = {name: value for name, value in locals().items() if name != "unknown"}
    began = time.monotonic()
    checks.no_unknown("jaxsa.minimize", unknown, _OPTIONS)
    if is_traced((x0, bounds, args)) or is_staging():
        raise TypeError("jaxsa.minimize runs on the host: under jit, vmap or grad, use jaxsa.sweep")
    if stop is not None and not isinstance(stop, threading.Event):
        raise TypeError(f"stop must be a threading.Event, got {stop!r}")
    limits = Limits(
        maxfun=math.inf if maxfun is None else checks.integer("maxfun", maxfun),
        target=-math.inf if target is None else checks.energy("target", target),
        deadline=math.inf
        if time_limit is None
        else began + checks.seconds("time_limit", time_limit),
        stop=stop,
    )
    budgeted = maxfun is not None or time_limit is not None
    preferences = Preferences(
        method=checks.one_of("method", method, METHODS),
        patience=inputs.read_patience(patience, targeted=target is not None, budgeted=budgeted),
        capped=not budgeted,
        chains=None if chains is None else checks.integer("chains", chains, high=2**20),
        noisy=None if noisy is None else checks.flag("noisy", noisy),
    )
    if marked((x0, args)) or (isinstance(fun, Problem) and fun.instances):
        from jaxsa._minimize.batched.minimize import minimize_each  # This loads the engine.

        return minimize_each(minimize, given, limits, preferences.patience)
    if domain is not None or (isinstance(fun, Problem) and fun.space.domains):
        from jaxsa._minimize.discrete.driver import minimize_discrete

        result = minimize_discrete(given, limits, preferences)
    else:
        result = _minimize_continuous(given, limits, preferences)
    if result.reason == "interrupted":
        from jaxsa._runner.loop import Interrupted  # This loads the engine, so it is done late.

        raise Interrupted(result, f"{result.nfev:,} evaluations")
    return result


def _minimize_continuous(given: dict[str, Any], limits: Limits, preferences: Preferences) -> Any:
    problem, args = inputs.read_problem(*map(given.get, ("fun", "x0", "bounds", "args")))
    calling = inputs.read_calling(given["workers"], given["vectorized"], given["jac"], problem)
    checked = SearchInputs(
        problem=problem,
        args=args,
        calling=calling,
        constraints=Constraints(problem.space, given["constraints"], vectorized=calling.vectorized),
        integer=inputs.read_integrality(given["integrality"], problem.space),
        has_own_bounds=given["bounds"] is not None,
        limits=limits,
        preferences=preferences,
        keep=checks.integer("keep", given["keep"]),
        progress=None if given["progress"] is None else checks.flag("progress", given["progress"]),
        callback=inputs.read_callback(given["callback"]),
        random=inputs.read_seed(given["seed"]),
        device=inputs.read_device(given["devices"]),
    )
    with contextlib.closing(checked.constraints):
        return drive(checked, given["checkpoint"])


_OPTIONS = tuple(inspect.signature(minimize).parameters)[1:-1]

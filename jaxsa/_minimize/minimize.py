"""`jaxsa.minimize`."""

import contextlib
import inspect
import math
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.jax_internals import is_staging
from jaxsa._core.tree import is_traced
from jaxsa._minimize import inputs
from jaxsa._minimize.budget import UNLIMITED, Budget
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.context import Options
from jaxsa._minimize.driver import drive
from jaxsa.problems._problem import Problem

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

METHODS = ("auto", "population", "exchange", "hopping")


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
    **unknown: Any,
) -> "OptimizeResult":
    """Search for the global minimum, in float64, until more work no longer helps.

    Ctrl-C raises `jaxsa.Interrupted`, whose `result` holds the best so far.

    Args:
        fun: ``fun(x, *args)``, or a `Problem`, whose known minimum is not read. A function that
            JAX cannot trace is called with NumPy arrays, and then nothing is compiled.
        x0: A first guess, or a function from a random key to a start. Needed if a side is open.
        bounds: One (low, high) pair per coordinate, one for all, or a `scipy.optimize.Bounds`.
        args: Further arguments of `fun`. New numbers in them do not recompile.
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

    Returns:
        A `scipy.optimize.OptimizeResult` with `x`, `fun`, `nfev`, `njev`, `nit`, `success`,
        `status`, `message`, `reason` (the status as a word), `minima` (the lowest first),
        `constr_violation` and, for a noisy function, `standard_error`.

    >>> import jaxsa
    >>> result = jaxsa.minimize(lambda x: ((x - 2) ** 2).sum(), bounds=[(3, 6)], target=1.0)
    >>> result.x, result.fun, result.reason
    (array([3.]), 1.0, 'target')
    """
    began = time.monotonic()
    checks.no_unknown("jaxsa.minimize", unknown, _OPTIONS)
    if is_traced((x0, bounds, args)) or is_staging():
        raise TypeError("jaxsa.minimize runs on the host: under jit, vmap or grad, use jaxsa.sweep")
    limits = (
        UNLIMITED if maxfun is None else checks.integer("maxfun", maxfun),
        -math.inf if target is None else checks.energy("target", target),
        math.inf if time_limit is None else began + checks.seconds("time_limit", time_limit),
    )
    budgeted = maxfun is not None or time_limit is not None
    options = Options(
        method=checks.one_of("method", method, METHODS),
        patience=_read_patience(patience, target is not None, budgeted),
        capped=not budgeted,
        chains=None if chains is None else checks.integer("chains", chains, high=2**20),
        keep=checks.integer("keep", keep),
        progress=None if progress is None else checks.flag("progress", progress),
        callback=inputs.read_callback(callback),
        random=_read_seed(seed),
    )
    problem, args = inputs.read_problem(fun, x0, bounds, args)
    calling = inputs.read_calling(workers, vectorized, problem)
    rules = Constraints.read(problem.space, constraints, integrality, vectorized=calling.vectorized)
    with contextlib.ExitStack() as stack:
        stack.callback(rules.close)
        if checkpoint is not None:  # The file's libraries are slow to import.
            from jaxsa._files.atomic import sole_writer
            from jaxsa._minimize.checkpoint import Checkpoint

            stack.enter_context(sole_writer(checkpoint))
            file = Checkpoint(checkpoint, problem)
            options = options._replace(checkpoint=file, random=file.reseeded(options.random))
        result = drive(problem, args, Budget(*limits), options, rules, calling)
    if result.reason == "interrupted":
        from jaxsa._runner.loop import Interrupted

        raise Interrupted(result, f"{result.nfev:,} evaluations")
    return result


_OPTIONS = tuple(inspect.signature(minimize).parameters)[1:-1]


def _read_patience(patience: Any, targeted: bool, budgeted: bool) -> float:
    if patience is None:
        return (math.inf if budgeted else 10) if targeted else 3
    if np.ndim(patience) == 0 and patience == math.inf:
        if not (targeted or budgeted):
            raise ValueError("patience=inf never stops: also give maxfun, time_limit or target")
        return math.inf
    return float(checks.scalar("patience", patience))


def _read_seed(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    given = seed is None or isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if given else checks.integer("seed", seed, low=0))

"""`minimize` with `each`: all instances together where that is possible, and otherwise in turn."""

import collections
import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxsa._core.each import count_instances, pick
from jaxsa._core.tree import in_key_order, key_order
from jaxsa._minimize import inputs
from jaxsa._minimize.batched import many
from jaxsa._minimize.batched.search import CHAINS
from jaxsa._minimize.evaluate.tracing import NotCompiled
from jaxsa._minimize.result import MESSAGES, is_success
from jaxsa._minimize.state import Limits
from jaxsa._runner.loop import Interrupted
from jaxsa._runner.progress import Progress
from jaxsa.problems._problem import Problem

# With any other value of these options, the instances are searched one after another.
_DEFAULTS = {"method": "auto", "integrality": None, "workers": 1, "vectorized": False, "jac": None}


def minimize_each(
    minimize_one: Callable[..., Any], given: dict[str, Any], limits: Limits, patience: float
) -> OptimizeResult:
    """`given` has the arguments of `minimize`, from which `limits` and `patience` were read."""
    for name in "callback", "checkpoint":
        if given[name] is not None:
            raise ValueError(
                f"{name} is for a single search, and cannot be used with each(...): to save as you "
                "go, split the instances among several calls"
            )
    random = inputs.read_seed(given["seed"])
    try:
        problem = _compilable(given)
        chains = int(given["chains"] or CHAINS)
        size = problem.space.size
        if many.budget_after(0, chains, size).most_evaluations(size) > limits.maxfun:
            raise NotCompiled("maxfun is too small")
        options = limits, patience, chains, random, given["progress"], given["devices"]
        tally = many.minimize_all(problem, *options)
        x = problem.space.from_rows(tally.x.reshape(-1, *problem.space.rows))
        fields = {"x": x, "fun": tally.fun, "nfev": tally.nfev, "nit": tally.nit}
        result = _result(fields, tally.reason.astype(str), limits)
    except NotCompiled as reason:
        text = reason.text or "JAX cannot compile and differentiate the function"
        print(f"jaxsa: the instances are searched in turn, which is slow: {text}", file=sys.stderr)
        result = _in_turn(minimize_one, given, limits, random)
    if "interrupted" in result.reason:
        raise Interrupted(result, f"{int(result.success.sum()):,} instances were solved")
    return result


def _compilable(given: dict[str, Any]) -> Problem:
    """Return the problem, or raise `NotCompiled` with the reason why its instances go in turn."""
    for name, usual in _DEFAULTS.items():
        if given[name] is not usual and not (np.isscalar(given[name]) and given[name] == usual):
            raise NotCompiled(f"they run together only without {name}")
    for name in "constraints", "noisy":
        if given[name]:
            raise NotCompiled(f"they run together only without {name}")
    if given["domain"] is not None or getattr(given["fun"], "domain", None) is not None:
        raise NotCompiled("each discrete instance needs temperatures of its own")
    fun = given["fun"]
    changes = {name: given[name] for name in ("x0", "bounds", "args")}
    changes = {name: value for name, value in changes.items() if value is not None}
    if isinstance(fun, Problem):
        problem = fun.replace(**{k: v for k, v in changes.items() if k != "args" or v != ()})
    else:
        try:
            problem = Problem(fun, **changes)
        except TypeError:  # If tracing was not the cause, the first search raises it again.
            raise NotCompiled from None
    if problem.low is None or not np.isfinite([problem.low, problem.high]).all():
        raise NotCompiled("they run together only within finite bounds")
    if problem.site_size > 1 or problem.frozen:
        raise NotCompiled("particles and frozen sites have methods of their own")
    return problem


def _in_turn(
    minimize_one: Callable[..., Any], given: dict[str, Any], limits: Limits, random: Any
) -> OptimizeResult:
    fun = given["fun"]
    data = {name: given[name] for name in ("x0", "args")}
    is_family = isinstance(fun, Problem) and fun.instances
    count = count_instances((data, fun.family if is_family else None)) or 0
    found = list[Any]()
    reason = None
    with contextlib.closing(
        Progress("minimize", count, given["progress"], unit="instances")
    ) as report:
        for i, seed in enumerate(random.spawn(count)):
            own = pick(data, i) | {"fun": fun.instance(i) if is_family else fun, "seed": seed}
            if given["time_limit"] is not None:
                # Each instance gets an equal share of the time that is left.
                own["time_limit"] = max(limits.deadline - time.monotonic(), 0) / (count - i)
            try:
                found.append(minimize_one(**given | own | {"progress": False}))
            except KeyboardInterrupt:
                if not found:
                    raise
                reason = "interrupted"
                break
            report.add(1)
    missing = count - len(found)
    blank = jax.tree.map(
        lambda leaf: np.full_like(leaf, np.nan if leaf.dtype.kind == "f" else 0), found[0].x
    )
    x = jax.tree.map(lambda *rows: np.stack(rows), *(one.x for one in found), *[blank] * missing)
    fields = {"x": in_key_order(x, key_order(found[0].x))}
    fill_values = {
        "fun": np.inf,
        "nfev": 0,
        "nit": 0,
        "constr_violation": np.nan,
        "standard_error": np.nan,
    }
    for name, fill in fill_values.items():
        fields[name] = np.array([one[name] for one in found] + [fill] * missing)
    return _result(
        fields, np.array([one.reason for one in found] + [reason] * missing, str), limits
    )


def _result(fields: dict[str, Any], reasons: np.ndarray, limits: Limits) -> OptimizeResult:
    counts = collections.Counter(reasons.tolist()).most_common()
    return OptimizeResult(
        **fields,
        success=is_success(reasons, limits.target),
        status=np.array([list(MESSAGES).index(one) for one in reasons]),
        reason=reasons,
        message=" ".join(f"{n:,} of {len(reasons):,}: {MESSAGES[one]}" for one, n in counts),
    )

"""From what the user passed to a problem that a search can run in float64."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._captured import captured
from jaxsa._provenance import trace_digest
from jaxsa._tree import evolve
from jaxsa.problems import _arguments, _host
from jaxsa.problems._problem import Problem, name_of

SLOWER = (
    "jaxsa: JAX cannot compile this function as it is, so it is called point by point, which is "
    "slower; write it with jax.numpy, or wrap it in jaxsa.numpy_energy to drop this notice"
)
SINGLE = "The energy does not run in float64, so it was evaluated in float32."


@dataclasses.dataclass(frozen=True)
class _InFloat32:
    """An energy that insists on float32, such as one with a float32 `lax.scan` carry."""

    energy: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        def narrow(leaf: Any) -> Any:
            return leaf.astype(jnp.float32) if getattr(leaf, "dtype", None) == np.float64 else leaf

        x, args = jax.tree.map(narrow, (x, args))
        with jax.enable_x64(False):
            return self.energy(x, *args)


@dataclasses.dataclass(frozen=True)
class Reading:
    problem: Problem  # With no known minimum, so that no search can read it.
    key: int = 0  # Changes with whatever the traced energy computes.
    on_host: Callable[[np.ndarray], float] | None = None
    witness: Callable[[np.ndarray], float] | None = None  # What the traced energy must agree with.
    notice: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)


def _key(problem: Problem) -> int:
    rows = np.zeros(problem._space.rows)
    with jax.enable_x64(True):
        return trace_digest(Problem._energy_of, problem, rows) ^ captured(problem)


def _placeholder(x: Any) -> Any:
    return jax.tree.leaves(x)[0].sum()


def read(fun: Any, x0: Any, bounds: Any, args: Any, *, trace: bool) -> Reading:
    plain = not isinstance(fun, Problem)
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Problem):
        given = {"x0": x0, "bounds": bounds, "args": args or None}
        changes = {name: value for name, value in given.items() if value is not None}
        problem = evolve(fun.replace(**changes) if changes else fun, minimum=None)
        fun, args = problem.energy, args or problem.args
    elif callable(fun):
        _check_order(x0, bounds)
        x0 = [x0] if np.isscalar(x0) else x0  # As in SciPy.
        problem = evolve(Problem(_placeholder, x0, bounds, name=name_of(fun)), energy=fun)
    else:
        raise TypeError(f"fun must be a function or a jaxsa.Problem, got {fun!r}")
    if isinstance(fun, _host.HostEnergy):
        return Reading(problem, on_host=_of_flat_points(problem, fun.function, args))
    on_host = _of_flat_points(problem, fun, args)
    for energy, notes in [(fun, []), (_InFloat32(fun), [SINGLE])] * trace:
        try:
            with jax.enable_x64(True):
                traced = evolve(problem, energy=energy, _args=_arguments.pack(args, exact=False))
            return Reading(traced, _key(traced), witness=on_host if plain else None, notes=notes)
        except Exception as error:  # If tracing is not its cause, the first call raises it again.
            if "float32" not in str(error) or isinstance(error, jax.errors.JAXTypeError):
                break
    return Reading(problem, on_host=on_host, notice=SLOWER)


def _check_order(x0: Any, bounds: Any) -> None:
    """`dual_annealing` takes the bounds second, where they would pass for a state."""
    pairs = isinstance(x0, list) and x0 and all(type(one) is tuple and len(one) == 2 for one in x0)
    if bounds is None and (pairs or hasattr(x0, "lb")):
        raise TypeError(
            "the second argument of minimize is x0, and this looks like bounds: write "
            "minimize(fun, bounds=...), or give x0 as an array"
        )


def _of_flat_points(
    problem: Problem, function: Callable[..., Any], args: tuple[Any, ...]
) -> Callable[[np.ndarray], float]:
    space = problem._space
    plain = space.tree.num_nodes == 1

    def energy(x: np.ndarray) -> float:
        x = x.copy()  # The function may change it.
        value = function(
            x.reshape(space.shapes[0]) if plain else space.from_rows(x.reshape(space.rows)), *args
        )
        if not isinstance(value, float):
            _host.check_energy_value(value)
            value = np.asarray(value).item()
        return float(value)

    return energy


def read_callback(callback: Any) -> Callable[[Any, int], Any]:
    """SciPy's forms, told apart as SciPy does, as one function of a result and a context."""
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

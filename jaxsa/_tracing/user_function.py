"""A user's function beside its trace, and the two ways to evaluate it."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core import jax_internals
from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import evolve
from jaxsa._tracing.arguments import Arguments, is_whole_number
from jaxsa._tracing.traced import Traced, own_copy, trace

# From states, as (state, sites, site_size), to tuples of inputs. Each input leads with that axis.
Examples = Callable[[np.ndarray], Iterable[tuple[Any, ...]]]

# With `jax.jit` switched off, each turn of a loop takes Python's time. Up to this many operations
# in loops, one call stays under about a tenth of a second.
_MOST_LOOPED = 2000
_TURNS_OF_A_WHILE = 20  # A guess, since the jaxpr does not say.
_CAN_OVERFLOW = {"mul", "pow", "integer_pow", "square", "shift_left", "reduce_prod", "dot_general"}


@dataclasses.dataclass
class UserFunction:
    """`function` takes its inputs and then its `args`."""

    role: str  # "energy", "change", "start", "move", "schedule" or "observable".
    function: Callable[..., Any]
    examples: Examples
    example: tuple[Any, ...]  # Inputs of the shapes that it was traced for.
    args: Arguments
    coarse: bool = False  # Whether its states are discrete, so that no nudge is small.
    traced: Any = None  # A `Traced`, from `trace`.
    cached: bool = False  # Whether JAX's caches hold a part of it, which may be out of date.
    x64: bool = False  # JAX's setting when it was traced.
    evaluations: int = 0  # Counts the calls of both the function itself and its trace.

    def trace(self) -> "UserFunction":
        """Trace the numbers in `args` where that keeps their meaning, and hold them fixed if not.

        Python's integers never overflow, and NumPy or an `if` cannot take a tracer.
        """

        def attempt(args: Arguments) -> "UserFunction":
            def call(inputs: tuple[Any, ...], args: Arguments) -> Any:
                return self.function(*inputs, *args.unpacked())

            traced, cached = trace(call, self.example, args)
            return evolve(
                self, args=args, traced=traced, cached=cached, x64=is_x64(), evaluations=0
            )

        choices = [self.args, self.args.fixing(is_whole_number), self.args.fixing(lambda _: True)]
        errors = []
        for choice in {len(jax.tree.leaves(one)): one for one in choices}.values():
            try:
                found = attempt(choice)
            except (TypeError, jax.errors.JAXIndexError) as error:
                errors.append(error)
            else:
                return attempt(choices[1]) if found.multiplies_whole_numbers() else found
        raise errors[0]

    def retraced(self, *, x64: bool) -> "UserFunction":
        with jax.enable_x64(x64):
            example = _as_floats(self.example, jnp.result_type(float))
            return dataclasses.replace(self, example=example).trace()

    def compiled(self, inputs: tuple[Any, ...]) -> np.ndarray:
        """The outputs of the trace, as one vector."""
        self.evaluations += 1
        with jax.enable_x64(self.x64):
            dtypes = jax.tree.map(lambda leaf: leaf.dtype, self.example)
            return _vector(_evaluate(self.traced, jax.tree.map(np.asarray, inputs, dtypes)))

    def itself(
        self, inputs: tuple[Any, ...], *, numpy: bool, x64: bool = False, jit: bool = False
    ) -> np.ndarray | None:
        """The outputs of the function, as one vector; None if every way to call it fails.

        Args:
            inputs: NumPy arrays.
            numpy: Whether to try NumPy's arrays before JAX's, which ``x.at[i]`` needs.
            x64: Whether to switch float64 on for the call.
            jit: Whether to leave `jax.jit` on. With it off, no cache can hide an edit.
        """
        kinds = (np.array, jnp.asarray) if numpy else (jnp.asarray, np.array)
        jits = (True,) if jit or self.loops_for_long else (False, True)
        for with_jit, kind in ((one, kind) for one in jits[: 1 if x64 else 2] for kind in kinds):
            try:
                with _quietly(x64 or self.x64, with_jit):
                    given = jax.tree.map(kind, _as_floats(inputs, np.float64) if x64 else inputs)
                    value = self.function(*given, *jax.tree.map(own_copy, self.args).unpacked())
            except IndexError as error:  # JAX would clamp the index in silence.
                if "out of bounds" in str(error) and not _looped(self.traced.code.jaxpr):
                    raise
            except Exception:
                continue
            else:
                self.evaluations += 1
                return _vector(value)
        return None

    @functools.cached_property
    def loops_for_long(self) -> bool:
        return _looped(self.traced.code.jaxpr) > _MOST_LOOPED

    @functools.cached_property
    def draws_numbers(self) -> bool:
        """Whether it uses `jax.random`, whose numbers change with the precision."""
        equations = jax_internals.all_equations(self.traced.code.jaxpr)
        return any(one.primitive.name.startswith(("random_", "threefry")) for one in equations)

    @functools.cached_property
    def eps(self) -> float:
        """The machine epsilon of the narrowest float that it takes or computes."""
        equations = jax_internals.all_equations(self.traced.code.jaxpr)
        variables = [*self.traced.code.jaxpr.invars, *(v for one in equations for v in one.outvars)]
        dtypes = {getattr(one.aval, "dtype", bool) for one in variables}
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        return max(float(jnp.finfo(dtype).eps) for dtype in [np.float64, *floats])

    def multiplies_whole_numbers(self) -> bool:
        """Whether an integer in `args` goes into a product or a power that is an integer too."""
        jaxpr, args = self.traced.code.jaxpr, self.traced.args
        variables = zip(jaxpr.invars[len(jaxpr.invars) - len(args) :], args, strict=True)
        derived = {variable for variable, value in variables if is_whole_number(value)}
        for equation in jaxpr.eqns if derived else ():
            if any(not jax_internals.is_literal(one) and one in derived for one in equation.invars):
                inner = jax_internals.inner_jaxprs(equation.params)
                within = [one for body in inner for one in jax_internals.all_equations(body)]
                for one in equation, *within:
                    if one.primitive.name in _CAN_OVERFLOW and is_integer(one.outvars[0]):
                        return True
                derived.update(filter(is_integer, equation.outvars))
        return False


def host_device() -> Any:
    """The CPU, where a NumPy energy needs no round trip, and no matrix product is rounded."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return jax.local_devices()[0]


def is_x64() -> bool:
    return bool(jnp.result_type(float) == np.float64)


def is_integer(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.signedinteger))


def _looped(jaxpr: Any, turns: int = 0) -> int:
    """About how many operations run inside loops."""
    count = turns * len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        own = {"scan": equation.params.get("length"), "while": _TURNS_OF_A_WHILE}
        more = own.get(equation.primitive.name)
        for inner in jax_internals.inner_jaxprs(equation.params):
            count += _looped(inner, turns if more is None else max(turns, 1) * more)
    return count


@contextlib.contextmanager
def _quietly(x64: bool, jit: bool) -> Iterator[None]:
    """A trial call should not warn of what the compiled function would do in silence."""
    with (
        jax.enable_x64(x64),
        jax.disable_jit(not jit),
        jax.default_device(host_device() if jax.default_backend() != "cpu" else None),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _as_floats(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


def _vector(outputs: Any) -> np.ndarray:
    parts: list[Any] = [
        np.ma.filled(np.ma.asarray(one, float), np.nan) for one in jax.tree.leaves(outputs)
    ]
    return np.concatenate([part.ravel() for part in parts])


def _call(traced: Traced, inputs: tuple[Any, ...]) -> Any:
    return traced(*inputs)


_evaluate = bounded_jit(_call)

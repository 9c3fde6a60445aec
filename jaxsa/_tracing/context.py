"""The context in which every user function is traced, at every call of every entry point.

A problem, move or schedule that holds a user's function has a method ``traced_by(context)``, which
returns a copy with a `Traced` in its place. The engine sees only such copies.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsa._core.tree import is_traced
from jaxsa._tracing import mismatch
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.mismatch import Mismatch
from jaxsa._tracing.traced import Traced, digest_of
from jaxsa._tracing.user_function import Examples, UserFunction

T = TypeVar("T")
# The functions that are compared with their traces.
ROLES = "energy", "start", "move", "schedule", "observable"


@dataclasses.dataclass
class TraceContext:
    """Traces functions for states of one shape and type, and remembers them for checking.

    Attributes:
        d: The numbers of sites for which a user's `change` will be called.
        steps: The length of the run, in the type in which a schedule receives it.
        tickets: Whether NumPy energies may be looked up at run time, so that a new one does not
            recompile. They are found only while the context exists.
    """

    rows: tuple[int, int]
    dtype: Any
    d: Iterable[int] = ()
    steps: Any = None
    tickets: bool = False
    problem: Any = None  # The user's own, for moves that need to know its states and its `args`.
    functions: list[UserFunction] = dataclasses.field(default_factory=list)
    hosted: list[Any] = dataclasses.field(default_factory=list)  # Keeps NumPy energies alive.
    earlier_evaluations: int = 0  # Energy evaluations made in a context that this one replaces.
    _checked: list[UserFunction] = dataclasses.field(default_factory=list)

    def admit(self, tree: T) -> T:
        """A copy of a pytree, with every part that holds a user's function replaced."""

        def holds_one(part: Any) -> bool:
            return hasattr(part, "traced_by")

        parts, structure = jax.tree.flatten(tree, is_leaf=holds_one)
        admitted = (part.traced_by(self) if holds_one(part) else part for part in parts)
        return jax.tree.unflatten(structure, admitted)  # type: ignore[no-any-return]

    def trace(
        self,
        role: str,
        function: Callable[..., Any],
        examples: Examples,
        args: Arguments | None = None,
        *,
        checked: bool = True,
        coarse: bool = False,
    ) -> Traced:
        """Trace ``function(*inputs, *args)`` for inputs like those that `examples` gives.

        `coarse` says that the states around a point differ from it by a whole discrete step.
        """
        first = next(iter(examples(np.zeros((1, *self.rows), self.dtype))))
        example = jax.tree.map(lambda leaf: leaf[0], first)
        user = UserFunction(role, function, examples, example, args or Arguments.of(()), coarse)
        user = user.trace()
        self.functions.append(user)
        if checked and not is_traced(user.traced):
            self._checked.append(user)
        return user.traced

    @property
    def cached(self) -> bool:
        """Whether JAX's caches hold a part of any function."""
        return any(user.cached for user in self.functions)

    @property
    def evaluations(self) -> int:
        """How often the checks have evaluated the energy, or one of its terms."""
        return self.earlier_evaluations + sum(user.evaluations for user in self.checked("energy"))

    def checked(self, *roles: str) -> list[UserFunction]:
        return [user for user in self._checked if user.role in roles]

    def digest(self, *roles: str) -> str:
        return digest_of(*(user.traced.digest for user in self.functions if user.role in roles))

    def compare(self, states: Iterable[np.ndarray], roles: Any = ROLES) -> Mismatch | None:
        """The worst mismatch at these states, each of which comes with its `nudged` neighbours."""
        for around in states:
            users = self.checked(*roles)
            if found := [one for user in users if (one := mismatch.compare(user, around))]:
                return max(found, key=lambda one: one.fatal)
            roles = ("energy",)  # The other functions need no second look.
        return None


def example_keys(rows: np.ndarray) -> np.ndarray:
    """The data of one random key for each of these states."""
    return np.arange(2 * len(rows), dtype=np.uint32).reshape(-1, 2)


def pass_through(
    build: Callable[[], tuple[TraceContext, T]], states: Callable[[T], Iterable[np.ndarray]]
) -> tuple[T, Mismatch | None]:
    """Trace with `build`, and compare at `states`.

    A user's own `jax.jit` hides later edits to what its function reads. If that may be why the
    two differ, JAX's caches are cleared, which also brings the user's own calls up to date.
    """

    def attempt() -> tuple[T, Mismatch | None]:
        # Under the user's own `jax.jit`, the comparison must still run on real numbers.
        with jax.ensure_compile_time_eval():
            return built, context.compare(states(built)) if context.checked(*ROLES) else None

    context, built = build()
    if not context.cached:
        return attempt()
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError, TypeError):
        outcome = attempt()  # An array cached at another precision does not even compile.
        if outcome[1] is None:
            return outcome
    jax.clear_caches()
    spent = context.evaluations
    context, built = build()
    context.earlier_evaluations = spent
    return attempt()


@dataclasses.dataclass(frozen=True)
class TraceKey:
    """What the functions of a problem or a grid computed when it was handed to `jax.jit`.

    It is part of the pytree's structure, so the user's own `jax.jit` traces again after an edit.
    """

    key: Hashable
    origin: Any = dataclasses.field(default=None, compare=False, repr=False)  # With real numbers.

    @classmethod
    def of(cls, origin: Any, context: TraceContext) -> "TraceKey":
        try:
            origin.traced_by(context)
        except Exception:  # The entry point that uses the function raises this again.
            return cls(None, origin)
        return cls(tuple(user.traced.digest for user in context.functions), origin)


ADMITTED = TraceKey("admitted")  # The key of a copy that holds no user function any more.

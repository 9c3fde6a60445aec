"""A user's own move of the whole state, which may know its energy change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.space import Space
from jaxsa._core.streams import standard_key
from jaxsa._core.tree import evolve, node, static, user_function
from jaxsa._tracing import hoisting
from jaxsa._tracing.arguments import Arguments, takes_more_than
from jaxsa._tracing.context import TraceContext, example_keys
from jaxsa._tracing.traced import Traced
from jaxsa.moves._custom import read_function
from jaxsa.moves._move import Move, Selection

_MOST_AHEAD = 8  # Random arrays of up to this size are drawn for a whole block of steps at once.


class Proposal(NamedTuple):
    """What the function of `whole` returns if it has more to give than the new state.

    Attributes:
        x: The new state.
        change: The new energy minus the old, which saves evaluating the energy.
        log_ratio: log q(old | new) − log q(new | old), if the move is not symmetric.
    """

    x: Any
    change: Any = None
    log_ratio: Any = 0.0


def check_none_frozen(space: Space) -> None:
    if space.frozen:
        raise ValueError(
            "a move of the whole state chooses its own sites, so jaxsa can hold none of them "
            "still: leave out frozen and any weights of zero, and skip those sites in the move"
        )


@node
class Whole(Move):
    propose: Callable[..., Any] = user_function()
    has_change: bool = static(default=False)  # This is known once it has been traced.

    def traced_by(self, context: TraceContext) -> Move:
        if isinstance(self.propose, Traced):
            return self
        space, dtype = context.problem.space, context.dtype

        def checked(key_data: Any, rows: Any, *args: Any) -> Any:
            x = space.from_rows(rows)
            given = self.propose(standard_key(key_data), x, *args)
            if type(given) is tuple and type(x) is not tuple:
                raise TypeError(
                    "propose must return the new state alone, or else "
                    "jaxsa.moves.Proposal(new, change=..., log_ratio=...), but it returned a tuple"
                )
            x, change, log_ratio = given if isinstance(given, Proposal) else Proposal(given)
            rows = jnp.asarray(space.read_state("the proposed state", x), dtype)
            if rows.shape != space.rows or np.size(change) != 1 or np.size(log_ratio) != 1:
                raise ValueError("propose must return one state, one change and one log_ratio")
            numbers = (log_ratio,) if change is None else (log_ratio, change)
            return rows, *(jnp.asarray(one, dtype).reshape(()) for one in numbers)

        def examples(rows: np.ndarray) -> list[tuple[Any, ...]]:
            return [(example_keys(rows), rows)]

        args = context.problem.example.args if takes_more_than(2, self.propose) else ()
        traced = context.trace("move", checked, examples, Arguments.of(args))
        return evolve(self, propose=traced, has_change=traced.code.outputs.num_leaves == 3)

    def fitted(self, space: Space, dtype: Any) -> Move:
        check_none_frozen(space)
        return self

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        def draw(key_data: Array) -> Any:
            return key_data, hoisting.drawn_ahead(self.propose, key_data, 2, _MOST_AHEAD)  # type: ignore[arg-type]

        return jax.vmap(draw)(random.bits(key, (shape[0], 2), jnp.uint32))

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        new, log_ratio, *_ = self.proposed(noise, selection.values)
        return new, log_ratio

    def proposed(self, noise: Any, rows: Array) -> Any:
        """The new rows, the Hastings term, and the energy change if it `gives_change`."""
        return hoisting.finished(self.propose, noise[1], (noise[0], rows), _MOST_AHEAD)  # type: ignore[arg-type]

    @property
    def gives_change(self) -> bool:
        return self.has_change

    @property
    def moves_other_sites(self) -> bool:
        return True

    @property
    def foldable(self) -> bool:
        return False

    @property
    def uses_sigma(self) -> bool:
        return False


def whole(propose: Callable[..., Any]) -> Move:
    """Your own move of the whole state, whatever d and σ² are.

    ``propose(key, x)`` is a JAX function that returns the new state, or a `Proposal`, which can
    also give the energy change and the Hastings term. If it takes more arguments, it gets the
    problem's `args`. A change is checked against the energy before the run. A proposal outside the
    bounds or the domain is rejected.

    >>> def rotate(key, x):
    ...     return jnp.roll(x, jax.random.choice(key, jnp.array([-1, 1])))
    >>> move = whole(rotate)
    """
    return Whole(read_function(propose))

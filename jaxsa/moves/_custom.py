"""A user's own proposal, with its Hastings term."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core import derivatives
from jaxsa._core.streams import standard_key
from jaxsa._core.tree import evolve, node, user_function
from jaxsa._tracing.context import TraceContext, example_keys
from jaxsa._tracing.traced import Traced
from jaxsa.moves._move import Densities, Move, Selection

_without_derivative = derivatives.forbidding(
    "a derivative in σ² needs the density of the increment, which jaxsa does not have for your own "
    "move: give it with jaxsa.moves.parametric, or compare a grid of sigma2"
)


def _checked(proposal: Any, like: Array) -> tuple[Array, Array]:
    if not isinstance(proposal, tuple) or len(proposal) != 2:
        raise TypeError(
            "propose must return (new, log_ratio), with log_ratio = 0.0 for a symmetric move, but "
            f"it returned {type(proposal).__name__}"
        )
    new, log_ratio = (jnp.asarray(part, like.dtype) for part in proposal)
    if new.shape != like.shape or log_ratio.size != 1:
        raise ValueError(
            f"propose must return new values of shape {like.shape} and one log_ratio, got shapes "
            f"{new.shape} and {log_ratio.shape}"
        )
    return new, log_ratio.reshape(())


@node
class Custom(Move):
    propose: Callable[..., Any] = user_function()

    def traced_by(self, context: TraceContext) -> Move:
        if isinstance(self.propose, Traced):
            return self

        def checked(key_data: Any, values: Any, *rest: Any) -> tuple[Array, Array]:
            given = values.astype(int) if context.problem.space.is_discrete else values
            return _checked(self.propose(standard_key(key_data), given, *rest), values)

        def examples(rows: np.ndarray) -> list[tuple[Any, ...]]:
            keys = example_keys(rows)
            return [(keys, *self._examples(rows), np.full(len(rows), 0.01, rows.dtype))]

        return evolve(self, propose=context.trace("move", checked, examples))

    def _examples(self, rows: np.ndarray) -> tuple[Any, ...]:
        """What `propose` takes between the key and the variance, for each of these states."""
        return (rows[:, 0, 0] if rows.shape[2] == 1 else rows[:, 0],)

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return random.bits(key, (*shape[:2], 2), jnp.uint32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        def one_site(key: Array, row: Array, sigma: Array) -> tuple[Array, Array]:
            value = row[0] if len(row) == 1 else row
            new, log_ratio = self.propose(key, value, sigma[0] ** 2)
            return new.reshape(row.shape), log_ratio

        sigmas = jnp.broadcast_to(selection.sigma, (len(noise), 1))
        new, log_ratios = jax.vmap(one_site)(noise, selection.values, sigmas)
        return new, selection.keep(jnp.where(selection.pinned, 0, log_ratios)).sum()

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        return Densities(_without_derivative(stretch).sum(), jnp.zeros(()))

    @property
    def foldable(self) -> bool:
        return False


@node
class Joint(Custom):
    def _examples(self, rows: np.ndarray) -> tuple[Any, ...]:
        return rows, np.ones(rows.shape[:2], bool)

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return random.bits(key, (shape[0], 2), jnp.uint32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        if jnp.ndim(selection.sigma):
            raise ValueError("a joint move takes one variance: adapt it with per_site=False")
        mask = jnp.where(selection.pinned, False, selection.mask)  # type: ignore[arg-type]
        return self.propose(noise, selection.values, mask, selection.sigma**2)  # type: ignore[no-any-return]

    @property
    def needs_all_sites(self) -> bool:
        return True


def read_function(propose: Any, name: str = "propose") -> Any:
    if not callable(propose):
        raise TypeError(f"{name} must be a function, got {propose!r}")
    return propose


def custom(propose: Callable[..., Any]) -> Move:
    """Your own proposal for one site, applied independently to each of the d chosen.

    ``propose(key, value, variance)`` returns ``(new, log_ratio)``. `value` is a scalar, or has
    shape (site_size,); `variance` is the cell's variance per coordinate; and `log_ratio` is
    log q(value | new) − log q(new | value).

    >>> def log_walk(key, value, variance):
    ...     step = jnp.sqrt(variance) * jax.random.normal(key)
    ...     return value * jnp.exp(step), step
    >>> move = custom(log_walk)
    """
    return Custom(read_function(propose))


def joint(propose: Callable[..., Any]) -> Move:
    """Your own proposal for all chosen sites together, which may read the whole state.

    ``propose(key, rows, mask, variance)`` returns ``(new_rows, log_ratio)``. `rows` is the state
    as (sites, site_size), and `mask` marks the d chosen sites: changes to others are dropped.
    So a move that chooses its own sites, such as the reversal of a stretch of a tour, needs d = n.
    A run refuses it at a smaller d. It runs on the wide kernel, so each step costs a full energy.
    """
    return Joint(read_function(propose))

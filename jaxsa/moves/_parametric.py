"""A user's own proposal with its log density, which gives both its Hastings term and its score."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxsa._core import checks
from jaxsa._core.space import Space
from jaxsa._core.streams import standard_key
from jaxsa._core.tree import evolve, node, user_function
from jaxsa._tracing.arguments import Arguments, is_whole_number
from jaxsa._tracing.context import TraceContext, example_keys
from jaxsa._tracing.traced import Traced
from jaxsa.moves._custom import read_function
from jaxsa.moves._move import Densities, Move, Selection
from jaxsa.moves._whole import check_none_frozen


@node
class Parametric(Move):
    """A move of the whole state. Its two traced functions share one copy of `parameters`."""

    sample: Callable[..., Any] = user_function()
    log_density: Callable[..., Any] = user_function()
    parameters: Arguments

    def traced_by(self, context: TraceContext) -> Move:
        if isinstance(self.sample, Traced):
            return self
        space, parameters = context.problem.space, self.parameters

        def sample(key_data: Any, old: Any, parameters: Any) -> Array:
            new = self.sample(parameters, standard_key(key_data), self._given(space, old))
            return jnp.asarray(self._read(space, new, old), old.dtype)

        def log_density(new: Any, old: Any, parameters: Any) -> Array:
            value = self.log_density(parameters, self._given(space, new), self._given(space, old))
            if np.size(value) != 1:
                raise ValueError(
                    f"log_density must return one number, got shape {np.shape(value)}: sum it over "
                    "the coordinates"
                )
            return jnp.asarray(value, old.dtype).reshape(())

        def to_sample(rows: np.ndarray) -> list[tuple[Any, ...]]:
            return [(example_keys(rows), self._example(rows))]

        def to_weigh(rows: np.ndarray) -> list[tuple[Any, ...]]:
            return [(self._example(rows)[::-1], self._example(rows))]

        traces = {
            "sample": context.trace("move", sample, to_sample, parameters),
            "log_density": context.trace("move", log_density, to_weigh, parameters),
        }
        if any(len(one.args) != len(jax.tree.leaves(parameters)) for one in traces.values()):
            raise TypeError(
                "sample and log_density must be JAX functions of their parameters: use jax.numpy "
                "for numpy and math, and jnp.where for `if`"
            )
        return evolve(self, **{name: evolve(one, args=()) for name, one in traces.items()})

    def _given(self, space: Space, rows: Array) -> Any:
        return space.from_rows(rows)

    def _read(self, space: Space, new: Any, like: Array) -> Any:
        rows = space.read_state("the sampled state", new)
        if rows.shape != like.shape:
            raise ValueError("sample must return one state")
        return rows

    def _example(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def _call(self, traced: Any, *inputs: Array) -> Array:
        numbers = tuple(jax.tree.leaves(self.parameters))
        return evolve(traced, args=numbers)(*inputs)  # type: ignore[no-any-return]

    def _step(self, key_data: Array, old: Array) -> tuple[Array, Densities]:
        new = lax.stop_gradient(self._call(self.sample, key_data, old))
        forward = self._call(self.log_density, new, old)
        return new, Densities(forward, self._call(self.log_density, old, new) - forward)

    def _densities(self, key_data: Array, old: Array) -> Densities:
        """A step that cannot be undone is rejected, so it must not make a derivative NaN."""
        new, (_, ratio) = Parametric._step(lax.stop_gradient(self), key_data, old)
        is_finite = jnp.isfinite(ratio)
        back = jnp.where(is_finite, old, new), jnp.where(is_finite, new, old)
        forward = self._call(self.log_density, new, old)
        return Densities(forward, self._call(self.log_density, *back) - forward)

    def fitted(self, space: Space, dtype: Any) -> Move:
        check_none_frozen(space)
        return self

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return random.bits(key, (shape[0], 2), jnp.uint32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        new, densities = self._step(noise, selection.values)
        return new, densities.ratio

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        return self._densities(noise, selection.values)

    @property
    def moves_other_sites(self) -> bool:
        return True

    @property
    def foldable(self) -> bool:
        return False

    @property
    def uses_sigma(self) -> bool:
        return False


@node
class ParametricBySite(Parametric):
    """It moves each of the chosen sites by itself, so that the fast path still applies."""

    def _given(self, space: Space, rows: Array) -> Any:
        value = rows[0] if len(rows) == 1 else rows
        return value.astype(int) if space.is_discrete else value

    def _read(self, space: Space, new: Any, like: Array) -> Any:
        if np.size(new) != like.size:
            raise ValueError(
                f"with per_site=True, sample must return the {like.size} coordinates of one site, "
                f"got shape {np.shape(new)}"
            )
        return jnp.reshape(new, like.shape)

    def _example(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, 0]

    def fitted(self, space: Space, dtype: Any) -> Move:
        return self

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return random.bits(key, (*shape[:2], 2), jnp.uint32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        new, densities = jax.vmap(self._step)(noise, selection.values)
        return new, _total(selection, densities.ratio)

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        terms = jax.vmap(self._densities)(noise, selection.values)
        return Densities(*(_total(selection, one) for one in terms))

    @property
    def moves_other_sites(self) -> bool:
        return False


def _total(selection: Selection, terms: Array) -> Array:
    return selection.keep(jnp.where(selection.pinned, 0, terms)).sum()


def parametric(
    sample: Callable[..., Any],
    log_density: Callable[..., Any],
    parameters: Any,
    *,
    per_site: bool = False,
) -> Move:
    """Your own proposal, with parameters that `jax.grad` can tune. σ² does not apply to it.

    jaxsa takes the Hastings term from the density, so the chain is exact for any parameters. A
    proposal outside the bounds or the domain is rejected.

    Args:
        sample: ``sample(parameters, key, x)`` returns a new state.
        log_density: ``log_density(parameters, new, x)`` returns log q(new | x). It must be
            normalised, up to a constant that depends on neither `x` nor the parameters, and the
            edges of its support must not move with the parameters.
        parameters: Any pytree, such as the weights of a neural network.
        per_site: If True, `x` is the value of one site, and each of the d chosen sites is moved by
            itself. Otherwise `x` is the whole state, whatever d is.

    >>> from jax.scipy.stats import norm
    >>> def sample(width, key, x):
    ...     return x + width * jax.random.normal(key, x.shape)
    >>> def log_density(width, new, x):
    ...     return norm.logpdf(new, x, width).sum()
    >>> move = parametric(sample, log_density, 0.5)
    """
    kind = ParametricBySite if checks.flag("per_site", per_site) else Parametric
    functions = read_function(sample, "sample"), read_function(log_density, "log_density")
    return kind(*functions, Arguments.of((parameters,)).fixing(is_whole_number))

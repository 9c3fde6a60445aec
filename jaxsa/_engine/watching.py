"""What every derivative needs of a step: its chance of acceptance, and the score of its move."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks, derivatives
from jaxsa._core.metropolis import TIE_RATE
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, is_traced, node, static
from jaxsa._engine import choice
from jaxsa._engine.grid import Grid
from jaxsa.moves._combinators import Weighted, Wrapper
from jaxsa.moves._move import Outcome, Selection

# The paths in a grid of the numbers of a move that have derivatives.
MOVE_NUMBERS = r"\.move\b.*(\.scale|\.weights|\.parameters\.values.*)"
_MOST_ERRORS = 6  # A mean score more than this many standard errors from zero is reported.
_ROUNDING = 1e-3  # A score below this fraction of the largest standard error may be only rounding.


@node
class Watching(Wrapper):
    """A move that proposes as the one inside it does, and keeps sums in its memory."""

    moving: tuple[str, ...] = static(default=())  # The paths of the numbers to differentiate in.
    doubts_ties: bool = static(default=False)  # Whether ties are sometimes rejected.

    @property
    def gives_change(self) -> bool:
        return self.move.gives_change

    def proposed(self, noise: Any, rows: Array) -> Any:
        return self.move.proposed(noise, rows)  # type: ignore[attr-defined]

    def zeros(self, dtype: Any) -> dict[str, np.ndarray]:
        own = derivatives.leaves_at(self, self.moving)
        return {path: np.zeros(np.shape(leaf), dtype) for path, leaf in own.items()}

    def log_chance(self, outcome: Outcome) -> tuple[Array, Array]:
        """The log probability of acceptance, and its derivative in log_ratio − change / T."""
        exponent = outcome.log_ratio - outcome.change / outcome.temperature
        sure = outcome.change <= outcome.temperature * outcome.log_ratio
        value = jnp.where(sure, 0, jnp.minimum(exponent, 0))
        power = jnp.ones_like(exponent)
        if self.doubts_ties:
            is_tie = exponent / 2 - TIE_RATE < value
            value = jnp.where(is_tie, exponent / 2 - TIE_RATE, value)
            power = power - is_tie / 2
        value = jnp.where(outcome.inside & ~jnp.isnan(value), value, -jnp.inf)
        is_open = (value < 0) & (value > np.log(np.finfo(value.dtype).tiny))
        return value, jnp.where(is_open, power, 0)

    def score_of_sigma(self, noise: Any, selection: Selection) -> Array:
        """∂log q/∂log σ for each coordinate of the rows."""

        def forward(stretch: Array) -> Any:
            return self.move.log_densities(noise, selection, stretch).forward

        return jax.grad(forward)(jnp.zeros_like(selection.values))  # type: ignore[no-any-return]

    def gradient(self, noise: Any, selection: Selection, of_ratio: Any) -> dict[str, Array]:
        """The gradient of log q + of_ratio · log_ratio in each of the `moving` numbers."""

        def total(leaves: dict[str, Array]) -> Any:
            move = derivatives.with_leaves(self, leaves)
            stretch = jnp.zeros_like(selection.values)
            forward, ratio = move.log_densities(noise, selection, stretch)
            return forward + of_ratio * ratio

        return jax.grad(total)(derivatives.leaves_at(self, self.moving)) if self.moving else {}


def of_move(paths: Iterable[str]) -> tuple[str, ...]:
    return tuple(path for path in paths if re.fullmatch(MOVE_NUMBERS, path))


def for_derivatives(grid: Grid, moving: tuple[str, ...]) -> Grid:
    """The grid with kernels that tell a watching move all that it needs."""
    grid = choice.unfused(grid)
    if max(map(grid.sites_drawn, grid.d)) == 1 or _site_weights(grid) not in moving:
        return grid
    if grid.move.needs_all_sites:
        raise NotImplementedError(
            "with a joint move, jaxsa has a derivative in the weights of the sites only at d = 1"
        )
    # A mask does not say in which order its sites were drawn.
    indexed = {"wide": "indexed", "reference": "indexed"}
    names = [choice.kernel_name(grid, d) for d in grid.d]
    return evolve(grid, chosen=tuple(indexed.get(name, name) for name in names))


def _site_weights(grid: Grid) -> str | None:
    """The path of the weights of the sites, if the move has them."""
    move, path = grid.move, ".move"
    while isinstance(move, Wrapper):
        if isinstance(move, Weighted):
            return f"{path}.weights"
        move, path = move.move, f"{path}.move"
    return None


def checked_slopes(grid: Grid, slopes: dict[str, Any]) -> dict[str, Any]:
    """Refuse derivatives in weights if one is zero, or make them NaN if the weights are traced.

    A site or move of weight zero is never tried, so a run cannot say what more weight would do.
    """
    space: Space = grid.problem.space
    checked = dict(slopes)
    for path, weights in derivatives.leaves_at(grid, of_move(slopes)).items():
        if not path.endswith(".weights") or ".parameters" in path:
            continue
        is_of_sites = path == _site_weights(grid)
        has_zero = (weights[space.movable] if is_of_sites else weights).min() <= 0
        if not is_traced(has_zero) and has_zero:
            raise ValueError(
                "a weight of zero has no derivative that a run can find: keep the weights "
                "positive, as jax.nn.softmax does, and hold sites still with frozen=..."
            )
        checked[path] = jnp.where(has_zero, jnp.nan, slopes[path])
    return checked


def check_density(scores: dict[str, Array]) -> None:
    """Warn unless the scores of a user's proposal, summed by chain, have a mean of zero.

    The mean is zero if the proposal draws from the density that it states. The check also runs
    under `jax.jit`, since that is where a proposal is trained.
    """
    own = [sums.reshape(len(sums), -1) for path, sums in scores.items() if ".parameters" in path]
    if not own:
        return
    sums = jnp.concatenate(own, axis=1)
    errors = jnp.sqrt((sums**2).sum(axis=0))
    is_wrong = (abs(sums.sum(axis=0)) > _MOST_ERRORS * errors + _ROUNDING * errors.max()).any()
    if is_traced(is_wrong):
        jax.debug.callback(_warn_of_density, is_wrong)
    else:
        _warn_of_density(is_wrong)


def _warn_of_density(is_wrong: Any) -> None:
    if np.any(is_wrong):
        warnings.warn(
            "The derivative of log_density does not average to zero, so this gradient is wrong. "
            "Check that log_density is normalised, that it is the density which sample draws from, "
            "and that the edges of its support do not move with the parameters.",
            checks.SweepWarning,
            stacklevel=1,
        )

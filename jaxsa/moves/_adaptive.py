"""Moves that learn during the run. Each chain learns by itself, so chains stay independent."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, is_traced, node, static
from jaxsa.moves._combinators import Wrapper, unweighted
from jaxsa.moves._move import Move, Outcome, Selection, check_move, longest_block
from jaxsa.moves._walks import gaussian

# The default target acceptance for k moved coordinates is _MANY + _ONE_MORE / k. That gives the
# best rates on a Gaussian: 0.44 for one coordinate, and 0.234 for many.
_MANY, _ONE_MORE = 0.234, 0.206
_LOG_RANGE = 30.0  # How far log σ may stray, which keeps its square finite in float32.


@node
class _Learning(Wrapper):
    rate: Any
    until: Any  # None, or the proposals after which nothing more is learnt.

    def init_memory(self, space: Space, dtype: Any) -> Any:
        left = np.int32(1) if self.until is None else self.until
        return {**super().init_memory(space, dtype), "left": left}

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        learns = memory["left"] > 0
        if self.swaps:  # A swap says nothing of the size of a step.
            learns &= ~self.swapped(noise)[0]
        learnt = self._learn(memory, learns * self.rate, selection, outcome)
        left = memory["left"] if self.until is None else jnp.maximum(memory["left"] - 1, 0)
        inner = super().update_memory(memory, noise, selection, outcome)
        return {**inner, **learnt, "left": left}

    def fitted(self, space: Space, dtype: Any) -> Move:
        return evolve(self, move=self.move.fitted(space, dtype), rate=self.rate.astype(dtype))

    @abc.abstractmethod
    def _learn(self, memory: Any, rate: Array, selection: Selection, outcome: Outcome) -> Any:
        """The entries of the memory that this step changes."""

    @property
    def adapts(self) -> bool:
        return True


@node
class Adaptive(_Learning):
    target: Any
    per_site: bool = static()

    def init_memory(self, space: Space, dtype: Any) -> Any:
        shape = (space.sites,) if self.per_site else ()
        return {**super().init_memory(space, dtype), "log_sigma": np.zeros(shape, dtype)}

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        factor = jnp.exp(selection.take(memory["log_sigma"]))
        sigma = selection.sigma * (factor[:, None] if self.per_site else factor)
        return super().make_proposal(memory, noise, evolve(selection, sigma=sigma))

    def _learn(self, memory: Any, rate: Array, selection: Selection, outcome: Outcome) -> Any:
        moved = selection.keep(jnp.ones_like(selection.values)).sum()
        target = _MANY + _ONE_MORE / moved if self.target is None else self.target
        # A move longer than a reflecting box can still be accepted. Count it as a rejection, or σ
        # would keep growing.
        error = (outcome.accepted & ~outcome.lapped) - target
        now = selection.take(memory["log_sigma"])
        step = jnp.where(outcome.idle, 0, rate * error).astype(now.dtype)
        step = jnp.clip(step, -_LOG_RANGE - now, _LOG_RANGE - now)
        return {
            "log_sigma": selection.add(memory["log_sigma"], step) if self.per_site else now + step
        }

    def reach(self, memory: Any) -> Any:
        factor = np.exp(memory["log_sigma"])
        return factor.reshape(len(factor), -1, 1) * super().reach(memory)

    def learnt(self, memory: Any) -> dict[str, Any]:
        return {**super().learnt(memory), "sigma2_factor": np.e ** (2 * memory["log_sigma"])}


@node
class AdaptiveWeights(_Learning):
    floor: Any

    def init_memory(self, space: Space, dtype: Any) -> Any:
        uniform = np.zeros(space.sites, dtype)
        uniform[space.movable] = 1 / len(space.movable)
        return {
            **super().init_memory(space, dtype),
            **({"uniform": uniform} if space.frozen else {}),
            "gain": np.zeros(space.sites, dtype),
            "weights": uniform,
            "step": np.uint32(0),
        }

    def _learn(self, memory: Any, rate: Array, selection: Selection, outcome: Outcome) -> Any:
        counts = outcome.accepted & jnp.isfinite(outcome.change)
        gain = jnp.where(counts, abs(outcome.change), 0)
        step = rate * (gain - selection.take(memory["gain"]))
        return {"gain": selection.add(memory["gain"], step), "step": memory["step"] + 1}

    def close_block(self, memory: Any) -> Any:
        """Sites are drawn a block ahead, so the weights change only where every block ends."""
        gain = jnp.maximum(memory["gain"], 0)
        sites = len(memory["gain"])
        floor = self.floor * memory["uniform"] if "uniform" in memory else self.floor / sites
        weights = (floor + (1 - self.floor) * gain / gain.sum()).astype(gain.dtype)
        due = (memory["step"] % longest_block(sites) == 0) & jnp.isfinite(weights).all()
        return {
            **super().close_block(memory),
            "weights": jnp.where(due, weights, memory["weights"]),
        }

    def site_weights(self, memory: Any) -> Array | None:
        return memory["weights"]  # type: ignore[no-any-return]

    def learnt(self, memory: Any) -> dict[str, Any]:
        return {**super().learnt(memory), "weights": memory["weights"]}

    @property
    def chooses_sites(self) -> bool:
        return True


def fraction(name: str, value: Any) -> Any:
    number = checks.scalar(name, value)
    if not is_traced(number) and number >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return number


def _until(until: int | None) -> Any:
    return None if until is None else np.int32(checks.integer("until", until, high=2**31 - 1))


def adaptive(
    move: Move | None = None,
    *,
    target: float | None = None,
    per_site: bool = False,
    rate: float | None = None,
    until: int | None = None,
) -> Move:
    """`move` (Gaussian by default) with a σ² that seeks a target acceptance, from the cell's.

    After each step, log σ += rate · (accepted − target). That breaks detailed balance, by an
    amount in proportion to `rate`; after `until` proposals σ is frozen and the chain is exact.

    Args:
        move: The move to scale.
        target: By default 0.234 + 0.206/k for k moved coordinates: 0.44 for one, as is best on a
            Gaussian, and 0.234 for many.
        per_site: Whether each site has its own σ, which learns from the steps that move it.
        rate: By default 0.02, or 0.2 per site, since each site is seldom visited.
        until: When to stop adapting; by default never, so that σ follows the temperature.
    """
    return Adaptive(
        gaussian() if move is None else check_move("move", move),
        fraction("rate", (0.2 if per_site else 0.02) if rate is None else rate),
        _until(until),
        None if target is None else fraction("target", target),
        checks.flag("per_site", per_site),
    )


def adaptive_weights(
    move: Move | None = None, *, floor: float = 0.2, rate: float = 0.1, until: int | None = None
) -> Move:
    """`move` on sites drawn in proportion to how much moving them has lately changed the energy.

    A share `floor` of the weight stays uniform, so that no site is forgotten. A site's gain is a
    running mean of the accepted |Δf|, in which each visit counts for `rate`. The weights follow
    it every max(256, 4n) steps, rounded up to a power of two. Weights that depend on the past
    break detailed balance; after `until` steps and one more such update, the chain is exact.
    """
    return AdaptiveWeights(
        unweighted(move), fraction("rate", rate), _until(until), fraction("floor", floor)
    )

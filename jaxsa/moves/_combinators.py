"""Moves made from other moves."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa import _checks
from jaxsa._space import Space
from jaxsa._tree import evolve, is_traced, node, select
from jaxsa.moves._move import Move, Outcome, Selection, check_move
from jaxsa.moves._walks import gaussian


@node
class Mixture(Move):
    moves: tuple[Move, ...]
    weights: Any

    def _draw(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        # One part is used per step, so all can share a key; XLA then draws equal noise once.
        pick_key, key = random.split(key)
        picks = random.choice(pick_key, len(self.moves), shape[:1], p=self.weights)
        return picks, tuple(move._draw(key, shape, dtype) for move in self.moves)

    def _propose(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        pick, noises = noise
        proposal = self.moves[0]._propose(memory[0], noises[0], selection)
        for i, move in enumerate(self.moves[1:], start=1):
            proposal = select(pick == i, move._propose(memory[i], noises[i], selection), proposal)
        return proposal

    def _update(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        pick, noises = noise
        return tuple(
            select(pick == i, move._update(memory[i], noises[i], selection, outcome), memory[i])
            for i, move in enumerate(self.moves)
        )

    def _score(self, noise: Any, selection: Selection) -> Array:
        pick, noises = noise
        scores = [move._score(own, selection) for move, own in zip(self.moves, noises, strict=True)]
        return jnp.select([pick == i for i in range(len(scores))], scores)

    def _learnt(self, memory: Any) -> dict[str, Any]:
        return {
            f"{name}_{i}": value
            for i, move in enumerate(self.moves)
            for name, value in move._learnt(memory[i]).items()
        }

    def _fit(self, space: Space, dtype: Any) -> Move:
        return Mixture(tuple(m._fit(space, dtype) for m in self.moves), self.weights.astype(dtype))

    def _init(self, space: Space, dtype: Any) -> Any:
        return tuple(move._init(space, dtype) for move in self.moves)

    def _reach(self, memory: Any) -> Any:
        reaches = (move._reach(own) for move, own in zip(self.moves, memory, strict=True))
        return functools.reduce(np.maximum, reaches)

    @property
    def _parts(self) -> tuple[Move, ...]:
        return self.moves


@node
class Wrapper(Move):
    """Behaves as `move`, until a subclass overrides something."""

    move: Move

    def _draw(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return self.move._draw(key, shape, dtype)

    def _propose(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        return self.move._propose(memory["move"], noise, selection)

    def _update(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        return {**memory, "move": self.move._update(memory["move"], noise, selection, outcome)}

    def _fit(self, space: Space, dtype: Any) -> Move:
        return evolve(self, move=self.move._fit(space, dtype))

    def _init(self, space: Space, dtype: Any) -> Any:
        return {"move": self.move._init(space, dtype)}

    def _close(self, memory: Any) -> Any:
        return {**memory, "move": self.move._close(memory["move"])}

    def _score(self, noise: Any, selection: Selection) -> Array:
        return self.move._score(noise, selection)

    def _learnt(self, memory: Any) -> dict[str, Any]:
        return self.move._learnt(memory["move"])

    def _weights(self, memory: Any) -> Array | None:
        return self.move._weights(memory["move"])

    def _reach(self, memory: Any) -> Any:
        return self.move._reach(memory["move"])

    @property
    def _parts(self) -> tuple[Move, ...]:
        return (self.move,)


@node
class Weighted(Wrapper):
    weights: Any

    def _fit(self, space: Space, dtype: Any) -> Move:
        if self.weights.shape != (space.sites,):
            raise ValueError(
                f"weights needs one value for each of the {space.sites} sites, got "
                f"{len(self.weights)}"
            )
        return Weighted(self.move._fit(space, dtype), self.weights.astype(dtype))

    def _weights(self, memory: Any) -> Array | None:
        return jnp.asarray(self.weights)

    @property
    def _chooses_sites(self) -> bool:
        return True


def _probabilities(weights: Any) -> Any:
    array = _checks.positive("weights", weights, or_zero=True)
    if array.ndim != 1 or not (is_traced(array) or array.any()):
        raise ValueError(f"weights must be a list of numbers, not all zero, got {weights!r}")
    return array / array.sum()


def unweighted(move: Any) -> Move:
    """The move inside a choice of sites: the Gaussian by default, and not itself weighted."""
    checked = gaussian() if move is None else check_move("move", move)
    if checked._chooses_sites:
        raise ValueError(
            "site weights can be set only once, on the outside: write "
            "weighted(weights, mixture([...])), not mixture([weighted(...), ...])"
        )
    return checked


def mixture(moves: Sequence[Move], weights: Any = None) -> Move:
    """At each step, one of `moves`, drawn with probability proportional to `weights`.

    >>> from jaxsa import moves
    >>> three_sizes = moves.mixture([moves.gaussian(s) for s in (0.1, 1, 10)], [1, 2, 1])
    """
    parts = tuple(unweighted(check_move("each part", m)) for m in _checks.axis("moves", moves))
    probabilities = _probabilities(np.ones(len(parts)) if weights is None else weights)
    if len(probabilities) != len(parts):
        raise ValueError(f"a mixture of {len(parts)} moves got {len(probabilities)} weights")
    return Mixture(parts, probabilities)


def weighted(weights: Any, move: Move | None = None) -> Move:
    """`move` (Gaussian by default) on sites drawn by weight instead of uniformly.

    The d sites are drawn one after another, each in proportion to its weight among those left.
    A site of weight zero never moves. The draw ignores the state, so detailed balance holds.
    """
    return Weighted(unweighted(move), _probabilities(weights))


def movable_sites(move: Move, sites: int) -> int:
    """How many sites the move can ever choose."""
    if isinstance(move, Weighted) and not is_traced(move.weights):
        return int(np.count_nonzero(move.weights))
    return min((movable_sites(part, sites) for part in move._parts), default=sites)

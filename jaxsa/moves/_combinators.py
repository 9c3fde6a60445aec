"""Moves made from other moves."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core import checks
from jaxsa._core.cuts import Cuts
from jaxsa._core.space import Space
from jaxsa._core.tree import derived, evolve, is_traced, node, select
from jaxsa.moves._move import Densities, Move, Outcome, Selection, check_move
from jaxsa.moves._permuting import rearranged
from jaxsa.moves._walks import usual

T = TypeVar("T")


def _picked(pick: Array, options: list[T]) -> T:
    chosen = options[0]
    for i, option in enumerate(options[1:], start=1):
        chosen = select(pick == i, option, chosen)
    return chosen


@node
class Mixture(Move):
    moves: tuple[Move, ...]
    weights: Any

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        # One part is used per step, so all can share a key; XLA then draws equal noise once.
        pick_key, key = random.split(key)
        # This is the draw of `random.choice(p=weights)`, without its slow binary search.
        edges = jnp.cumsum(self.weights)
        drawn = edges[-1] * (1 - random.uniform(pick_key, shape[:1], edges.dtype))
        picks = sum((edge < drawn for edge in edges[:-1]), jnp.zeros(shape[:1], jnp.int32))
        return picks, tuple(move.draw_noise(key, shape, dtype) for move in self.moves)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        if self.only_rearranges:  # To choose among the cuts is cheaper than among whole states.
            return rearranged(self, noise, selection)
        pick, noises = noise
        ask = [
            one.kept_proposal if self.moves_other_sites else one.make_proposal for one in self.moves
        ]
        return _picked(pick, [ask[i](memory[i], own, selection) for i, own in enumerate(noises)])

    def cuts(self, noise: Any, site: Array, cache: Any) -> Cuts:
        pick, noises = noise
        return _picked(pick, [self.moves[i].cuts(own, site, cache) for i, own in enumerate(noises)])

    def with_parts(self, change: Callable[[Move], Move]) -> Move:
        return evolve(self, moves=tuple(map(change, self.moves)))

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        pick, noises = noise
        return tuple(
            select(
                pick == i, move.update_memory(memory[i], noises[i], selection, outcome), memory[i]
            )
            for i, move in enumerate(self.moves)
        )

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        pick, noises = noise
        shares = jnp.log(self.weights / jnp.sum(self.weights))
        options = []
        for i, (move, own) in enumerate(zip(self.moves, noises, strict=True)):
            forward, ratio = move.log_densities(own, selection, stretch)
            options.append(Densities(shares[i] + forward, ratio))
        return _picked(pick, options)

    def learnt(self, memory: Any) -> dict[str, Any]:
        return {
            f"{name}_{i}": value
            for i, move in enumerate(self.moves)
            for name, value in move.learnt(memory[i]).items()
        }

    def fitted(self, space: Space, dtype: Any) -> Move:
        return Mixture(
            tuple(m.fitted(space, dtype) for m in self.moves), self.weights.astype(dtype)
        )

    def init_memory(self, space: Space, dtype: Any) -> Any:
        return tuple(move.init_memory(space, dtype) for move in self.moves)

    def reach(self, memory: Any) -> Any:
        parts = zip(self.moves, memory, strict=True)
        reaches = [move.reach(own) for move, own in parts if move.uses_sigma]
        return functools.reduce(np.maximum, reaches or [1.0])

    def swapped(self, noise: Any) -> tuple[Array, Array]:
        pick, noises = noise
        (i, (swaps, pair)), *others = (
            (i, move.swapped(noises[i])) for i, move in enumerate(self.moves) if move.swaps
        )
        swaps &= pick == i
        for i, (own, sites) in others:
            swaps = swaps | (own & (pick == i))
            pair = jnp.where((pick == i)[..., None], sites, pair)
        return swaps, pair

    @property
    def parts(self) -> tuple[Move, ...]:
        return self.moves


@node
class Wrapper(Move):
    """Behaves as `move`, until a subclass overrides something."""

    move: Move

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return self.move.draw_noise(key, shape, dtype)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        return self.move.make_proposal(memory["move"], noise, selection)

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        return {
            **memory,
            "move": self.move.update_memory(memory["move"], noise, selection, outcome),
        }

    def fitted(self, space: Space, dtype: Any) -> Move:
        return evolve(self, move=self.move.fitted(space, dtype))

    def init_memory(self, space: Space, dtype: Any) -> Any:
        return {"move": self.move.init_memory(space, dtype)}

    def close_block(self, memory: Any) -> Any:
        return {**memory, "move": self.move.close_block(memory["move"])}

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        return self.move.log_densities(noise, selection, stretch)

    def learnt(self, memory: Any) -> dict[str, Any]:
        return self.move.learnt(memory["move"])

    def site_weights(self, memory: Any) -> Array | None:
        return self.move.site_weights(memory["move"])

    def reach(self, memory: Any) -> Any:
        return self.move.reach(memory["move"])

    def swapped(self, noise: Any) -> tuple[Array, Array]:
        return self.move.swapped(noise)

    def cuts(self, noise: Any, site: Array, cache: Any) -> Cuts:
        return self.move.cuts(noise, site, cache)

    def with_parts(self, change: Callable[[Move], Move]) -> Move:
        return evolve(self, move=change(self.move))

    @property
    def parts(self) -> tuple[Move, ...]:
        return (self.move,)


@node
class Weighted(Wrapper):
    weights: Any
    still: tuple[int, ...] = derived(default=())  # The sites of weight zero, if they are known.

    def fitted(self, space: Space, dtype: Any) -> Move:
        if self.weights.shape != (space.sites,):
            raise ValueError(
                f"weights needs one value for each of the {space.sites} sites, got "
                f"{len(self.weights)}"
            )
        movable = np.isin(np.arange(space.sites), space.movable)
        # A weight of zero also holds against moves that choose sites of their own.
        if self.swaps or self.moves_other_sites:
            space = dataclasses.replace(space, frozen=tuple(sorted({*space.frozen, *self.still})))
        weights = (self.weights * movable).astype(dtype)
        return evolve(self, move=self.move.fitted(space, dtype), weights=weights)

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        """Several sites are drawn one after another, so they must come in that order."""
        weights = jnp.asarray(self.weights)
        if selection.sites is None:
            forward = jnp.log(weights[selection.drawn_site] / weights.sum())
        else:
            own = selection.keep(selection.take(weights), 1)
            left = weights.sum() - (jnp.cumsum(own) - own)
            forward = selection.keep(jnp.log(own / jnp.where(left > own, left, own))).sum()
            # When all sites move, none is drawn.
            is_all = selection.keep(jnp.ones_like(own)).sum() == (weights > 0).sum()
            forward = jnp.where(is_all, 0, forward)
        if self.swaps:  # A swap draws its own sites.
            forward = jnp.where(self.swapped(noise)[0], 0, forward)
        inner = super().log_densities(noise, selection, stretch)
        return Densities(forward + inner.forward, inner.ratio)

    def site_weights(self, memory: Any) -> Array | None:
        return jnp.asarray(self.weights)

    @property
    def chooses_sites(self) -> bool:
        return True


def _probabilities(weights: Any) -> Any:
    array = checks.positive("weights", weights, or_zero=True)
    if array.ndim != 1 or not (is_traced(array) or array.any()):
        raise ValueError(f"weights must be a list of numbers, not all zero, got {weights!r}")
    return array / array.sum()


def unweighted(move: Any) -> Move:
    """The move to wrap, by default the usual one. It is refused if it already has site weights."""
    checked = usual() if move is None else check_move("move", move)
    if checked.chooses_sites:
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
    parts = tuple(unweighted(check_move("each part", m)) for m in checks.axis("moves", moves))
    probabilities = _probabilities(np.ones(len(parts)) if weights is None else weights)
    if len(probabilities) != len(parts):
        raise ValueError(f"a mixture of {len(parts)} moves got {len(probabilities)} weights")
    return Mixture(parts, probabilities)


def weighted(weights: Any, move: Move | None = None) -> Move:
    """`move`, or the problem's usual move, on sites drawn by weight instead of uniformly.

    The d sites are drawn one after another, each in proportion to its weight among those left.
    A site of weight zero never moves. The draw ignores the state, so detailed balance holds.
    """
    inner = unweighted(move)
    shares = _probabilities(weights)
    still = () if is_traced(shares) else tuple(np.flatnonzero(shares == 0).tolist())
    return Weighted(inner, shares, still)


def movable_sites(move: Move, space: Space) -> int:
    """How many sites the move can ever choose."""
    if isinstance(move, Weighted):
        return len(np.setdiff1d(space.movable, move.still))
    return min((movable_sites(part, space) for part in move.parts), default=len(space.movable))

"""What a kernel asks of a move, and what it tells it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsa._core.cuts import Cuts
from jaxsa._core.space import Space
from jaxsa._core.tree import node


@node
class Selection:
    """The sites that one step moves.

    Kernels that index give the d rows named by `sites`. Kernels that mask give all n rows, with
    `sites` None, and `mask` marks the d that count. With swaps, kernels that index have a mask too.
    """

    values: Array  # (rows, site_size)
    sigma: Array  # The standard deviation of a coordinate's increment: () or (rows, 1).
    sites: Array | None = None
    mask: Array | None = None
    pinned: Any = False  # For each row, whether the bounds will undo any change to it.
    cache: Any = None  # What `Move.cache` gave for these values, if the kernel keeps that.
    site: Array | None = None  # The only site in `mask`, if the kernel knows it.

    @property
    def drawn_site(self) -> Array:
        """The one site that a masked step has drawn, for moves that choose the others."""
        return jnp.argmax(self.mask).astype(jnp.int32) if self.site is None else self.site  # type: ignore[arg-type]

    @classmethod
    def of_site(cls, values: Array, sigma: Array, site: Array, cache: Any = None) -> "Selection":
        """All rows, with a mask for one of them."""
        mask = jnp.arange(len(values), dtype=jnp.int32) == site
        return cls(values, sigma, mask=mask, cache=cache, site=site)

    def take(self, array: Any) -> Array:
        """These rows of an array over all sites. A scalar stands for every site."""
        array = jnp.asarray(array)
        if array.ndim == 0 or self.sites is None:
            return array
        return array.at[self.sites].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def keep(self, rows: Array, otherwise: Any = 0) -> Array:
        """`rows` where a site counts, and `otherwise` where it does not."""
        if self.mask is None:
            return rows
        return jnp.where(self.mask.reshape(-1, *[1] * (rows.ndim - 1)), rows, otherwise)

    def add(self, array: Array, rows: Array) -> Array:
        """Add `rows` into an array over all sites."""
        if self.sites is None:
            return array + self.keep(rows)
        return array.at[self.sites].add(
            self.keep(rows),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )


@node
class Outcome:
    """What became of one proposal."""

    accepted: Array
    inside: Array  # False if the bounds rejected it.
    lapped: Array  # Whether it went further than the box is wide.
    idle: Array  # Whether all that it chose was pinned.
    change: Array  # The energy change it proposed; NaN if its energy was not finite.
    shift: Array  # The displacement it proposed, (rows, site_size).
    jump: Array  # The squared distance moved: zero unless accepted.
    energy: Array  # Before the step. The local kernel's is a running sum.
    log_ratio: Array  # The Hastings term.
    temperature: Array


class Densities(NamedTuple):
    """For a proposal with the density q."""

    forward: Any  # log q(new | old)
    ratio: Any  # log q(old | new) − log q(new | old)


class Move(abc.ABC):
    """A way to propose new values for the chosen sites. Build one with `jaxsa.moves`.

    A move only proposes: bounds, acceptance and batching are the kernel's. Its `memory` is a
    pytree that each chain carries for it.
    """

    @abc.abstractmethod
    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        """Random numbers for (steps, rows, site_size), as a pytree with a leading step axis."""

    @abc.abstractmethod
    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        """New values for the rows, and log q(old | new) − log q(new | old)."""

    def kept_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        """`make_proposal`, without its changes to any sites that the step has not chosen."""
        new, log_ratio = self.make_proposal(memory, noise, selection)
        new = new.astype(selection.values.dtype)
        return new if self.moves_other_sites else selection.keep(new, selection.values), log_ratio

    def with_parts(self, change: Callable[["Move"], "Move"]) -> "Move":
        """This move with ``change(part)`` in place of each of its `parts`."""
        return self

    def fitted(self, space: Space, dtype: Any) -> "Move":
        """This move with its arrays checked against the problem and shaped as rows."""
        return self

    def init_memory(self, space: Space, dtype: Any) -> Any:
        return ()

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        return memory

    def close_block(self, memory: Any) -> Any:
        """The memory for the next block of steps."""
        return memory

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        """Stand-ins for this step's log densities, with the old and new states held fixed.

        Only their derivatives are meaningful: with respect to the move's own parameters, and to
        `stretch`, which is zero and stands for a change of log σ in each coordinate of the rows.
        """
        return Densities(jnp.zeros(()), jnp.zeros(()))

    def learnt(self, memory: Any) -> dict[str, Any]:
        """What an adaptive move reports, given many chains' memory."""
        return {}

    def site_weights(self, memory: Any) -> Array | None:
        """The sites' weights, or None for a uniform choice."""
        return None

    def swapped(self, noise: Any) -> tuple[Array, Array]:
        """For a move that `swaps`: whether each step is a swap, and if so, its two sites."""
        raise NotImplementedError

    def cuts(self, noise: Any, site: Array, cache: Any) -> Cuts:
        """For a move that `only_rearranges`: the cuts made by a step that has drawn this site."""
        raise NotImplementedError

    def cache(self, rows: Array) -> dict[str, Array]:
        """Any tables that `cuts` needs of the state."""
        return {name: one for part in self.parts for name, one in part.cache(rows).items()}

    def reach(self, memory: Any) -> Any:
        """The size of its larger increments in units of σ, given many chains' memory in NumPy.

        It broadcasts to (chains, sites, site_size).
        """
        return 1.0

    @property
    def parts(self) -> tuple["Move", ...]:
        """The moves that this one is made of."""
        return ()

    @property
    def chooses_sites(self) -> bool:
        return any(part.chooses_sites for part in self.parts)

    @property
    def adapts(self) -> bool:
        """Whether its proposals depend on the chain's past."""
        return any(part.adapts for part in self.parts)

    @property
    def swaps(self) -> bool:
        return any(part.swaps for part in self.parts)

    @property
    def moves_other_sites(self) -> bool:
        """Whether it changes sites that were not drawn. A step then draws one, whatever d is."""
        return any(part.moves_other_sites for part in self.parts)

    @property
    def only_rearranges(self) -> bool:
        return bool(self.parts) and all(part.only_rearranges for part in self.parts)

    @property
    def moves_stretches(self) -> bool:
        """Whether a rearrangement may be other than a swap of two sites."""
        return any(part.moves_stretches for part in self.parts)

    @property
    def gives_change(self) -> bool:
        """Whether it knows the energy change of its own proposals."""
        return False

    @property
    def uses_sigma(self) -> bool:
        return not self.parts or any(part.uses_sigma for part in self.parts)

    @property
    def foldable(self) -> bool:
        """Whether it stays reversible when reflected or wrapped at the bounds."""
        return all(part.foldable for part in self.parts)

    @property
    def needs_all_sites(self) -> bool:
        return self.moves_other_sites or any(part.needs_all_sites for part in self.parts)


def longest_block(sites: int) -> int:
    """A number of steps that every kernel's block divides."""
    return max(256, 1 << (4 * sites - 1).bit_length())


def check_move(name: str, move: Any) -> Move:
    if not isinstance(move, Move):
        raise TypeError(
            f"{name} must be built with jaxsa.moves, such as jaxsa.moves.gaussian() or "
            f"jaxsa.moves.custom(propose), got {move!r}"
        )
    return move

"""Fit a move to a state that has discrete parts, and give every part a move that suits it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, static
from jaxsa.moves._adaptive import Adaptive, AdaptiveWeights
from jaxsa.moves._combinators import mixture
from jaxsa.moves._custom import Custom, Joint
from jaxsa.moves._flip import Flip
from jaxsa.moves._move import Densities, Move, Selection
from jaxsa.moves._parametric import ParametricBySite
from jaxsa.moves._permuting import Permuting, has_gaps
from jaxsa.moves._swap import Swap
from jaxsa.moves._walks import Walk, gaussian

CONTINUOUS, VALUES, PERMUTATION = "continuous", "spins, bits or choices", "permutation"
ALL_ACTIONS = "swap", "reverse", "shift"


def kind_of_each_site(space: Space) -> np.ndarray:
    kinds = np.full(space.sites, CONTINUOUS, object)
    for domain, sites in space.discrete_parts:
        kinds[sites] = PERMUTATION if domain.is_permutation else VALUES
    return kinds


@node
class ByDomain(Move):
    """Each of the chosen sites takes the proposal of the move for its kind. None has a memory."""

    moves: tuple[Move, ...]
    kinds: tuple[str, ...] = static()
    masks: Any = None  # Once it is fitted, which sites are of each kind.

    def fitted(self, space: Space, dtype: Any) -> Move:
        moves = tuple(move.fitted(space, dtype) for move in self.moves)
        own = kind_of_each_site(space)
        return evolve(self, moves=moves, masks=tuple(own == kind for kind in self.kinds))

    def with_parts(self, change: Callable[[Move], Move]) -> Move:
        return evolve(self, moves=tuple(map(change, self.moves)))

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        pairs = zip(self.moves, random.split(key, len(self.moves)), strict=True)
        return tuple(move.draw_noise(own, shape, dtype) for move, own in pairs)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        new = selection.values
        log_ratio = jnp.zeros((), selection.values.dtype)
        for move, own, mask in zip(self.moves, noise, self.masks, strict=True):
            mine = selection.take(mask)
            among_mine = evolve(selection, pinned=selection.pinned | ~mine)
            rows, ratio = move.kept_proposal(move.init_memory(None, None), own, among_mine)  # type: ignore[arg-type]
            new = jnp.where(mine[:, None], rows, new)
            log_ratio = log_ratio + ratio
        return new, log_ratio

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        parts = []
        for move, own, mask in zip(self.moves, noise, self.masks, strict=True):
            mine = evolve(selection, mask=selection.keep(selection.take(mask), False))
            parts.append(move.log_densities(own, mine, stretch))
        return Densities(*map(sum, zip(*parts, strict=True)))

    def reach(self, memory: Any) -> Any:
        return self.moves[self.kinds.index(CONTINUOUS)].reach(()) if self.uses_sigma else 1.0

    @property
    def parts(self) -> tuple[Move, ...]:
        return self.moves


def for_space(move: Move | None, space: Space, actions: tuple[str, ...] = ALL_ACTIONS) -> Move:
    """The move as it applies to these states. Applying this a second time changes nothing.

    Args:
        move: The user's, or None for the usual one.
        space: The states.
        actions: What the usual move does within a permutation.
    """
    kinds = tuple(dict.fromkeys(kind_of_each_site(space))) if space.domains else (CONTINUOUS,)

    def usual(kind: str) -> Move:
        if kind != PERMUTATION:
            return gaussian() if kind == CONTINUOUS else Flip()
        parts = [Permuting(action) for action in (["swap"] if has_gaps(space) else actions)]
        return mixture(parts) if len(parts) > 1 else parts[0]

    def completed(part: Move | None) -> Move:
        if isinstance(part, ByDomain):  # It is from another grid, whose states may differ.
            own = {k: one for k, one in zip(part.kinds, part.moves, strict=True) if k in kinds}
        elif part is not None and part.parts:
            _check_wrapper(part, kinds)
            return part.with_parts(completed)
        elif part is None or getattr(part, "is_placeholder", False):
            own = {}
        else:
            part = Permuting("swap") if isinstance(part, Swap) and PERMUTATION in kinds else part
            if (kind := _kind_moved_by(part, space, kinds)) is None:
                return part
            own = {kind: part}
        moves = tuple(own.get(kind) or usual(kind) for kind in kinds)
        return ByDomain(moves, kinds) if len(moves) > 1 else moves[0]

    return completed(move)


def _check_wrapper(move: Move, kinds: tuple[str, ...]) -> None:
    if isinstance(move, Adaptive) and CONTINUOUS not in kinds:
        raise ValueError("adaptive tunes σ², which does not apply to discrete sites: leave it out")
    if isinstance(move, AdaptiveWeights) and PERMUTATION in kinds:
        raise ValueError("adaptive_weights does not apply to a permutation: leave it out")


def _kind_moved_by(move: Move, space: Space, kinds: tuple[str, ...]) -> str | None:
    """The kind of site that a move without parts is for, or None if it is for any."""
    if isinstance(move, Swap):
        if len(kinds) > 1 or len(set(space.domains)) > 1:
            raise ValueError("swap trades the values of two sites, so all must be of one domain")
        return None
    if isinstance(move, Walk):
        name, kind = move.increment, CONTINUOUS
    elif isinstance(move, Flip):
        name, kind = "flip", VALUES
    elif isinstance(move, Permuting):
        name, kind = move.action, PERMUTATION
    elif isinstance(move, Custom) and not isinstance(move, Joint):
        name, kind = "custom", CONTINUOUS if CONTINUOUS in kinds else VALUES
    elif isinstance(move, ParametricBySite):
        name, kind = "parametric", CONTINUOUS if CONTINUOUS in kinds else VALUES
    else:
        return None
    if kind not in kinds:
        advice = {
            CONTINUOUS: "give the problem a domain",
            VALUES: "use jaxsa.moves.flip(), which is the default",
            PERMUTATION: "use jaxsa.moves.swap(), reverse(), shift() or whole(propose)",
        }
        what = {CONTINUOUS: "continuous sites", VALUES: VALUES, PERMUTATION: "a permutation"}
        raise ValueError(
            f"the {name} move is for {what[kind]}, and this state has only "
            f"{' and '.join(what[one] for one in kinds)}: {advice[kinds[0]]}"
        )
    return kind

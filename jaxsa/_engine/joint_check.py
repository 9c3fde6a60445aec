"""Find a joint move that means something else once only the d chosen sites take its proposal.

A move may propose for every site and leave the choice to the mask, as ``rows + noise`` does. But
a reversal, an exchange or a pivot is no longer that move if only a part of it is made.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.cache import bounded_jit
from jaxsa._core.streams import fused_key
from jaxsa._core.tree import to_host
from jaxsa._kernels.state import Model
from jaxsa._tracing.context import example_keys
from jaxsa.moves._custom import Joint
from jaxsa.moves._move import Move, Selection

_FEWEST_TRIALS, _MOST_TRIALS = 8, 256
_MOST_NUMBERS = 2**20  # Large states get fewer trials.
_ROUNDING = 64  # Two numbers are the same if they agree to this many machine epsilons.
_LEAST_STEP = 4096  # In machine epsilons of the start, so that rounding does not erase a move.
# A proposal that leaves the choice to the mask changes nearly every site. Rounding or a symmetry
# may leave a few of them where they were.
_NEARLY_ALL = 0.95


class Finding(NamedTuple):
    text: str
    fatal: bool  # False if the result may be right all the same.


def joint_parts(move: Move) -> Iterator[Joint]:
    if isinstance(move, Joint):
        yield move
    for part in move.parts:
        yield from joint_parts(part)


@bounded_jit
def _proposals(move: Joint, keys: Array, rows: Array, masks: Array, variance: Array) -> Any:
    return jax.vmap(move.propose, (0, 0, 0, None))(keys, rows, masks, variance)


@bounded_jit
def _own_start(model: Model, key_data: Array) -> Array:
    return model.problem.first_state(key_data, model.box)


def _differ(a: np.ndarray, b: np.ndarray, size: Any = 0) -> np.ndarray:
    """Where a and b differ by more than rounding. It is False where either is not finite."""
    return np.asarray(abs(a - b) > _ROUNDING * np.finfo(a.dtype).eps * (abs(a) + abs(b) + size))


def _keeps_sum(power: int, rows: np.ndarray, new: np.ndarray) -> bool:
    """Whether every trial keeps the sum over its sites of each coordinate to this power."""
    before, after = (np.asarray(one, float) ** power for one in (rows, new))
    if power == 2:  # A rotation keeps only the sum over all coordinates.
        before, after = before.sum(axis=2), after.sum(axis=2)
    rounding = np.finfo(rows.dtype).eps * np.linalg.norm(
        np.where(before != after, after, 0), axis=1
    )
    return not (abs((after - before).sum(axis=1)) > _ROUNDING * rounding).any()


@bounded_jit
def _whole_proposals(model: Model, states: Array, sigma: Array) -> Array:
    move, space = model.move, model.problem.space
    key = fused_key(jnp.zeros(2, jnp.uint32))
    shape = (len(states), *space.rows)
    memory = jax.tree.map(jnp.asarray, move.init_memory(space, states.dtype))

    def one(rows: Array, noise: Any) -> Array:
        sites = jnp.arange(space.sites)
        mask = sites == space.movable[0] if move.moves_other_sites else sites >= 0
        return move.make_proposal(memory, noise, Selection(rows, sigma, mask=mask))[0]

    return jax.vmap(one)(states, move.draw_noise(key, shape, states.dtype))


def check_permutations(model: Model, start: Any, sigma: Any) -> None:
    """Refuse a user's move that spoils a permutation, since all such steps would be rejected."""
    space = model.problem.space
    if model.move.foldable or not any(one.is_permutation for one, _ in space.discrete_parts):
        return
    start = _own_start(model, np.ones(2, np.uint32)) if start is None else start
    count = int(np.clip(_MOST_NUMBERS // space.size, _FEWEST_TRIALS, _MOST_TRIALS))
    states = np.broadcast_to(np.asarray(start, sigma.dtype), (count, *space.rows))
    states = space.with_samples(states, np.random.default_rng(0))
    proposed = np.asarray(_whole_proposals(model, states, sigma))[..., 0]
    for domain, sites in space.discrete_parts:
        if domain.is_permutation and (fault := domain.fault(proposed[:, sites])) is not None:
            row, site, text = fault[0], sites.start + fault[1], fault[2]
            raise ValueError(
                f"the move does not keep a permutation: in one of its proposals, "
                f"{space.label(site)} is {proposed[row, site]:g}, {text}"
            )


def cut_short(model: Model, move: Joint, d: int, start: Any, sigma: Any) -> Finding | None:
    """Try the move at a start and near it, with masks of d sites.

    The other arguments are as for `change_check.disagreement`.
    """
    space = model.problem.space
    random = np.random.default_rng(0)
    dtype = sigma.dtype
    low, high = (-np.inf, np.inf) if model.box is None else (model.box.low, model.box.high)
    pinned = np.broadcast_to(low == high, space.rows).all(axis=1)  # No mask has these sites.
    if d == space.sites and not pinned.any():
        return None
    if start is None:
        start = _own_start(model, np.ones(2, np.uint32))
    sigma = np.maximum(sigma, _LEAST_STEP * np.finfo(dtype).eps * abs(np.asarray(start)).max())
    sigma = sigma.astype(dtype)
    count = int(np.clip(_MOST_NUMBERS // space.size, _FEWEST_TRIALS, _MOST_TRIALS))

    def near_start() -> np.ndarray:
        """Inside the bounds, but not on them, so that no two sites have the same value."""
        shift = sigma * random.normal(size=(count, *space.rows))
        inside = (np.asarray(start) + shift >= low) & (np.asarray(start) + shift <= high)
        rows = np.clip(np.asarray(start) + np.where(inside, shift, -shift), low, high)
        return space.with_samples(rows, random).astype(dtype)

    def propose(rows: np.ndarray, masks: np.ndarray) -> Any:
        return to_host(_proposals(move, example_keys(rows), rows, masks, sigma**2))

    rows = near_start()
    masks = np.zeros((count, space.sites), bool)
    rows[::2] = start  # Some moves act only on exact values, such as spins of ±1.
    for mask in masks:
        mask[random.choice(space.movable, d, replace=False)] = True
    masks &= ~pinned
    chosen = masks[..., None]
    new, log_ratio = propose(rows, masks)
    with np.errstate(all="ignore"):
        changed = np.asarray(_differ(new, rows).any(axis=2))
        if not (changed & ~masks).any():
            return None
        kept = np.where(chosen, new, rows)
        loses_a_sum = any(
            _keeps_sum(k, rows, new) and not _keeps_sum(k, rows, kept) for k in (1, 2)
        )
        ratio_for_all = propose(rows, np.ones_like(masks))[1]
        ratio_ignores_mask = (abs(log_ratio) > 0).any() and (log_ratio == ratio_for_all).all()
        among_others = propose(np.where(chosen, rows, near_start()), masks)[0]
        reads_others = (chosen & _differ(among_others, new, sigma)).any()
    chooses_sites = (new != rows).any(axis=2)[1::2, ~pinned].mean() < _NEARLY_ALL
    chooses_sites &= not space.domains  # A discrete site often draws the value that it has.
    harms = {
        "breaks a sum that the whole proposal keeps, as a permutation does": loses_a_sum,
        "does not fit its Hastings term, which ignores the mask": ratio_ignores_mask,
        "makes only a part of a move that chooses its own sites": chooses_sites and reads_others,
    }
    harm = next((text for text, found in harms.items() if found), None)
    if harm is None and not (chooses_sites or reads_others):
        return None
    held = " and with no site frozen or pinned" if space.frozen or pinned.any() else ""
    return Finding(
        f"The joint move changes sites outside its mask at d={d}. Those changes are dropped, which "
        f"{harm or 'may make it another move than you meant'}. To make the whole proposal, run it "
        f"with d = n = {space.sites}{held}; or else return the other rows as they were, as "
        "jnp.where(mask[:, None], new, rows) does.",
        fatal=harm is not None,
    )

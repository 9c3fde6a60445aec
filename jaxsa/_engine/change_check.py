"""Compare a user's `change`, or the terms that were found, with the full energy at every site.

A trial walk takes every proposal whose change is finite, and visits each site several times. It is
cut into stretches, over each of which the changes must add up to the difference of the full
energies. So the number of full energies does not grow with the sites. A stretch that disagrees is
cut again, down to the single step that is wrong.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, tree

from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import to_host
from jaxsa._kernels.indexed import Indexed
from jaxsa._kernels.kernel import Draw, propose
from jaxsa._kernels.screened import Screened
from jaxsa._kernels.state import Model
from jaxsa.moves._move import Selection
from jaxsa.problems._structure import read, write

_STRETCHES = 32
# A wrong neighbour shows only while it differs from the right one, which for spins is about half
# of the time. So a walk visits every site `_MOST_VISITS` times, or fewer if that would take more
# than `_MOST_STEPS` steps.
_FEWEST_VISITS, _MOST_VISITS = 2, 16
_FEWEST_STEPS, _MOST_STEPS = 2 * _STRETCHES, 2**15
_RELATIVE_TOLERANCE = 1e-3  # As a fraction of the largest change in a stretch.
# A stretch may disagree by this many times the walk's median error, which measures the rounding.
_BEYOND_MEDIAN = 20
_LEAST_ROUNDING, _MOST_ROUNDING = 16, 200  # The limits on that allowance, in machine epsilons.
_AS_GOOD_AS_INFINITE = 1e6  # A change of so many times the energy can stand for a hard wall.


class _Stretches(NamedTuple):
    """What a walk found in each stretch."""

    before: Any  # The full energies at its two ends.
    after: Any
    change: Any  # The sum of its changes.
    largest: Any  # The largest of them in size.
    skipped: Any  # The last of its steps whose change was not finite, or −1.
    sites: Any  # The sites that its last step moved.


def _walk(
    d: int, model: Model, start: Any, subsets: Array, sigma: Array, edges: Array
) -> _Stretches:
    """Take the steps between each pair of `edges`. A stretch of one step takes any change."""
    problem = model.problem
    move = model.move
    structure: Any = problem.structure
    screened = Screened(len(subsets), 1) if move.moves_other_sites else None
    kernel = Indexed(len(subsets), d)
    seed = jnp.zeros(2, jnp.uint32)
    if start is None:
        start = problem.first_state(seed + 1, model.box).astype(sigma.dtype)
    start = start if model.box is None else model.box.admit(start)
    shape = len(subsets), kernel.rows(model), problem.site_size
    draws = Draw(subsets, move.draw_noise(kernel.key(seed), shape, sigma.dtype), None)  # type: ignore[arg-type]
    if move.swaps:
        draws = kernel.with_swaps(draws, *move.swapped(draws.noise), problem.space)
    memory = tree.map(jnp.asarray, move.init_memory(problem.space, sigma.dtype))

    def of_sites(x: Array, cache: Any, draw: Draw, takes_any: Array) -> tuple[Any, ...]:
        """The state and the cache after a step, its change, and whether it was taken."""
        old = read(x, draw.subset)
        selection = Selection(old, sigma, draw.subset, draw.counted)
        new = propose(model, memory, selection, draw).new
        new = jnp.where(jnp.isfinite(new).all(), new, old)
        if cache is None:
            change = structure.change(x, draw.subset, old, new)
        else:
            change, proposed = structure.cached_change(cache, x, draw.subset, old, new)
        taken = jnp.isfinite(change) | takes_any
        x = write(x, draw.subset, jnp.where(taken, new, old))
        return x, cache and structure.committed(cache, proposed, taken, x), change, taken

    def of_whole_state(x: Array, cache: Any, draw: Draw, takes_any: Array) -> tuple[Any, ...]:
        assert screened is not None
        proposal = propose(model, memory, Selection.of_site(x, sigma, draw.subset[0]), draw)
        change = screened.change(model, x, screened.cache(model, x), draw)[0]
        change = jnp.where(proposal.inside, change, 0)
        taken = jnp.isfinite(change) | takes_any
        return jnp.where(taken & proposal.inside, proposal.new, x), None, change, taken

    def stretch(carry: tuple[Array, Array], limits: tuple[Array, Array]) -> tuple[Any, _Stretches]:
        x, before = carry
        begin, end = limits

        def step(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, cache, total, largest, skipped = state
            draw = tree.map(lambda rows: rows[i], draws)
            take = of_whole_state if screened else of_sites
            x, cache, change, taken = take(x, cache, draw, end == begin + 1)
            change = jnp.where(taken, change, 0)
            largest = jnp.maximum(largest, abs(change))
            return x, cache, total + change, largest, jnp.where(taken, skipped, i)

        zero = jnp.zeros_like(before)
        first = x, None if screened else structure.cache(x), zero, zero, jnp.int32(-1)
        moved, _, *sums = lax.fori_loop(begin, end, step, first)
        after = problem.energy_of_rows(moved)
        found = _Stretches(before, after, *sums, draws.subset[end - 1])  # type: ignore[call-arg]
        stays = jnp.isfinite(after) | ~jnp.isfinite(before)
        return (jnp.where(stays, moved, x), jnp.where(stays, after, before)), found

    first = start, problem.energy_of_rows(start)
    return lax.scan(stretch, first, (edges[:-1], edges[1:]))[1]


def _subsets(model: Model, d: int) -> np.ndarray:
    """The d sites of each step. Even laps take consecutive sites, and odd laps random ones."""
    space = model.problem.space
    random = np.random.default_rng(0)
    sites = space.movable
    if (weights := model.move.site_weights(model.move.init_memory(space, float))) is not None:
        sites = sites[np.asarray(weights)[sites] > 0]
    steps = math.ceil(len(sites) / d)  # For one visit to every site.
    visits = int(np.clip(_MOST_STEPS // steps, _FEWEST_VISITS, _MOST_VISITS))
    laps = []
    for lap in range(max(visits, math.ceil(_FEWEST_STEPS / steps))):
        order = random.permutation(sites) if lap % 2 else np.roll(sites, lap // 2)
        laps.append(random.permutation(np.resize(order, (steps, d))))
    return np.concatenate(laps)


def _sizes(found: _Stretches) -> np.ndarray:
    """The size of the energy in each stretch, to which its rounding is in proportion."""
    sizes = np.maximum(abs(found.before), abs(found.after))
    finite = sizes[np.isfinite(sizes)]
    return np.asarray(sizes + (np.median(finite) if len(finite) else 0))


def _rounding(found: _Stretches) -> float:
    """The error to allow a full energy, as a share of its size."""
    errors = abs(found.change - (found.after - found.before)) / _sizes(found)
    errors = errors[np.isfinite(errors)]
    eps = np.finfo(found.change.dtype).eps
    usual = np.median(errors) if len(errors) else 0
    return float(np.clip(_BEYOND_MEDIAN * usual, _LEAST_ROUNDING * eps, _MOST_ROUNDING * eps))


def _wrong(found: _Stretches, rounding: float) -> np.ndarray:
    """Which stretches disagree with the full energy."""
    tolerance = _RELATIVE_TOLERANCE * np.nan_to_num(found.largest, posinf=0)
    tolerance += rounding * _sizes(found)
    differs = ~(abs(found.change - (found.after - found.before)) <= tolerance)
    misses_a_wall = found.largest < _AS_GOOD_AS_INFINITE * (1 + abs(found.before))
    in_range = abs(found.before) < np.finfo(found.before.dtype).max / _AS_GOOD_AS_INFINITE
    return in_range & np.where(np.isfinite(found.after), differs, misses_a_wall)


def disagreement(
    model: Model, d: int, start: Any, sigma: Any, *, strict: bool = False
) -> str | None:
    """Describe a step for which `change` is not the difference of the energies, if there is one.

    Args:
        model: With a traced problem and a fitted move.
        d: The number of sites that the move takes.
        start: The rows at which the walk begins, or None for the problem's own start.
        sigma: The standard deviation of an increment, in the precision of the run.
        strict: Whether it is also a fault if the energy is not finite, so that little is compared.
    """
    subsets = _subsets(model, d)

    def walk(cuts: Any) -> tuple[np.ndarray, _Stretches]:
        edges = np.unique(np.append([0], cuts)).astype(np.int32)
        edges = np.pad(edges, (0, _STRETCHES + 2 - len(edges)), mode="edge")
        found = bounded_jit(_walk, static=1)(d, model, start, subsets, sigma, edges)
        return edges, to_host(found)

    def evenly(begin: int, end: int) -> np.ndarray:
        return np.linspace(begin, end, _STRETCHES + 1).round()

    with np.errstate(all="ignore"):
        edges, found = walk(evenly(0, len(subsets)))
        if strict and not np.isfinite(found.before[_STRETCHES // 2 :]).all():
            return "the energy is not finite near the start, so there is nothing to compare with"
        rounding = _rounding(found)
        skipped = found.skipped[found.skipped >= 0][: _STRETCHES // 2]
        if len(skipped) and not _wrong(found, rounding).any():
            edges, found = walk([*skipped, *(skipped + 1)])  # Is the energy not finite there too?
        while (wrong := _wrong(found, rounding)).any():
            i = int(wrong.argmax())
            if edges[i + 1] - edges[i] <= 1:
                return _described(model, tree.map(lambda rows, i=i: rows[i], found))
            edges, found = walk(evenly(edges[i], edges[i + 1]))
    return None


def _described(model: Model, step: _Stretches) -> str:
    what = "one move" if model.move.moves_other_sites else f"moving sites {step.sites.tolist()}"
    return (
        f"{what} takes the energy from {step.before:.7g} to "
        f"{step.after:.7g}, a change of {step.after - step.before:.7g}, but it returned "
        f"{step.change:.7g}"
    )

"""Dynamic lattice search (Shao, Cheng and Cai 2004): the best places for the worst-bound particles.

Those particles are lifted off, and their places and the vacant sites form a lattice. Many random
fillings of the lattice are annealed at once, scored by counting contacts. So the search never
evaluates the energy, and works for any potential. Only the best few fillings are relaxed in full.
"""

import math

import numpy as np

from jaxsa._core.lattice import Lattice
from jaxsa._minimize.structures import geometry

# The most sites, the number of fillings, and the most particles that are lifted. These limits keep
# a lattice search quicker than one descent.
_SITES, _FILLINGS, _MOST_LIFTED = 256, 16, 48
_MOVES = 4  # The number of moves for each particle that was lifted.
_HEAT = 0.5  # The first temperature, in units of the energy of a bond.
_COLDEST = 0.02  # The last temperature, as a fraction of the first.
_COOLING = 5 / 6  # The fraction of the steps that cool. The rest settle the filling.
# To vary the lattices, the ranking of the particles gets this much noise, and the number lifted is
# drawn between this fraction of its limit and the limit itself.
_JITTER, _FEWEST = 0.3, 0.25
_ON_TOP = 0.6  # The chance that the vacancies lie on the whole cluster, and not on its core.
_TAKEN = 0.1  # A vacancy within this squared distance of a lifted particle duplicates its place.
_STEEPNESS = 4, 12  # The range of Morse's ρ, drawn for each lattice since the true one is unknown.
_FILLED = 1e3  # A filled site's score is higher by this, so that it ranks above every vacant one.


def _fillings(
    pairs: np.ndarray, field: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Return several fillings of the lattice, each as the sorted indices of `count` sites.

    The particles are added one by one. Then the worst-bound particle is repeatedly moved to the
    best vacancy, with less and less noise.

    `pairs` is the energy between sites, and `field` that of each site with the core.
    """
    steps = (_MOVES + 1) * count
    size = len(field)
    pairs = pairs + _FILLED * np.eye(size, dtype=pairs.dtype)
    score = np.tile(field, (_FILLINGS, 1))
    noise = random.gumbel(size=(_FILLINGS, size + steps + 1)).astype(pairs.dtype)
    for i in range(steps):
        heat = _HEAT * max(1 - i / (_COOLING * steps), _COLDEST)
        if i >= count:
            score -= pairs[(score + heat * noise[:, i : i + size]).argmax(axis=1)]
        score += pairs[(score - heat * noise[:, i + 1 : i + 1 + size]).argmin(axis=1)]
    return np.sort(np.argsort(-score, axis=1)[:, :count], axis=1)


def rearranged(
    points: np.ndarray,
    movable: np.ndarray,
    lattice: Lattice | None,
    random: np.random.Generator,
    count: int,
) -> list[np.ndarray]:
    """Return up to `count` other arrangements, most promising first. Lengths are in bonds."""
    steepness = float(np.exp(random.uniform(*np.log(_STEEPNESS))))
    free = np.flatnonzero(movable)
    binding = geometry.contacts(geometry.squared(points[free], points, lattice), steepness).sum(1)
    most = min(len(free), max(len(points) // 3, 1), _MOST_LIFTED)
    worst_first = np.argsort(-binding + _JITTER * random.standard_normal(len(free)))
    lifted = free[worst_first[: random.integers(math.ceil(_FEWEST * most), most + 1)]]
    core = np.delete(points, lifted, axis=0)
    vacant = geometry.vacancies(points if random.random() < _ON_TOP else core, lattice)
    vacant = vacant[geometry.squared(vacant, points[lifted], lattice).min(axis=1) > _TAKEN]
    sites = np.concatenate([points[lifted], vacant])[:_SITES]
    among = geometry.contacts(geometry.squared(sites, sites, lattice), steepness)
    with_core = geometry.contacts(geometry.squared(sites, core, lattice), steepness)
    np.fill_diagonal(among, 0)
    field = with_core.sum(axis=1)
    chosen = _fillings(among, field, len(lifted), random)
    chosen = chosen[chosen[:, -1] >= len(lifted)]  # The others have put every particle back.

    # In a metal, an atom's energy grows as the square root of its number of contacts. So half of
    # the rankings, at random, use that rule.
    own = among[chosen[:, :, None], chosen[:, None]].sum(axis=2) + field[chosen]
    inner = geometry.contacts(geometry.squared(core, core, lattice), steepness).sum(axis=1) - 3
    bonds = -np.concatenate([own, inner + with_core[chosen].sum(axis=1)], axis=1).astype(float)
    score = -(np.sign(bonds) * abs(bonds) ** random.choice([0.5, 1])).sum(axis=1)
    found = []
    for filling in chosen[np.unique(score.round(2), return_index=True)[1][:count]]:
        moved = np.delete(lifted, filling[filling < len(lifted)])
        arrived = filling >= len(lifted)
        found.append(points.copy())
        found[-1][random.permutation(moved)] = sites[filling[arrived]]
    return found

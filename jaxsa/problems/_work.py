"""Rough sizes of a full energy, for planning tiles, memory and time."""

from jaxsa.problems._binned import BinnedPairs
from jaxsa.problems._embedded import EmbeddedAtom
from jaxsa.problems._found import Found
from jaxsa.problems._graph import Graph
from jaxsa.problems._ising import STRIP_OF_EDGES, Ising
from jaxsa.problems._pairwise import LARGEST_WHOLE, STRIP, Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._tabled import Tabled


def _image_count(problem: Problem) -> int:
    """How many periodic images of each pair the energy sums."""
    images = problem.energy.images if isinstance(problem.energy, Pairwise) else None
    return 1 if images is None else len(images)


def full_energy_terms(problem: Problem) -> int:
    """Roughly how much work a full energy is."""
    if isinstance(problem.found, BinnedPairs):
        return problem.sites * problem.found.bins.candidates
    if isinstance(problem.found, Found):
        return problem.space.size + problem.found.full_numbers
    if isinstance(problem.energy, Tabled):
        return problem.space.size + problem.energy.full_terms
    if isinstance(problem.energy, Graph):
        return problem.space.size + problem.energy.edges.sites.size * problem.site_size
    if not isinstance(problem.energy, Pairwise):
        return problem.space.size
    pairs = problem.sites**2 // 2 * _image_count(problem)
    return problem.space.size + pairs * (3 if isinstance(problem.energy, EmbeddedAtom) else 1)


def full_energy_numbers(problem: Problem) -> int:
    """Roughly how many numbers a full energy holds at once."""
    if isinstance(problem.found, BinnedPairs):
        return 8 * problem.space.size + STRIP * problem.found.numbers(1)
    if isinstance(problem.energy, Ising):
        return problem.space.size + min(problem.energy.full_terms, STRIP_OF_EDGES)
    in_strips = isinstance(problem.energy, Pairwise) and problem.sites > LARGEST_WHOLE
    strip = STRIP * problem.sites * _image_count(problem)
    return problem.space.size + strip if in_strips else full_energy_terms(problem)

"""Keep the species of a problem in step with those that its energy computes with."""

from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.elements import are_elements
from jaxsa._core.space import kinds_of
from jaxsa.problems._host import HostEnergy, OfElements
from jaxsa.problems._pairwise import Pairwise

Species = tuple[Any, ...]


def _group_alike(first: Species, second: Species) -> bool:
    """Whether two labellings split the particles into the same groups."""
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def _mismatch_message(own: Species, species: Species) -> str:
    return (
        f"the energy takes the species {sorted(set(own))}, which do not group the particles as "
        f"{sorted(set(species))} do"
    )


def in_step(energy: Pairwise, species: Species | None) -> Pairwise:
    """Make an energy whose term takes species use the species of the problem.

    If one uses names and the other integers, the energy keeps its own labels, and the two must
    group the particles in the same way.
    """
    if energy.species is None or species is None:
        return energy
    if type(species[0]) is type(energy.species[0]):
        return energy.with_species(species)
    if not _group_alike(species, energy.species):
        raise ValueError(_mismatch_message(energy.species, species))
    return energy


def fixed_elements(energy: Any) -> Species | None:
    """The element of each atom, if the energy is fixed to those elements and ignores species."""
    if isinstance(energy, Pairwise) and energy.element is not None:
        return (energy.element,) * energy.n
    if isinstance(energy, HostEnergy) and isinstance(energy.function, OfElements):
        return energy.function.elements
    return None


def check_elements(energy: Any, species: Species | None) -> None:
    """Refuse to label atoms as one element while the energy is that of another."""
    own = fixed_elements(energy)
    if own is None or species is None or not are_elements(species):
        return
    for site, (made_for, label) in enumerate(zip(own, species, strict=False)):
        if made_for != label:
            raise ValueError(
                f"atom {site} would be labelled {label}, but the energy is that of {made_for}. "
                "Build the problem again for the new elements; in from_atoms, give the potential "
                'by name, such as "sutton_chen", or as a calculator'
            )


def from_tags(tags: np.ndarray, own: Species) -> Species | None:
    """The species that `tags` stand for, if they are what jaxsa writes for some order of `own`."""
    numbers = np.array(own) if type(own[0]) is int else kinds_of(own)
    if len(set(own)) < 2 or not np.array_equal(np.sort(tags), np.sort(numbers)):
        return None
    return tuple(map(dict(zip(numbers.tolist(), own, strict=True)).get, tags.tolist()))


def for_term(labels: Species, own: Species) -> Species:
    """The species to give a problem of atoms with these labels, whose term was built with `own`."""
    known = set(labels) <= set(own) or (are_elements(labels) and are_elements(own))
    if known or type(labels[0]) is not type(own[0]):
        return labels  # `in_step` matches names to numbers, and numbers to names.
    if _group_alike(labels, own):
        return own
    advice = f"{_mismatch_message(own, labels)}: give species=... to say which atom is which"
    if len(set(labels)) == 1 or not are_elements(labels):
        raise ValueError(advice)
    checks.warn([f"The atoms' elements are used, although {advice}."], stacklevel=5)
    return labels

"""Read the options that give each site a species, and that freeze sites."""

import re
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import is_traced

_PART = r"([A-Z][a-z]*)(\d*)"


def read_labels(species: Any) -> tuple[Any, ...]:
    """Read species as integers or as names. A single string is a formula, such as "Cu19Au19"."""
    if is_traced(species):
        raise TypeError("species is compiled in, so it cannot be a traced value")
    if isinstance(species, str):
        if not re.fullmatch(f"({_PART})+", species):
            raise ValueError(f'expected a formula such as "Cu19Au19", got {species!r}')
        parts = re.findall(_PART, species)
        if not (atoms := tuple(name for name, count in parts for _ in range(int(count or 1)))):
            raise ValueError(f"the formula {species!r} has no atoms")
        return atoms
    labels = checks.axis("species", np.asarray(species) if hasattr(species, "shape") else species)
    if all(isinstance(label, str) for label in labels):
        return tuple(map(str, labels))
    whole = (int(label) if isinstance(label, bool | np.bool_) else label for label in labels)
    return tuple(checks.integer("each species", label, low=0) for label in whole)


def read_species(species: Any, sites: int) -> tuple[Any, ...] | None:
    labels = None if species is None else read_labels(species)
    if labels is not None and len(labels) != sites:
        raise ValueError(
            f"species needs one entry for each of the {sites} sites, got {len(labels)}"
        )
    return labels


def read_frozen(frozen: Any, sites: int) -> tuple[int, ...]:
    """Return the sorted indices of the frozen sites, given indices or a flag for each site."""
    if is_traced(frozen):
        raise TypeError("frozen is compiled in, so it cannot be a traced value")
    given = np.ravel([] if frozen is None else sorted(frozen) if type(frozen) is set else frozen)
    if given.dtype == bool:
        if len(given) != sites:
            raise ValueError(f"frozen has {len(given)} flags, but there are {sites} sites")
        given = np.flatnonzero(given)
    indices = [checks.integer("each frozen site", i, -sites, sites - 1) % sites for i in given]
    if len(indices) == sites > len(set(indices)) and set(indices) <= {0, 1}:
        raise ValueError(
            "frozen takes indices, or True and False: these look like flags as 0 and 1"
        )
    if len(set(indices)) == sites:
        raise ValueError(f"all {sites} sites are frozen, so nothing can move")
    return tuple(sorted(set(indices)))

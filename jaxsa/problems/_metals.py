"""Metals, in electronvolts and ångströms. Options are those of `embedded_atom`."""

import collections
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.tree import evolve
from jaxsa.problems._builders import embedded_atom
from jaxsa.problems._problem import Problem
from jaxsa.problems._sites import read_labels

# A, ξ, p, q and r₀. Cleri and Rosato, Phys. Rev. B 48, 22 (1993). Au-Cu is from Darby et al.,
# J. Chem. Phys. 116, 1536 (2002). Zinc's r₀ is its nearest-neighbour distance, the lattice constant
# a = 2.6648 Å of Wyckoff, Crystal Structures 1 (1963), as NCrystal's Zn_sg194.ncmat gives it.
GUPTA = {
    "Ag": (0.1028, 1.178, 10.928, 3.139, 2.889),
    "Al": (0.1221, 1.316, 8.612, 2.516, 2.864),
    "Au": (0.2061, 1.790, 10.229, 4.036, 2.884),
    "Cu": (0.0855, 1.224, 10.960, 2.278, 2.556),
    "Ir": (0.1156, 2.289, 16.980, 2.691, 2.715),
    "Ni": (0.0376, 1.070, 16.999, 1.189, 2.491),
    "Pb": (0.0980, 0.914, 9.576, 3.648, 3.501),
    "Pd": (0.1746, 1.718, 10.867, 3.742, 2.749),
    "Pt": (0.2975, 2.695, 10.612, 4.004, 2.775),
    "Rh": (0.0629, 1.660, 18.450, 1.867, 2.689),
    "Zn": (0.1477, 0.8900, 9.689, 4.602, 2.665),
    "Au-Cu": (0.1539, 1.5605, 11.05, 3.0475, 2.556),
}
# p, q, c, ε and the lattice constant. Sutton and Chen, Phil. Mag. Lett. 61, 139 (1990).
SUTTON_CHEN = {
    "Ag": (12, 6, 144.41, 2.5415e-3, 4.09),
    "Al": (7, 6, 16.399, 3.3147e-2, 4.05),
    "Au": (10, 8, 34.408, 1.2793e-2, 4.08),
    "Cu": (9, 6, 39.432, 1.2382e-2, 3.61),
    "Ir": (14, 6, 334.94, 2.4489e-3, 3.84),
    "Ni": (9, 6, 39.432, 1.5707e-2, 3.52),
    "Pb": (10, 7, 45.778, 5.5765e-3, 4.95),
    "Pd": (12, 7, 108.27, 4.1790e-3, 3.89),
    "Pt": (10, 8, 34.408, 1.9833e-2, 3.92),
    "Rh": (12, 6, 144.41, 4.9371e-3, 3.80),
}
_LENGTH = 2 ** (-1 / 6)  # The `length` option of `pairwise`, as a fraction of the bond length.


def _key(a: str, b: str) -> str:
    return a if a == b else "-".join(sorted((a, b)))


def _parameters(table: Mapping[str, Any], a: str, b: str) -> Any:
    if _key(a, b) not in table:
        raise ValueError(
            f"there are no Gupta parameters for {_key(a, b)!r}, only for {', '.join(table)}: give "
            f"parameters={{{_key(a, b)!r}: (A, xi, p, q, r0)}}"
        )
    return table[_key(a, b)]


def _repulsion(squared: Array, a: str, b: str, table: Any) -> Array:
    height, _, p, _, r0 = _parameters(table, a, b)
    return 2 * height * jnp.exp(p - p / r0 * jnp.sqrt(squared))


def _hopping(squared: Array, a: str, b: str, table: Any) -> Array:
    _, xi, _, q, r0 = _parameters(table, a, b)
    return xi * xi * jnp.exp(2 * q - 2 * q / r0 * jnp.sqrt(squared))


def _band(density: Array, a: str, table: Any) -> Array:
    return -jnp.sqrt(density)


def _read_atoms(formula: Any) -> tuple[tuple[str, ...], str]:
    """The element of each atom, and their formula."""
    names = read_labels(formula)
    if not isinstance(names[0], str):
        raise ValueError(f'expected atoms, as a formula such as "Cu38" or a list, got {formula!r}')
    return names, "".join(f"{name}{count}" for name, count in collections.Counter(names).items())


def gupta(formula: Any, *, parameters: Mapping[Any, Any] | None = None, **options: Any) -> Problem:
    """Σ_{i<j} 2A e^{−p(r/r₀−1)} − Σᵢ √(Σ_{j≠i} ξ² e^{−2q(r/r₀−1)}), in eV and Å.

    Args:
        formula: Such as "Cu19Au19", or a list with the element of each atom.
        parameters: (A, ξ, p, q, r₀) for further elements and pairs, or in place of jaxsa's, under
            keys such as "Ag" and "Ag-Cu". jaxsa has Ag, Al, Au, Cu, Ir, Ni, Pb, Pd, Pt, Rh, Zn and
            Au-Cu.
        **options: Those of `embedded_atom`.

    >>> round(float(gupta("Cu2")([[0, 0, 0], [0, 0, 2.556]])), 3)
    -2.277
    """
    names, name = _read_atoms(formula)
    known = dict[str, Any](GUPTA)
    for key, values in (parameters or {}).items():
        pair = key.split("-") if isinstance(key, str) else key
        numbers = checks.positive(f"parameters[{key!r}]", values)
        if numbers.shape != (5,) or len(pair) > 2:
            raise ValueError(f'expected "X" or "X-Y": (A, xi, p, q, r0), got {key!r}: {values!r}')
        known[_key(pair[0], pair[-1])] = tuple(numbers)
    elements = sorted(set(names))
    pairs = [*zip(elements, elements, strict=True), *itertools.combinations(elements, 2)]
    table = {_key(*pair): tuple(map(float, _parameters(known, *pair))) for pair in pairs}
    length = _LENGTH * max(one[-1] for one in table.values())
    defaults: dict[str, Any] = {"name": f"gupta({name})", "length": length, "args": (table,)}
    problem = embedded_atom(
        _repulsion, _hopping, _band, len(names), species=names, **defaults | options
    )
    return evolve(problem, energy=evolve(problem.energy, mutual=True))


def _power(exponent: int, squared: Array, side: Any) -> Array:
    inverse = side * side / squared
    even: Array = inverse ** (exponent // 2)
    return even * jnp.sqrt(inverse) if exponent % 2 else even


def _core(p: int, squared: Array, c: Any, depth: Any, side: Any) -> Array:
    return depth * _power(p, squared, side)  # type: ignore[no-any-return]


def _electrons(q: int, squared: Array, c: Any, depth: Any, side: Any) -> Array:
    return _power(q, squared, side)


def _cohesion(density: Array, c: Any, depth: Any, side: Any) -> Array:
    return -depth * c * jnp.sqrt(density)  # type: ignore[no-any-return]


def sutton_chen(
    formula: Any,
    *,
    p: int | None = None,
    q: int | None = None,
    c: float | None = None,
    **options: Any,
) -> Problem:
    """ε Σᵢ [½ Σ_{j≠i} (a/r)^p − c √(Σ_{j≠i} (a/r)^q)], for one element.

    Args:
        formula: Such as "Ag38", in eV and Å, for Ag, Al, Au, Cu, Ir, Ni, Pb, Pd, Pt or Rh. Or a
            number of atoms, in reduced units with ε = a = 1.
        p, q, c: By default the element's; in reduced units, (12, 6) and the c that Sutton and Chen
            give for p and q.
        **options: Those of `embedded_atom`.

    >>> round(float(sutton_chen(2, p=9, q=6)([[0, 0, 0], [0, 0, 1]])), 3)
    -77.864
    """
    names: Any = None
    if np.ndim(formula) == 0 and not isinstance(formula, str):
        n = name = checks.integer("the number of atoms", formula, low=2)
        own = 12, 6, None, 1.0, 1.0
    else:
        names, name = _read_atoms(formula)  # type: ignore[assignment]
        if len(set(names)) > 1:
            raise ValueError(f"sutton_chen is for one element, got {name}: for alloys, use gupta")
        n = len(names)
        own = SUTTON_CHEN[checks.one_of("element", names[0], SUTTON_CHEN)]  # type: ignore[assignment]
    p = own[0] if p is None else checks.integer("p", p)
    q = own[1] if q is None else checks.integer("q", q)
    if c is None:
        published = {one[:2]: one[2] for one in SUTTON_CHEN.values()}
        c = published.get((p, q))
    if c is None:
        raise ValueError(f"Sutton and Chen give no c for p={p} and q={q}: give one")
    defaults: dict[str, Any] = {
        "name": f"sutton_chen({name})",
        "length": _LENGTH * own[4] / 2**0.5,
        "args": (float(checks.scalar("c", c)), *own[3:]),
    }
    terms = functools.partial(_core, p), functools.partial(_electrons, q), _cohesion
    species = options.pop("species", names)  # Species are only labels here.
    problem = embedded_atom(*terms, n, **defaults | options)
    problem = evolve(problem, energy=evolve(problem.energy, element=names and names[0]))
    return problem if species is None else problem.replace(species=species, minimum=problem.minimum)

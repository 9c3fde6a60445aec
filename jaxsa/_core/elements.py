"""The chemical elements, the labels that stand for them in files, and the optional ASE."""

import importlib
import re
from collections.abc import Iterable
from typing import Any

# In the order of their atomic numbers.
ELEMENTS = """
    H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br
    Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er
    Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md
    No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
""".split()  # noqa: SIM905
_NUMBERS = {symbol: number for number, symbol in enumerate(ELEMENTS, start=1)}


def are_elements(species: Iterable[Any] | None) -> bool:
    """Whether every species is the symbol of an element."""
    return species is not None and set(species) <= _NUMBERS.keys()


def atomic_number(label: str | int) -> int:
    """The atomic number for a label such as "Cu", "CU1", "Cu_top" or 29; 0 if it has none."""
    if str(label).isdecimal():
        return int(label) if int(label) <= len(ELEMENTS) else 0
    letters = re.match(r"[A-Za-z]*", str(label))
    return _NUMBERS.get(letters[0].capitalize(), 0) if letters else 0


def import_ase(module: str = "ase") -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "this needs the Atomic Simulation Environment: pip install ase, or jaxsa's extra 'ase'"
        ) from error

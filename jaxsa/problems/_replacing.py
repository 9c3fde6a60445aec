"""The arguments that build a problem again with some of them changed."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsa._core.lattice import read_lattice
from jaxsa.problems import _box
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._starts import UniformStart


def options_after(problem: Any, names: Sequence[str], changes: dict[str, Any]) -> dict[str, Any]:
    """The named arguments of a problem after the changes, without those that no longer hold."""
    options = {name: getattr(problem, name) for name in names if name != "shape"}
    options |= {name: problem.of_all_instances(name) for name in ("energy", "minimum")}
    options["periodic"] = problem.lattice
    if "periodic" in changes and isinstance(problem.energy, Pairwise):
        lattice = read_lattice(changes["periodic"], problem.site_size)
        options["energy"] = problem.energy.with_lattice(lattice)
    if changes.keys() & {"energy", "args", "bounds", "species", "periodic", "frozen", "domain"}:
        options["minimum"] = None
    if "energy" in changes:
        options |= {"name": None, "change": None}
    if "x0" not in changes and _shuts_out_default_start(problem, changes.get("bounds")):
        changes = {**changes, "x0": None}
    if changes.get("x0", problem.x0) is None and problem.space.tree.num_nodes == 1:
        options["shape"] = problem.space.shapes[0]
    elif problem.low is not None and changes.get("x0", problem.x0) is None:
        plain = dataclasses.replace(problem.space, domains=())
        sides = (plain.from_rows(side) for side in (problem.low, problem.high))
        pairs = jax.tree.map(lambda *pair: np.stack(pair, -1), *sides)
        options["bounds"] = problem.space.in_order(pairs)
    elif problem.low is not None and problem.space.order:
        # Plain flat bounds would trigger the warning about their order.
        options["bounds"] = _box.InSiteOrder(*options["bounds"].T)
    return options | changes


def _shuts_out_default_start(problem: Any, bounds: Any) -> bool:
    """Whether these bounds exclude part of the default start that a builder supplied."""
    if bounds is None or not isinstance(problem.draw_start, UniformStart):
        return False
    return not problem.draw_start.fits(*_box.fit_bounds(bounds, problem.space, "reject"))

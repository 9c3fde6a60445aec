"""From the trace of a plain function to its structure."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.space import Space
from jaxsa._core.tree import is_traced
from jaxsa._terms import reading, splitting
from jaxsa._terms.costs import LOOKUP
from jaxsa._terms.elements import Constant, Elements, Ids, Origin
from jaxsa._terms.families import Layout, families_of
from jaxsa._terms.formulas import formula_of
from jaxsa._terms.obstacle import Obstacle
from jaxsa._tracing.traced import Traced, digest_of, trace
from jaxsa.problems._assembly import EnergyPart, assemble
from jaxsa.problems._found import Found
from jaxsa.problems._tabulation import tabulated

_CACHE_SIZE = 8  # The number of analyses to cache. Each keeps its tables in memory.
_SUM_COST = 8 * LOOKUP  # What a step spends on keeping one running sum.


@dataclasses.dataclass
class Discovery:
    """The outcome of the search for a function's terms."""

    structure: Found | None = None
    description: tuple[str, ...] = ()  # A line for each kind of term.
    obstacle: Obstacle | None = None
    # Caches the outcome of checking the structure against the function, for each start and step
    # that has been checked.
    checks: dict[Any, Obstacle | None] = dataclasses.field(default_factory=dict)


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _remembered(*key: Any) -> list[Discovery]:
    """A list that holds the discovery for this code and data, once it has been made."""
    return []


def discover(energy: Traced, space: Space, dtype: str, unknown: tuple[bool, ...]) -> Discovery:
    """Analyse a function, unless that has been done for the same code and data.

    Args:
        energy: The traced function.
        space: The layout of its state.
        dtype: The type of the state.
        unknown: For each leaf of `energy`, whether its value must be ignored, as for a tracer.
    """
    leaves = jax.tree.leaves(energy)
    if is_traced(leaves):
        return analyse(energy, space, dtype, unknown)
    known = _remembered(energy.code, digest_of(*leaves), space.rows, space.domains, dtype, unknown)
    if not known:
        known.append(analyse(energy, space, dtype, unknown))
    return known[0]


def analyse(energy: Traced, space: Space, dtype: str, unknown: tuple[bool, ...] = ()) -> Discovery:
    """Like `discover`, but without the cache."""
    unknown = unknown or tuple(map(is_traced, jax.tree.leaves(energy)))
    try:
        record = reading.read(energy.code.jaxpr, *_inputs(energy, space, unknown), dtype)
        return _structure(record, space, dtype)
    except Obstacle as obstacle:
        return Discovery(obstacle=Obstacle(obstacle.reason, obstacle.advice, obstacle.where))
    except Exception as error:  # The full energy is always right, so no fault here may stop a run.
        text = f"the analysis failed ({type(error).__name__}: {error}), which is a fault to report"
        return Discovery(obstacle=Obstacle(text))


def _inputs(
    energy: Traced, space: Space, unknown: tuple[bool, ...]
) -> tuple[list[Constant], list[Any]]:
    """The constants and the inputs of the jaxpr, as `reading.read` takes them."""
    jaxpr = energy.code.jaxpr
    leaves = iter(zip(jax.tree.leaves(energy), unknown, strict=True))

    def passed(variable: Any) -> Constant:
        value, is_unknown = next(leaves)
        return reading.typed(value, variable, Origin.UNKNOWN if is_unknown else Origin.PASSED)

    # Newer versions of JAX list the constants among the inputs until they are given values.
    variables = [*jaxpr.constvars, *jaxpr.invars]
    count = len(energy.code.constants)
    constants = [
        passed(variable) if value is None else reading.typed(value, variable, Origin.COMPILED)
        for value, variable in zip(energy.code.constants, variables[:count], strict=True)
    ]
    return constants, [*space.shapes, *map(passed, variables[count + len(space.shapes) :])]


def _structure(record: reading.Reading, space: Space, dtype: str) -> Discovery:
    terms, sums, outer = splitting.split(record, space.site_size, dtype)
    layout = Layout(*space.rows)
    families = families_of(terms, layout, dtype)
    whole = None if sums else tabulated(families, space, dtype)
    added = assemble(families, dtype) if whole is None else [whole]
    inner = [assemble(families_of(one, layout, dtype), dtype) for one in sums]
    if not added and not inner:
        raise Obstacle("it does not depend on the state")
    cost = sum(part.cost for own in (added, *inner) for part in own) + _SUM_COST * len(inner)
    structure = Found(
        _terms_of(added),
        tuple(map(_terms_of, inner)),
        None if outer is None else _outer_function(record.elements, outer, len(sums), dtype),
        space.sites,
        cost,
        record.cost,
        record.largest,
    )
    lines = [part.description for part in added]
    for k, own in enumerate(inner, start=1):
        lines += [f"{part.description}, in sum {k} of an outer function" for part in own]
    return Discovery(structure, tuple(lines))


def _terms_of(parts: list[EnergyPart]) -> tuple[Any, ...]:
    return tuple(part.terms for part in parts)


def _outer_function(elements: Elements, outer: Ids, count: int, dtype: str) -> Traced:
    """A function of the vector of sums."""
    ((kind, _, rows),) = elements.by_kind(outer)
    formula, reads, columns = formula_of(kind, rows)
    passed = {k: one.at(0) for k, one in enumerate(columns) if one.origin != Origin.COMPILED}

    def function(inputs: tuple[Any, ...], passed: dict[int, Any]) -> Any:
        constants = [passed[k] if k in passed else one.at(0) for k, one in enumerate(columns)]
        return jnp.asarray(formula([inputs[0][int(one[0])] for one in reads], constants), dtype)

    return trace(function, (np.zeros(count, dtype),), passed)[0]

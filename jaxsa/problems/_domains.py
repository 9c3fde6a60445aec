"""Fit the `domain` of a problem to its start, its bounds and its energy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.domain import Domain
from jaxsa._core.each import marked
from jaxsa._core.space import Space, as_state, without_booleans
from jaxsa._core.tree import is_traced
from jaxsa.problems import _box, _host
from jaxsa.problems._graph import Graph
from jaxsa.problems._shapes import example_state
from jaxsa.problems._structure import Chained, Separable, Terms
from jaxsa.problems._tabled import EXACT_IN_FLOAT32, Tabled

_PROBES = 4  # Random states at which the size of an energy is measured.
_OPEN = None, None


def read_domain(domain: Any) -> Any:
    """A domain, or a dict of them in which None marks a continuous part."""
    parts = list(domain.values()) if isinstance(domain, dict) else [domain]
    if not all(isinstance(part, Domain | None) for part in parts):
        raise TypeError(
            "domain must be built with jaxsa.domains, such as jaxsa.domains.spins(n), or be a dict "
            f"of those for a dict state, got {domain!r}"
        )
    if not any(parts):
        return None
    return {key: one for key, one in domain.items() if one} if isinstance(domain, dict) else domain


@dataclasses.dataclass(frozen=True, eq=False)
class PartialStart:
    """The start of a dict state that takes some parts from `x0`, and draws the others."""

    x0: Any
    drawn: dict[Any, Any]  # For each other key, its domain or its bounds as (low, high) arrays.

    def __call__(self, key: Array) -> dict[Any, Any]:
        own, *keys = jax.random.split(key, 1 + len(self.drawn))
        state = dict(self.x0(own) if callable(self.x0) else self.x0)
        for (name, part), key in zip(self.drawn.items(), keys, strict=True):
            if isinstance(part, Domain):
                state[name] = part.draw(key)
            else:
                low, high = part
                state[name] = low + (high - low) * jax.random.uniform(key, low.shape)
        return state


def completed(domain: Any, x0: Any, bounds: Any, boundary: Any) -> tuple[Any, Any, Any, Any]:
    """Return an example state, then `x0`, `bounds` and `boundary` with an entry for every part."""
    x0 = x0 if x0 is None or callable(x0) else without_booleans(x0)
    if isinstance(domain, Domain):
        if bounds is not None:
            raise ValueError(f"{domain!r} sets the values that a site can take: leave out bounds")
        example = np.empty(domain.shape) if x0 is None else example_state(x0, None, domain.shape)
        return example, x0, None, boundary
    given = {} if x0 is None else example_state(x0, None, None)
    if not isinstance(given, dict):
        raise ValueError(f"domain has the keys {list(domain)}, so x0 must be a dict too")
    others = dict(domain)
    for name, own in bounds.items() if isinstance(bounds, dict) else ():
        if name not in given and name not in domain:
            others[name] = tuple(np.atleast_1d(side) for side in _box.read_bounds(own))
    missing = {name: part for name, part in others.items() if name not in given}
    example = given | {name: np.empty(_shape_of(part)) for name, part in missing.items()}
    if x0 is not None and missing:
        x0 = PartialStart(x0, _drawable(missing))
    if isinstance(bounds, dict):
        bounds = {name: bounds.get(name, _OPEN) for name in example}
    if isinstance(boundary, dict):
        boundary = dict.fromkeys(domain, "reject") | boundary
    return example, x0, bounds, boundary


def _shape_of(part: Any) -> tuple[int, ...]:
    return part.shape if isinstance(part, Domain) else part[0].shape  # type: ignore[no-any-return]


def _drawable(parts: dict[Any, Any]) -> dict[Any, Any]:
    for name, part in parts.items():
        if not isinstance(part, Domain) and not np.isfinite(part).all():
            raise ValueError(f"a random start needs finite bounds for {name!r}: give it in x0")
    return parts


def uniform_start(key: Array, space: Space, box: _box.Box | None) -> Array:
    """Draw a state as rows: discrete sites uniformly in their domains, and the rest in the box."""
    own, *keys = jax.random.split(key, 1 + len(space.discrete_parts))
    rows = jnp.zeros(space.rows) if box is None else box.uniform(own, space.rows)
    for (domain, sites), key in zip(space.discrete_parts, keys, strict=True):
        rows = rows.at[sites, 0].set(domain.draw(key).ravel().astype(rows.dtype))
    return rows


def refuse_partial_family(domain: Any, x0: Any) -> None:
    if isinstance(domain, dict) and marked(x0) and not set(domain) <= set(x0):
        raise ValueError("an x0 with each(...) must give every part of the state")


def with_domains(space: Space, domain: Any, example: Any) -> Space:
    if space.site_size != 1:
        raise ValueError("in a problem with a domain, each number is a site: leave out site_size")
    parts = domain if isinstance(domain, dict) else {None: domain}
    domains: list[Domain | None] = []
    for name in sorted(example) if isinstance(domain, dict) else [None]:
        own = example if name is None else example[name]
        if name in parts and getattr(own, "shape", None) != parts[name].shape:
            raise ValueError(
                f"x0[{name!r}] must be an array of shape {parts[name].shape}, as {parts[name]!r} is"
            )
        domains += [parts.get(name)] * len(jax.tree.leaves(own))
    return dataclasses.replace(space, domains=tuple(domains))


def open_at_discrete_sites(bounds: Any, low: Any, high: Any, space: Space) -> tuple[Any, Any]:
    """Remove the bounds from discrete sites, or raise an error if the user aimed them there.

    A single (low, high) pair for a mixed state is taken to apply only to its continuous sites.
    """
    discrete = space.discrete_sites[:, None]
    is_one_pair = not isinstance(bounds, dict) and not _box.read_bounds(bounds)[0].shape
    for site in np.flatnonzero(discrete & (np.isfinite(low) | np.isfinite(high)))[:1]:
        if space.is_discrete or not is_one_pair:
            raise ValueError(
                f"{space.label(site)} is discrete, so it takes no bounds: give bounds as a dict "
                "with the continuous parts alone, and use frozen=... to hold sites still"
            )
    return np.where(discrete, -np.inf, low), np.where(discrete, np.inf, high)


@dataclasses.dataclass(frozen=True)
class _OfIntegers:
    """A builder's term, whose first few arguments are the values of discrete sites."""

    function: Callable[..., Any]
    sites: int

    def __call__(self, *inputs: Any) -> Any:
        values = (value.astype(int) for value in inputs[: self.sites])
        return self.function(*values, *inputs[self.sites :])


def taking_integers(energy: Any, space: Space) -> Any:
    """Make a builder's terms or a NumPy energy convert discrete sites from floats to integers."""
    if isinstance(energy, _host.HostEnergy):
        return dataclasses.replace(energy, domains=space.domains)
    if isinstance(energy, Tabled):
        energy.check_fits(space)
    if not isinstance(energy, Terms) or isinstance(energy, Tabled):
        return energy
    if not isinstance(energy, Separable | Chained | Graph):
        if space.domains:
            raise ValueError("particles are continuous: for discrete sites, use problems.graph")
        return energy
    sites = energy.edges.sites.shape[1] if isinstance(energy, Graph) else 1 + energy.alternates

    def converted(term: Any, _: Any) -> Any:
        bare = term.function if isinstance(term, _OfIntegers) else term
        return _OfIntegers(bare, sites) if space.domains else bare

    return energy.mapped(converted)


def random_energies(problem: Any) -> np.ndarray:
    """The finite float64 energies of a few random discrete states. Empty if none is available."""
    space = problem.space
    if not space.is_discrete or problem.has_tracers or problem.packed_args.has_mask:
        return np.empty(0)
    rows = space.with_samples(np.empty((_PROBES, *space.rows)), np.random.default_rng(0))
    evaluate = jax.jit(lambda rows: jnp.asarray(problem(space.from_rows(rows)), float))
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), _host.original_errors():
        try:
            energies = np.array([evaluate(one) for one in rows])
        except (TypeError, jax.errors.JAXTypeError):  # It runs only in float32, or reads a tracer.
            return np.empty(0)
    return np.asarray(energies[np.isfinite(energies)])


def are_whole(energies: np.ndarray) -> bool:
    return bool(energies.size and (energies == np.round(energies)).all())


def outgrows_float32(problem: Any) -> bool:
    """Whether a discrete energy takes integer values that may be too large for float32.

    A tabled energy knows a bound on its size. Any other energy is evaluated at a few random states.
    Random terms partly cancel, so the minimum can be several times √n larger in magnitude than
    those samples.
    """
    if isinstance(problem.energy, Tabled):
        return problem.energy.outgrows_float32
    energies = random_energies(problem)
    reach = 4 * np.sqrt(problem.sites) * abs(energies).max(initial=0)
    return are_whole(energies) and bool(reach >= EXACT_IN_FLOAT32)


def read_one_state(space: Space, x: Any) -> Any:
    """Check the state that a problem is called with, and give its discrete parts integer types."""
    if not is_traced(x):
        x = as_state("x", without_booleans(x))
        space.check_domains("x", space.to_rows(x, "x"))
    return space.typed(x)

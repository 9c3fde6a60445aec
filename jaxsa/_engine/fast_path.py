"""Give a grid the fast path that a run can find: a plain function's terms, or a cutoff's bins."""

from typing import Any

import jax
import numpy as np

from jaxsa import moves
from jaxsa._core.tree import evolve, is_key, is_traced
from jaxsa._engine import change_check, choice, trials
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Model
from jaxsa._terms.obstacle import Obstacle
from jaxsa._tracing.traced import Traced, digest_of
from jaxsa.moves._by_domain import for_space
from jaxsa.problems._binned import binned
from jaxsa.problems._bins import Bins
from jaxsa.problems._discovery import Discovery, discover
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._starts import UniformStart
from jaxsa.problems._structure import Structure

_MOST_BINNED = 2**24  # Bins store particle indices as floats, which are exact up to this.
_KEPT_CHECKS = 64  # How many outcomes of its check are remembered for one analysis.
_FEWEST_SITES = 16  # With fewer, a step costs about the same whether or not it knows the terms.


def with_structure(grid: Grid, structure: Structure | None) -> Grid:
    return evolve(grid, problem=evolve(grid.problem, found=structure))


def with_bins(grid: Grid, real: Grid) -> Grid:
    """The grid with bins if it should use them. `real` has numbers in place of its tracers.

    Raises:
        ValueError: If the user, or the run that is being continued, asks for the binned kernel and
            bins cannot be used.
    """
    pairs = grid.problem.structure
    required = "binned" in (grid.chosen or (grid.kernel,))
    free = grid.kernel == "auto" and grid.chosen is None and grid.platform == "cpu"
    cut = isinstance(pairs, Pairwise) and pairs.cutoff is not None and pairs.images is None
    start = _typical_start(real) if cut and (required or free) else None
    if start is None or grid.problem.sites >= _MOST_BINNED:
        if required:
            raise ValueError(
                'kernel="binned" needs a problem built by pairwise or embedded_atom, with a cutoff '
                "below half the width of any periodic box, and a start that shows its density"
            )
        return grid
    structure = binned(pairs, Bins.fitted(start, pairs.lattice, pairs.cutoff))  # type: ignore[arg-type, union-attr]
    rows = [max(d, 2) if grid.move.swaps else d for d in grid.d]
    gains = not grid.move.needs_all_sites and all(map(structure.pays, rows))
    return with_structure(grid, structure) if required or gains else grid


def _typical_start(grid: Grid) -> np.ndarray | None:
    """A state like those in which the chains begin, if one is known without running anything."""
    problem = grid.problem
    random = np.random.default_rng(0)
    start = problem.start_rows if grid.start_rows is None else grid.first_start
    if start is None and isinstance(problem.draw_start, UniformStart):
        start = problem.draw_start.sample(random, 1).reshape(problem.space.rows)
    elif start is None and problem.periodic is not None and problem.periodic.any(axis=1).all():
        start = random.random(problem.space.rows) @ problem.periodic
    elif start is None and problem.draw_start is None:
        start = problem.low + (problem.high - problem.low) * random.random(problem.space.rows)
    # It is rounded as `jax.jit` would round it, so that a jitted sweep gets the same bins.
    return (
        None if start is None or is_traced(start) else np.asarray(start, grid.dtype).astype(float)
    )


def is_plain(grid: Grid) -> bool:
    """Whether the energy of a traced grid is a JAX function that comes with no fast path."""
    return isinstance(grid.problem.energy, Traced) and grid.problem.structure is None


def why_not_looked_for(grid: Grid) -> str | None:
    """The reason, if there is one, not to search a plain function for its terms."""
    if grid.move.gives_change:
        return "the move gives its own energy change"
    if grid.chosen is not None and "fused" not in grid.chosen:
        return "the run began on the full energy"
    if grid.kernel not in ("auto", "fused"):
        return f"the grid asks for the {grid.kernel} kernel"
    if grid.problem.sites < _FEWEST_SITES:
        return f"with fewer than {_FEWEST_SITES} sites they would gain nothing"
    return None


def with_found_terms(grid: Grid, real: Grid, step: Any) -> tuple[Grid, Discovery | None]:
    """The grid with the terms if it should use them, and what was found if they were looked for.

    Args:
        grid: A traced grid.
        real: The same with numbers in place of its tracers, as far as they are known.
        step: The length of a typical move of each coordinate, with which the terms are checked.

    Raises:
        ValueError: If the user, or the run that is being continued, asks for the local kernel and
            the terms cannot be used.
    """
    required = "local" in (grid.chosen or (grid.kernel,))
    if not is_plain(grid) or grid.move.gives_change or (not required and why_not_looked_for(grid)):
        return grid, None
    energy: Any = grid.problem.energy
    unknown = tuple(map(is_traced, jax.tree.leaves(energy)))
    known = _with_numbers(energy, real.problem.energy)
    found = discover(known, grid.problem.space, grid.dtype, unknown)
    if found.structure is not None:
        fast = with_structure(grid, found.structure)
        is_of_no_use = grid.move.moves_other_sites and choice.why_not_screened(fast)
        if is_of_no_use or not any(_would_use_terms(fast, d) for d in grid.d):
            return grid, found
        if obstacle := _check(found, known, real, step):
            found = Discovery(description=found.description, obstacle=obstacle)
    if found.obstacle is None:
        # The analysis ignored the numbers that stood in for tracers, so it finds the same again.
        own = discover(energy, grid.problem.space, grid.dtype, unknown) if any(unknown) else found
        return with_structure(grid, own.structure), own
    if required:
        raise ValueError(
            'kernel="local" needs to know the terms of the energy, and they were not found, '
            f"because {found.obstacle}"
        )
    return grid, found


def _would_use_terms(grid: Grid, d: int) -> bool:
    """On a GPU the fused kernel is chosen later, and it gains from any terms."""
    may_fuse = grid.platform == "gpu" and grid.kernel == "auto" and grid.chosen is None
    return may_fuse or choice.kernel_name(grid, d) in ("local", "fused")


def _with_numbers(energy: Traced, real: Any) -> Traced:
    """Replace the energy's tracers with their real values or, if those are unknown, random ones."""
    if real.code == energy.code and not is_traced(real):
        return real  # type: ignore[no-any-return]
    random = np.random.default_rng(0)

    def number(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        if is_key(leaf):
            return np.zeros(leaf.shape, leaf.dtype)
        return random.uniform(1, 2, leaf.shape).astype(leaf.dtype)

    return jax.tree.map(number, energy)  # type: ignore[no-any-return]


def _check(found: Discovery, energy: Traced, grid: Grid, step: Any) -> Obstacle | None:
    """Compare the changes with the function itself, along a walk that moves every site.

    The outcome is remembered for each start and step, so that it does not depend on earlier calls.
    """
    problem = evolve(grid.problem, name="", energy=energy, found=found.structure, minimum=None)
    move = moves.gaussian(np.broadcast_to(step, problem.space.rows).clip(np.finfo(grid.dtype).tiny))
    if grid.move.moves_other_sites:
        move = grid.move
    elif problem.space.domains:
        move = for_space(None if problem.space.is_discrete else move, problem.space)
    model = Model(problem, grid.box, move.fitted(problem.space, grid.dtype), None, None, None)  # type: ignore[arg-type]
    start = grid.first_start
    if is_traced((model, start)):
        return Obstacle(
            "they cannot be checked while the start or the bounds are hidden by a transformation",
            "make the grid outside `jax.jit`, and pass it in",
        )
    numbers, form = jax.tree.flatten((evolve(problem, energy=None, found=None), move, start))
    if (key := (form, digest_of(*numbers))) not in found.checks:
        with trials.on_real_numbers():
            fault = change_check.disagreement(model, 1, start, np.ones((), grid.dtype), strict=True)
        if len(found.checks) >= _KEPT_CHECKS:
            found.checks.clear()
        found.checks[key] = None if fault is None else Obstacle(f"they failed their check: {fault}")
    return found.checks[key]

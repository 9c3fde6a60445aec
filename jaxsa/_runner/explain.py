"""`jaxsa.explain`: which kernel a grid gets and why, and what was found in its energy."""

from jaxsa._engine import choice, fast_path, plan
from jaxsa._engine.admission import Admitted, admit
from jaxsa._engine.grid import Grid
from jaxsa._runner import kernel_choice
from jaxsa._runner.devices import Devices
from jaxsa.problems._binned import BinnedPairs
from jaxsa.problems._discovery import analyse
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Terms

_LABEL_WIDTH = 9
_MOST_KINDS = 8  # At most this many kinds of term are listed.


class Explanation(str):
    """Text that a notebook shows as it would be printed."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def explain(grid: Grid | Problem) -> str:
    """Say which kernel each d gets and why, without running the sweep.

    For a plain function it lists the terms that were found. If none were, it names the operation
    and the source line that are in the way, and says how to get the fast path. The wording is for
    people to read, and may change.

    Args:
        grid: A `Grid`, or a `Problem`, which stands for its default grid.

    >>> import jaxsa, jax.numpy as jnp
    >>> ring = jaxsa.Problem(lambda x: ((x - jnp.roll(x, 1)) ** 2).sum(), jnp.zeros(500))
    >>> print(jaxsa.explain(ring))
    Problem  energy, 500 sites, float32
    Energy   Its terms were found, and checked against the function at every site:
             500 terms of 2 sites, run as `graph`
    d = 1    The local kernel, because the terms of the moved sites cost less than the full energy.
    """
    grid = Grid(grid) if isinstance(grid, Problem) else grid
    if not isinstance(grid, Grid):
        raise TypeError(f"explain takes a jaxsa.Grid or a jaxsa.Problem, got {grid!r}")
    with grid.precision():
        admitted = admit(grid, instances=True)
        return Explanation(explanation(kernel_choice.settled(admitted, Devices(None))))


def explanation(admitted: Admitted) -> str:
    """The text for a grid whose kernels have been settled."""
    grid, problem = admitted.grid, admitted.source.problem
    rows = [
        ("Problem", [f"{problem.name}, {problem.sites:,} sites, {grid.dtype}"]),
        ("Energy", _of_the_energy(admitted)),
        *((f"d = {d}", _of_the_kernel(grid, d)) for d in dict.fromkeys(grid.d)),
        ("Notes", [*admitted.remarks, *admitted.doubts]),
    ]
    return "\n".join(
        f"{label if k == 0 else '':{_LABEL_WIDTH - 1}} {line}"
        for label, lines in rows
        for k, line in enumerate(lines)
    )


def _of_the_energy(admitted: Admitted) -> list[str]:
    grid, source, found = admitted.grid, admitted.source.problem, admitted.discovery
    if found is not None and found.obstacle is not None and not found.description:
        # A remembered analysis may be of the same code in another place, with other source lines.
        again = analyse((admitted.example or grid).problem.energy, source.space, grid.dtype)  # type: ignore[arg-type]
        obstacle = again.obstacle or found.obstacle
        lines = [f"Its terms were not found, because {obstacle.reason}."]
        lines += [f"That is in {obstacle.where}"] if obstacle.where else []
        return lines + ([f"For the fast path, {obstacle.advice}."] if obstacle.advice else [])
    if found is not None:
        if found.obstacle is not None:
            verdict = f"but are not used, because {found.obstacle}. They are"
        elif grid.problem.found is None and grid.move.moves_other_sites:
            fast = fast_path.with_structure(grid, found.structure)
            verdict = f"but are not used, because {choice.why_not_screened(fast)}. They are"
        elif grid.problem.found is None:
            verdict = "but no d here gains from them"
        else:
            verdict = "and checked against the function at every site"
        shown, more = found.description[:_MOST_KINDS], len(found.description) - _MOST_KINDS
        rest = [f"and {more} more of such kinds"] if more > 0 else []
        return [f"Its terms were found, {verdict}:", *shown, *rest]
    if grid.move.gives_change:
        return ["The move comes with its own energy change."]
    if source.change is not None:
        return ["It comes with its own `change`."]
    if source.on_host:
        return ["The terms of a NumPy function cannot be seen. For the fast path, write it in JAX."]
    if isinstance(bins := grid.problem.found, BinnedPairs):
        shape = " \N{MULTIPLICATION SIGN} ".join(map(str, bins.bins.shape))
        return [f"Its particles are sorted into {shape} bins of {bins.bins.capacity} places each."]
    if isinstance(source.energy, Terms) and source.structure is not None:
        return ["Its terms are known from its builder."]
    return [f"Its terms were not looked for, because {fast_path.why_not_looked_for(grid)}."]


def _of_the_kernel(grid: Grid, d: int) -> list[str]:
    name, reason = choice.kernel_and_reason(grid, d)
    if name == "fused" and grid.kernel == "auto":
        reason = "this GPU can run a whole block of steps in one launch"
    lines = [f"The {name} kernel, because {reason}."]
    kernel = choice.kernel_for(grid, d)
    if (waves := plan.waves_of(grid, kernel)) is not None:
        colours = len(waves.cycle.colours)
        lines += [f"A wave has up to {waves.width} steps. Colours of sites: {colours}."]
    return lines

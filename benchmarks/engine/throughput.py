"""Nanoseconds per proposal, beside blackjax, evosax, and the same loop in numba and in C.

One CPU core, or the default accelerator. Medians of interleaved warm repeats, through `sweep`.
A peer's time is mostly its energy's, so each peer is timed with two ways to write the energy, and
the faster one counts.
"""

import argparse
import functools
import shutil
import warnings

from benchmarks.common import describe, figure, header, interleaved, pin, row

pin(cores=1)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxsa  # noqa: E402
from benchmarks.engine.experts import EXPERTS, LANES  # noqa: E402
from benchmarks.engine.peers import PEERS  # noqa: E402
from jaxsa._engine.choice import kernel_for  # noqa: E402

SIGMA2, TEMPERATURE = 0.01, 0.5
PEER_STEPS = 64
ORDERS = "at random", "in order"
FAST, IN_C = 'jaxsa, `generator="fast"`', "The same loop in C"


def pair_matrix(x):
    squared = sum((column[:, None] - column[None]) ** 2 for column in x.T)
    inverse6 = 1 / jnp.where(jnp.eye(len(x), dtype=bool), jnp.inf, squared) ** 3
    return jnp.sum(2 * inverse6 * (inverse6 - 1))


def plain_rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cases():
    """Problem, jaxsa's steps, and the energies for the peers."""
    atoms, valley = jaxsa.problems.lennard_jones(39), jaxsa.problems.rosenbrock(200)
    forms = {"pair matrix": pair_matrix, "jaxsa's": atoms.energy}
    return [
        (atoms, 16384, forms),
        (valley, 65536, {"plain": plain_rosenbrock, "jaxsa's": valley.energy}),
    ]


def expert_loops(grid):
    """Each with its steps, once it is seen to sample what jaxsa does."""
    problem, result = grid.problem, jaxsa.sweep(grid, progress=False)
    starts = np.asarray(grid.starts, np.float32).reshape(grid.chains, problem.sites, -1)
    wall = 1e30 if problem.bounds is None else problem.bounds.max()
    settings = kernel_for(grid, 1).block, grid.steps, SIGMA2**0.5, TEMPERATURE, wall
    in_order = {"C, in order": functools.partial(EXPERTS["C"], in_order=True)}
    for name, build in (in_order if grid.order == "cyclic" else EXPERTS).items():
        if name.startswith("C") and (shutil.which("cc") is None or grid.chains % LANES):
            print(f"The C loop needs cc, and a multiple of {LANES} chains.")
            continue
        run = functools.partial(build(*starts.shape[1:], *settings), starts)
        gaps = run() - np.array([result.best_energy[0, 0], result.acceptance[0, 0]])
        z = gaps.mean(axis=1) / gaps.std(axis=1) * grid.chains**0.5
        # In waves jaxsa looks for the best state less often, so only the acceptance must agree.
        if not (abs(z[int(grid.order == "cyclic") :]) < 5).all():
            raise RuntimeError(f"{name} differs in best energy and acceptance: z = {z}")
        yield name, (run, grid.steps)


def contenders(problem, steps, energies, chains):
    keys = jax.random.split(jax.random.key(0), chains)
    starts = jax.vmap(problem.x0)(keys)
    options = {"sigma2": SIGMA2, "schedule": TEMPERATURE, "chains": chains, "starts": starts}
    grid = jaxsa.Grid(problem, steps=steps, **options)
    # Steps in order are quicker, so more of them make a run that is as long.
    in_order = grid.replace(order="cyclic", steps=steps * (4 if problem.site_size == 1 else 2))
    for order, own in zip(ORDERS, (grid, in_order), strict=True):
        grids = {
            "jaxsa": own,
            FAST: own.replace(generator="fast"),
            "jaxsa, with Cauchy steps": own.replace(move=jaxsa.moves.cauchy()),
        }
        for name, one in grids.items():
            yield (name, order), (functools.partial(jaxsa.sweep, one, progress=False), one.steps)
        compiled = jaxsa.jit(lambda grid: jaxsa.sweep(grid).best_energy)
        yield ("jaxsa, under `jaxsa.jit`", order), (functools.partial(compiled, own), own.steps)
        for name, run in expert_loops(own):
            yield (f"The same loop in {name.partition(',')[0]}", order), run
    whole = grid.replace(d=problem.sites, steps=256)
    yield ("jaxsa, d = n", ORDERS[0]), (functools.partial(jaxsa.sweep, whole, progress=False), 256)
    for peer, build in PEERS.items():
        for form, energy in energies.items():
            run = build(energy, (SIGMA2 / problem.sites) ** 0.5, TEMPERATURE, PEER_STEPS)
            yield (
                (f"{peer}, d = n", ORDERS[0], form),
                (functools.partial(run, keys, starts), PEER_STEPS),
            )


def costs_of(problem, steps, energies, options):
    """The nanoseconds of a proposal, by the name of the contender and the order."""
    runs, costs = dict(contenders(problem, steps, energies, options.chains)), {}
    warm = interleaved({key: call for key, (call, _) in runs.items()}, options.repeats)[1]
    for key, (_, count) in runs.items():
        costs[key[:2]] = min(costs.get(key[:2], np.inf), warm[key] * 1e9 / options.chains / count)
    return costs


def print_table(atoms, valley):
    columns = [(costs, order) for costs in (atoms, valley) for order in ORDERS]
    header("Nanoseconds for a proposal", "39 atoms", "In order", "Rosenbrock 200", "In order")
    for name in dict.fromkeys(name for name, _ in atoms):
        row(
            name,
            *(figure(one[name, order]) if (name, order) in one else "" for one, order in columns),
        )
    for name, label in ("jaxsa", "jaxsa"), (FAST, "the fast generator"):
        if (IN_C, ORDERS[0]) in atoms:
            ratios = (f"{one[name, order] / one[IN_C, order]:.2f}×" for one, order in columns)
            row(f"Time of {label} over C's", *ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    # Full moves stop too soon to part the overlapping atoms of a random start, and say so.
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe("blackjax", "evosax", "numba")
    print_table(*(costs_of(*case, options) for case in cases()))


if __name__ == "__main__":
    main()

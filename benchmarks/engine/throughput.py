"""Nanoseconds per proposal, beside blackjax, evosax, and the same loop in numba and in C.

One CPU core, or the default accelerator. Medians of interleaved warm repeats, through `sweep`.
A peer's time is mostly its energy's, so each peer is timed with the energy as a user would write
it and with jaxsa's own.
"""

import argparse
import functools
import shutil
import warnings

from benchmarks.common import describe, interleaved, pin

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


def listed_pairs(x):
    i, j = np.triu_indices(len(x), 1)
    inverse6 = 1 / jnp.sum((x[i] - x[j]) ** 2, axis=-1) ** 3
    return jnp.sum(4 * inverse6 * (inverse6 - 1))


def pair_matrix(x):
    squared = sum((column[:, None] - column[None]) ** 2 for column in x.T)
    inverse6 = 1 / jnp.where(jnp.eye(len(x), dtype=bool), jnp.inf, squared) ** 3
    return jnp.sum(2 * inverse6 * (inverse6 - 1))


def plain_rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cases():
    """Problem, jaxsa's steps, and the energies for the peers."""
    atoms, valley = jaxsa.problems.lennard_jones(39), jaxsa.problems.rosenbrock(200)
    opaque = jaxsa.Problem(plain_rosenbrock, valley.x0, name="rosenbrock(200), opaque")
    forms = {"listed pairs": listed_pairs, "pair matrix": pair_matrix, "jaxsa's": atoms.energy}
    return [
        (atoms, 16384, forms),
        (valley, 65536, {"plain": plain_rosenbrock, "jaxsa's": valley.energy}),
        (opaque, 32768, {"plain": plain_rosenbrock}),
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
    # The terms of the opaque function would be found, so it is told to keep its full energy.
    kernel = "indexed" if problem.energy is plain_rosenbrock else "auto"
    grid = jaxsa.Grid(problem, steps=steps, kernel=kernel, **options)
    # Steps in order are quicker, so more of them make a run that is as long.
    in_order = grid.replace(order="cyclic", steps=steps * (4 if problem.site_size == 1 else 2))
    grids = {
        "jaxsa, d = 1": grid,
        "jaxsa, d = 1, in order": in_order,
        "jaxsa, d = n": grid.replace(d=problem.sites, steps=1024, kernel="auto"),
    }
    for name, one in grids.items():
        yield name, (functools.partial(jaxsa.sweep, one, progress=False), one.steps)
    if problem.energy is not plain_rosenbrock:
        yield from expert_loops(grid)
        yield from expert_loops(in_order)
    for peer, build in PEERS.items():
        for form, energy in energies.items():
            run = build(energy, (SIGMA2 / problem.sites) ** 0.5, TEMPERATURE, PEER_STEPS)
            yield f"{peer}, {form}", (functools.partial(run, keys, starts), PEER_STEPS)


RATIOS = [
    ("numba", "jaxsa, d = 1"),
    ("jaxsa, d = 1", "C"),
    ("jaxsa, d = 1", "jaxsa, d = 1, in order"),
    ("jaxsa, d = 1, in order", "C"),
    ("jaxsa, d = 1, in order", "C, in order"),
]


def compare(problem, steps, energies, options):
    runs = dict(contenders(problem, steps, energies, options.chains))
    warm = interleaved({name: call for name, (call, _) in runs.items()}, options.repeats)[1]
    cost = {name: warm[name] * 1e9 / options.chains / runs[name][1] for name in runs}
    print(f"{problem.name:32}{'ns/proposal':>12}")
    for name in cost:
        print(f"  {name:30}{cost[name]:12,.1f}")
    for d in "d = 1", "d = n":
        for form in energies:
            faster = min(cost[f"{peer}, {form}"] for peer in PEERS)
            print(f"  faster peer, {form}, over {d}: {faster / cost[f'jaxsa, {d}']:.2f}×")
    for top, bottom in RATIOS:
        if top in cost and bottom in cost:
            print(f"  {top} over {bottom}: {cost[top] / cost[bottom]:.2f}×")
    print(flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    # Full moves stop too soon to part the overlapping atoms of a random start, and say so.
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    print(jax.devices()[0].device_kind, end=": ")
    describe("blackjax", "evosax", "numba")
    for case in cases():
        compare(*case, options)


if __name__ == "__main__":
    main()

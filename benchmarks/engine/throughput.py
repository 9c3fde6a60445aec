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
from jaxsa._engine.plan import kernel_for  # noqa: E402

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
    """Problem, jaxsa's steps, the energies for the peers, and the targets at d = 1 and d = n."""
    atoms, valley = jaxsa.problems.lennard_jones(39), jaxsa.problems.rosenbrock(200)
    opaque = jaxsa.Problem(plain_rosenbrock, valley.x0, name="rosenbrock(200), opaque")
    forms = {"listed pairs": listed_pairs, "pair matrix": pair_matrix, "jaxsa's": atoms.energy}
    return [
        (atoms, 16384, forms, (150, 3)),
        (valley, 65536, {"plain": plain_rosenbrock, "jaxsa's": valley.energy}, (60, 1)),
        (opaque, 32768, {"plain": plain_rosenbrock}, (10, 1)),
    ]


def expert_loops(grid):
    """Each with its steps, once it is seen to sample what jaxsa does."""
    problem, result = grid.problem, jaxsa.sweep(grid, progress=False)
    starts = np.asarray(grid.starts, np.float32).reshape(grid.chains, problem.sites, -1)
    wall = 1e30 if problem.bounds is None else problem.bounds.max()
    settings = kernel_for(grid, 1).block, grid.steps, SIGMA2**0.5, TEMPERATURE, wall
    for name, build in EXPERTS.items():
        if name == "C" and (shutil.which("cc") is None or grid.chains % LANES):
            print(f"The C loop needs cc, and a multiple of {LANES} chains.")
            continue
        run = functools.partial(build(*starts.shape[1:], *settings), starts)
        gaps = run() - np.array([result.best_energy[0, 0], result.acceptance[0, 0]])
        z = gaps.mean(axis=1) / gaps.std(axis=1) * grid.chains**0.5
        if not (abs(z) < 5).all():
            raise RuntimeError(f"{name} differs in best energy and acceptance: z = {z}")
        yield name, (run, grid.steps)


def contenders(problem, steps, energies, chains):
    keys = jax.random.split(jax.random.key(0), chains)
    starts = jax.vmap(problem.x0)(keys)
    options = {"sigma2": SIGMA2, "schedule": TEMPERATURE, "chains": chains, "starts": starts}
    grid = jaxsa.Grid(problem, steps=steps, **options)
    grids = {"jaxsa, d = 1": grid, "jaxsa, d = n": grid.replace(d=problem.sites, steps=1024)}
    for name, one in grids.items():
        yield name, (functools.partial(jaxsa.sweep, one, progress=False), one.steps)
    if problem.energy is not plain_rosenbrock:
        yield from expert_loops(grid)
    for peer, build in PEERS.items():
        for form, energy in energies.items():
            run = build(energy, (SIGMA2 / problem.sites) ** 0.5, TEMPERATURE, PEER_STEPS)
            yield f"{peer}, {form}", (functools.partial(run, keys, starts), PEER_STEPS)


def report(label, ratio, target, most=False):
    met = ratio <= target if most else ratio >= target
    print(f"  {label}: {ratio:.2f}× (target {target}×, {'met' if met else 'missed'})")


def compare(problem, steps, energies, targets, options):
    runs = dict(contenders(problem, steps, energies, options.chains))
    warm = interleaved({name: call for name, (call, _) in runs.items()}, options.repeats)[1]
    cost = {name: warm[name] * 1e9 / options.chains / runs[name][1] for name in runs}
    print(f"{problem.name:32}{'ns/proposal':>12}")
    for name in cost:
        print(f"  {name:30}{cost[name]:12,.0f}")
    for d, target in zip(("d = 1", "d = n"), targets, strict=True):
        for form in energies:
            faster = min(cost[f"{peer}, {form}"] for peer in PEERS)
            report(f"faster peer, {form}, over {d}", faster / cost[f"jaxsa, {d}"], target)
    if "numba" in cost:
        report("numba over d = 1", cost["numba"] / cost["jaxsa, d = 1"], 2)
    if "C" in cost:
        report("d = 1 over C", cost["jaxsa, d = 1"] / cost["C"], 1.5, most=True)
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

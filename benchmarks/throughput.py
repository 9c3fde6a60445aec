"""Nanoseconds per proposal at d = 1, beside blackjax, evosax and the reference kernel.

One CPU core, or the default accelerator. Medians of interleaved warm repeats, through `sweep`.
A peer's time is mostly its energy's, so each peer is timed with the energy as a user would write
it and with jaxsa's own.
"""

import argparse
import functools
import warnings

from common import describe, interleaved, pin

pin(cores=1)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from peers import PEERS  # noqa: E402

import jaxsa  # noqa: E402

SIGMA2, TEMPERATURE = 0.01, 0.5


def plain_lennard_jones(x):
    i, j = np.triu_indices(len(x), 1)
    inverse6 = 1 / jnp.sum((x[i] - x[j]) ** 2, axis=-1) ** 3
    return jnp.sum(4 * inverse6 * (inverse6 - 1))


def plain_rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cases():
    """Problem, the energies for the peers, jaxsa's steps, and the target ratio."""
    atoms, valley = jaxsa.problems.lennard_jones(39), jaxsa.problems.rosenbrock(200)
    opaque = jaxsa.Problem(plain_rosenbrock, valley.x0, name="rosenbrock(200), opaque")
    return [
        (atoms, {"plain": plain_lennard_jones, "jaxsa's": atoms.energy}, 20_000, 60),
        (valley, {"plain": plain_rosenbrock, "jaxsa's": valley.energy}, 40_000, 25),
        (opaque, {"plain": plain_rosenbrock}, 8_000, 5),
    ]


def compare(problem, energies, steps, target, options):
    grid = jaxsa.Grid(
        problem, sigma2=SIGMA2, schedule=TEMPERATURE, chains=options.chains, steps=steps
    )
    slow = options.slow_steps
    grids = {"jaxsa": grid, "jaxsa reference": grid.replace(kernel="reference", steps=slow)}
    calls = {name: functools.partial(jaxsa.sweep, g, progress=False) for name, g in grids.items()}
    keys = jax.random.split(jax.random.key(0), options.chains)
    starts = jax.vmap(problem.x0)(keys)
    for peer, build in PEERS.items():
        for form, energy in energies.items():
            run = build(energy, (SIGMA2 / problem.sites) ** 0.5, TEMPERATURE, slow)
            calls[f"{peer}, {form} energy"] = functools.partial(run, keys, starts)
    first, warm = interleaved(calls, options.repeats)
    cost = {
        name: warm[name] * 1e9 / options.chains / (steps if name == "jaxsa" else slow)
        for name in calls
    }
    print(f"{problem.name:32}{'ns/proposal':>12}{'× jaxsa':>9}{'compile s':>11}")
    for name in calls:
        ratio, compiling = cost[name] / cost["jaxsa"], first[name] - warm[name]
        print(f"  {name:30}{cost[name]:12,.0f}{ratio:9.1f}{compiling:11.1f}")
    for form in energies:
        ratio = min(cost[f"{peer}, {form} energy"] for peer in PEERS) / cost["jaxsa"]
        verdict = "met" if ratio >= target else "missed"
        print(f"  against the faster peer with {form} energy: {ratio:.1f}× ({target}× {verdict})")
    print(flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--slow-steps", type=int, default=50, help="for peers and the reference")
    options = parser.parse_args()
    # The reference stops too soon to part the overlapping atoms of a random start, and says so.
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    print(jax.devices()[0].device_kind, end=": ")
    describe("blackjax", "evosax")
    for case in cases():
        compare(*case, options)


if __name__ == "__main__":
    main()

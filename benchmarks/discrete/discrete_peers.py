"""Proposals a second on discrete problems, beside dwave-samplers and simanneal, on one core.

Both samplers get the same graph, reads, sweeps and temperatures, and their times are of the whole
call. simanneal and jaxsa get the same energy of a permutation, as a user of each would write it,
and their own usual way to swap two items or reverse a stretch.
"""

import argparse
import random
from pathlib import Path

import numpy as np

from benchmarks.common import describe, header, interleaved, pin

# dwave-samplers does most of its work when a spin flips, so it is far faster in this cold range
# than in the one that it chooses itself.
COLD_RANGE = 1 / 3, 5


def read_model(path):
    import dimod

    i, j, weights = np.loadtxt(path, skiprows=1).T
    n = int(path.read_text("utf-8").split()[0])
    edges = i.astype(int) - 1, j.astype(int) - 1, weights
    return dimod.BQM.from_numpy_vectors(np.zeros(n), edges, 0, "SPIN"), weights.sum()


def on_graph(path, reads, sweeps, repeats, is_cold):
    from dwave.samplers import SimulatedAnnealingSampler
    from dwave.samplers.sa.sampler import default_beta_range

    import jaxsa

    (model, total), cuts = read_model(path), {}
    betas = COLD_RANGE if is_cold else default_beta_range(model)
    options = {"num_reads": reads, "num_sweeps": sweeps, "beta_range": betas}

    def call(name, sampler):
        found = sampler.sample(model, seed=len(cuts.setdefault(name, [])), **options)
        cuts[name].append((total - found.record.energy) / 2)

    samplers = {"jaxsa": jaxsa.DimodSampler(), "dwave": SimulatedAnnealingSampler()}
    calls = {name: lambda pair=(name, one): call(*pair) for name, one in samplers.items()}
    first, seconds = interleaved(calls, repeats)
    each = [seconds[name] / (reads * sweeps * len(model)) * 1e9 for name in samplers]
    means = [np.concatenate(cuts[name]) for name in samplers]
    means = [f"{one.mean():.1f} ± {one.std() / len(one) ** 0.5:.1f}" for one in means]
    row = path.stem, *(f"{one:.1f}" for one in (*each, each[1] / each[0])), *means
    print("|", " | ".join(row), f"| {first['jaxsa'] - seconds['jaxsa']:.1f} |", flush=True)


def permutation_energies(n):
    """By name: the energy for JAX, the same in Python, the move for both, and two temperatures."""
    import jax.numpy as jnp

    generator = np.random.default_rng(0)
    points = generator.random((n, 2))
    distances = np.linalg.norm(points[:, None] - points[None], axis=-1)
    flows, due = generator.random((n, n)), generator.uniform(0, n / 2, n)
    durations, listed = points[:, 0], (distances.tolist(), flows.tolist())
    jobs = list(zip(durations.tolist(), due.tolist(), strict=True))

    def lateness(order):
        now = late = 0.0
        for job in order:
            now += jobs[job][0]
            late += max(now - jobs[job][1], 0.0)
        return late

    def assignment(x):
        apart, flow = listed
        return sum(
            f * apart[a][b]
            for row, a in zip(flow, x, strict=True)
            for f, b in zip(row, x, strict=True)
        )

    return {
        "A tour": (
            lambda x: jnp.asarray(distances)[x, jnp.roll(x, 1)].sum(),
            lambda x: sum(listed[0][x[i - 1]][x[i]] for i in range(n)),
            "reverse",
            (0.3, 0.01),
        ),
        "An assignment": (
            lambda x: (flows * jnp.asarray(distances)[x][:, x]).sum(),
            assignment,
            "swap",
            (3.0, 0.1),
        ),
        "The lateness of jobs": (
            lambda x: jnp.maximum(
                jnp.cumsum(jnp.asarray(durations)[x]) - jnp.asarray(due)[x], 0
            ).sum(),
            lateness,
            "swap",
            (3.0, 0.01),
        ),
    }


def on_permutation(name, n, repeats):
    import simanneal

    import jaxsa

    energy, in_python, action, (hot, cold) = permutation_energies(n)[name]

    class Peer(simanneal.Annealer):
        copy_strategy, updates, Tmax, Tmin = "slice", 0, hot, cold
        steps = 1000 if name == "An assignment" else 100_000

        def move(self):
            a, b, x = random.randrange(n), random.randrange(n), self.state
            if action == "swap":
                x[a], x[b] = x[b], x[a]
            else:
                a, b = min(a, b), max(a, b) + 1
                x[a:b] = x[a:b][::-1]

        def energy(self):
            return in_python(self.state)

    problem = jaxsa.Problem(energy, domain=jaxsa.domains.permutation(n))
    assert np.isclose(problem(np.arange(n)), in_python(list(range(n))), rtol=1e-5)
    schedule, move = jaxsa.schedules.geometric(hot, cold), getattr(jaxsa.moves, action)()
    grid = jaxsa.Grid(problem, move=move, schedule=schedule, chains=128, steps=100_000)
    calls = {
        "jaxsa": lambda: jaxsa.sweep(grid, progress=False).energy,
        "simanneal": lambda: Peer(list(range(n))).anneal(),
    }
    seconds = interleaved(calls, repeats)[1]
    ours, theirs = seconds["jaxsa"] / grid.chains / grid.steps, seconds["simanneal"] / Peer.steps
    print(
        f"| {name} | {ours * 1e9:,.0f} | {theirs * 1e9:,.0f} | {theirs / ours:,.0f} |", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", type=Path, help="files of Gset")
    parser.add_argument("--reads", type=int, default=256)
    parser.add_argument("--sweeps", type=int, default=1000)
    parser.add_argument("--own-range", action="store_true", help="dwave-samplers' default betas")
    parser.add_argument("--items", type=int, default=100, help="in a permutation; 0 for none")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    pin(1)
    describe("dwave-samplers", "simanneal")
    header("Graph", "jaxsa, ns", "dwave, ns", "Ratio", "jaxsa's cut", "dwave's cut", "Compiling, s")
    for path in options.graphs:
        on_graph(path, options.reads, options.sweeps, options.repeats, not options.own_range)
    header("Energy", "jaxsa, ns", "simanneal, ns", "Ratio")
    for name in permutation_energies(2) if options.items else ():
        on_permutation(name, options.items, options.repeats)


if __name__ == "__main__":
    main()

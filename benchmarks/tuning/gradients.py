"""The time of a gradient as a multiple of the forward run's: one core, warm, interleaved."""

import argparse
import functools

from benchmarks.common import describe, header, interleaved, pin, row

pin(cores=1)

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxsa  # noqa: E402
from benchmarks.tuning.learnt_schedules import spin_glass  # noqa: E402
from jaxsa import moves, problems, schedules  # noqa: E402


def compare(problem, steps):
    grid = jaxsa.Grid(problem, chains=256, steps=steps, schedule=0.5)

    def equilibrium(sigma2, temperature, scale):
        options = {"steps": steps, "burn_in": 0, "scale": scale}
        return jaxsa.acceptance(problem, sigma2, temperature=temperature, **options)

    def swept(sigma2):
        return jaxsa.sweep(grid.replace(sigma2=sigma2)).acceptance.mean()

    point = 0.01, 0.5, np.ones(problem.x0.shape)
    calls = {
        "acceptance": functools.partial(jax.jit(equilibrium), *point),
        "acceptance, in σ²": functools.partial(jax.jit(jax.grad(equilibrium)), *point),
        "acceptance, in σ², T and every scale": functools.partial(
            jax.jit(jax.grad(equilibrium, (0, 1, 2))), *point
        ),
        "sweep": functools.partial(jax.jit(swept), 0.01),
        "sweep, in σ²": functools.partial(jax.jit(jax.grad(swept)), 0.01),
    }
    _, warm = interleaved(calls, repeats=5)
    for name, seconds in warm.items():
        if "," in name:
            row(name, problem.name, f"{seconds / warm[name.split(',')[0]]:.2f}×")


def compare_anneals(label, problem, steps, chains=256, **options):
    """Ten parameters: those of a schedule alone, or of a schedule, a curve and a mixture."""

    def of_schedule(p):
        return {"schedule": schedules.knots(p)}

    def of_all(p):
        move = moves.mixture([moves.gaussian(p[8]), moves.gaussian(3.0)], [p[9], 0.1])
        curve = jaxsa.Curve([0.01, 0.3, 3.0], p[5:8] / 20)
        return {"schedule": schedules.knots(p[:5]), "sigma2": curve, "move": move}

    def mean(parts, p):
        grid = jaxsa.Grid(problem, chains=chains, steps=steps, **options, **parts(p))
        return jaxsa.expected(grid).mean()

    kinds = {"ten knots": of_schedule, "knots, curve and mixture": of_all}
    for kind, parts in list(kinds.items())[: 1 if problem.space.domains else 2]:
        run, point = functools.partial(mean, parts), np.geomspace(1, 0.1, 10)
        calls = {"run": jax.jit(run), "gradient": jax.jit(jax.grad(run))}
        calls = {name: functools.partial(call, point) for name, call in calls.items()}
        _, warm = interleaved(calls, repeats=5)
        ratio = warm["gradient"] / warm["run"]
        row(f"expected, in {kind}", label, f"{ratio:.2f}×")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    describe()
    header("The gradient of", "Problem", "Its time over the run's")
    compare(problems.lennard_jones(39), steps=4096)
    compare(problems.rosenbrock(200), steps=8192)
    compare_anneals("39 atoms", problems.lennard_jones(39), 4096)
    compare_anneals("Rastrigin 30", problems.rastrigin(30), 16384)
    compare_anneals("spin glass", spin_glass(6), 16384)
    compare_anneals("spin glass in order", spin_glass(6), 65536, order="cyclic")
    cities = np.random.default_rng(0).uniform(0, 10, (100, 2))
    tour = problems.travelling_salesman(np.linalg.norm(cities[:, None] - cities, axis=-1))
    compare_anneals("100 cities", tour, 65536, chains=32)

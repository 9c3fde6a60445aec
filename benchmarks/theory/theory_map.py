"""Where each model of the acceptance is within 0.02 of a measurement.

For each problem and d, σ² rises in steps of √10. The table gives the lowest measured acceptance
down to which the model holds without a break, and its largest error anywhere.
"""

import argparse

import numpy as np

import jaxsa
from benchmarks.common import describe
from jaxsa import problems, schedules

STATES, TOLERANCE = 2048, 0.02
METHODS = "gaussian", "edgeworth", "quadratic"
CASES = [  # Problem, temperature, a σ² near the best for d = 1, and the values of d.
    (problems.hyperellipsoid(30), 1.0, 0.3, [1, 4, 30]),
    (problems.rosenbrock(30), 1.0, 0.01, [1, 4, 30]),
    (problems.rosenbrock(30), 100.0, 1.0, [1, 4, 30]),
    (problems.rastrigin(30, bounds=None), 2.0, 0.03, [1, 4, 30]),
    (problems.lennard_jones(13), 0.02, 0.0003, [1, 4, 13]),
    (problems.lennard_jones(13), 0.2, 0.003, [1, 4, 13]),
]


def equilibrium_states(problem, temperature, sigma2):
    cooling = schedules.join(
        [schedules.geometric(3 * temperature, temperature), temperature], [2e4]
    )
    move = jaxsa.moves.adaptive(until=25_000)
    grid = jaxsa.Grid(problem, sigma2=sigma2, schedule=cooling, chains=STATES, steps=3e4, move=move)
    return jaxsa.sweep(grid, progress=False).x[0, 0]


def verdict(predicted, measured):
    error = abs(predicted - measured)
    holds = int(np.argmax(np.append(error > TOLERANCE, True)))
    reach = "all" if holds == len(error) else f"≥ {measured[holds - 1]:.2f}" if holds else "none"
    return f"{reach} ({error.max():.3f})"


def main():
    describe()
    print(f"| Problem | T | d | {' | '.join(METHODS)} |\n" + "| --- " * 6 + "|")
    noise = 0
    for problem, temperature, middle, d in CASES:
        states = equilibrium_states(problem, temperature, middle)
        cells = {"d": d, "sigma2": middle * np.logspace(-2.5, 2, 10)}
        grid = jaxsa.Grid(
            problem,
            schedule=temperature,
            chains=STATES,
            steps=32,
            starts=states,
            kernel="wide",
            **cells,
        )
        measured = jaxsa.sweep(grid, progress=False).acceptance.mean(-1)
        options = {"temperature": temperature, "samples": STATES, **cells}
        models = [jaxsa.theory.predict(problem, states, method=m, **options) for m in METHODS]
        noise = max(noise, *(model.standard_error.max() for model in models))
        for i, sites in enumerate(d):
            verdicts = [verdict(np.asarray(model.acceptance[i]), measured[i]) for model in models]
            print(
                f"| {problem.name} | {temperature:g} | {sites} | {' | '.join(verdicts)} |",
                flush=True,
            )
    print(f"\nLargest standard error of a prediction: {noise:.4f}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()

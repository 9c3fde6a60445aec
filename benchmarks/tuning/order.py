"""Sites at random or in order, at d = 1: the error after equal steps, and after equal seconds.

The problems and the method are those of `choosing`. Both orders use the same σ²: the best of eight
for the random order, or `moves.adaptive`.
"""

import argparse
import warnings

import numpy as np

import jaxsa
from benchmarks.common import describe
from benchmarks.tuning.choosing import CHAINS, STEPS, TRIED, cases, measure, seconds_a_step, shown
from jaxsa import moves, schedules


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    print("| Problem | σ² | At random | In order, equal steps | Equal seconds | Speed-up |")
    for problem, _, temperatures, sides in cases():
        cooling = schedules.geometric(*temperatures)
        base = jaxsa.Grid(problem, sigma2=[0.01] * TRIED, schedule=cooling, chains=CHAINS)
        for move, candidates in (None, np.geomspace(*sides, TRIED)), (moves.adaptive(), None):
            random = base.replace(move=move)
            errors, sigma2 = measure(random, STEPS, candidates)
            cyclic = random.replace(order="cyclic", sigma2=[sigma2] * TRIED)
            by_steps = measure(cyclic, STEPS, None)[0]
            gain = seconds_a_step(random) / seconds_a_step(cyclic)
            by_time = measure(cyclic, STEPS * gain, None)[0]
            cells = " | ".join(shown(one, sigma2, False) for one in (errors, by_steps, by_time))
            kind = "adaptive" if move else "fixed"
            print(f"| {problem.name} | {kind} | {cells} | {gain:.1f}× |", flush=True)


if __name__ == "__main__":
    main()

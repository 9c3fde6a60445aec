"""Sites at random or in order, at d = 1: the error after equal steps, and after equal seconds.

The problems and the method are those of `choosing`. Both orders use the same σ²: the best of eight
for the random order, or `moves.adaptive`.
"""

import argparse
import warnings

import jaxsa
from benchmarks.common import describe, header, row
from benchmarks.tuning.choosing import STEPS, TRIED, measure, seconds_a_step, settings, shown


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    header(
        "Problem", "σ²", "At random", "In order, equal steps", "In order, equal seconds", "Speed-up"
    )
    for titles, random, _, candidates in settings():
        errors, sigma2 = measure(random, STEPS, candidates)
        cyclic = random.replace(order="cyclic", sigma2=[sigma2] * TRIED)
        by_steps = measure(cyclic, STEPS, None)[0]
        gain = seconds_a_step(random) / seconds_a_step(cyclic)
        by_time = measure(cyclic, STEPS * gain, None)[0]
        row(*titles, *map(shown, (errors, by_steps, by_time)), f"{gain:.1f}×")


if __name__ == "__main__":
    main()

"""What a periodic box, species, swaps and an embedded-atom energy cost at d = 1.

Nanoseconds per proposal on one core, for 256 chains in float32, measured as in `sizes`. The opaque
Gupta energy is given in two forms, and the faster one counts.
"""

import argparse
import warnings

from benchmarks.engine.sizes import costs  # It pins the core, so it comes before JAX.

# isort: split
import jax.numpy as jnp
import numpy as np

import jaxsa
from benchmarks.common import describe, figure, header, row
from jaxsa import moves, problems

DEPTH, SIZE = np.array([[1, 1.5], [1.5, 0.5]]), np.array([[1, 0.8], [0.8, 0.88]])  # Kob-Andersen.


def lennard_jones(squared, depth=1.0, size=1.0):
    inverse6 = (size * size / squared) ** 3
    return 4 * depth * inverse6 * (inverse6 - 1)


def mixture(squared, a, b):
    return lennard_jones(squared, DEPTH[a, b], SIZE[a, b])


def textbook_copper(x):
    alone = np.eye(len(x), dtype=bool)
    r = jnp.sqrt(((x[:, None] - x[None]) ** 2).sum(-1) + alone) / 2.556 - 1
    pairs, bands = (jnp.where(alone, 0, jnp.exp(-rate * r)) for rate in (10.96, 2 * 2.278))
    return 0.0855 * pairs.sum() - 1.224 * jnp.sqrt(bands.sum(0)).sum()


def rows(n):
    start = np.indices((4, 4, 4)).reshape(3, -1).T[:n] - 1.5
    species, skewed = np.arange(n) % 5 // 4, 4.6 * np.array([[1, 0, 0], [0.3, 1, 0], [0.2, 0.1, 1]])
    swaps = moves.mixture([moves.gaussian(), moves.swap()], [9, 1])

    def pairs(term=lennard_jones, **options):
        return {"problem": problems.pairwise(term, n, x0=1.1 * start, **options)}

    def metal(formula):
        return {"problem": problems.gupta(formula, x0=2.5 * start), "schedule": 0.05}

    def opaque(energy):
        return {"problem": jaxsa.Problem(energy, 2.5 * start, site_size=3), "schedule": 0.05}

    copper = metal(f"Cu{n}")
    return {
        "Lennard-Jones in open space": pairs(),
        "In a rectangular box, with a cutoff": pairs(periodic=4.6, cutoff=2.3),
        "In a skewed box, with a cutoff": pairs(periodic=skewed, cutoff=2.1),
        "Two species": pairs(mixture, species=species),
        "Two species, with one swap in ten steps": pairs(mixture, species=species)
        | {"move": swaps},
        "Gupta copper": copper,
        "Gupta copper and gold": metal(f"Cu{n - n // 2}Au{n // 2}"),
        "opaque, textbook": opaque(textbook_copper),
        "opaque, jaxsa's": opaque(lambda x: copper["problem"](x)),
    }


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    found = costs(rows(55), repeats=3)
    opaque = min(found.pop("opaque, textbook"), found.pop("opaque, jaxsa's"))
    header("55 atoms", "Nanoseconds for a proposal")
    for name, cost in {**found, "Gupta copper, on its full energy": opaque}.items():
        row(name, figure(cost))


if __name__ == "__main__":
    main()

"""Problems from tables of published minima. Each table is a CSV file, with # before its comments.

gupta.csv             formula, n, energy
sutton_chen.csv       p, q, c, n, energy
morse_*.csv           rho (by default 6), n, energy
binary_lj.csv         sigma_bb, n, n_a, energy
ab_protein_3d.csv     label, n, energy, sequence
"""

import csv

import numpy as np


def rows(folder):
    """(table, row) for the proteins and the clusters of 38 to 80 atoms; at ρ = 6, every fifth."""
    for path in sorted(folder.glob("*.csv")):
        lines = (line for line in path.read_text("utf-8").splitlines() if line[:1] != "#")
        for row in csv.DictReader(lines):
            skipped = path.stem == "morse_rho6" and int(row["n"]) % 5
            if "sequence" in row or (38 <= int(row["n"]) <= 80 and not skipped):
                yield path.stem, row


def binary(squared, a, b, size):
    inverse6 = ((1 + (size - 1) * (a + b) / 2) ** 2 / squared) ** 3
    return 4 * inverse6 * (inverse6 - 1)


def protein(sequence):
    """The AB model in three dimensions, in the angles of Boskovic and Brest (2020)."""
    import jax.numpy as jnp

    import jaxsa

    n, kind = len(sequence), np.array([one == "A" for one in sequence])
    i, j = np.triu_indices(n, 2)
    pull = np.where(kind[i] != kind[j], -0.5, np.where(kind[i], 1, 0.5))

    def energy(x):
        t, b = x[: n - 2], jnp.append(0, x[n - 2 :])
        bonds = jnp.stack([jnp.cos(t) * jnp.cos(b), jnp.sin(t) * jnp.cos(b), jnp.sin(b)], axis=1)
        beads = jnp.concatenate([np.array([[0.0, 0, 0], [0, 1, 0]]), bonds]).cumsum(axis=0)
        inverse6 = ((beads[i] - beads[j]) ** 2).sum(axis=1) ** -3
        return (1 - jnp.cos(t)).sum() / 4 + 4 * (inverse6 * (inverse6 - pull)).sum()

    return jaxsa.Problem(energy, bounds=[(-np.pi, np.pi)] * (2 * n - 5))


def problem_of(table, row):
    from jaxsa import problems

    n = int(row["n"])
    if table == "gupta":
        return problems.gupta(row["formula"])
    if table == "sutton_chen":
        return problems.sutton_chen(n, p=int(row["p"]), q=int(row["q"]), c=float(row["c"]))
    if table == "binary_lj":
        species = (np.arange(n) >= int(row["n_a"])).astype(int)
        return problems.pairwise(binary, n, species=species, args=(float(row["sigma_bb"]),))
    if table == "ab_protein_3d":
        return protein(row["sequence"])
    return problems.morse(n, rho=float(row.get("rho", 6)))

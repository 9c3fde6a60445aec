"""NIST's nonlinear regression sets, from both of their starts and with no bounds.

`minimize` gets only the sum of squares, once in NumPy and once in JAX, and SciPy's `least_squares`
gets the residuals. A fit is certified if its sum agrees with NIST's to six digits. Lanczos1's sum
is 1.4e-25, of which float64 holds two or three digits, so there the error may be that of rounding.
"""

import argparse
import re
import statistics
import time
from pathlib import Path

import numpy as np

from benchmarks.common import describe, header, on_every_core, row


def read(path, xp):
    """The residuals as a function, both starts, the certified sum, and its rounding in float64."""
    text = path.read_text("utf-8")
    model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.S | re.M)
    formula = " ".join(model[2].replace("[", "(").replace("]", ")").split())
    if not re.fullmatch(r"(b\d|x\d?|exp|cos|sin|arctan|pi|[-+*/(). \d])+", formula):
        raise ValueError(f"{path} has a model that is not understood: {formula}")
    code = compile(formula, path.name, "eval")
    starts = np.array(re.findall(r"^\s*b\d+ *= *(\S+) +(\S+)", text, re.M), float).T
    certified = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    names, *rows = text.rpartition("Data:")[2].splitlines()
    columns = dict(zip(names.split(), np.loadtxt(rows).T, strict=True))
    y = columns["y"] if model[1] == "y" else np.log(columns["y"])
    known = {name: getattr(xp, name) for name in ("exp", "cos", "sin", "arctan", "pi")} | columns

    def residuals(b):
        return y - eval(code, known, {f"b{k + 1}": b[k] for k in range(len(b))})

    return residuals, starts, certified, 2 * certified**0.5 * abs(y).max() * np.finfo(float).eps


def fit(job):
    """The relative error of the sum, the error allowed, the evaluations and the seconds."""
    import jax.numpy as jnp
    from scipy.optimize import least_squares

    import jaxsa

    path, which, solver, seed = job
    residuals, starts, certified, rounding = read(path, jnp if solver == "JAX" else np)

    def squares(b):
        return (residuals(b) ** 2).sum()

    began = time.perf_counter()
    with np.errstate(all="ignore"):
        if solver == "least_squares":
            tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
            found = least_squares(residuals, starts[which], max_nfev=10_000, **tight)
        else:
            energy = squares if solver == "JAX" else jaxsa.numpy_energy(squares)
            found = jaxsa.minimize(energy, starts[which], seed=seed, progress=False)
    error = (read(path, np)[0](found.x) ** 2).sum() / certified - 1
    return error, max(1e-6, rounding / certified), found.nfev, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of NIST's .dat files")
    parser.add_argument("--solvers", nargs="+", default=["NumPy", "JAX", "least_squares"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (paths := sorted(options.folder.glob("*.dat"))):
        parser.error(f"{options.folder} has no .dat file")
    describe("scipy")
    header("Solver", "To six digits", "Or to rounding", "Short of six digits", "Median evaluations")
    for solver in options.solvers:
        jobs = [(path, which, solver, options.seed) for path in paths for which in (0, 1)]
        errors, allowed, counts, _ = np.transpose(list(on_every_core(fit, jobs)))
        missed = {
            path.stem
            for (path, *_), error in zip(jobs, errors, strict=True)
            if not abs(error) <= 1e-6
        }
        row(
            solver if solver == "least_squares" else f"jaxsa, a {solver} function",
            f"{(abs(errors) <= 1e-6).sum()} of {len(jobs)}",
            (abs(errors) <= allowed).sum(),
            ", ".join(sorted(missed)),
            f"{statistics.median(counts):,.0f}",
        )


if __name__ == "__main__":
    main()

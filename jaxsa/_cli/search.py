"""``jaxsa minimize``."""

import argparse
import signal
from pathlib import Path
from typing import Any

import jaxsa
from jaxsa._cli import commands, sweep_file
from jaxsa._core import checks
from jaxsa._files import atomic


def _output(given: Path | None, file: Path, problem: jaxsa.Problem) -> Path:
    shape, *others = problem.space.shapes
    particles = not others and (problem.site_size == 3 or shape[1:] == (3,))
    output = given or file.with_suffix(".minima.xyz" if particles else ".minima.csv")
    kind = checks.one_of("kind of output", output.suffix.lower(), (".xyz", ".extxyz", ".csv"))
    if kind != ".csv" and not particles:
        raise ValueError(f"XYZ holds particles in three dimensions, which {problem.name} has not")
    return output


def minimize(options: argparse.Namespace) -> int:
    """Search for the minima of the problem that a TOML file describes, or go on searching."""
    from jaxsa._files import search

    problem, given = sweep_file.read_search(options.file)
    named = given.pop("output", None)
    output = _output(options.output or named, options.file, problem)
    checkpoint, received = output.with_suffix(".nc"), list[int]()
    commands.check_free(output, options.force or checkpoint.exists())
    if options.force:
        with atomic.sole_writer(checkpoint) as path:
            if path.exists():
                search.load(path)  # It refuses any other file, such as the result of a sweep.
                path.unlink()

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) == 1:  # A second signal must not cut the last save short.
            raise KeyboardInterrupt

    before = {
        number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        progress = False if options.quiet else None
        result = jaxsa.minimize(problem, checkpoint=checkpoint, progress=progress, **given)
    except jaxsa.Interrupted as error:
        result = error.result
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if not result.minima:
        raise ValueError(result.message)
    if output.suffix.lower() == ".csv":
        atomic.write(output, search.minima_csv(result.minima, problem.space))
    else:
        atomic.write(output, search.minima_xyz(result.minima, problem.particles))
    print(f"{problem.name}: {result.message} It made {result.nfev:,} evaluations.")
    print(*(f"{i:4}  {one.fun:.10g}" for i, one in enumerate(result.minima, start=1)), sep="\n")
    print(f"Wrote {output}; the same command goes on from {checkpoint}")
    return commands.status_after(received) if result.reason == "interrupted" else 0

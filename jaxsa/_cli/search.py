"""``jaxsa minimize``."""

import argparse
import math
import signal
import threading
from pathlib import Path
from typing import Any

import jaxsa
from jaxsa._cli import commands, sweep_file
from jaxsa._core import checks
from jaxsa._files import atomic


def _output(given: Path | None, file: Path, problem: jaxsa.Problem) -> Path:
    shape, *others = problem.space.shapes
    particles = not others and (problem.site_size == 3 or shape[1:] == (3,))
    particles &= not problem.space.domains
    output = given or file.with_suffix(".minima.xyz" if particles else ".minima.csv")
    kind = checks.one_of("kind of output", output.suffix.lower(), (".xyz", ".extxyz", ".csv"))
    if kind != ".csv" and not particles:
        raise ValueError(f"XYZ holds particles in three dimensions, which {problem.name} has not")
    return output


def minimize(options: argparse.Namespace) -> int:
    """Search for the minima of the problem that a file describes, or go on searching."""
    from jaxsa._files import search

    problem, given = sweep_file.read_search(options.file)
    given |= {} if options.time_limit is None else {"time_limit": options.time_limit}
    named = given.pop("output", None)
    output = _output(options.output or named, options.file, problem)
    checkpoint = output.with_suffix(".nc")
    stop = threading.Event()
    received = list[int]()
    commands.check_free(output, options.force or checkpoint.exists())
    if options.force:
        with atomic.sole_writer(checkpoint) as path:
            if path.exists():
                search.load(path)  # It refuses any other file, such as the result of a sweep.
                path.unlink()

    def interrupt(number: int, frame: Any) -> None:
        """Stop the search. The event is set too, since Python drops exceptions in GC callbacks."""
        received.append(number)
        stop.set()
        if len(received) == 1:  # A second signal must not cut the last save short.
            raise KeyboardInterrupt

    signals = signal.SIGINT, signal.SIGTERM
    before = {number: signal.getsignal(number) for number in signals}
    try:
        for number in signals:
            signal.signal(number, interrupt)
        given |= {"checkpoint": checkpoint, "progress": False if options.quiet else None}
        result = jaxsa.minimize(problem, stop=stop, **given)
    except jaxsa.Interrupted as error:
        result = error.result
    except KeyboardInterrupt:  # No point had been evaluated yet.
        return commands.status_after(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if math.isfinite(result.fun):
        _report(result, problem, output, checkpoint)
    elif not received:
        raise ValueError(result.message)
    return commands.status_after(received) if received else 0


def _report(result: Any, problem: jaxsa.Problem, output: Path, checkpoint: Path) -> None:
    """Print and write the minima. The best point comes first, even if it is not yet a minimum."""
    from jaxsa._files import search

    is_listed = bool(result.minima) and result.minima[0].fun == result.fun
    points = result.minima if is_listed else [result, *result.minima]
    print(f"{problem.name}: {result.message} It made {result.nfev:,} evaluations.")
    for i, one in enumerate(points, start=1):
        print(f"{i:4}  {one.fun:.10g}{'  (not yet a minimum)' if one is result else ''}")
    if output.suffix.lower() == ".csv":
        atomic.write(output, search.minima_csv(points, problem.space))
    else:
        atomic.write(output, search.minima_xyz(points, problem.particles))
    if not result.saved:
        raise OSError(f"wrote {output}, but could not write the checkpoint {checkpoint}")
    print(f"Wrote {output}; the same command goes on from {checkpoint}")

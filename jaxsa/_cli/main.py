"""Arguments, exit codes and one-line errors."""

import argparse
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxsa import UnsavedError, __version__
from jaxsa._cli import check, commands, compile_cache, demo, paper, search, speed
from jaxsa._paper import protocols, published

_COMPILING = demo.demo, commands.sweep, search.minimize, paper.paper
_SELECT: dict[str, Any] = {
    "nargs": "+",
    "default": [],
    "metavar": "AXIS=LABEL",
    "help": "take only this part of a study",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsa: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsa", description="Batched simulated annealing.")
    parser.add_argument("--version", action="version", version=__version__)
    group = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., int], force: str | None) -> Callable[..., Any]:
        about = function.__doc__
        own = group.add_parser(function.__name__, help=about, description=about, allow_abbrev=False)
        own.set_defaults(function=function)
        own.add_argument("--traceback", action="store_true", help="show all of an error")
        if function in _COMPILING:
            own.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        if force:
            own.add_argument("--force", action="store_true", help=force)
        return own.add_argument

    add = command(demo.demo, "replace the figure")
    add("--output", type=Path, help="the figure; by default demo.png, or the next free name")

    add = command(commands.sweep, "start again, and replace the output")
    add("file", type=Path, metavar="FILE.toml")
    add("--output", type=Path, help="the result and checkpoint, in place of the file's")
    add("--dry-run", action="store_true", help="print cells, memory and a measured time")
    add("--quiet", action="store_true", help="show no progress")
    add("--distributed", action="store_true", help="join the other tasks of a Slurm or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand: where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many processes there are")
    add("--process", type=int, metavar="I", help="which this one is, from 0")

    add = command(search.minimize, "start again, and replace the output")
    add("file", type=Path, metavar="FILE", help="a TOML file, or one of Gset, TSPLIB or QAPLIB")
    add("--time-limit", type=float, metavar="SECONDS", help="in place of the file's")
    add("--output", type=Path, help="a .xyz or .csv for the minima, in place of the file's")
    add("--quiet", action="store_true", help="show no progress")

    add = command(commands.show, "replace the exports")
    add("result", type=Path, metavar="RESULT")
    add("--select", **_SELECT)
    add("--settings", action="store_true", help="print the settings in place of the table")
    add("--csv", type=Path, help="write the summary here")
    add("--xyz", type=Path, help="write the best cluster here")
    add("--symbol", default="Ar", help="the element of particles that have none (default: Ar)")

    add = command(commands.plot, "replace the figure")
    add("result", type=Path, metavar="RESULT")
    add("--output", type=Path, help="a .png, .pdf or .svg; by default RESULT's name with .png")
    add("--select", **_SELECT)
    add("--quantity", help="such as error, best_energy or acceptance")
    add("--along", metavar="AXIS", help="an axis of a study, d or sigma2")
    add("--trace", action="store_true", help="plot against the step, not against d")

    add = command(paper.paper, "start again, and replace the saved runs")
    add("table", nargs="?", choices=published.TABLES, help="by default all three")
    add("--quick", action="store_true", help="the smallest sizes, with few chains")
    add("--protocol", choices=protocols.PROTOCOLS, help="by default both")
    add("--chains", type=int, metavar="N", help="in each cell (default: 32, or 8 if quick)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--output", type=Path, help="a folder (default: paper, or paper-quick)")
    add("--quiet", action="store_true", help="show no progress")

    command(commands.devices, None)
    command(check.check, None)
    add = command(speed.speed, None)
    add("--chains", type=int, default=4096, metavar="N", help="(default: 4096)")
    return parser


def _one_line(error: Exception) -> str:
    """Return an error's message on one line, with its place if it came from the user's code."""
    text = " ".join(str(error).split())
    if isinstance(error, UnsavedError):
        error = error.__cause__  # type: ignore[assignment]
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    frames = [
        f"{Path(frame.f_code.co_filename).name}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("jaxsa_user_")
    ]
    if frames or not isinstance(error, ValueError | TypeError | OSError):
        text = f"{type(error).__name__}: {text}"
    for note in getattr(error, "__notes__", ()):
        text += f" ({note})" if "the grid for" in note else ""  # It names the grid of a study.
    return f"{frames[-1]}: {text}" if frames else text


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"jaxsa: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None, *, owns_process: bool = False) -> int:
    """Run a command. The status is 0, 1 for an error, 2 for misuse, or 128 plus a signal.

    The cache of compiled programs is a setting of the whole process, so it needs `owns_process`.
    """
    given = sys.argv[1:] if arguments is None else arguments
    options = _parser().parse_args(given or ["--help"])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if owns_process and options.function in _COMPILING and not options.no_cache:
                compile_cache.enable()
            status: int = options.function(options)
        return status
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Exception as error:
        if options.traceback:
            raise
        print(f"jaxsa: error: {_one_line(error)}", file=sys.stderr)
        return 1


def program() -> NoReturn:
    """Run `main` as the whole process, and exit with its status."""
    for stream in sys.stdout, sys.stderr:  # A table's ± must not fail in an ASCII locale.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    status = main(owns_process=True)
    if status > 128:
        # A signal stopped the command, and its work is saved. A normal exit would wait for any
        # running compilation to finish.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)

"""Arguments, exit codes and one-line errors."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jaxsa import __version__
from jaxsa._cli.demo import demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxsa", description="Batched simulated annealing.")
    parser.add_argument("--version", action="version", version=__version__)
    command = parser.add_subparsers(required=True).add_parser("demo", help=demo.__doc__)
    command.add_argument("--output", type=Path, default=Path("demo.png"))
    command.add_argument("--force", action="store_true")
    demo(parser.parse_args(arguments).output)
    return 0

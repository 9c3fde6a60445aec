"""Measure the figures of docs/performance.md and docs/choosing.md, and write their tables.

Each table of those pages lies between a line `<!-- benchmark: NAME OPTIONS -->` and a line
`<!-- end -->`. This runs each such command in turn, and puts its tables there, with the machine,
the versions and the commit. It takes about an hour, during which nothing else should run.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "docs" / name for name in ("performance.md", "choosing.md")]
SECTION = re.compile(r"(<!-- benchmark(, both)?: (.+?) -->\n)(.*?)(<!-- end -->)", re.S)


def commit():
    command = "git", "describe", "--always", "--dirty", "--exclude", "*"
    return subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, check=True
    ).stdout.strip()


def arguments_of(command, data):
    """The words of a command, in which DATA stands for a folder and * for its files."""
    words = []
    for word in shlex.split(command):
        if word.startswith("DATA/"):
            if not (paths := sorted(data.glob(word.removeprefix("DATA/")))):
                raise SystemExit(f"{data} has nothing that matches {word}")
            words += map(str, paths)
        else:
            words.append(word)
    return words


def measured(python, command, data, version):
    """The tables that a benchmark prints, followed by a line on how they were made."""
    call = [python, "-m", "benchmarks", *arguments_of(command, data)]
    printed = subprocess.run(call, stdout=subprocess.PIPE, text=True, cwd=ROOT, check=True).stdout
    print(printed, flush=True)
    machine, *lines = printed.splitlines()
    tables = re.findall(r"(?:^\|.*\n)+", "\n".join(lines) + "\n", re.M)
    if not tables:
        raise SystemExit(f"`{command}` printed no table")
    source = f"`python -m benchmarks {command}`; {machine}; commit {version}."
    return "\n".join([*tables, f"<sub>{source}</sub>\n"])


def rewrite(path, options, version):
    for k, (_, is_for_both, command, *_) in enumerate(SECTION.findall(path.read_text("utf-8"))):
        if options.only and command.split()[0] not in options.only:
            continue
        if "DATA/" in command and options.data is None:
            print(f"Left as it is, for lack of --data: {command}")
            continue
        pythons = [sys.executable, *filter(None, [is_for_both and options.other_python])]
        data = options.data and options.data.resolve()
        text = "\n".join(measured(python, command, data, version) for python in pythons)
        # The page is read and written for each table, so an interruption loses only that one.
        page = path.read_text("utf-8")
        begin, end = list(SECTION.finditer(page))[k].span(4)
        path.write_text(f"{page[:begin]}\n{text}\n{page[end:]}", "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds gset, qubo, qaplib, tsplib and nist")
    parser.add_argument("--other-python", help="one with the other JAX, for tables marked `both`")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="just these benchmarks")
    parser.add_argument("--page", type=Path, nargs="+", default=PAGES)
    options = parser.parse_args()
    version = commit()
    for path in options.page:
        rewrite(path, options, version)


if __name__ == "__main__":
    main()

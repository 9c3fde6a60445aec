"""`python -m benchmarks` lists the benchmarks, and `python -m benchmarks NAME [options]` runs one.

The list comes from reading the files. Importing them would start JAX, and a benchmark must pin its
cores before that.
"""

import ast
import itertools
import runpy
import sys
from pathlib import Path

USAGE = "usage: python -m benchmarks NAME [options]"


def scripts():
    """The file of each benchmark, by name. Files with no entry point only support the others."""
    files = sorted(Path(__file__).parent.glob("*/*.py"))
    return {f.stem: f for f in files if 'if __name__ == "__main__":' in f.read_text("utf-8")}


def listing(files):
    lines, width = [USAGE], max(len(file.stem) for file in files)
    for folder, group in itertools.groupby(files, lambda file: file.parent.name):
        lines.append(f"\n{folder}")
        for file in group:
            summary = ast.get_docstring(ast.parse(file.read_text("utf-8"))).splitlines()[0]
            lines.append(f"  {file.stem:{width}}  {summary}")
    return "\n".join(lines)


def main():
    known = scripts()
    name = sys.argv.pop(1) if sys.argv[1:] else "--help"
    if name in ("-h", "--help"):
        sys.stdout.reconfigure(errors="replace")  # A summary's σ must not fail in an ASCII locale.
        print(listing(known.values()))
    elif name in known:
        # With `alter_sys` the script is `__main__`, where spawned workers look for their task.
        module = f"benchmarks.{known[name].parent.name}.{name}"
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    else:
        sys.exit(f"no benchmark is named {name!r}; choose from {', '.join(known)}")


if __name__ == "__main__":
    main()

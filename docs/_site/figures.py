"""Make the outputs and pictures of the manual by running its own examples.

    python docs/_site/figures.py                  # everything
    python docs/_site/figures.py tutorial README  # only these pages

A `text` block directly after a `python` or `sh` block is replaced by what that block prints.
An image in figures/ that follows is replaced by the figure that the block draws.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxsa

DOCS = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>figures/[^)]+)\))?",
    re.S | re.M,
)


def save_figure(path: Path) -> None:
    """Save the current figure with a palette of 256 colours, which keeps the file small."""
    buffer = io.BytesIO()
    plt.savefig(buffer, dpi=110, bbox_inches="tight")
    image = Image.open(buffer).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def run_python(code: str, names: dict[str, Any]) -> str:
    """Run a block among the names that earlier blocks defined, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def run_commands(code: str) -> str:
    """Run the `jaxsa` commands of a block, and return what the last one prints."""
    shutil.copytree(DOCS.parent / "examples", "examples", dirs_exist_ok=True)
    for line in code.splitlines():
        command = [sys.executable, "-m", *shlex.split(line, comments=True)]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return printed


def shows_something(example: re.Match[str]) -> bool:
    return example["output"] is not None or example["picture"] is not None


def refresh(page: Path) -> None:
    """Run a page as far as its last output or picture, and replace those."""
    examples = list(EXAMPLE.finditer(page.read_text("utf-8")))
    while examples and not shows_something(examples[-1]):
        examples.pop()
    names: dict[str, Any] = {"__name__": "__main__"}
    outputs = {}
    for example in examples:
        code = example["code"]
        if example["language"] == "python":
            outputs[code] = run_python(code, names)
        elif shows_something(example):  # Other shell blocks, such as for installing, are not run.
            outputs[code] = run_commands(code)
        if example["picture"]:
            save_figure(DOCS / example["picture"])
        plt.close("all")

    def with_output(example: re.Match[str]) -> str:
        if example["output"] is None:
            return example[0]
        before = example.string[example.start() : example.start("output")]
        after = example.string[example.end("output") : example.end()]
        return before + outputs[example["code"]] + after

    if outputs:
        page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")


def look_at_outermost_atom(ax: Any, x: np.ndarray) -> None:
    """Turn the view. In an icosahedron that atom is a vertex, so the five-fold symmetry shows."""
    outermost = max(x - x.mean(axis=0), key=np.linalg.norm)
    elevation = np.arcsin(outermost[2] / np.linalg.norm(outermost))
    azimuth = np.arctan2(outermost[1], outermost[0])
    ax.view_init(np.degrees(elevation), np.degrees(azimuth))


def draw_readme_picture() -> None:
    """Draw a cluster before and after an anneal, the energies of its chains, and a tour."""
    problem = jaxsa.problems.lennard_jones(55)
    grid = jaxsa.Grid(
        problem,
        schedule=jaxsa.schedules.geometric(0.6, 0.03),
        move=jaxsa.moves.adaptive(),
        chains=64,
        steps=1_000_000,
        trace_every=4000,
        trace=["energy", "x"],
    )
    result = jaxsa.sweep(grid)
    best = result.best_energy[0, 0].argmin()
    energies = result.trace.energy[0, 0]
    steps = result.trace.step / 1000

    figure = plt.figure(figsize=(11, 3), layout="constrained")
    panels = figure.add_gridspec(1, 4, width_ratios=[1, 1.25, 1, 0.95])
    for column, x, title in [
        (0, result.trace.x[0, 0, best, 0], "55 atoms, hot"),
        (2, result.best_x[0, 0, best], "The best chain, annealed"),
    ]:
        ax = figure.add_subplot(panels[column], projection="3d")
        x = np.reshape(x, (-1, 3))
        jaxsa.plots.cluster(x, ax=ax)
        look_at_outermost_atom(ax, x)
        ax.set_title(title)
    for colour_bar in figure.axes[1::2]:
        colour_bar.remove()

    ax = figure.add_subplot(panels[1])
    ax.plot(steps, energies.T, color="#31688e", alpha=0.15, linewidth=0.6)
    ax.plot(steps, energies[best], color="#d95f02", linewidth=1.2, label="best chain")
    ax.axhline(problem.minimum, color="black", linestyle=":", label="lowest known")
    ax.set(title="64 chains cool at once", xlabel="thousands of steps", ylabel="energy")
    ax.legend(frameon=False)

    cities = np.random.default_rng(0).random((150, 2))
    distances = np.linalg.norm(cities[:, None] - cities[None], axis=-1)
    tour = jaxsa.minimize(jaxsa.problems.travelling_salesman(distances), maxfun=50_000_000)
    ax = jaxsa.plots.tour(tour, cities, ax=figure.add_subplot(panels[3]))
    ax.set_title("A tour of 150 cities")
    ax.set_axis_off()
    save_figure(DOCS / "figures" / "annealing.png")
    plt.close("all")


def main(names: list[str]) -> None:
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = (5.6, 3.7)
    for name in names or ["README", *sorted(page.stem for page in DOCS.glob("*.md"))]:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if name == "README":
                draw_readme_picture()
            else:
                refresh(DOCS / f"{name}.md")


if __name__ == "__main__":
    main(sys.argv[1:])

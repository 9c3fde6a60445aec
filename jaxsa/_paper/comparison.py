"""Our cells beside the published ones, as rows, as CSV and as Markdown."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsa._paper import published
from jaxsa._paper.protocols import Settings
from jaxsa._result import Result
from jaxsa._results.table import mean_and_sd, plus_minus


class PaperRun(NamedTuple):
    """One size of one table, under one protocol."""

    protocol: str
    table: str
    n: int
    settings: Settings
    result: Result


class Row(NamedTuple):
    """One cell of ours beside the published one."""

    protocol: str
    n: int
    d: int
    label: int
    sigma2: float
    steps: int
    chains: int
    mean: float
    standard_error: float
    sd: float
    published_mean: float
    published_sd: float
    ratio: float
    held_out: bool


def rows_of(run: PaperRun) -> list[Row]:
    result = run.result
    rows = []
    error = 100 * result.relative_error if run.table == "lennard-jones" else result.error
    means, sds = mean_and_sd(error)
    chains = error.shape[2]
    for cell in published.cells(run.table, run.n):
        sigma2 = run.settings.sigma2(cell.label)
        at = result.d.index(cell.d), np.argmin(abs(np.log(result.sigma2 / sigma2)))
        mean, sd = float(means[at]), float(sds[at])
        where = run.protocol, run.n, cell.d, cell.label, sigma2, result.steps, chains
        theirs = cell.mean, cell.sd, mean / cell.mean, cell.held_out
        rows.append(Row(*where, mean, sd / chains**0.5, sd, *theirs))
    return rows


def _share(holds: Sequence[bool]) -> str:
    return f"{sum(holds)} of {len(holds)} ({np.mean(holds):.0%})"


def agreement(rows: Sequence[Row], factor: float) -> dict[str, str]:
    """Summarise how well one protocol's cells agree with the published ones.

    In the labels, a "row" is a row of the paper's table: the cells that share an n and a label.
    """

    def close(some: Iterable[Row]) -> str:
        return _share([1 / factor <= row.ratio <= factor for row in some])

    lines: dict[tuple[int, int], list[Row]] = {}
    for row in rows:
        lines.setdefault((row.n, row.label), []).append(row)
    pairs = [
        [
            np.sign(a.mean - b.mean) == np.sign(a.published_mean - b.published_mean)
            for a, b in itertools.combinations(line, 2)
        ]
        for line in lines.values()
    ]
    winners = [
        min(line, key=lambda row: row.mean) is min(line, key=lambda row: row.published_mean)
        for line in lines.values()
    ]
    return {
        f"Cells within a factor {factor:g}": close(rows),
        "Of the cells used in the search": close(row for row in rows if not row.held_out),
        "Of the cells held out": close(row for row in rows if row.held_out),
        "Median of ours over published": f"{np.median([row.ratio for row in rows]):.3g}",
        "Rows in exactly the paper's order in d": _share([all(line) for line in pairs]),
        "Pairs of d in the paper's order": _share([*itertools.chain(*pairs)]),
        "Rows with the paper's best d": _share(winners),
    }


def _markdown(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _by_protocol(runs: Sequence[PaperRun]) -> dict[str, list[Row]]:
    grouped: dict[str, list[Row]] = {}
    for run in runs:
        grouped.setdefault(run.protocol, []).extend(rows_of(run))
    return grouped


def summary(runs: Sequence[PaperRun]) -> str:
    """Return a Markdown table of how well the runs of one table agree with the paper."""
    table = runs[0].table
    grouped = _by_protocol(runs)
    columns = [agreement(rows, 1.5 if table == "lennard-jones" else 3) for rows in grouped.values()]
    lines = ([key, *(one[key] for one in columns)] for key in columns[0])
    return _markdown([table, *grouped], lines)


def as_markdown(runs: Sequence[PaperRun], remark: str) -> bytes:
    table = runs[0].table
    grouped = _by_protocol(runs)
    unit = "in per cent of the best-known energy" if table == "lennard-jones" else "absolute"
    header = ["n", "d", "label", "published ± sd"]
    header += [name for protocol in grouped for name in (f"{protocol} ± s.e.", "ratio")]
    lines = []
    for rows in zip(*grouped.values(), strict=True):
        first = rows[0]
        ours = [(plus_minus(row.mean, row.standard_error), f"{row.ratio:.3g}") for row in rows]
        theirs = f"{first.published_mean:g} ± {first.published_sd:g}"
        label = f"{first.label}{' †' * first.held_out}"
        lines.append([first.n, first.d, label, theirs, *itertools.chain(*ours)])
    remarks = [(run, run.settings.describe()) for run in runs]
    remarks += [(run, note) for run in runs for note in run.result.notes]
    bullets = "".join(f"- {run.protocol}, n = {run.n}: {text}\n" for run, text in remarks)
    about = (
        f"The mean error of the best energy, {unit}, over {first.chains} chains. Published values "
        'are from\nXu, Wang and Deng, "The Impact of Move Schemes on Simulated Annealing '
        f'Performance".\n† marks cells held out of the search for the reconstruction.{remark}\n'
    )
    parts = f"# {table}\n", about, bullets, summary(runs)
    return "\n".join([*parts, _markdown(header, lines)]).encode()

"""``jaxsa paper``: the paper's tables and figures, beside the published values."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from threading import Event

import jaxsa
from jaxsa._cli.commands import save_figure, status_after, stopping_on_signals
from jaxsa._files import atomic, exports
from jaxsa._paper import comparison, published
from jaxsa._paper.comparison import PaperRun
from jaxsa._paper.protocols import PROTOCOLS, settings_for

_QUICK_STEPS = 200_000  # --quick cuts longer runs to this length.
_QUICK = f"\nThis is a quick run, of the smallest size and at most {_QUICK_STEPS:,} steps."


def paper(options: Namespace) -> int:
    """Regenerate the paper's tables and figures, or continue doing so."""
    if options.chains is not None and options.chains < 2:
        raise ValueError(f"a standard error needs --chains of at least 2, got {options.chains}")
    folder = options.output or Path("paper-quick" if options.quick else "paper")
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    protocols = [options.protocol] if options.protocol else PROTOCOLS
    with stopping_on_signals() as (stop, received):
        try:
            for table in [options.table] if options.table else published.TABLES:
                sizes = published.sizes(table)[: 1 if options.quick else None]
                jobs = [(protocol, table, n) for protocol in protocols for n in sizes]
                _report([_run(*job, folder, options, stop) for job in jobs], folder, options)
        except KeyboardInterrupt:
            print(f"Stopped. The same command continues from {folder / 'runs'}.")
            return status_after(received)
    print(f"Wrote the tables and figures to {folder}")
    return 0


def _run(
    protocol: str, table: str, n: int, folder: Path, options: Namespace, stop: Event
) -> PaperRun:
    settings = settings_for(protocol, table, n)
    cells = published.cells(table, n)
    if options.quick:
        settings = dataclasses.replace(settings, steps=min(settings.steps, _QUICK_STEPS))
    d = sorted({cell.d for cell in cells})
    labels = sorted({cell.label for cell in cells}, key=settings.sigma2)
    chains = options.chains or (8 if options.quick else 32)
    grid = settings.grid(table, n, d, labels, chains, options.seed)
    result = jaxsa.sweep(
        grid.replace(kernel="wide") if options.quick else grid,  # One compilation for every d.
        checkpoint=folder / "runs" / f"{table}-{n}-{protocol}.nc",
        overwrite=options.force,
        progress=not options.quiet,
        stop=stop,
    )
    if stop.is_set():
        raise KeyboardInterrupt
    return PaperRun(protocol, table, n, settings, result)


def _report(runs: list[PaperRun], folder: Path, options: Namespace) -> None:
    from jaxsa._paper import figures

    table = runs[0].table
    name = f"{table}-{options.protocol}" if options.protocol else table
    rows = [row for run in runs for row in comparison.rows_of(run)]
    atomic.write(folder / f"{name}.csv", exports.csv_bytes(comparison.Row._fields, rows))
    atomic.write(folder / f"{name}.md", comparison.as_markdown(runs, _QUICK * options.quick))
    for kind, figure in figures.of_table(runs):
        save_figure(folder / f"{name}-{kind}.png", figure)
    for protocol in dict.fromkeys(run.protocol for run in runs):
        for kind, figure in figures.of_protocol([run for run in runs if run.protocol == protocol]):
            save_figure(folder / f"{table}-{protocol}-{kind}.png", figure)
    print(comparison.summary(runs), flush=True)

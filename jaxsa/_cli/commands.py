"""``sweep``, ``show``, ``plot`` and ``devices``."""

import argparse
import contextlib
import functools
import io
import json
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import jaxsa
from jaxsa import plots
from jaxsa._cli import dry_run, sweep_file
from jaxsa._files import atomic
from jaxsa._runner.machine import core_count, host_bytes, readable


def check_free(path: Path | None, force: bool) -> None:
    if path is not None and path.exists() and not force:
        raise FileExistsError(f"{path} exists: give another name, or --force to replace it")


def save_figure(path: Path, figure: Any) -> None:
    image = io.BytesIO()
    figure.savefig(image, dpi=150, format=path.suffix[1:] or "png")
    atomic.write(path, image.getvalue())


def write_figure(path: Path, draw: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(ax=figure.subplots())
    save_figure(path, figure)
    print(f"Wrote {path}")


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[tuple[threading.Event, list[int]]]:
    """Turn Ctrl-C and SIGTERM into an event, so that neither can land in the middle of a save."""
    stop = threading.Event()
    received = list[int]()

    def handle(number: int, frame: Any) -> None:
        received.append(number)
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop, received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def status_after(received: list[int]) -> int:
    """Return the exit status for a command that was stopped by the `received` signals."""
    return 128 + (received or [signal.SIGINT])[0]


def _join_cluster(options: argparse.Namespace) -> None:
    by_hand = options.coordinator, options.processes, options.process
    if any(value is not None for value in by_hand):
        if None in by_hand:
            raise ValueError("--coordinator, --processes and --process go together")
        jax.distributed.initialize(
            *by_hand, coordinator_bind_address=by_hand[0], cluster_detection_method="deactivate"
        )
    elif options.distributed:
        jax.distributed.initialize()


def sweep(options: argparse.Namespace) -> int:
    """Run the sweep that a TOML file describes, or continue it."""
    _join_cluster(options)
    described = sweep_file.read(options.file)
    output = options.output or described.output
    leads = jax.process_index() == 0
    if options.dry_run:
        report = dry_run.report_study if isinstance(described.grid, jaxsa.Study) else dry_run.report
        report(described.grid, output, described.options)
        return 0
    if output.resolve() == options.file.resolve():
        raise ValueError(f"the output would replace {options.file} itself")
    given = {"overwrite": options.force, "progress": not options.quiet, **described.options}
    with stopping_on_signals() as (stop, received):
        try:
            result = jaxsa.sweep(described.grid, checkpoint=output, stop=stop, **given)
        except KeyboardInterrupt:
            return status_after(received)
    if leads:
        print(result)
        done = result.status in ("finished", "target")
        ending = "." if done else "; the same command continues from there."
        is_study = isinstance(result, jaxsa.StudyResult)
        work = f"{len(result.by_labels):,} grids" if is_study else f"{result.steps:,} steps"
        print(f"Saved {work} in {output}{ending}")
    return status_after(received) if result.status == "interrupted" else 0


def _load(options: argparse.Namespace) -> Any:
    """Read the result, and take the part of a study that --select names."""
    result = jaxsa.load(options.result)
    labels = {}
    for pair in options.select:
        name, _, text = pair.partition("=")
        if not isinstance(result, jaxsa.StudyResult):
            raise ValueError(f"--select is for studies, and {options.result} holds a single grid")
        labels[name] = text
        with contextlib.suppress(KeyError, ValueError):  # `sel` says what is wrong with it.
            if not isinstance(result.axes[name][0], str):
                labels[name] = json.loads(text.lower())
    return result.sel(**labels) if labels else result


def _one_grid(result: Any, flag: str) -> jaxsa.Result:
    if isinstance(result, jaxsa.StudyResult):
        first = " ".join(f"{name}={labels[0]}" for name, labels in result.axes.items())
        raise ValueError(f"{flag} takes one grid of a study: add, for example, --select {first}")
    return result  # type: ignore[no-any-return]


def show(options: argparse.Namespace) -> int:
    """Print the table of a result or a checkpoint, and export it."""
    result = _load(options)
    check_free(options.csv, options.force)
    check_free(options.xyz, options.force)
    print(
        json.dumps(_one_grid(result, "--settings").settings, indent=2)
        if options.settings
        else result
    )
    if options.xyz:
        _one_grid(result, "--xyz").to_xyz(options.xyz, symbols=options.symbol)
    if options.csv:
        result.to_csv(options.csv)
    return 0


def plot(options: argparse.Namespace) -> int:
    """Draw a result or a checkpoint."""
    result = _load(options)
    output = options.output or options.result.with_suffix(".png")
    check_free(output, options.force)
    quantity = {"quantity": options.quantity} if options.quantity else {}
    if options.trace:
        draw = functools.partial(plots.trace, _one_grid(result, "--trace"), **quantity)
    elif options.along or isinstance(result, jaxsa.StudyResult):
        draw = functools.partial(plots.along, result, options.along, **quantity)
    else:
        draw = functools.partial(plots.summary, result, **quantity)
    write_figure(output, draw)
    return 0


def devices(options: argparse.Namespace) -> int:
    """List the devices that a sweep would use."""
    print(f"jax {jax.__version__}; {core_count()} CPU cores, {readable(host_bytes())}")
    for device in jax.devices():
        limit = (device.memory_stats() or {}).get("bytes_limit")
        size = f", {readable(limit)}" if limit else ""
        print(f"{device.platform}:{device.id}  {device.device_kind}{size}")
    return 0

"""Run the grids of a study in turn, while the programs of those to come are compiled."""

import collections
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._engine import plan, start
from jaxsa._engine.admission import Admitted, admit
from jaxsa._engine.grid import Grid
from jaxsa._engine.study import Labels, Study, combinations, describe
from jaxsa._result import Result, StudyResult
from jaxsa._results import notes, provenance, resuming
from jaxsa._results.data import ResultData
from jaxsa._results.study import has_ended
from jaxsa._runner import agreement, kernel_choice, memory, starts
from jaxsa._runner.devices import Devices
from jaxsa._runner.loop import Interrupted, Loop, NoTimeForStarts, Options, UnsavedError
from jaxsa._runner.programs import Programs
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa._tracing.user_function import is_x64
from jaxsa.problems._host import original_errors

if TYPE_CHECKING:
    from jaxsa._runner.study_checkpoint import StudyCheckpoint

_POLL = 0.1  # Seconds between checks of `time_limit` and `stop` while waiting for the compiler.
# This many groups of grids are compiled ahead of the one that is running. With more, the cache of
# programs might drop some before they are used.
_AHEAD = 2


@dataclasses.dataclass
class Part:
    """One grid of a study, and the result that it continues from."""

    labels: Labels
    name: str
    admitted: Admitted
    devices: Devices
    earlier: ResultData | None

    @property
    def proposals_left(self) -> int:
        grid = self.admitted.grid
        return math.prod(grid.shape) * (grid.steps - (self.earlier.steps if self.earlier else 0))

    @functools.cached_property
    def programs(self) -> Programs:
        limits = plan.DeviceLimits(self.devices.count, self.devices.memory())
        return Programs(self.admitted.grid, limits)

    def evaluate(self, origins: start.Origins) -> Any:
        return starts.evaluate_before_run(self.admitted, self.devices, origins)


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"It was raised in the grid for {name}.")
        raise


def make_grids(study: Study) -> dict[Labels, Grid]:
    """Make every grid, and refuse the study if their results would not fit in memory together."""
    memory.check_study_fits(math.prod(study.shape), [])
    grids = {
        labels: study.grid(**dict(zip(study.axes, labels, strict=True)))
        for labels in combinations(study.axes)
    }
    memory.check_study_fits(len(grids), list(grids.values()))
    return grids


def prepare(
    study: Study, grids: dict[Labels, Grid], devices: Any, sources: list[tuple[str, Any]]
) -> list[Part]:
    """Check every grid before any runs. Each source has a name, and earlier results by labels."""
    parts = []
    for labels, grid in grids.items():
        name = describe(dict(zip(study.axes, labels, strict=True)))
        found = [(source, own[labels]) for source, own in sources if labels in own]
        earlier = max((result for _, result in found), key=lambda one: one.steps, default=None)
        with _naming(name), grid.precision():
            chosen = Devices(devices, one_each=grid.problem.on_host)
            admitted = admit(resuming.as_stored(grid, earlier), instances=True)
            part = Part(labels, name, kernel_choice.settled(admitted, chosen), chosen, earlier)
            is_resumed = any(source == "resume" for source, _ in found)
            for source, result in found:
                given = result, part.admitted, source, part.evaluate
                resuming.check_continues(*given, new_schedule=is_resumed)
        parts.append(part)
    return parts


def in_groups(parts: list[Part]) -> list[list[Part]]:
    """Put the grids that share their programs together, so that none is compiled twice.

    The groups with the most work come first, which leaves time to compile for the others.
    """
    groups: dict[Hashable, list[Part]] = {}
    for part in parts:
        groups.setdefault(part.programs.key if part.proposals_left else None, []).append(part)

    def work(group: list[Part]) -> int:
        return sum(one.proposals_left * one.admitted.grid.problem.sites for one in group)

    return sorted(groups.values(), key=work, reverse=True)


def _compile(part: Part, x64: bool) -> None:
    """Compile the programs of a grid, so that its run finds them. No user's function is called."""
    grid = part.admitted.grid
    with (
        jax.enable_x64(x64),
        grid.precision(),
        contextlib.closing(Workers(part.devices)) as workers,
    ):
        first = starts.submit(grid, workers, start.origins_of(grid, np.arange(1)))[2]
        model = workers.devices.put_shared(part.programs.model())
        wait([first, *part.programs.submit(workers, model).values()])


class StudyRun:
    """One call of `sweep` for a study. A grid that fails does not stop the others."""

    def __init__(self, study: Study, options: Options, stack: contextlib.ExitStack) -> None:
        self._study, self._options, self._stack = study, options, stack
        self._began = time.monotonic()
        self._results: dict[Labels, Result] = {}
        self._failures: list[Exception] = []
        self._file: StudyCheckpoint | None = None
        self._compiler = ThreadPoolExecutor(1, "jaxsa-ahead")
        stack.callback(self._compiler.shutdown, wait=False, cancel_futures=True)

    def finish(self, path: Any, devices: Any) -> StudyResult:
        everywhere = Devices(devices)
        with agreement.together(everywhere) as plans:
            parts = self._prepare(path, devices, leads=everywhere.leads)
            plans += [(part.admitted, part.earlier) for part in parts]
        total = sum(math.prod(p.admitted.grid.shape) * p.admitted.grid.steps for p in parts)
        self._progress = Progress("study", total, everywhere.leads and self._options.progress)
        self._stack.callback(self._progress.close)
        self._progress.running(total - sum(part.proposals_left for part in parts))
        try:
            status = self._run_groups(in_groups(parts))
        except KeyboardInterrupt:
            if everywhere.many_hosts:
                raise
            result = self._conclude(parts, "interrupted")
            raise Interrupted(result, f"{len(result.by_labels):,} grids had begun") from None
        result = self._conclude(parts, status or ("failed" if self._failures else "finished"))
        for error in self._failures[:1]:
            with contextlib.suppress(AttributeError):  # A frozen dataclass takes no attribute.
                error.result = result  # type: ignore[attr-defined]
            error.add_note(
                f"{len(self._failures):,} of the {len(parts):,} grids failed. The others are in "
                f"this exception's .result{'' if path is None else ', and in the checkpoint'}."
            )
            raise error
        return result

    def _prepare(self, path: Any, devices: Any, *, leads: bool) -> list[Part]:
        study, options = self._study, self._options
        sources = []
        grids = make_grids(study)
        if options.resume is not None or path is not None:  # The files' libraries are slow to load.
            from jaxsa._files import atomic
            from jaxsa._runner.study_checkpoint import StudyCheckpoint, in_order
        if (resume := options.resume) is not None:
            order = in_order(resume, study, "resume")
            sources.append(("resume", {new: resume.by_labels[old] for old, new in order.items()}))
        if path is not None:
            if leads:
                self._stack.enter_context(atomic.sole_writer(path))
            seconds, overwrite = options.checkpoint_seconds, bool(options.overwrite)
            self._file = StudyCheckpoint(path, study, seconds, overwrite=overwrite, writes=leads)
            sources.append((self._file.source, self._file.results))
        return prepare(study, grids, devices, sources)

    def _run_groups(self, groups: list[list[Part]]) -> str | None:
        """Return the reason for stopping early, if there is one."""
        compiling = collections.deque(self._compile_ahead(one[0]) for one in groups[:_AHEAD])
        for i, group in enumerate(groups):
            self._wait_for(compiling.popleft())
            compiling.extend(self._compile_ahead(one[0]) for one in groups[i + _AHEAD :][:1])
            for part in group:
                if reason := self._reason_to_stop(part.devices) or self._run(part):
                    return reason
        return None

    def _compile_ahead(self, part: Part) -> "Future[None] | None":
        if part.devices.many_hosts or not part.proposals_left:  # Processes must keep in step.
            return None
        return self._compiler.submit(_compile, part, is_x64())

    def _wait_for(self, compiling: "Future[None] | None") -> None:
        """Any error is left for the grid's own run, which meets it again."""
        while compiling and not any(self._limits().values()) and wait([compiling], _POLL).not_done:
            self._progress.add(0)

    def _time_left(self) -> float | None:
        limit = self._options.time_limit
        return None if limit is None else max(self._began + limit - time.monotonic(), 0)

    def _limits(self) -> dict[str, bool]:
        stop = self._options.stop
        return {"interrupted": bool(stop and stop.is_set()), "time_limit": self._time_left() == 0}

    def _reason_to_stop(self, devices: Devices) -> str | None:
        limits = self._limits()
        holds = devices.gather(*limits.values()).max(axis=0)
        return next((name for name, yes in zip(limits, holds, strict=True) if yes), None)

    def _run(self, part: Part) -> str | None:
        options = dataclasses.replace(self._options, time_limit=self._time_left())
        try:
            with _naming(part.name), original_errors(), part.admitted.grid.precision():
                loop = Loop(part.admitted, options, part.devices, self._saver(part), self._progress)
                result = loop.finish(part.earlier)
        except NoTimeForStarts:
            return "time_limit"
        except KeyboardInterrupt:
            if reason := self._reason_to_stop(part.devices):  # The event came before any step.
                return reason
            raise
        except Exception as error:
            if part.devices.many_hosts:
                self._save_or_warn()
                raise
            self._failures.append(error)
            return None
        return None if has_ended(result) else result.status

    def _saver(self, part: Part) -> Any:
        """Return the function that records a grid's result, at each save and at the end."""
        file = self._file
        known = file and (part.admitted, provenance.fingerprint(part.admitted, part.evaluate))

        def save(result: Result) -> None:
            self._results[part.labels] = result
            if file is not None:
                file.note(part.labels, result, known)  # type: ignore[arg-type]
                if file.is_due or result.status == "running":
                    self._save_or_warn()

        return save

    def _save_or_warn(self) -> None:
        try:
            if self._file is not None:
                self._file.save("running")
        except OSError as error:
            checks.warn([f"the study goes on without a new checkpoint: {error}"])

    def _conclude(self, parts: list[Part], status: str) -> StudyResult:
        earlier = {part.labels: Result.of(part.earlier) for part in parts if part.earlier}
        result = StudyResult(self._study.axes, status, earlier | self._results)
        try:
            if self._file is not None:
                self._file.save(status)
        except OSError as error:
            raise UnsavedError(error, result) from error
        for part in parts:
            if (own := self._results.get(part.labels)) is not None:
                doubts = part.admitted.doubts + notes.warnings_of(own)
                checks.warn([f"For {part.name}: {doubt}" for doubt in doubts], stacklevel=5)
        return result

"""The host loop."""

import dataclasses
import math

from jaxsa._grid import Grid
from jaxsa._result import Result
from jaxsa._runner.progress import Progress
from jaxsa._runner.run import Run, fresh_chains
from jaxsa._runner.workers import Workers


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a sweep. `result` holds the steps done, and a sweep can resume from it."""

    def __init__(self, result: Result) -> None:
        super().__init__(
            f"stopped after {result.steps:,} steps; the work so far is this exception's .result "
            "(at a prompt or in a notebook, sys.last_value.result)"
        )
        self.result = result


@dataclasses.dataclass(frozen=True)
class Options:
    progress: bool | None = None
    threads: int | None = None
    chunk: int | None = None


def run_on_host(grid: Grid, options: Options) -> Result:
    count = math.prod(grid.shape)
    progress = Progress(grid.problem.name, 0, count * grid.steps, options.progress)
    workers = Workers(1 if grid.problem._on_host else options.threads, lambda: progress.add(0))
    run = None
    try:
        progress.set_phase("compiling")
        run = Run(grid, workers, fresh_chains(grid, workers), {}, 0)
        run.compile()
        progress.set_phase(None)
        while run.step < grid.steps:
            run.advance(run.next_stop(options.chunk), progress.add)
        return run.result("finished")
    except KeyboardInterrupt:
        if run is None:
            raise
        workers.close()
        raise Interrupted(run.result("interrupted")) from None
    finally:
        workers.close()
        progress.close()

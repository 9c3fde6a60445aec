"""Progress on stderr: a bar for a person, and whole lines for a log file."""

import sys
import time

from tqdm import tqdm

_QUIET_SECONDS = 1.0  # Unless asked for, progress shows only in runs longer than this.
_LOG_SECONDS = 10.0  # Lines in a log file are this far apart, to keep it short.


class Progress:
    """Reports work done, by default in proposals; or if `total` is None, in evaluations.

    If `show` is None, the report appears only once the run has lasted a second.
    """

    def __init__(
        self, name: str, total: int | None, show: bool | None, unit: str = "proposals"
    ) -> None:
        self._unit = unit
        self._name = name
        self._done = 0
        self._total = total
        self._first = 0  # The work done in earlier runs, which does not count towards the rate.
        self._began = time.monotonic()
        self._next_line = self._began + (0 if show else _QUIET_SECONDS)
        self._shown = False
        self._detail = ""
        self._bar = None
        self._logs = show is not False and sys.stderr is not None
        if self._logs and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._logs = False
            self._bar = tqdm(
                desc=name,
                total=total,
                unit=" evaluations" if total is None else f" {unit}",
                unit_scale=True,
                delay=0 if show else _QUIET_SECONDS,
                miniters=0,
                leave=False,
            )

    def compiling(self) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str("compiling", refresh=False)
        elif self._logs and time.monotonic() >= self._next_line:
            print(f"{self._name}: compiling", file=sys.stderr, flush=True)

    def running(self, done: int) -> None:
        """The steps begin, with `done` proposals made in earlier runs."""
        self._done = self._first = done
        self._began = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.n = self._bar.initial = self._bar.last_print_n = done
            self._bar.last_print_t = time.time()
        elif self._logs:  # The first chunks are too short to give a rate.
            self._shown = self._began >= self._next_line
            self._next_line = max(self._next_line, self._began + _QUIET_SECONDS)

    def add(self, proposals: int) -> None:
        self._done += proposals
        if self._bar is not None:
            self._bar.update(proposals)
        elif self._logs and proposals and time.monotonic() >= self._next_line:
            self._log()

    def reach(self, done: int, detail: str) -> None:
        self._detail = detail
        if self._bar is not None:
            self._bar.set_postfix_str(detail, refresh=False)
        self.add(done - self._done)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._shown:
            self._log()

    def _log(self) -> None:
        now = time.monotonic()
        rate = max(self._done - self._first, 1) / max(now - self._began, 1e-9)
        speed = f"{tqdm.format_sizeof(rate)}/s"
        if self._total is None:
            line = f"{self._done:,} evaluations, {speed}, {self._detail}"
        else:
            left = tqdm.format_interval((self._total - self._done) / rate)
            share = f"{self._done / self._total:4.0%} of {self._total:,}"
            line = f"{share} {self._unit}, {speed}, {left} left"
        print(f"{self._name}: {line}", file=sys.stderr, flush=True)
        self._shown = True
        self._next_line = now + _LOG_SECONDS

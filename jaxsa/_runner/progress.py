"""Progress on stderr: a bar for a person, and whole lines for a log file."""

import sys
import time

from tqdm import tqdm

_QUIET_SECONDS = 1.0  # Unless asked for, progress shows only in runs longer than this.
_LOG_SECONDS = 10.0


class Progress:
    """Counts proposals. `show` None means: once the run has taken a while."""

    def __init__(self, name: str, done: int, total: int, show: bool | None) -> None:
        self._name, self._done, self._total, self._first = name, done, total, done
        self._began = time.monotonic()
        self._next_line = self._began + (0 if show else _QUIET_SECONDS)
        self._shown = False
        self._bar = None
        self._logs = show is not False and sys.stderr is not None
        if self._logs and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._logs = False
            self._bar = tqdm(
                desc=name,
                initial=done,
                total=total,
                unit=" proposals",
                unit_scale=True,
                delay=0 if show else _QUIET_SECONDS,
                miniters=0,
                leave=False,
            )

    def set_phase(self, phase: str | None) -> None:
        """Name what is taking the time while no steps are."""
        if self._bar is not None:
            self._bar.set_postfix_str(phase or "", refresh=False)
        if phase is None:
            self._began = time.monotonic()

    def add(self, proposals: int) -> None:
        self._done += proposals
        if self._bar is not None:
            self._bar.update(proposals)
        elif self._logs and proposals and time.monotonic() >= self._next_line:
            self._log()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._shown:
            self._log()

    def _log(self) -> None:
        now = time.monotonic()
        rate = max(self._done - self._first, 1) / max(now - self._began, 1e-9)
        left = tqdm.format_interval((self._total - self._done) / rate)
        print(
            f"{self._name}: {self._done / self._total:4.0%} of {self._total:,} proposals, "
            f"{tqdm.format_sizeof(rate)}/s, {left} left",
            file=sys.stderr,
            flush=True,
        )
        self._shown, self._next_line = True, now + _LOG_SECONDS

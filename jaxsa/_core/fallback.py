"""The way back to plain JAX, for when a speed-up fails or the user does not want it."""

import contextlib
import contextvars
import os
import warnings
from collections.abc import Iterator

SWITCH = "JAXSA_PLAIN"
LANES = "its batching of chains in vector lanes"
_forced = contextvars.ContextVar("plain", default=False)
_warned: set[str] = set()


def plain_requested() -> bool:
    """Whether to do without lanes, compiler options and the one-function compile."""
    return _forced.get() or os.environ.get(SWITCH, "").lower() not in ("", "0", "false", "no")


@contextlib.contextmanager
def plainly() -> Iterator[None]:
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def warn_once(what: str, error: BaseException) -> None:
    """Say, once in a process, that a speed-up has failed and is being done without."""
    if what not in _warned:
        _warned.add(what)
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        warnings.warn(
            f"jaxsa goes on without {what}, which failed on this JAX ({reason}). The results are "
            f"as valid, but come more slowly. Set {SWITCH}=1 to use plain JAX from the start.",
            RuntimeWarning,
            stacklevel=2,
        )

"""Writing a file so that a crash, a full disk or a second writer leaves the old one whole."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

FileName = str | os.PathLike[str]


def as_path(name: FileName) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"expected the name of a file, got {name!r}")
    return Path(name).expanduser()


def _writable(name: FileName) -> Path:
    path = as_path(name).resolve()
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {name}: it is a folder")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {name}: its folder does not exist")
    return path


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


@contextlib.contextmanager
def sole_writer(name: FileName) -> Iterator[Path]:
    """Hold the right to write a file. The system takes it back if the process dies.

    The empty lock file stays: deleting it would let two writers lock two files of one name.
    """
    path = _writable(name)
    lock = filelock.FileLock(_beside(path, "lock"), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(f"another run is writing {name}: wait, or use another file") from None
    try:
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            stale.unlink(missing_ok=True)
        yield path
    finally:
        lock.release()


def replace(path: Path, data: bytes | memoryview) -> None:
    """Put `data` at a path, on the disk and all at once."""
    partial = _beside(path, f"{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        message = f"cannot write {path} ({error.strerror}); any earlier file there is untouched"
        raise OSError(error.errno, message) from error
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write(name: FileName, data: bytes | memoryview) -> None:
    """Write once, unless a run is saving there."""
    path = _writable(name)
    with sole_writer(name) if _beside(path, "lock").exists() else contextlib.nullcontext():
        replace(path, data)

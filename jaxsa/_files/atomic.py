"""Writing a file so that a crash, a full disk or a second writer leaves the old one whole."""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxsa._core.paths import FileName, as_path

_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
# The pauses in seconds between attempts to replace a file that a reader has open.
_WAITS = 0.01, 0.03, 0.1, 0.3, 0.5, 1, 1, 2


def _writable(name: FileName) -> Path:
    path = as_path(name).resolve()
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {name}: it is a folder")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {name}: its folder does not exist")
    return path


def _hidden_sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def _lock(path: Path, name: FileName) -> filelock.BaseFileLock:
    """Take the lock. Where `flock` is missing, as on some Lustre mounts, use a marker file."""
    try:
        try:
            lock: filelock.BaseFileLock = filelock.FileLock(
                _hidden_sibling(path, "lock"), blocking=False
            )
            lock.acquire()
        except (OSError, NotImplementedError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in _NO_FLOCK:
                raise
            lock = filelock.SoftFileLock(_hidden_sibling(path, "held"), blocking=False)
            lock.acquire()
    except filelock.Timeout as held:
        raise BlockingIOError(
            f"another run is writing {name}: wait, or use another file. On a file system without "
            f"locks, a run that was killed leaves {held.lock_file} behind. It is safe to remove "
            "that once you are sure that no job, on any node, is still running with this file"
        ) from None
    return lock


@contextlib.contextmanager
def sole_writer(name: FileName) -> Iterator[Path]:
    """Hold the exclusive lock on a file. The operating system releases it if the process dies.

    The empty lock file is never deleted. Otherwise two writers could each lock a different file of
    the same name.
    """
    path = _writable(name)
    lock = _lock(path, name)
    try:
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            stale.unlink(missing_ok=True)
        yield path
    finally:
        lock.release()


def _sync(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's own cache, where a power cut loses it."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined]
        return
    os.fsync(descriptor)


def _rename(source: Path, target: Path) -> None:
    """Windows refuses to replace a file while a reader, or a virus scanner, has it open."""
    for seconds in _WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    return os.replace(source, target)


def replace(path: Path, data: bytes | memoryview) -> None:
    """Replace the file atomically with `data`, and flush it to the disk."""
    partial = _hidden_sibling(path, f"{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            _sync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        _rename(partial, path)
    except OSError as error:
        message = f"cannot write {path} ({error.strerror}); any earlier file there is untouched"
        raise OSError(error.errno, message) from error
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def write(name: FileName, data: bytes | memoryview) -> None:
    """Write a file atomically. This fails if a running sweep uses it as its checkpoint."""
    path = _writable(name)
    with sole_writer(name) if _hidden_sibling(path, "lock").exists() else contextlib.nullcontext():
        replace(path, data)

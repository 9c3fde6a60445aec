"""The names of files, as users give them."""

import os
from pathlib import Path

FileName = str | os.PathLike[str]


def as_path(name: FileName) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"expected the name of a file, got {name!r}")
    return Path(name).expanduser()

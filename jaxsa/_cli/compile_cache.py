"""The command line keeps compiled programs between runs, in JAX's own cache."""

import os
from pathlib import Path

import jax
import platformdirs

SWITCH = "JAXSA_CACHE"
_MEGABYTES = 500  # The default size. The least recently used programs are evicted first.
_LEAST_SECONDS = 0.1  # A program that compiles faster than this is not worth a file.


def enable() -> None:
    """Turn the cache on, unless the user has turned it off, has their own, or cannot write it."""
    given = os.environ.get(SWITCH, "").strip() or str(_MEGABYTES)
    if not given.isdecimal():
        raise ValueError(f"{SWITCH} must be a whole number of megabytes, or 0 for none: {given!r}")
    if not int(given) or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # Cached programs are machine code, so only the user may have write access to the folder.
    folder = Path(platformdirs.user_cache_dir("jaxsa", appauthor=False)) / "programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", int(given) * 10**6)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)

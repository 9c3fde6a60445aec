"""The first trial of the fused kernel on a machine, which runs in a process of its own.

If a launch fails, jaxlib ends the whole process. So a child process runs each kind of problem once,
and its verdict is remembered for that card, driver, JAX and jaxsa.
"""

import contextlib
import functools
import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from jaxsa._results.settings import versions

_SECONDS = 900  # The child has to compile two kernels for each kind of problem.
_BEGUN = "jaxsa: the device works, and the trial begins"
_CHILD = f"""
import sys
import jax

device = jax.local_devices()[0]
if device.device_kind != sys.argv[1]:
    sys.exit(f"it found {{device.device_kind}} in place of {{sys.argv[1]}}")
(jax.numpy.ones(8) + 1).block_until_ready()

from jaxsa._runner import fused_trial, specimens

print({_BEGUN!r}, flush=True)
for name in specimens.NAMES:
    fused_trial.try_specimen(name)
"""


class Verdict(NamedTuple):
    outcome: str  # "passed", "failed", or "not made" if the child could not begin or end its trial.
    detail: str = ""


def _identity(device: Any) -> dict[str, str]:
    """What a cached verdict depends on: the card, CUDA runtime, driver, libraries and kernel."""
    driver = ""
    with contextlib.suppress(OSError):
        driver = Path("/proc/driver/nvidia/version").read_text("utf-8").partition("\n")[0]
    sources = sorted((Path(__file__).parents[1] / "_gpu").glob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    own = {"card": device.device_kind, "runtime": device.client.platform_version, "driver": driver}
    return {**own, **versions(), "kernel": code}


def _file(device: Any) -> Path:
    name = hashlib.sha256(json.dumps(_identity(device)).encode()).hexdigest()[:32]
    return Path(platformdirs.user_cache_dir("jaxsa", appauthor=False)) / "trials" / f"{name}.json"


def _in_child(device: Any) -> Verdict:
    """This process holds most of the card's memory, so the child takes only what it needs."""
    environment = os.environ | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path))),
        "JAX_ENABLE_X64": "0",
    }
    command = [sys.executable, "-c", _CHILD, device.device_kind]
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return Verdict("not made", f"it took over {_SECONDS} s")
    except (OSError, TypeError) as error:  # An embedded Python has no executable.
        return Verdict("not made", str(error))
    has_begun = _BEGUN in done.stdout
    if has_begun and not done.returncode:
        return Verdict("passed")
    last = (done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"])[-1]
    is_at_fault = has_begun and "RESOURCE_EXHAUSTED" not in done.stderr
    return Verdict("failed" if is_at_fault else "not made", last[:300])


def try_afresh(device: Any) -> Verdict:
    """Make the trial, and remember its verdict if it has one."""
    found = _in_child(device)
    if found.outcome != "not made":
        with contextlib.suppress(OSError):  # Then each process makes its own trial.
            _file(device).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            _file(device).write_text(json.dumps(found), "utf-8")
    verdict.cache_clear()
    return found


@functools.cache
def verdict(device: Any) -> Verdict:
    """The remembered verdict, or else that of a new trial."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        stored = Verdict(*json.loads(_file(device).read_text("utf-8")))
        if stored.outcome in ("passed", "failed"):
            return stored
    if sys.stderr is not None:
        print(f"jaxsa: trying the fused kernel on this {device.device_kind}, once", file=sys.stderr)
    return try_afresh(device)

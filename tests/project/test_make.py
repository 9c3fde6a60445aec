"""The Makefile never starts the accelerators' compilers after saying that it skipped them."""

import os
import shutil
import subprocess

import pytest

from tests.support import ROOT


@pytest.mark.skipif(not shutil.which("make") or os.name != "posix", reason="needs make and sh")
@pytest.mark.parametrize(
    ("python", "isolated", "runs"),
    [("false", "env", False), ("true", "false", False), ("true", "env", True)],
)
def test_the_compilers_run_only_if_they_are_not_skipped(python, isolated, runs, tmp_path):
    """The environment is a stand-in, whose Python only prints a word."""
    (tmp_path / "env-compilers" / "bin").mkdir(parents=True)
    (stand_in := tmp_path / "env-compilers" / "bin" / "python").write_text(
        "#!/bin/sh\necho started"
    )
    stand_in.chmod(0o755)
    options = f"PYTHON={python}", f"ISOLATED={isolated}", f"VENV={tmp_path}/env", "MAKE=true"
    command = "make", "-s", "-C", ROOT, *options, "test-accelerators"
    clean = {"PATH": os.environ["PATH"]}  # Without the flags of the make that runs this test.
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=clean)
    assert ("started" in done.stdout, "skipped" in done.stdout) == (runs, not runs)

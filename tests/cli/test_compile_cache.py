"""The command line keeps compiled programs between runs, within a bound."""

import sys

import pytest

from jaxsa._cli.main import main
from tests.support import finish, python

SWEEP = '[problem]\nname = "rastrigin"\nn = 2\n[schedule]\nname = "constant"\ntemperature = 1\n'
PROGRAM = """
    import os
    del os.environ["JAX_COMPILATION_CACHE_DIR"]
    import jax
    from jaxsa._cli.main import main

    jax.monitoring.register_event_listener(lambda event, **_: print(event))
    assert main(owns_process=True) == 0
    print("limit", jax.config.jax_compilation_cache_max_size)
"""


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore XDG_CACHE_HOME")
def test_a_second_run_finds_the_programs_of_the_first(tmp_path):
    (file := tmp_path / "run.toml").write_text(SWEEP)
    folder = tmp_path / "cache"

    def run(*flags, size=""):
        env = {"XDG_CACHE_HOME": str(folder), "JAXSA_CACHE": size}
        return finish(python(PROGRAM, "sweep", file, "--force", *flags, env=env))

    run("--no-cache")
    run(size="0")
    assert not folder.exists()
    first, second = run(), run(size="7")
    assert "cache_hits" not in first and "limit 500000000" in first
    assert "cache_hits" in second and "limit 7000000" in second


def test_a_size_that_is_no_number_is_refused(monkeypatch, capsys):
    monkeypatch.setenv("JAXSA_CACHE", "off")
    assert main(["demo"], owns_process=True) == 1
    assert "whole number of megabytes" in capsys.readouterr().err

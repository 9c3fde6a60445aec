"""`python -m benchmarks` lists the benchmarks and starts one."""

import re
import subprocess
import sys

from tests.support import ROOT


def run(*arguments):
    command = [sys.executable, "-X", "importtime", "-X", "utf8", "-m", "benchmarks", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", cwd=ROOT)


def test_the_list_gives_each_summary_without_importing_jax():
    done = run()
    listed = dict(re.findall(r"^  (\w+) +(.+)", done.stdout, re.M))
    assert done.returncode == 0
    assert listed["parts"].startswith("Where the time of a d = 1 proposal goes")
    assert {"throughput", "scaling", "minimize_bbob"} <= listed.keys()
    assert not {"common", "peers", "functions"} & listed.keys()
    imported = re.findall(r"\| +(\S+)$", done.stderr, re.M)
    assert "ast" in imported and "jax" not in imported


def test_options_reach_the_benchmark():
    done = run("scaling", "--help")
    assert done.returncode == 0 and "checkpoints" in done.stdout


def test_an_unknown_name_is_refused_with_the_choices():
    done = run("thruput")
    assert done.returncode == 1 and "throughput" in done.stderr

"""`python -m benchmarks` lists the benchmarks and starts one."""

import re
import subprocess
import sys
import types

from benchmarks.__main__ import scripts
from benchmarks.runner import report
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


def test_every_table_of_the_performance_page_names_a_benchmark():
    page = (ROOT / "docs" / "performance.md").read_text("utf-8")
    names = {command.split()[0] for _, _, command, *_ in report.SECTION.findall(page)}
    assert "throughput" in names and names <= scripts().keys()
    assert "\n|" not in report.SECTION.sub("", page)  # No table is written by hand.


def test_the_report_replaces_only_the_tables_that_it_measures(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    sections = [f"<!-- benchmark: {one} -->\nold\n<!-- end -->\n" for one in ("a 1", "b DATA/x")]
    page.write_text("Before\n" + "".join(sections), "utf-8")
    printed = types.SimpleNamespace(stdout="A machine\n\nchatter\n| x |\n| --- |\n| 1 |\n")
    monkeypatch.setattr(report.subprocess, "run", lambda *_, **__: printed)
    monkeypatch.setattr(report, "commit", lambda: "abc")
    monkeypatch.setattr(sys, "argv", ["report", "--page", str(page)])
    report.main()
    table = "| x |\n| --- |\n| 1 |\n\n<sub>`python -m benchmarks a 1`; A machine; commit abc.</sub>"
    assert (
        page.read_text("utf-8")
        == "Before\n" + sections[0].replace("old", f"\n{table}\n") + sections[1]
    )

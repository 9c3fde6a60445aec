"""Which kernel an accelerator gets, and `jaxsa check`. None of this needs Pallas."""

import jax
import numpy as np
import pytest

import jaxsa
from jaxsa import problems
from jaxsa._cli import check
from jaxsa._cli.main import main
from jaxsa._engine import choice, plan
from jaxsa._engine.admission import admit
from jaxsa._gpu import cards
from jaxsa._kernels import kernel
from jaxsa._runner import first_use, specimens
from jaxsa._runner.programs import Programs
from jaxsa._tuning import cost
from tests.support import springs

OPAQUE = jaxsa.Problem(lambda x: (x**2).sum(), np.zeros(40))


@pytest.mark.parametrize(
    ("problem", "platform", "order", "expected"),
    [
        (problems.lennard_jones(39), "gpu", "random", ["local", "wide"]),
        (OPAQUE, "gpu", "random", ["indexed", "wide"]),
        (problems.lennard_jones(39), "tpu", "random", ["wide", "wide"]),
        (problems.lennard_jones(39), "tpu", "cyclic", ["local", "wide"]),
    ],
)
def test_the_kernels_of_xla(problem, platform, order, expected):
    grid = jaxsa.Grid(problem, d=[1, 30], platform=platform, order=order)
    assert [choice.kernel_name(grid, d) for d in grid.d] == expected


@pytest.mark.unoptimized
def test_with_no_gpu_the_fused_kernel_is_refused_or_passed_over():
    with pytest.raises(ValueError, match='needs an NVIDIA GPU, and the platform is "cpu"'):
        jaxsa.Grid(springs(), kernel="fused")
    with pytest.raises(ValueError, match="cannot call a NumPy function"):
        jaxsa.Grid(jaxsa.Problem(jaxsa.numpy_energy(np.sum), [0.0]), kernel="fused", platform="gpu")
    grid = jaxsa.Grid(springs(), platform="gpu", chains=4, steps=4)
    with pytest.raises(ValueError, match="because it needs an NVIDIA GPU"):
        jaxsa.sweep(grid.replace(kernel="fused"))
    assert jaxsa.sweep(grid).notes == [
        "The fused kernel was not used for d = 1, because it needs an NVIDIA GPU."
    ]


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="for older JAX")
def test_an_older_jax_is_named():
    with pytest.raises(ValueError, match=r"needs JAX 0\.12 or later"):
        jax.jit(jaxsa.sweep)(jaxsa.Grid(springs(), kernel="fused", platform="gpu"))


@pytest.mark.parametrize(
    ("capability", "terms", "numbers", "team"),
    [
        ("8.6", 39, 117, 8),
        ("8.6", 4, 200, 2),
        ("9.0", 4, 200, 1),
        (None, 999, 4, 32),
        (None, 4, 6000, 32),
    ],
)
def test_a_team_divides_the_sums_and_lets_the_states_fit(capability, terms, numbers, team):
    assert cards.team_size(terms, 4 * numbers, capability) == team


@pytest.fixture
def brief_timings(monkeypatch):
    """The check times one sweep of each kernel, where it would repeat ever longer ones."""
    monkeypatch.setattr(cost, "_TIMED_SECONDS", 0)


@pytest.mark.slow
@pytest.mark.sampled
def test_the_check_passes_on_a_cpu(capsys, monkeypatch, brief_timings):
    monkeypatch.setattr(check, "_CHAINS", 256)
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    assert report.count(" ok ") == 28 and report.count("not run  it needs an NVIDIA GPU") == 14
    assert jax.__version__ in report and "ns a proposal" in report


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_check_fails_on_a_wrong_acceptance_rule(capsys, monkeypatch, brief_timings):
    right = kernel.accepts
    monkeypatch.setattr(kernel, "accepts", lambda change, *rest: right(0.95 * change, *rest))
    monkeypatch.setattr(check, "KERNELS", {"local": {"kernel": "local", "unroll": 3}})
    monkeypatch.setattr(specimens, "NAMES", ())
    monkeypatch.setattr(check, "_derivatives", dict)
    assert main(["check"]) == 1
    assert capsys.readouterr().out.count("WRONG") == 3


@pytest.mark.unoptimized
def test_the_check_fails_if_a_kernel_that_should_run_does_not(capsys, monkeypatch):
    grid = jaxsa.Grid(springs(), chains=2, steps=2)
    rows = {"fused": lambda: check._follows(grid, "fused", "local")}
    monkeypatch.setattr(check, "_sections", lambda: [("Springs", rows)])
    assert main(["check"]) == 0
    monkeypatch.setattr(check, "_should_fuse", lambda: True)
    assert main(["check"]) == 1
    assert "FAILED   it needs an NVIDIA GPU" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_table_of_speeds(capsys, monkeypatch, brief_timings):
    monkeypatch.setattr(specimens, "NAMES", specimens.NAMES[-1:])
    assert main(["speed", "--chains", "16"]) == 0
    report = capsys.readouterr().out
    assert float(report.split("| fits of 4 parameters |")[1].split()[0]) > 0
    assert "No accelerator was found" in report


def test_a_call_on_an_accelerator_has_room_for_a_whole_block_of_records():
    grid = jaxsa.Grid(springs(39), chains=16384, trace_every=1, platform="gpu")
    assert Programs(admit(grid).grid, plan.DeviceLimits(1, 24e9)).capacity >= 256


BEGIN = f"import os, sys; print({first_use._BEGUN!r}, flush=True); "


@pytest.mark.parametrize(
    ("child", "outcome", "trials"),
    [
        (BEGIN, "passed", 1),
        (BEGIN + "os.kill(os.getpid(), 9)", "failed", 1),
        (BEGIN + "sys.exit('RESOURCE_EXHAUSTED')", "not made", 2),
        ("raise SystemExit('no card')", "not made", 2),
    ],
)
def test_the_first_trial_survives_a_crash_and_remembers_a_verdict(
    child, outcome, trials, tmp_path, monkeypatch
):
    log, device = tmp_path / "log", jax.devices()[0]
    monkeypatch.setattr(first_use.platformdirs, "user_cache_dir", lambda *_, **__: tmp_path)
    monkeypatch.setattr(
        first_use, "_CHILD", f"print(1, file=open({str(log)!r}, 'a'), flush=True)\n{child}"
    )

    def in_a_new_process():
        first_use.verdict.cache_clear()
        return first_use.verdict(device).outcome

    assert in_a_new_process() == in_a_new_process() == outcome
    assert len(log.read_text().split()) == trials
    monkeypatch.setattr(first_use, "versions", lambda: {"jax": "another"})
    assert in_a_new_process() == outcome
    assert len(log.read_text().split()) == trials + 1
    first_use.verdict.cache_clear()

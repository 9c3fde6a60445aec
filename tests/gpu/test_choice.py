"""Which kernel an accelerator gets, and `jaxsa check`. None of this needs Pallas."""

import jax
import numpy as np
import pytest

import jaxsa
from jaxsa import problems
from jaxsa._cli import check
from jaxsa._cli.main import main
from jaxsa._engine import choice
from jaxsa._gpu import cards
from jaxsa._kernels import kernel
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
    with pytest.raises(ValueError, match="needs to know the terms"):
        jaxsa.Grid(OPAQUE, kernel="fused", platform="gpu")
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
    ("capability", "numbers", "chains"),
    [("8.6", 117, 128), ("8.6", 200, 96), ("9.0", 200, 128), (None, 700, 32)],
)
def test_a_tile_holds_the_chains_that_fit(capability, numbers, chains):
    assert cards.chains_per_tile([(numbers, 4)], capability) == chains


@pytest.fixture
def brief_timings(monkeypatch):
    """The check times one sweep of each kernel, where it would repeat ever longer ones."""
    monkeypatch.setattr(cost, "_TIMED_SECONDS", 0)


@pytest.mark.slow
def test_the_check_passes_on_a_cpu(capsys, monkeypatch, brief_timings):
    monkeypatch.setattr(check, "_CHAINS", 256)
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    assert report.count(" ok ") == 20 and report.count("not run  it needs an NVIDIA GPU") == 8
    assert jax.__version__ in report and "ns a proposal" in report


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_check_fails_on_a_wrong_acceptance_rule(capsys, monkeypatch, brief_timings):
    right = kernel.accepts
    monkeypatch.setattr(kernel, "accepts", lambda change, *rest: right(0.95 * change, *rest))
    monkeypatch.setattr(check, "KERNELS", {"local": {"kernel": "local", "unroll": 3}})
    assert main(["check"]) == 1
    assert capsys.readouterr().out.count("WRONG") == 3

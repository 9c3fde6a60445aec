"""The real GPU and TPU compilers, with no device. `make test-accelerators` runs these."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from benchmarks.accelerators import toolchain
from jaxsa import moves, problems
from jaxsa._core.cache import bind
from jaxsa._engine import plan, start, whole
from jaxsa._engine.admission import admit, traced
from jaxsa._engine.advance import Span, advance
from jaxsa._gpu import cards
from jaxsa._runner import devices, specimens
from jaxsa._runner.transformed import run_traced
from tests.gpu import terms
from tests.materials.systems import KINDS, SKEWED, alloy, mixed, points
from tests.support import finish, python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not toolchain.isolated(), reason="the compilers run only under unshare -n"),
    pytest.mark.skipif(
        not importlib.util.find_spec("jax_cuda13_plugin"), reason="needs jaxsa[gpu-compiler]"
    ),
]
TPU = pytest.param(
    "tpu", marks=pytest.mark.skipif(not importlib.util.find_spec("libtpu"), reason="needs libtpu")
)
PROBLEMS = {"atoms": problems.lennard_jones(39), "rosenbrock": problems.rosenbrock(200)}
# Launches a step and bytes a proposal of the wide kernel, with a copy of the state at each step.
WIDE = {"atoms": (11, 4200), "rosenbrock": (9, 7900)}
# The card whose counts the docs give is compiled for at every commit.
EVERY_CARD = [
    card if card == "8.6" else pytest.param(card, marks=pytest.mark.sampled)
    for card in toolchain.CARDS
]


def large(problem, **options):
    return jaxsa.Grid(problem, **{"chains": 4096, "steps": 16384, "platform": "gpu", **options})


def compiled(target, grid):
    """The functions are traced without their checks, which would compile for the CPU too."""
    with toolchain.as_if_on(target):
        text, report = toolchain.compile_for(target, run_traced, traced(grid).grid)
    return toolchain.Program(text).per_proposal(grid), report


def in_new_process(function, target):
    """Mosaic keeps its first target, and a cached program would not reach ptxas.

    The small kernels that XLA puts around the fused one are not optimised here, which is quicker.
    That changes neither the fused kernel nor the counts of launches and bytes.
    """
    code = f"import {__name__} as tests; tests.{function.__name__}({target!r})"
    flags = "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations"
    environment = {"JAX_ENABLE_COMPILATION_CACHE": "0", "XLA_FLAGS": flags}
    finish(python(code, env=environment), timeout=900)


def test_every_card_that_auto_accepts_is_compiled_for():
    assert toolchain.CARDS.keys() == cards.SHARED_KILOBYTES.keys()


def check_fused(target):
    for name in specimens.NAMES:
        grid = specimens.specimen(name, 4096, steps=16384, kernel="fused", platform="gpu")
        with toolchain.launches() as launches:
            counts, report = compiled(target, admit(grid, instances=True).grid)
        assert f"'sm_{target.replace('.', '')}" in report
        assert counts.written <= 100, (name, counts)
        assert toolchain.registers_and_spills(report)[1] == 0, name
        # Mosaic's own barrier and one of a warp come before the first step, and two in each step.
        assert toolchain.barriers(report) in [(1, 0), (1, 1), (1, 3)], name
        assert counts.launches <= 1 / 4 or target != "8.6", (name, counts)
        if (name, target) == ("39 atoms", "8.6"):
            assert toolchain.resident_warps(report, *launches[0]) >= 8
    for x64 in [False, True] if target in ("8.0", "9.0", "12.0") else [False]:  # One of a family.
        with jax.enable_x64(x64):
            problem, move = (
                terms.everything().replace(boundary="reflect"),
                moves.adaptive(per_site=True),
            )
            grid = large(problem, kernel="fused", order="cyclic", move=move, chains=100, steps=100)
            assert "Compiling entry function" in compiled(target, grid)[1]


@pytest.mark.parametrize("target", EVERY_CARD)
def test_the_fused_kernel_meets_its_counts_and_every_operation_compiles(target):
    in_new_process(check_fused, target)


def check_with_no_card(target):
    grid = large(PROBLEMS["rosenbrock"], kernel="fused")
    assert "Compiling entry function" in toolchain.compile_for(target, jaxsa.sweep, grid)[1]


@pytest.mark.sampled
@pytest.mark.parametrize("target", ["8.0", "9.0"])
def test_it_compiles_without_knowing_the_card(target):
    """Left to assume compute capability 9.0, the compiler would end the process."""
    in_new_process(check_with_no_card, target)


@pytest.mark.sampled
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_largest_step_spills_nothing(name):
    grid = large(PROBLEMS[name], kernel="fused", d=12 // PROBLEMS[name].site_size)
    assert toolchain.registers_and_spills(compiled("8.6", grid)[1])[1] == 0


@pytest.mark.sampled
@pytest.mark.parametrize(
    "build", [terms.of_large_arrays, terms.star, terms.found_pairs, terms.of_sums, terms.glasses]
)
def test_every_way_to_compute_a_large_array_compiles(build):
    grid = admit(large(build(), kernel="fused", d=2, chains=64, steps=64), instances=True).grid
    assert toolchain.registers_and_spills(compiled("8.6", grid)[1])[1] == 0


@pytest.mark.sampled
def test_materials_compile():
    options = {"x0": points(), "periodic": SKEWED, "cutoff": 1.7, "frozen": [2]}
    move = moves.mixture([moves.gaussian(), moves.swap()])
    pairs = large(problems.pairwise(mixed, 8, species=KINDS, **options), kernel="fused", move=move)
    assert toolchain.registers_and_spills(compiled("8.6", pairs)[1])[1] == 0
    in_a_small_cell = pairs.replace(problem=pairs.problem.replace(periodic=0.8 * SKEWED), move=None)
    assert len(in_a_small_cell.problem.energy.images) > 1
    assert "Compiling entry function" in compiled("8.6", in_a_small_cell)[1]
    assert compiled("8.6", large(alloy(**options), move=move))[0].launches < 20


@pytest.mark.sampled
def test_it_compiles_under_vmap():
    grid = large(problems.rosenbrock(8), kernel="fused", chains=128)
    seeds = jax.vmap(lambda seed: jaxsa.sweep(grid.replace(seed=seed)).best_energy)
    assert "Compiling entry function" in toolchain.compile_for("8.6", seeds, np.arange(3))[1]


@pytest.mark.sampled
def test_it_compiles_for_two_devices():
    grid = admit(large(PROBLEMS["atoms"], kernel="fused", chains=512, trace_every=1)).grid
    (group,), model = plan.plan(grid, plan.DeviceLimits(2, np.inf)), start.model_of(grid)
    positions = plan.tiled(group.chains, group.tile)
    tiles = jax.eval_shape(lambda: whole.take(whole.begin(grid, model), positions))
    mesh = jax.sharding.Mesh(np.array(toolchain.devices_of("8.6")), ("tiles",))
    arguments = (model, Span.between(0, 256, grid)), (start.cells_of(grid, positions), tiles)
    with toolchain.as_if_on("8.6"):
        lowered = devices._jit(mesh, bind(advance, (group.program, 256)), None).lower(*arguments)
    text = lowered.compile().as_text()
    assert "mosaic_gpu" in text and "all-gather" not in text and "all-reduce" not in text


@pytest.mark.parametrize("name", PROBLEMS)
def test_xlas_path_has_half_the_launches_and_a_quarter_of_the_bytes(name):
    counts, _ = compiled("8.6", large(PROBLEMS[name]))
    assert counts.launches <= WIDE[name][0] / 2 and counts.written <= WIDE[name][1] / 4


def test_the_counts_would_tell_a_wide_kernel():
    counts, _ = compiled("8.6", large(PROBLEMS["atoms"], kernel="wide"))
    assert counts.launches > 8 and counts.written == pytest.approx(WIDE["atoms"][1], rel=0.05)


@pytest.mark.parametrize("target", [*EVERY_CARD, TPU])
def test_sweeps_and_gradients(target):
    problem, platform = problems.rosenbrock(32), "tpu" if target == "tpu" else "gpu"

    def statistics(sigma2):
        grid = large(problem, d=[1, 32], sigma2=sigma2, platform=platform, chains=128, steps=512)
        return jaxsa.sweep(grid).acceptance.mean()

    def both(sigma2):
        in_order = large(problem, order="cyclic", sigma2=sigma2, platform=platform, chains=128)
        return jax.grad(statistics)(sigma2), jaxsa.sweep(in_order).best_energy

    text, _ = toolchain.compile_for(target, both, np.float32(0.1))
    assert "is_scheduled=true" in text and "callback" not in text


@pytest.mark.sampled
@pytest.mark.parametrize("target", ["8.6", TPU])
def test_found_terms_and_a_graph_with_a_hub_compile(target):
    platform = "tpu" if target == "tpu" else "gpu"
    lattice = jaxsa.Problem(lambda t: jnp.cos(t - jnp.roll(t, 1, 0)).sum(), np.zeros((16, 16)))
    star = problems.graph(jnp.multiply, [[0, k] for k in range(1, 999)], 999, bounds=(-1, 1))
    for problem, order in (lattice, "cyclic"), (star, "random"):
        grid = admit(large(problem, order=order, platform=platform, kernel="local")).grid
        text, _ = toolchain.compile_for(target, run_traced, grid)
        assert "is_scheduled=true" in text and "callback" not in text

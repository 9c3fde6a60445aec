"""Every kernel, and the gradients, lower for accelerators. That says nothing of their speed."""

import re

import jax
import numpy as np
import pytest
from jax import lax

import jaxsa
from jaxsa import moves
from jaxsa._engine import plan

pytestmark = pytest.mark.unoptimized
PLATFORMS = {"cuda": "gpu", "tpu": "tpu"}
EVERYTHING = moves.adaptive_weights(moves.mixture([moves.adaptive(per_site=True), moves.cauchy()]))


def exported(function, argument, platform):
    module = jax.export.export(jax.jit(function), platforms=[platform])(argument)
    assert module.platforms == (platform,)
    text = module.mlir_module()
    assert "callback" not in text
    assert "dot_general" not in text  # An accelerator would round a sum done that way.
    return module


@pytest.mark.slow
@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize(
    "kernel",
    ["auto", "local", "indexed", "reference"],
)
def test_kernels(kernel, platform):
    options = {"d": [1, 3], "kernel": kernel, "platform": PLATFORMS[platform], "trace_every": 10}
    grid = jaxsa.Grid(jaxsa.problems.lennard_jones(13), move=EVERYTHING, **options)
    assert exported(jaxsa.sweep, grid, platform).out_avals[0].shape == (1,)


@pytest.mark.parametrize("platform", PLATFORMS)
def test_waves_take_a_whole_colour_at_once(platform):
    grid = jaxsa.Grid(jaxsa.problems.rosenbrock(200), order="cyclic", platform=PLATFORMS[platform])
    assert plan.plan(grid)[0].program.waves.width == 100
    assert exported(jaxsa.sweep, grid, platform).mlir_module().count("x100x1x1xf32>") > 0


@pytest.mark.slow
@pytest.mark.parametrize("platform", PLATFORMS)
def test_gradients(platform):
    problem, hardware = jaxsa.problems.rosenbrock(30), PLATFORMS[platform]

    def loss(point):
        grid = jaxsa.Grid(problem, d=[1, 4], sigma2=point["sigma2"], platform=hardware)
        measured = jaxsa.jump_distance(problem, **point, platform=hardware)
        return jaxsa.sweep(grid).acceptance.mean() + measured

    point = {"sigma2": 0.1, "temperature": 1.0, "scale": jax.numpy.ones(30)}
    assert [aval.shape for aval in exported(jax.grad(loss), point, platform).out_avals] == [
        (30,),
        (),
        (),
    ]


MATRIX = np.arange(9.0).reshape(3, 3)
PRODUCTS = {
    "default": (lambda x: ((MATRIX @ x) ** 2).sum(), "HIGHEST"),
    "nested": (jax.jit(lambda x: lax.map(lambda k: k * x @ x, x).sum()), "HIGHEST"),
    "convolution": (lambda x: jax.numpy.convolve(x, x).sum(), "HIGHEST"),
    "chosen": (lambda x: jax.numpy.dot(x, x, precision="bfloat16"), "DEFAULT"),
}


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "default")) for name in PRODUCTS],
)
def test_a_users_products_are_in_full_precision_unless_they_chose(name, platform):
    energy, precision = PRODUCTS[name]
    grid = jaxsa.Grid(jaxsa.Problem(energy, np.ones(3)), platform=PLATFORMS[platform])
    text = jax.export.export(jax.jit(jaxsa.sweep), platforms=[platform])(grid).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert all(("HIGHEST" in line) == (precision == "HIGHEST") for line in products)

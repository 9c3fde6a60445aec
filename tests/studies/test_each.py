"""Many instances of one problem sample what each would alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import cooperation, each, problems
from tests.support import (
    assert_agrees,
    assert_disagrees,
    assert_identical,
    finish,
    kernels,
    python,
    springs,
)

STIFFNESS = np.array([1.0, 4.0, 16.0])
RING = np.stack([np.arange(64), np.roll(np.arange(64), 1)], axis=1)
COUPLINGS = np.random.default_rng(0).uniform(0.5, 2, (3, 64)) * STIFFNESS[:, None]


def family(n=1, **options):
    return springs(n, each(STIFFNESS), x0=np.zeros(n), **options)


def ring(x, couplings):
    return (couplings * (x - jnp.roll(x, 1)) ** 2).sum() / 2 + (x**2).sum() / 2


def ring_variances(couplings):
    """The mean over sites of ⟨x²⟩ at T = 1, from the inverse of each instance's Hessian."""
    hessians = [np.asarray(jax.hessian(ring)(jnp.zeros(64), one), float) for one in couplings]
    return np.array([np.trace(np.linalg.inv(one)) / 64 for one in hessians])


@pytest.mark.slow
@kernels()
def test_each_instance_samples_its_own_law(kernel):
    grid = jaxsa.Grid(family(2), sigma2=[0.3, 1], chains=256, steps=600, **kernel)
    result = jaxsa.sweep(grid)
    assert result.x.shape == (3, 1, 2, 256, 2) == (*grid.shape, 2) and result.instances == 3
    squares = (result.x**2).mean(axis=-1)
    assert_agrees(squares, 1 / STIFFNESS[:, None, None])
    assert_disagrees(squares, 1 / STIFFNESS[::-1, None, None])
    np.testing.assert_allclose(result.energy, squares * STIFFNESS[:, None, None, None], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"order": "cyclic"},
        {"trace_every": 4},
        {"d": 2, "chains": 9, "kernel": "local"},
        {"platform": "gpu"},
    ],
)
def test_the_terms_of_a_plain_function_are_found_for_every_instance(options):
    problem = jaxsa.Problem(ring, np.zeros(64), args=(each(COUPLINGS),))
    observe = {"observe": {"square": lambda x: (x**2).mean()}, "discard": 64 * 400}
    grid = jaxsa.Grid(problem, sigma2=0.3, steps=64 * 1000, **observe, **{"chains": 32} | options)
    result = jaxsa.sweep(grid)
    assert result.settings["kernels"][0].startswith("local") and "were found" in jaxsa.explain(grid)
    exact = ring_variances(COUPLINGS)[:, None, None]
    assert_agrees(result.observed["square"], exact)
    assert_disagrees(result.observed["square"], exact[::-1])
    own = jax.vmap(jax.vmap(ring, (0, None)))(result.best_x[:, 0, 0], COUPLINGS)
    np.testing.assert_allclose(result.best_energy[:, 0, 0], own, rtol=1e-5)


def _link(a, b, k):
    return k * (a - b) ** 2 / 2 + a**2 / 2


def _shifted(x, centre):
    return ((x - centre) ** 2).sum() / 2


def _shifted_change(x, sites, new, centre):
    return ((new - centre) ** 2 - (x[sites] - centre) ** 2).sum() / 2


def _pair(squared, depth):
    return depth * (squared**-6 - 2 * squared**-3)


OTHERS = {
    "graph": lambda: problems.graph(_link, RING, 64, each(COUPLINGS), x0=np.zeros(64)),
    "change": lambda: jaxsa.Problem(
        _shifted, np.zeros(8), args=each(STIFFNESS), change=_shifted_change
    ),
    "numpy": lambda: jaxsa.Problem(
        jaxsa.numpy_energy(lambda x, a: float(np.sum((x - a["centre"]) ** 2))),
        np.zeros(2),
        args=(each([{"centre": [k, 1e-9]} for k in STIFFNESS]),),
    ),
    "pairs": lambda: problems.pairwise(_pair, 6, args=(each(STIFFNESS),), length=1),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["numpy", "graph", "change", "pairs"],
)
def test_every_kind_of_energy_takes_instances(name):
    problem = OTHERS[name]()
    result = jaxsa.sweep(jaxsa.Grid(problem, sigma2=0.05, schedule=0.1, chains=16, steps=500))
    x, energies = result.best
    assert problem.instances == 3 and problem.replace(name="again").instances == 3
    for i in range(3):
        assert energies[i] == pytest.approx(float(problem.instance(i)(x[i])), rel=1e-4, abs=1e-5)
        assert float(problem(x[i])[i]) == pytest.approx(energies[i], rel=1e-4, abs=1e-5)
    assert (result.acceptance > 0).all()


def test_equal_instances_draw_different_numbers():
    problem = springs(2, each([1.0, 1.0, 1.0]), x0=np.zeros(2))
    x = jaxsa.sweep(jaxsa.Grid(problem, sigma2=[0.3, 1], chains=256, steps=600, kernel="local")).x
    assert_agrees((x[0] * x[1]).ravel(), 0)
    assert len(np.unique(x)) > 0.99 * x.size


@pytest.mark.slow
def test_each_instance_has_its_own_start_and_minimum():
    starts = np.arange(6.0).reshape(3, 2)
    problem = springs(2, x0=each(starts), minimum=each([0.0, 1.0, np.nan]))
    grid = jaxsa.Grid(problem, sigma2=1e-6, chains=2, steps=1)
    result = jaxsa.sweep(grid)
    np.testing.assert_allclose(result.x[:, 0, 0], np.stack([starts] * 2, axis=1), atol=0.01)
    np.testing.assert_allclose(result.error[:, 0, 0, 0], [0.5, 5.5, np.nan], atol=0.02)
    assert [problem.instance(i).minimum for i in range(3)] == [0, 1, None]
    own = np.arange(12.0).reshape(3, 2, 2)
    for given, expected in (own, own), (each(own), own), (own[0], own[[0, 0, 0]]):
        moved = jaxsa.sweep(grid.replace(starts=given).replace(seed=1))
        np.testing.assert_allclose(moved.x[:, 0, 0], expected, atol=0.01)
    np.testing.assert_allclose(jaxsa.sweep(grid.replace(starts=moved.x)).x, moved.x, atol=0.01)


@pytest.mark.parametrize("bad", [0, 1])
def test_an_instance_of_nan_spoils_no_other(bad):
    options = {"sigma2": [0.3, 1], "chains": 256, "steps": 600, "kernel": "local"}
    spoilt = np.where(np.arange(3) == bad, np.nan, STIFFNESS)
    with pytest.warns(jaxsa.SweepWarning) as caught:
        result = jaxsa.sweep(jaxsa.Grid(springs(2, each(spoilt), x0=np.zeros(2)), **options))
    assert f"1 of the instances ({bad})" in str(caught[0].message)
    clean, good = jaxsa.sweep(jaxsa.Grid(family(2), **options)), np.isfinite(spoilt)
    np.testing.assert_array_equal(result.x[good], clean.x[good])
    assert np.isfinite(result.best[1]).tolist() == good.tolist()
    assert "nan" not in "".join(str(result).splitlines()[:4]).lower()


@pytest.mark.slow
def test_instances_with_a_ladder_a_trace_and_a_checkpoint(tmp_path):
    ladder, file = cooperation.replica_exchange([1, 2], every=16), tmp_path / "run.nc"
    observe = {
        "observe": {"square": lambda x, k: k * x[0] ** 2},
        "observe_every": 7,
        "discard": 200,
    }
    traces = {"trace_every": 50, "trace": ["energy", "x", "square"], "target": each([1e-3, 0, 9])}
    grid = jaxsa.Grid(
        family(), sigma2=1, chains=128, steps=2000, cooperation=ladder, **observe, **traces
    )
    whole = jaxsa.sweep(grid)
    jaxsa.sweep(grid, checkpoint=file, chunk=333, callback=lambda _: True)
    assert_identical(jaxsa.sweep(grid, checkpoint=file), whole)
    assert_identical(loaded := jaxsa.load(file), whole)
    mean, error = jaxsa.diagnostics.average(loaded, "square")
    assert mean.shape == (3, 1, 1, 2) and (abs(mean - [[[[1, 2]]]]) < 5 * error).all()
    assert (abs(mean - 1.5) > 5 * error).all()
    np.testing.assert_allclose(whole.trace.observed["square"], 2 * whole.trace.energy, rtol=1e-5)
    one = loaded.instance(1)
    np.testing.assert_array_equal(one.trace.x, whole.trace.x[1])
    one.save(tmp_path / "one.nc")
    assert_identical(jaxsa.load(tmp_path / "one.nc"), whole.instance(1))
    assert len(whole.to_dataframe().query("instance == 2")) == 128
    with pytest.raises(ValueError, match="args"):
        jaxsa.sweep(
            grid.replace(problem=springs(1, each(STIFFNESS[::-1]), x0=[0.0])), checkpoint=file
        )
    with pytest.raises(ValueError, match="instance"):
        jaxsa.sweep(grid, resume=one)


@pytest.mark.slow
def test_instances_under_jit_and_grad():
    problem = jaxsa.Problem(ring, np.zeros(64), args=(each(COUPLINGS),))
    grid = jaxsa.Grid(problem, sigma2=0.3, chains=32, steps=200)
    jitted, plain = jax.jit(jaxsa.sweep)(grid), jaxsa.sweep(grid)
    assert np.isclose(jitted.energy, plain.energy, rtol=1e-4).mean() > 0.9

    def acceptance(sigma2, stiffness):
        starts = (
            jax.random.normal(jax.random.key(0), (3, 4096, 1)) / stiffness[:, None, None] ** 0.5
        )
        own = jaxsa.Grid(
            springs(1, each(stiffness)), sigma2=sigma2, chains=4096, steps=20, starts=starts
        )
        return jaxsa.sweep(own).acceptance.mean(axis=(1, 2, 3))

    slopes = jax.jit(jax.jacrev(acceptance))(1.0, STIFFNESS)
    np.testing.assert_allclose(slopes, -2 / np.pi * STIFFNESS**0.5 / (STIFFNESS + 4), atol=0.02)


@pytest.mark.slow
def test_instances_and_studies_do_not_depend_on_the_devices():
    code = """
        import jaxsa
        from tests.studies.test_each import family
        from tests.support import assert_identical

        def make_grid(seed):
            observe = {"m": lambda x, k: k * x}
            return jaxsa.Grid(family(2), chains=50, steps=300, seed=seed, observe=observe)

        study = jaxsa.Study(make_grid, seed=[1, 2])
        many, one = (jaxsa.quench(jaxsa.sweep(study, devices=k), devices=k) for k in (3, 1))
        assert_identical(many.sel(seed=2), one.sel(seed=2))
        fits = [jaxsa.minimize(family(2), devices=k) for k in (3, 1)]
        assert (fits[0].x == fits[1].x).all()
    """
    finish(python(code, env={"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}))


def _branching(x, k):
    return x.sum() if k > 0 else -x.sum()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: each([[1, 2], [1, 2, 3]]), ValueError, r"instance 1 has shape \(3,\)"),
        (lambda: each([]), ValueError, "at least one"),
        (lambda: each(3.0), ValueError, "at least one"),
        (lambda: each(["a", "b"]), TypeError, "numbers"),
        (lambda: each(np.ma.masked_invalid([1, np.nan])), ValueError, "masked"),
        (lambda: springs(1, each([1, 2]), x0=each([[0], [0], [0]])), ValueError, "2 in one and 3"),
        (lambda: springs(1, bounds=each([(0, 1), (0, 2)])), TypeError, "shared by all"),
        (lambda: springs(1, x0=each([[0], [2e3]])), ValueError, "x0"),
        (lambda: jaxsa.Problem(_branching, [0.0], args=each([1, 2])), TypeError, "Study"),
        (lambda: problems.pairwise(_pair, 6, args=each([1, 2])), ValueError, "length="),
        (lambda: jaxsa.Grid(family(), chains=4, starts=np.zeros((2, 4, 1))), ValueError, "3 inst"),
        (lambda: jaxsa.Grid(family(), target=each([1, 2])), ValueError, "3 instances"),
        (lambda: jaxsa.tune(family()), ValueError, r"problem.instance\(0\)"),
        (lambda: jaxsa.kernel(family()), ValueError, r"problem.instance\(0\)"),
        (lambda: jaxsa.acceptance(family(), sigma2=0.1), ValueError, r"problem.instance\(0\)"),
        (lambda: springs().instance(0), ValueError, "no instances"),
        (lambda: family().instance(3), ValueError, "between -3 and 2"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_instances_with_bins_and_metals():
    lattice = np.indices((6, 6, 6)).reshape(3, -1).T * 1.1
    given = {"args": (each(STIFFNESS),), "length": 1}
    fluid = problems.pairwise(_pair, 216, periodic=[6.6] * 3, cutoff=1.5, x0=lattice, **given)
    metal = problems.embedded_atom(
        _pair, lambda r2, k: k / r2**3, lambda rho, k: -(rho**0.5), 7, **given
    )
    for problem, kernel in (fluid, "binned"), (metal, "local"):
        grid = jaxsa.Grid(problem, sigma2=0.003, schedule=0.3, chains=2, steps=600, kernel=kernel)
        result, full = jaxsa.sweep(grid), problem.instance(2)
        assert result.energy[2, 0, 0, 1] == pytest.approx(
            float(full(result.x[2, 0, 0, 1])), rel=1e-4
        )
        assert result.acceptance[0].mean() > result.acceptance[2].mean() > 0


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_instances_observables_and_argmin_lower_for_accelerators(platform):
    problem = jaxsa.Problem(ring, np.zeros(64), args=(each(COUPLINGS),))
    options = {"observe": {"m": jnp.mean}, "target": 1, "platform": platform.replace("cuda", "gpu")}
    grid = jaxsa.Grid(problem, **options)

    def both(key):
        return jaxsa.sweep(grid).observed["m"], jaxsa.argmin(_shifted, [(0, 1)], 0.5, key=key)

    exported = jax.export.export(jax.jit(both), platforms=[platform])(jax.random.key(0))
    assert [one.shape for one in exported.out_avals] == [grid.shape, (1,)]

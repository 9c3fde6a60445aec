"""What users bring to `minimize`: functions that trace badly, extreme sizes, and mistakes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import numpy_energy
from tests.minimize.test_calls import BOX, bumps, run


def guarded(x):
    try:
        return bumps(np.asarray(x))
    except Exception:
        return 1e9


def guarded_near_the_minimum(x):
    try:
        penalty = 10 * max(0.0, 0.01 - float(x @ x))
    except Exception:
        penalty = 0.0
    return (x**2).sum() + penalty


def masked(x, data):
    return ((data - x[0]) ** 2).sum() + (x[1:] ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "args", "least"),
    [
        (guarded, (), 0),
        (guarded_near_the_minimum, (), 0.01),
        (masked, (np.ma.array([1, 1, 100.0], mask=[0, 0, 1]),), 0),
    ],
)
def test_a_function_that_tracing_would_change_is_called_as_it_is(function, args, least, capsys):
    result = jaxsa.minimize(function, bounds=BOX, args=args, patience=0.3)
    assert result.fun == function(result.x, *args) == pytest.approx(least, abs=1e-6)
    assert "slower" in capsys.readouterr().err


@pytest.mark.slow
def test_noise_is_not_frozen_and_an_index_is_not_clamped():
    random = np.random.default_rng(0)
    assert jaxsa.minimize(lambda x: x @ x + random.normal(), bounds=BOX, maxfun=1000).njev == 0
    with pytest.raises(IndexError):
        jaxsa.minimize(lambda x: x[3] ** 2, bounds=BOX)


@pytest.mark.slow
def test_rounding_at_a_start_on_the_minimum_is_no_change(capsys):
    def energy(x):
        rounding = 0.0 if isinstance(x, jax.Array) else 4e-16
        return (x**2).sum() + rounding

    assert jaxsa.minimize(energy, [0, 0, 0], BOX, patience=0.1, progress=False).njev > 0
    assert not capsys.readouterr().err


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize(("x0", "offset"), [(1e-30, 0), (1e-12, 1e6), (0, 1e6), (1e9, 0)])
@pytest.mark.slow
def test_the_size_of_x0_does_not_freeze_a_coordinate(x0, offset):
    result = run(lambda x: offset + bowl(x), [x0, 3, 3], None, maxfun=3000)
    assert result.x == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("function", [bowl, numpy_energy(bowl)])
@pytest.mark.parametrize("seed", [0, 3])
def test_bounds_that_stand_for_infinity(function, seed):
    result = jaxsa.minimize(function, bounds=[(-1e30, 1e30), (-1e20, 1e20), (1, 1)], seed=seed)
    assert result.success and result.x == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
def test_a_huge_pinned_value_has_not_diverged():
    assert run(lambda x: bowl(x[1:]), bounds=[(2e30, 2e30), (-5, 5), (-5, 5)], patience=0.1).success


@pytest.mark.slow
def test_a_start_function_is_read_afresh():
    place = {}

    def start(key):
        return place["centre"] + jax.random.uniform(key, (3,))

    for place["centre"] in 0, 100:
        assert run(x0=start, bounds=None, maxfun=1).x == pytest.approx(place["centre"], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, 100.001])
def test_the_clock_does_not_change_the_answer(target, monkeypatch):
    def energy(x):
        return 100 + ((x - 0.3) ** 2 + 6 * jnp.sin(2.5 * (x - 0.3)) ** 2).sum()

    outcomes = []
    for stride in 1, 4096:
        monkeypatch.setattr(
            "jaxsa._runner.chunk_sizer.ChunkSizer.stop_after", lambda _, at, by=stride: at + by
        )
        result = jaxsa.minimize(energy, bounds=BOX, maxfun=9000, target=target)
        outcomes.append((result.x.tolist(), result.fun, result.nfev))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, "give x0, or finite bounds"),
        ({"bounds": [(0, None)]}, "finite box"),
        ({"bounds": [(0, 1), (2, 1)]}, r"coordinate 1 .* low above high"),
        ({"x0": [0, 7, 0]}, r"coordinate 1 .* outside"),
        ({"x0": [0, 1, np.nan]}, r"coordinate 2 .* finite"),
        ({"x0": BOX, "bounds": None}, r"minimize\(fun, bounds="),
        ({"fun": numpy_energy(bumps), "bounds": [(-1.7e308, 1.7e308)]}, "too wide"),
        ({"maxfun": 0}, "maxfun must be at least 1"),
        ({"maxfun": 1.5}, "maxfun must be a whole number"),
        ({"target": np.nan}, "one finite energy"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"patience": math.inf}, "never stops"),
        ({"patience": 0}, "patience must be"),
        ({"method": "hoping"}, "did you mean 'hopping'"),
        ({"max_fun": 5}, "did you mean 'maxfun'"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"chains": 0}, "chains must be"),
        ({"callback": 3}, "callback must be a function"),
        ({"callback": lambda: True}, "callback must take"),
        ({"fun": "f"}, "fun must be a function"),
        ({"fun": lambda x: x}, r"shape \(3,\)"),
        ({"fun": lambda x: (x.sum(), x)}, "a tuple of 2"),
    ],
)
def test_bad_input_is_refused_before_compiling(options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsa.minimize(**{"fun": bumps, "bounds": BOX, **options})
    assert not compilations


@pytest.mark.parametrize("inner", [lambda f: f, jax.grad])
def test_it_refuses_to_be_traced(inner):
    with pytest.raises(TypeError, match="runs on the host"):
        jax.jit(inner(lambda a: a * run().fun))(1.0)

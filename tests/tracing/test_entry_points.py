"""What `sweep` does with awkward input, the other entry points do too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa

pytestmark = pytest.mark.unoptimized


def _bowl(x):
    return jnp.sum((x - 2) ** 2)


def _roots(x):
    return jnp.sum(jnp.sqrt(x))


def _under_jit(problem, temperature=1.0, **options):
    grid = jaxsa.Grid(problem, schedule=temperature, **options)
    return jax.jit(jaxsa.sweep)(grid).jump_distance.min()


ENTRIES = {
    "jit": _under_jit,
    "acceptance": jaxsa.acceptance,
    "jump_distance": jaxsa.jump_distance,
    "tune": lambda problem, **options: jaxsa.tune(problem, **options).sigma2,
    "predict": lambda problem, **options: (
        jaxsa.theory.predict(problem, np.ones((4, 2)), **options).acceptance
    ),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"d": 0}, "d must be at least 1"),
        ({"d": 3}, "has 2 .* got d=3"),
        ({"d": 1.5}, "d must be a whole number"),
        ({"d": []}, "d is empty"),
        ({"sigma2": 0}, "sigma2 must be finite and positive"),
        ({"sigma2": np.nan}, "sigma2 must be finite"),
        ({"temperature": -1}, "temperature must be"),
        ({"sgima2": 1}, "'sgima2'"),
    ],
)
def test_bad_options_are_refused_by_name(entry, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ENTRIES[entry](jaxsa.Problem(_bowl, [5, 5]), **{"d": 1, "sigma2": 1.0, **options})


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["jit", "jump_distance", "tune"])
@pytest.mark.parametrize(
    "arguments",
    [
        (_roots, [0.1, 0.1]),
        (_bowl, [1, 0], [(1, 1), (-5, 5)]),
        (_bowl, [1, 1], [(0, None), (0, np.inf)]),
        (lambda x: _bowl(x)[None], [5, 5]),
    ],
    ids=["nan", "pinned", "open", "one element"],
)
def test_awkward_problems_keep_moving(entry, arguments):
    assert 0 < ENTRIES[entry](jaxsa.Problem(*arguments), d=1, sigma2=4.0) < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["acceptance", "tune"])
def test_rounding_is_warned_about(entry):
    with pytest.warns(jaxsa.SweepWarning) as caught:
        ENTRIES[entry](jaxsa.Problem(lambda x: _bowl(x) + 1e9, [1, 1]), d=1, sigma2=0.1)
    assert any("jax_enable_x64" in str(warning.message) for warning in caught)

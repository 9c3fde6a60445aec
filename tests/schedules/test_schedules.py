import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import schedules
from jaxsa.schedules._schedules import as_schedule
from tests.support import springs

pytestmark = pytest.mark.unoptimized
STEP = np.arange(9)
CASES = {
    "constant": (schedules.constant(2), np.full(9, 2)),
    "geometric": (schedules.geometric(256, 1), 256 / 2**STEP),
    "held": (schedules.geometric(4, 1, hold=3), np.repeat([4, 2, 1], 3)),
    "linear": (schedules.linear(8, 0), 8 - STEP),
    "exponential": (
        schedules.exponential(8, 0.5, floor=1.5, hold=2),
        [8, 8, 4, 4, 2, 2, 1.5, 1.5, 1.5],
    ),
    "logarithmic": (schedules.logarithmic(3), 3 / np.log2(STEP + 2)),
    "joined": (
        schedules.join([schedules.linear(9, 7), lambda k: 5.0 + k, schedules.linear(3, 0)], [3, 2]),
        [9, 8, 7, 5, 6, 3, 2, 1, 0],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_schedule_follows_its_formula_as_a_pytree(name, dtype):
    schedule, expected = CASES[name]
    values = jax.jit(lambda s: s(STEP, 9))(schedule)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-6)


def test_a_rate_close_to_one_survives_float32():
    assert schedules.exponential(1, 1 - 1e-8)(10**8) == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: schedules.constant(-1), "temperature must be finite and zero or positive, got -1"),
        (lambda: schedules.constant([1, 2]), "single number"),
        (lambda: schedules.geometric(1, 0), "end temperature .* positive"),
        (lambda: schedules.linear(np.nan, 0), "start temperature"),
        (lambda: schedules.exponential(1, 1.1), "at most 1"),
        (lambda: schedules.exponential(1, 0.9, hold=0), "hold must be"),
        (lambda: schedules.join([1, 2], [3, 4]), "but the last"),
        (lambda: schedules.linear(1, 0)(3), r"schedule\(step, steps\)"),
        (lambda: jaxsa.Grid(springs(), schedule=lambda k: 1 - k / 100), "gives temperature -"),
        (lambda: jaxsa.Grid(springs(), schedule=lambda k: np.exp(-k)), "JAX function"),
        (lambda: jaxsa.Grid(springs(), schedule=lambda k: jnp.ones(2)), "one number"),
    ],
)
def test_bad_schedules_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.slow
def test_one_bad_step_of_a_function_is_caught_while_running():
    grid = jaxsa.Grid(springs(), schedule=lambda k: jnp.where(k == 1234, -1.0, 1.0), chains=1)
    with pytest.raises(ValueError, match="negative or non-finite temperature"):
        jaxsa.sweep(grid)


def test_a_function_may_square_the_step_or_index_with_it():
    bell = as_schedule(lambda k: jnp.exp(-(k**2) / 2e9))
    assert bell(100_000) == pytest.approx(np.exp(-5))
    assert as_schedule(lambda k: jnp.array([3.0, 2.0])[k // 10])(15) == 2

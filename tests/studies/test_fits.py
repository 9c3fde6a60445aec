"""`argmin` and its derivatives, and `minimize` for many instances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxsa
from jaxsa import each

KEY = jax.random.key(0)
MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])
CENTRES = np.random.default_rng(0).uniform(-4, 4, (12, 2))


def quadratic(x, b):
    return x @ MATRIX @ x / 2 - b @ x


def rugged(x, centre):
    return jnp.sum((x - centre) ** 2 + 3 - 3 * jnp.cos(5 * (x - centre)))


@pytest.mark.slow
def test_the_derivative_meets_the_closed_form_inside_and_at_a_bound(float64):
    def lowest(b, top):
        return jaxsa.argmin(quadratic, [(-9, top), (-9, 9)], (b,), key=KEY)

    both = jax.jit(lambda *given: (lowest(*given), jax.jacrev(lowest, (0, 1))(*given)))
    b = np.array([3.0, 1.0])
    x, (in_b, in_top) = both(b, 9.0)
    np.testing.assert_allclose(x, np.linalg.solve(MATRIX, b), rtol=1e-9)
    np.testing.assert_allclose(in_b, np.linalg.inv(MATRIX))
    np.testing.assert_array_equal(in_top, 0)
    x, (in_b, in_top) = both(b, 0.5)
    np.testing.assert_allclose(x, [0.5, 0.5 / 3], rtol=1e-9)
    np.testing.assert_allclose(in_b, [[0, 0], [0, 1 / 3]], atol=1e-12)
    np.testing.assert_allclose(in_top, [1, -1 / 3])


@pytest.mark.slow
def test_second_derivatives_closures_and_dict_states():
    def lowest(a):
        energy = lambda x: jnp.exp(x["u"]).sum() - a * x["u"].sum() + (x["fixed"] - a).sum() ** 2  # noqa: E731
        x = jaxsa.argmin(energy, {"u": (-5, 5), "fixed": (1, 1)}, key=KEY)
        return x["u"].sum() + x["fixed"].sum()

    orders = jax.jit(lambda a: (lowest(a), jax.jacfwd(lowest)(a), jax.hessian(lowest)(a)))(2.0)
    np.testing.assert_allclose(orders, [1 + np.log(2), 1 / 2, -1 / 4], rtol=1e-4)


@pytest.mark.slow
def test_argmin_finds_the_lowest_well_of_each_row_under_vmap():
    centres = np.vstack([CENTRES, [np.nan, 0]])
    one = lambda centre, key: jaxsa.argmin(rugged, [(-5, 5)] * 2, centre, key=key, steps=400)  # noqa: E731
    x = jax.jit(jax.vmap(one))(centres, jax.random.split(KEY, len(centres)))
    np.testing.assert_allclose(x[:-1], CENTRES, atol=1e-4)
    assert np.isnan(x[-1]).all()


@pytest.mark.slow
def test_minimize_gives_each_instance_its_own_answer_and_status():
    centres = np.vstack([[np.nan, 0], CENTRES])
    result = jaxsa.minimize(rugged, bounds=[(-5, 5)] * 2, args=(each(centres),))
    np.testing.assert_allclose(result.x[1:], CENTRES, atol=1e-7)
    assert result.reason.tolist() == ["undefined"] + ["converged"] * 12
    assert result.status.tolist() == [6] + [0] * 12 and result.success.sum() == 12
    assert result.fun[0] == np.inf and abs(result.fun[1:]).max() < 1e-12
    assert result.message.startswith("12 of 13: Stopped because")
    given = {"bounds": [(-5, 5)] * 2, "args": (each(centres),)}
    limited = jaxsa.minimize(rugged, **given, maxfun=9000, patience=np.inf)
    assert (limited.nfev <= 9000).all() and not limited.success.any()
    assert (jaxsa.minimize(rugged, **given, target=1e-6).reason[1:] == "target").all()
    assert not jaxsa.minimize(rugged, **given, target=-1, patience=1).success.any()
    assert set(jaxsa.minimize(rugged, **given, time_limit=0).reason) == {"time_limit"}


@pytest.mark.slow
def test_a_guess_finds_a_needle_and_a_plateau_is_no_success():
    def needle(x, centre):
        return jnp.minimum(1e8 * ((x - centre) ** 2).sum(), 1)

    guesses = np.vstack([CENTRES[:2] + 1e-5, [0, 0]])
    result = jaxsa.minimize(needle, each(guesses), [(-5, 5)] * 2, each(CENTRES[:3]))
    np.testing.assert_allclose(result.x[:2], CENTRES[:2], atol=1e-9)
    assert result.reason.tolist() == ["converged", "converged", "flat"]


@pytest.mark.slow
def test_hard_instances_get_longer_rounds():
    def rastrigin(x, centre):
        return jnp.sum((x - centre) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - centre)))

    centres = np.random.default_rng(0).uniform(-4, 4, (40, 6))
    result = jaxsa.minimize(rastrigin, bounds=[(-5, 5)] * 6, args=each(centres))
    assert (result.fun < 1e-9).mean() >= 0.9 and result.nit.mean() > 3


@pytest.mark.slow
def test_a_function_without_a_gradient_is_searched_in_turn(capsys):
    def looped(x, centre):
        return jax.lax.while_loop(lambda e: e > 1e6, lambda e: e / 2, ((x - centre) ** 2).sum())

    result = jaxsa.minimize(looped, bounds=[(-5, 5)] * 2, args=each(CENTRES[:2]))
    np.testing.assert_allclose(result.x, CENTRES[:2], atol=1e-6)
    assert "differentiate" in capsys.readouterr().err


def test_other_options_search_the_instances_in_turn(capsys):
    def distance(x, centre):
        return float(np.sum((x - centre) ** 2))

    line = LinearConstraint([[1, -1]], 0, 0)
    result = jaxsa.minimize(
        distance, bounds=[(-5, 5)] * 2, args=each(CENTRES[:2]), constraints=line
    )
    np.testing.assert_allclose(result.x, np.tile(CENTRES[:2].mean(axis=1)[:, None], 2), atol=1e-6)
    assert result.success.all() and "only without constraints" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jaxsa.argmin(jnp.sum, [(0, None)], key=KEY), ValueError, "finite"),
        (lambda: jaxsa.argmin(jnp.sum, [(0, 1)], key=0), TypeError, "random key"),
        (lambda: jaxsa.argmin(jnp.sin, [(0, 1)] * 2, key=KEY), ValueError, "one real number"),
        (lambda: jaxsa.argmin(rugged, [(0, 1)], each([1, 2]), key=KEY), TypeError, "vmap"),
        (lambda: jaxsa.argmin(jaxsa.numpy_energy(sum), [(0, 1)], key=KEY), TypeError, "minimize"),
        (
            lambda: jaxsa.minimize(rugged, [0], args=each([1, 2]), checkpoint="a"),
            ValueError,
            "single",
        ),
        (
            lambda: jaxsa.minimize(rugged, each([[0]]), [(0, 1)], each([1, 2])),
            ValueError,
            "same number",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsa
from jaxsa import theory
from tests.support import assert_agrees, assert_disagrees, spring_acceptance

pytestmark = pytest.mark.unoptimized


def random_model(seed, k=4):
    generator = np.random.default_rng(seed)
    square = generator.normal(size=(k, k))
    hessian = square + square.T
    assert np.linalg.eigvalsh(hessian)[0] < 0 < np.linalg.eigvalsh(hessian)[-1]
    return generator.normal(size=k), hessian


def sample_z(gradient, hessian, variance, temperature, count=10**6):
    shift = np.sqrt(variance) * np.random.default_rng(0).normal(size=(count, len(gradient)))
    return -(shift @ gradient + ((shift @ hessian) * shift).sum(1) / 2) / temperature


@pytest.mark.parametrize(
    ("seed", "variance"), [(0, 0.3), (1, 0.05), (2, np.array([0.1, 0.2, 0.3, 1]))]
)
def test_cumulants_and_exact_acceptance_against_monte_carlo(seed, variance):
    model = (*random_model(seed), variance, 0.7)
    z, (k1, k2, k3) = sample_z(*model), map(float, theory.cumulants(*model))
    for power, centre, cumulant in (1, 0, k1), (2, k1, k2), (3, k1, k3):
        assert_agrees((z - centre) ** power, cumulant)
    assert_agrees(np.exp(np.minimum(z, 0)), float(theory.quadratic_acceptance(*model)))
    without_ghg = float(theory.cumulants(np.zeros(4), *model[1:])[2])  # As in the paper.
    assert_disagrees((z - k1) ** 3, without_ghg)


def test_closed_forms_against_quadrature(dtype):
    cases = [
        (-0.5, 1, -0.4),
        (-3, 6, 5),
        (0.4, 0.1, 0.01),
        (-20, 30, -40),
        (-10, 90, -400),
        (9, 4, 1),
    ]

    def integral(k1, k2, k3):
        def integrand(w):
            series = 1 + k3 / (6 * k2**1.5) * (w**3 - 3 * w)
            return np.exp(min(0, k1 + k2**0.5 * w)) * stats.norm.pdf(w) * series

        return integrate.quad(integrand, -12, 12, points=[-k1 / k2**0.5], epsabs=1e-13)[0]

    k1, k2, k3 = np.transpose(cases)
    tolerance = 2e-6 if dtype == "float32" else 1e-10
    exact = np.clip([integral(*case) for case in cases], 0, 1)
    np.testing.assert_allclose(theory.edgeworth_acceptance(k1, k2, k3), exact, atol=tolerance)
    exact = [integral(*case[:2], 0) for case in cases]
    np.testing.assert_allclose(theory.gaussian_acceptance(k1, k2), exact, atol=tolerance)
    np.testing.assert_allclose(theory.gaussian_acceptance([-1, 0, 1], 0), [1 / np.e, 1, 1], 1e-6)


def one_coordinate(g, h):
    """E[min(1, exp(−gw − hw²/2))] by quadrature between the kinks."""
    kinks = [w for w in (0, -2 * g / h if h else 0) if abs(w) < 9]
    near = [w + s * 10.0**-e for w in kinks for s in (-1, 1) for e in range(8)]

    def integrand(w):
        return np.exp(min(0, -g * w - h * w * w / 2) - w * w / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(integrand, -11, 11, points=kinks + near, limit=400, epsabs=1e-11)[0]


@pytest.mark.slow
def test_exact_acceptance_over_many_decades(dtype):
    sizes = [0, 1e-4, 0.05, 1, 7, 300, 1e6]
    g, h = (a.ravel() for a in np.meshgrid(sizes, [*sizes, *(-s for s in sizes[1:])]))
    ours = jax.jit(jax.vmap(lambda g, h: theory.quadratic_acceptance(g, h, 1.0, 1.0)))(g, h)
    np.testing.assert_allclose(ours, list(map(one_coordinate, g, h)), atol=3e-6)


def test_exact_acceptance_with_curvatures_of_both_signs_decades_apart():
    generator = np.random.default_rng(0)
    g, h = generator.choice([-1, 1], (2, 40, 4)) * 10 ** generator.uniform(-3, 2, (2, 40, 4))
    ours = jax.jit(jax.vmap(lambda g, h: theory.quadratic_acceptance(g, jnp.diag(h), 1.0, 1.0)))(
        g, h
    )
    z = np.array([sample_z(a, np.diag(b), 1, 1, 100_000) for a, b in zip(g, h, strict=True)])
    assert_agrees(np.exp(np.minimum(z, 0)), np.asarray(ours))


@pytest.mark.slow
def test_exact_acceptance_has_its_derivatives_at_repeated_eigenvalues(float64):
    point = np.array([0.3, -1, 0.5]), np.eye(3), np.array(0.8), np.array(1.3)
    direction = np.array([1.0, 2, 3]), random_model(0, 3)[1], np.array(0.5), np.array(-1.0)

    def along(step):
        return theory.quadratic_acceptance(
            *(p + step * v for p, v in zip(point, direction, strict=True))
        )

    difference = float(along(1e-3) - along(-1e-3)) / 2e-3
    assert float(jax.jit(jax.grad(along))(0.0)) == pytest.approx(difference, abs=1e-4)


def _bowl(x):
    return jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    "method",
    ["gaussian", "edgeworth", "quadratic"],
)
@pytest.mark.slow
def test_extreme_variances_give_finite_values_and_slopes(method):
    problem, states = jaxsa.problems.rosenbrock(3), np.array([[1, 1, 1], [0, 1, -1.0]])

    def predicted(log_sigma2, temperature):
        options = {"d": 2, "temperature": temperature, "method": method, "samples": 4}
        return theory.predict(problem, states, sigma2=jnp.exp(log_sigma2), **options).acceptance[
            0, 0
        ]

    both = jax.jit(jax.vmap(jax.value_and_grad(predicted), (0, None)))
    for temperature in 1e-8, 1.0, 1e8:
        value, slope = map(np.asarray, both(np.log(10.0 ** np.arange(-20, 21, 4)), temperature))
        assert np.isfinite(slope).all()
        assert ((value >= 0) & (value <= 1)).all()
        assert value[0] > 0.7


@pytest.mark.slow
def test_prediction_over_a_grid_is_exact_for_a_quadratic():
    problem = jaxsa.Problem(_bowl, np.zeros(3))
    states, sigma2 = np.random.default_rng(0).normal(size=(2048, 3)), np.array([0.5, 4])
    options = {"d": [1, 3], "sigma2": sigma2}
    predicted = theory.predict(problem, states, samples=2048, **options)
    assert np.all(
        abs(predicted.acceptance[0] - spring_acceptance(sigma2)) < 5 * predicted.standard_error[0]
    )
    grid = jaxsa.Grid(problem, chains=2048, steps=50, starts=states, kernel="wide", **options)
    measured = jaxsa.sweep(grid)
    assert np.all(
        abs(predicted.acceptance - measured.acceptance.mean(-1))
        < 5 * predicted.standard_error + 0.004
    )
    ax = jaxsa.plots.prediction(predicted, measured)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), predicted.acceptance[1])
    plt.close("all")


def test_no_full_hessian_is_formed_for_small_d():
    n = 5000
    problem = jaxsa.problems.rosenbrock(n)
    program = jax.make_jaxpr(lambda x: theory.predict(problem, x, d=[1, 2], sigma2=1, samples=2))
    assert f"{n}]" in (text := str(program(np.ones(n))))
    assert f"{n},{n}" not in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.cumulants([1, 2], np.eye(3), 1, 1), "shapes"),
        (lambda: theory.cumulants([1], [[1]], -1, 1), "variance must be"),
        (lambda: theory.quadratic_acceptance([1], [[1]], 1, 0), "temperature must be"),
        (lambda: theory.gaussian_acceptance(0, -1), "k2 must be"),
        (
            lambda: theory.predict(jaxsa.Problem(_bowl, [0]), [0], sigma2=1, method="gauss"),
            "'gaussian'",
        ),
        (lambda: theory.predict(jaxsa.Problem(_bowl, [0]), [0, 0], sigma2=1), "states has shape"),
        (
            lambda: theory.predict(
                jaxsa.Problem(jnp.sqrt, [1]), [[1], [-1]], sigma2=1, method="gaussian"
            ),
            "not finite at state 1",
        ),
        (
            lambda: theory.predict(jaxsa.Problem(jaxsa.numpy_energy(sum), [0]), [0], sigma2=1),
            "no derivatives",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_standard_error_counts_states_and_not_samples():
    def predicted(seed):
        states = np.random.default_rng(seed).normal(size=(16, 1))
        one = theory.predict(jaxsa.Problem(_bowl, [0]), states, sigma2=4, method="gaussian")
        return one.acceptance.item(), one.standard_error.item()

    values, errors = np.transpose([predicted(seed) for seed in range(40)])
    assert 0.6 < values.std() / errors.mean() < 1.7

"""Where compiling would change what a function computes, the value is right or the cause named."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import numpy_energy, problems
from jaxsa._cpu.lanes import batching

pytestmark = pytest.mark.unoptimized
T = np.linspace(0, 9, 10)
MASKED = np.ma.masked_equal(np.where(T == 4, -999, 2 * np.exp(0.3 * T)), -999)
BOX = [(0, 10), (0, 5)]


def growth(p, data):
    return ((p[0] * np.e ** (p[1] * T) - data) ** 2).sum()


def guarded(x):
    try:
        return (math.exp(x[0]) - 2) ** 2
    except Exception:
        return 1e10


def guarded_term(x):
    return guarded([x])


def grid_of(problem, **options):
    return jaxsa.Grid(
        problem, **{"sigma2": 0.1, "schedule": 0, "chains": 4, "steps": 2000} | options
    )


def as_problem(fun, **options):
    return jaxsa.minimize(jaxsa.Problem(fun, **options), patience=0.3)


def as_function(fun, **options):
    return jaxsa.minimize(fun, **options, patience=0.3)


both_forms = pytest.mark.parametrize("minimize", [as_function, as_problem])


@both_forms
def test_a_masked_point_stays_out_of_a_fit(minimize):
    result = minimize(growth, bounds=BOX, args=(MASKED,))
    assert result.success and result.x == pytest.approx([2, 0.3])
    assert result.fun == growth(result.x, MASKED)


def test_a_sweep_names_the_mask_unless_the_function_deals_with_it():
    with pytest.raises(ValueError, match=r"masked array.*unmasked points.*numpy_energy"):
        jaxsa.sweep(grid_of(jaxsa.Problem(growth, bounds=BOX, args=(MASKED,))))
    problem = jaxsa.Problem(lambda x, y: (x[0] - y.mean()) ** 2, [0], args=(MASKED,))
    assert jaxsa.sweep(grid_of(problem)).best[0] == pytest.approx(MASKED.mean(), abs=0.02)


@pytest.mark.parametrize("run", [jaxsa.sweep, jax.jit(jaxsa.sweep)], ids=["plain", "jit"])
def test_the_args_of_a_numpy_energy_arrive_as_given(run):
    seen, keyed = (
        [],
        {"z": 1.5, "a": collections.defaultdict(list, y=np.float32(2), b=np.arange(2))},
    )
    energy = numpy_energy(lambda x, *args: seen.append((x, *args)) or 0.0)
    problem = jaxsa.Problem(energy, {"slope": 1.0, "icpt": 0.0}, args=(MASKED, keyed))
    jax.block_until_ready(run(grid_of(problem, chains=1, steps=1)).energy)
    for x, masked, other in seen:
        assert list(x) == ["slope", "icpt"]
        assert masked.mask.tolist() == MASKED.mask.tolist() and masked.sum() == MASKED.sum()
        assert repr(other) == repr(keyed)
    assert len(seen) == 2


@both_forms
def test_a_caught_error_is_no_minimum(minimize, capsys):
    result = minimize(guarded, bounds=[(0, 2)])
    assert result.success and result.x[0] == pytest.approx(math.log(2))
    assert "catches the error" in capsys.readouterr().err


@pytest.mark.slow
def test_a_caught_error_in_a_term_is_no_minimum():
    result = jaxsa.minimize(problems.separable(guarded_term, 2, bounds=(0, 2)), patience=0.3)
    assert result.success and result.x == pytest.approx([math.log(2)] * 2)


def _noisy(x):
    return jnp.sum(x**2) + np.random.default_rng().normal()


CAUSES = {
    "caught": (lambda: jaxsa.Problem(guarded, [1]), r"catches the error.*line \d+.*jax\.numpy"),
    "in a term": (lambda: problems.separable(guarded_term, 3, x0=[1] * 3), "catches the error"),
    "noise": (lambda: jaxsa.Problem(_noisy, [1]), "noise.*numpy_energy"),
    "overflow": (
        lambda: jaxsa.Problem(
            lambda x, n: (x * (n**2 / 1e10)).sum(), [1], args=np.array([100_000])
        ),
        "an integer overflows int32. Make it a float",
    ),
    "type test": (
        lambda: jaxsa.Problem(lambda x: x.sum() + hasattr(x, "_trace"), [1]),
        "a test of types",
    ),
}
ENTRIES = {
    "sweep": lambda problem: jaxsa.sweep(grid_of(problem)),
    "jit": lambda problem: jax.jit(jaxsa.sweep)(grid_of(problem)),
    "jit of a problem": jax.jit(lambda problem: jaxsa.acceptance(problem, 1.0)),
    "grad": lambda problem: jax.jit(jax.grad(lambda s: jaxsa.acceptance(problem, s)))(1.0),
    "tune": jaxsa.tune,
    "predict": lambda problem: jaxsa.theory.predict(problem, problem.x0, sigma2=1),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("cause", CAUSES)
def test_every_entry_point_refuses_with_the_cause(cause, entry):
    build, message = CAUSES[cause]
    with pytest.raises(ValueError, match=message):
        ENTRIES[entry](build())


def test_noise_from_numpy_in_a_move_or_a_schedule_is_refused():
    problem, draw = jaxsa.Problem(jnp.sum, [1]), np.random.default_rng(0).uniform
    move = jaxsa.moves.custom(lambda key, value, variance: (value + draw(), 0.0))
    for role, part in ("move", move), ("schedule", lambda step: draw()):
        with pytest.raises(ValueError, match=f"The {role} gave .* noise"):
            jaxsa.sweep(grid_of(problem, **{role: part}))


def _differs_in_the_well(x):
    try:
        bump = 0.5 * float(abs(x[0]) < 0.5)
    except Exception:
        bump = 0.0
    return 1e6 * x[0] ** 2 + bump


def test_huge_first_energies_do_not_hide_a_mismatch_at_the_best_state(tmp_path):
    with pytest.warns(jaxsa.SweepWarning, match="catches the error"):
        result = jaxsa.sweep(grid_of(jaxsa.Problem(_differs_in_the_well, [20]), sigma2=0.01))
    result.save(tmp_path / "run.nc")
    assert "catches the error" in repr(jaxsa.load(tmp_path / "run.nc"))


@pytest.mark.parametrize("maxfun", [1, 130, 1000, None])
@pytest.mark.slow
def test_fun_is_always_the_function_at_x(maxfun):
    result = jaxsa.minimize(_differs_in_the_well, [20.0], maxfun=maxfun, patience=0.3)
    assert all(one.fun == _differs_in_the_well(one.x) for one in [result, *result.minima[:1]])
    assert result.nfev <= (maxfun or math.inf)
    assert maxfun or (result.success and result.fun == pytest.approx(0.5))


WHOLE_NUMBERS = [
    (lambda x, n: (x[0] - 1) ** 2 + (1 - 10**-n) ** 2, 1, 0.81),
    (lambda x, n: (x[0] - 1) ** 2 + 1e10 / n**2, 100_000, 1.0),
    (lambda x, n: (x[0] - 1) ** 2 + n / 2**40, 2**40, 1.0),
    (lambda x, n: (x[0] - 1) ** 2 + sum(range(n)), 3, 3.0),
]


@pytest.mark.parametrize(("function", "n", "least"), WHOLE_NUMBERS)
@pytest.mark.parametrize(
    "entry", ["sweep", *(pytest.param(e, marks=pytest.mark.slow) for e in ("jit", "minimize"))]
)
def test_a_whole_number_in_args_has_pythons_arithmetic(function, n, least, entry):
    problem = jaxsa.Problem(function, [0], args=(n,))
    found = (
        jaxsa.minimize(problem, patience=0.1).fun
        if entry == "minimize"
        else ENTRIES[entry](problem).best[1]
    )
    assert found == pytest.approx(least, rel=1e-5)


def test_a_whole_number_that_is_only_added_or_an_index_does_not_recompile(compilations):
    for k in range(3):
        problem = jaxsa.Problem(
            lambda x, i, c: jnp.sum((x - c) ** 2) + 0 * x[i], [0, 0, 0], args=(k, k)
        )
        assert jaxsa.sweep(grid_of(problem)).best[0] == pytest.approx(k, abs=0.01)
        if k == 0:
            compilations.clear()
    assert not compilations


DATES = 2460000.3 + np.linspace(0, 1, 50)
WAVE = np.sin(2 * np.pi * (DATES - DATES[0]) / 0.37)


def light_curve(x, t):
    return jnp.sum((jnp.sin(2 * jnp.pi * (t - t[0]) / x[0]) - WAVE) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "args"),
    [(light_curve, (DATES,)), (lambda x: light_curve(x, jnp.asarray(DATES)), ())],
)
def test_julian_dates_draw_a_warning_in_float32_and_are_right_in_float64(function, args):
    problem = jaxsa.Problem(function, bounds=[(0.3, 0.5)], args=args)
    with pytest.warns(jaxsa.SweepWarning, match="precision.*float64"):
        assert "float64" in repr(jaxsa.sweep(grid_of(problem, sigma2=1e-4)))
    with jax.enable_x64(True):
        assert jaxsa.sweep(grid_of(problem, sigma2=1e-4)).best[0] == pytest.approx(0.37, abs=1e-4)


HONEST = {
    "cancellation": lambda x: 20 + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x)),
    "exact fit": lambda x: jnp.sum((1000 + x[0] * T + x[1] - (1000 + 0.2 * T)) ** 2),
    "wall": lambda x: jnp.where(x.sum() > 0.1, 1e10, jnp.sum((x - 1) ** 2)),
    "steps": lambda x: jnp.sum(jnp.floor(x / 0.1) ** 2),
    "needs JAX's arrays": lambda x: jnp.sum(x.at[0].add(0.1) ** 2),
    "seeded noise": lambda x: jnp.sum((x - 0.1 * jax.random.normal(jax.random.key(0), (2,))) ** 2),
    "long loop": lambda x: jax.lax.fori_loop(0, 5000, lambda i, y: y + x @ x / 5000, 0.0),
    "float32 only": lambda x: jax.lax.scan(lambda c, v: (c + v**2, None), jnp.float32(0), x)[0],
    "changes its args": lambda x, y=None: (
        jnp.sum(x.__isub__(0.1) ** 2) if isinstance(x, np.ndarray) else jnp.sum((x - 0.1) ** 2)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HONEST)
@pytest.mark.unoptimized(False)  # The optimiser changes the rounding.
def test_rounding_alone_raises_no_alarm(name, capsys):
    problem = jaxsa.Problem(HONEST[name], [0, 0], (-0.4, 0.4))
    assert not jaxsa.sweep(grid_of(problem, sigma2=[1e-3, 1e-2], schedule=1e-2, steps=500)).notes
    jaxsa.minimize(problem, maxfun=5000, progress=False)
    assert "slower" not in capsys.readouterr().err


def test_an_index_past_the_end_draws_a_warning():
    with pytest.warns(jaxsa.SweepWarning, match="past the end"):
        jaxsa.sweep(grid_of(jaxsa.Problem(lambda x: x[1] ** 2, [1])))


def _line(slope, icpt):
    return ((slope * T + icpt - (2 * T + 1)) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [
        {"x0": {"slope": 1.0, "icpt": 0.0}},
        pytest.param({"x0": lambda key: {"slope": 1.0, "icpt": 0.0}}, marks=pytest.mark.slow),
        pytest.param({"bounds": {"slope": (0, 5), "icpt": (-3, 3)}}, marks=pytest.mark.slow),
    ],
)
def test_the_keys_of_a_state_keep_their_order(start, tmp_path):
    problem = jaxsa.Problem(lambda p: _line(*p.values()), **start).replace(name="line")
    result = jaxsa.sweep(grid_of(problem, sigma2=0.01, steps=20_000))
    result.save(tmp_path / "run.nc")
    found = jaxsa.minimize(problem.energy, patience=0.1, **start).x
    for x in result.best[0], jaxsa.load(tmp_path / "run.nc").best[0], found:
        assert list(x) == ["slope", "icpt"]
        assert list(x.values()) == pytest.approx([2, 1], abs=0.01)
    assert problem({"icpt": 1, "slope": 2}) == 0


def test_the_keys_in_args_keep_their_order():
    problem = jaxsa.Problem(
        lambda x, p: x[0] ** 2 + _line(*p.values()), [0], args={"slope": 2.0, "icpt": 1.0}
    )
    assert jaxsa.sweep(grid_of(problem)).best[1] == pytest.approx(0, abs=1e-9)


def _applied(x):
    return -x.at[jnp.array([1])].apply(jnp.exp, mode="promise_in_bounds").sum()


def _by_reference(x):
    reference = jax.new_ref(x)
    reference[1] = jnp.exp(reference[1])
    return -reference[...].sum()


@pytest.mark.slow
@pytest.mark.parametrize("function", [_applied, _by_reference])
def test_rare_operations_are_right_in_lanes(function):
    result = jaxsa.sweep(grid_of(jaxsa.Problem(function, bounds=[(0, 1)] * 2), chains=32))
    x = result.best_x
    np.testing.assert_allclose(result.best_energy, -x[..., 0] - np.exp(x[..., 1]), rtol=1e-6)
    assert result.best[1] == pytest.approx(-1 - np.e, abs=1e-3)


@pytest.mark.slow
def test_a_wrong_rule_for_lanes_would_not_pass_in_silence(monkeypatch):
    monkeypatch.setattr(batching, "knows", lambda equation: True)
    problem = jaxsa.Problem(lambda x: -_applied(x), [0.1, 0.1], (0, 1))
    with pytest.warns(jaxsa.SweepWarning, match="reported as.*JAXSA_PLAIN=1"):
        jaxsa.sweep(grid_of(problem, chains=32, schedule=0.01))


def test_a_numpy_energy_runs_in_float64_under_a_context():
    def energy(x):
        assert jnp.result_type(float) == np.float64
        return 1 + 1e-12 * x[0]

    with jax.enable_x64(True):
        result = jaxsa.sweep(
            grid_of(jaxsa.Problem(numpy_energy(energy), [1 + 1e-9], (1, 2)), chains=64, steps=3)
        )
    np.testing.assert_array_equal(result.energy, 1 + 1e-12 * result.x[..., 0])
    assert 1 + 1e-9 in result.x

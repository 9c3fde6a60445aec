"""A function with its data in globals runs everywhere, and every later edit to it is seen."""

import functools
import gc
import itertools
import pickle
import textwrap
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa._core import cache
from jaxsa._runner import devices
from tests.support import finish, python, springs

pytestmark = pytest.mark.unoptimized


class Notebook:
    """Runs cells in one namespace."""

    def __init__(self, cell):
        self.names = {"jax": jax, "jnp": jnp, "np": np, "functools": functools, "types": types}
        self.run(cell)

    def run(self, cell):
        exec(textwrap.dedent(cell), self.names)

    def __getattr__(self, name):
        return self.names[name]


def small_grid(function, **options):
    problem = jaxsa.Problem(function, bounds=[(0, 5)])
    return jaxsa.Grid(
        problem, **{"sigma2": 0.1, "schedule": 0, "chains": 4, "steps": 2000} | options
    )


FITS = {
    "global": "f = lambda x: jnp.sum((x[0] * t - y) ** 2)",
    "asarray": "f = lambda x: jnp.sum((x[0] * jnp.asarray(t) - jnp.asarray(y)) ** 2)",
    "jitted": "f = jax.jit(lambda x: jnp.sum((x[0] * t - y) ** 2))",
    "jitted elsewhere": """
        f = lambda x: jnp.sum((x[0] * jnp.asarray(t) - y) ** 2)
        fast = jax.jit(f)
        fast(jnp.ones(1))
    """,
    "own derivative": """
        model = jax.custom_jvp(lambda a: a * t)
        model.defjvp(lambda a, change: (model(a[0]), change[0] * t))
        f = lambda x: jnp.sum((model(x[0]) - y) ** 2)
    """,
    "large": "t, y = np.tile([t, y], 100) / 10; f = lambda x: jnp.sum((x[0] * t - y) ** 2)",
}


def by_sweep(f):
    return jaxsa.sweep(small_grid(f)).best[0][0]


def by_tune(f):
    """At this temperature the well is as wide as the best σ is long, to within a factor."""
    problem = jaxsa.Problem(f, bounds=[(0, 5)])
    return jaxsa.tune(problem, temperature=10.0, chains=16).sigma2


def by_minimize(f):
    return jaxsa.minimize(f, bounds=[(0, 5)], patience=0.1).x[0]


def by_minimize_of_a_problem(f):
    return jaxsa.minimize(jaxsa.Problem(f, bounds=[(0, 5)]), patience=0.1).x[0]


def assert_still_works(f, root):
    at = jnp.array([float(root)])
    assert [f(at), jax.jit(lambda x: f(x))(at), jax.grad(f)(at)[0]] == pytest.approx(
        [0] * 3, abs=1e-3
    )
    assert f(at + 1) == pytest.approx(285, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_runs_everywhere_sees_its_data_change_and_still_works(name):
    notebook = Notebook("t = np.arange(10.0); y = 2 * t")
    notebook.run(FITS[name])
    for root, order in (2, 1), (3, -1):
        notebook.y[:] = root * notebook.t
        for find in [by_minimize_of_a_problem, by_sweep, by_minimize][::order]:
            assert find(notebook.f) == pytest.approx(root, abs=1e-3 if find is by_sweep else 1e-9)
            assert_still_works(notebook.f, root)


@pytest.mark.slow
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_sweep_tune_and_minimize_in_any_order(order):
    notebook = Notebook("t = np.arange(10.0); y = 2 * t\n" + FITS["global"])
    best_sigma2 = 2.4**2 * 10 / (2 * 285)
    calls = [(by_sweep, 2, 1e-3), (by_tune, best_sigma2, 0.25), (by_minimize, 2, 1e-9)]
    for call, right, tolerance in (calls[i] for i in order):
        assert call(notebook.f) == pytest.approx(right, rel=tolerance)
    assert_still_works(notebook.f, 2)


@pytest.mark.parametrize("jitted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_data_that_float32_has_rounded_once_is_exact_in_minimize(jitted):
    data = np.array([1000000.1])

    def f(x):
        return jnp.sum((x - jnp.asarray(data)) ** 2)

    f = jax.jit(f) if jitted else f
    problem = jaxsa.Problem(f, bounds=[(999_990, 1_000_010)])
    f(jnp.zeros(1))
    assert jaxsa.minimize(problem, patience=0.1).x[0] == pytest.approx(1000000.1, abs=1e-7)


# Each f is (x − c)² for a c that is 1 before the edit and 3 after it.
WELL = "\nf = lambda x: jnp.sum((x - centre()) ** 2)"
EDITS = {
    "array in place": ("a = np.array([1.0]); centre = lambda: a", "a[0] = 3"),
    "0-d array in place": ("a = np.array(1.0); centre = lambda: a", "a[...] = 3"),
    "default argument": ("def centre(c=1): return c", "def centre(c=3): return c"),
    "jitted helper": ("centre = jax.jit(lambda: 1.0)", "centre = jax.jit(lambda: 3.0)"),
    "number under jit": ("c = 1.0; centre = jax.jit(lambda: c)", "c = 3.0"),
    "array under jit": ("a = np.ones(1); centre = jax.jit(lambda: jnp.sum(a))", "a[0] = 3"),
    "body of a scan": (
        "c = 1.0; body = lambda s, _: (s + c, None)\n"
        "centre = lambda: jax.lax.scan(body, 0.0, length=1)[0]",
        "c = 3.0",
    ),
    "own module": (
        "m = types.ModuleType('m'); exec('def c(): return 1', vars(m)); centre = lambda: m.c()",
        "exec('def c(): return 3', vars(m))",
    ),
    "tuple": ("p = (1, 0); centre = lambda: p[0]", "p = (3, 0)"),
    "dict": ("p = {'c': 1}; centre = lambda: p['c']", "p['c'] = 3"),
    "partial": ("centre = functools.partial(float, 1)", "centre = functools.partial(float, 3)"),
    "library function": ("h = jnp.sin; centre = lambda: 1 + 2 * h(0.0)", "h = jnp.cos"),
    "attribute": (
        "class M:\n c = 1\n def get(self): return self.c\nm = M(); centre = m.get",
        "m.c = 3",
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (i > 1)) for i, name in enumerate(EDITS)]
)
def test_an_edit_is_seen_by_a_new_grid_and_by_the_old_one(name):
    before, edit = EDITS[name]
    notebook = Notebook(before + WELL)
    old = small_grid(notebook.f)
    assert jaxsa.sweep(old).best[0] == pytest.approx(1, abs=1e-3)
    notebook.run(edit)
    for grid in old, small_grid(notebook.f):
        assert jaxsa.sweep(grid).best[0] == pytest.approx(3, abs=1e-3)
    assert old.problem([3]) == 0


# Each gives a number that shows the stiffness k of f = k·x²/2, and its value for k = 1 and k = 4.
def _exact(k):
    return 2 / np.pi * np.arctan(1 / np.sqrt(k))


_jitted_sweep = jax.jit(jaxsa.sweep)
_jitted_acceptance = jax.jit(lambda problem: jaxsa.acceptance(problem, 4.0))
ENTRIES = {
    "jit": (lambda grid: _jitted_sweep(grid).acceptance.mean(), _exact),
    "jit of a problem": (lambda grid: _jitted_acceptance(grid.problem), _exact),
    "grad": (
        lambda grid: jax.grad(lambda s: jaxsa.sweep(grid.replace(sigma2=s)).acceptance.mean())(4.0),
        lambda k: -np.sqrt(k) / (4 * np.pi * (k + 1)),
    ),
    "acceptance": (lambda grid: jaxsa.acceptance(grid.problem, 4.0), _exact),
    "tune": (lambda grid: jaxsa.tune(grid.problem, target=0.5).sigma2, lambda k: 4 / k),
    "predict": (
        lambda grid: jaxsa.theory.predict(grid.problem, [0], sigma2=4).acceptance[0, 0],
        lambda k: (1 + 4 * k) ** -0.5,
    ),
    "heatmap": (
        lambda grid: (
            jaxsa.plots.heatmap(lambda x: grid.problem.energy(x[:1]), (0, 1), points=5)
            .collections[0]
            .get_array()
            .max()
        ),
        lambda k: k / 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_point_sees_an_edit(name):
    stiffness, (measure, right) = np.ones(1), ENTRIES[name]
    grid = jaxsa.Grid(jaxsa.Problem(lambda x: jnp.sum(stiffness * x**2) / 2, [0]), sigma2=4)
    for stiffness[0] in 1, 4:
        assert measure(grid) == pytest.approx(right(stiffness[0]), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("run", [jaxsa.sweep, _jitted_sweep])
def test_edits_to_a_term_a_start_a_move_and_a_schedule_are_seen(run):
    now = {}

    def step(key, value, variance):
        return value + now["step"], 0.0

    for now["slope"], now["start"], now["step"], now["heat"] in (-1, 0, 1, 0.5), (-2, 7, 3, 0.25):
        if now["start"] == 0:
            problem = jaxsa.problems.separable(
                lambda x: now["slope"] * x, 1, x0=lambda key: jnp.full(1, now["start"])
            )
            options = {"move": jaxsa.moves.custom(step), "schedule": lambda step: now["heat"]}
            grid = jaxsa.Grid(problem, chains=1, steps=10, trace_every=10, **options)
        result, end = run(grid), now["start"] + 10 * now["step"]
        assert (result.x.item(), result.energy.item()) == (end, now["slope"] * end)
        assert result.trace.temperature == now["heat"]


def test_a_change_that_an_edit_has_left_behind_is_refused():
    scale = np.ones(1)
    problem = jaxsa.Problem(
        lambda x: jnp.sum(scale * x), np.zeros(4), change=lambda x, at, new: jnp.sum(new - x[at])
    )
    grid = jaxsa.Grid(problem)
    scale[0] = 2
    with pytest.raises(ValueError, match="change disagrees"):
        jaxsa.sweep(grid)


@pytest.mark.slow
def test_a_checkpoint_and_a_result_belong_to_the_function_that_ran(tmp_path):
    offset = np.array([-1.0])
    grid, path = (
        small_grid(lambda x: jnp.sum((x - 1) ** 2 + offset), schedule=1e-3),
        tmp_path / "run.nc",
    )
    first = jaxsa.sweep(grid, checkpoint=path)
    offset[0] = -100
    first.save(tmp_path / "late.nc")
    for earlier in {"checkpoint": path}, {"checkpoint": tmp_path / "late.nc"}, {"resume": first}:
        with pytest.raises(ValueError, match="the code of the energy or start has changed"):
            jaxsa.sweep(grid.replace(steps=2100), **earlier)
    assert jaxsa.sweep(grid, checkpoint=path, overwrite=True).best[1] == pytest.approx(-100)
    assert jaxsa.sweep(grid.replace(steps=2100), checkpoint=path).best[1] == pytest.approx(-100)
    offset[0] = -1
    assert jaxsa.sweep(grid.replace(steps=2100), checkpoint=tmp_path / "late.nc").steps == 2100


def test_a_result_of_an_edited_numpy_energy_or_schedule_does_not_resume():
    now = {"offset": 0, "heat": 1.0}
    energy = jaxsa.numpy_energy(lambda x: x[0] + now["offset"])
    grid = small_grid(energy, schedule=lambda step: now["heat"], steps=20)
    first = jaxsa.sweep(grid)
    for name, fault in ("offset", "other values at its states"), ("heat", "schedule was edited"):
        now[name] += 1
        with pytest.raises(ValueError, match=fault):
            jaxsa.sweep(grid.replace(steps=30), resume=first)
        now[name] -= 1
    assert jaxsa.sweep(grid.replace(steps=30), resume=first).steps == 30


@pytest.mark.slow
def test_a_new_process_continues_a_function_with_nested_parts(tmp_path):
    code = """
        import sys, jax, jax.numpy as jnp, numpy as np, jaxsa
        t = np.linspace(0, 1, 400)
        helper = jax.jit(lambda x: jax.nn.softplus(x[0] * t).sum() + jnp.linalg.norm(x))
        energy = lambda x: helper(x) + jax.lax.fori_loop(0, 3, lambda i, s: s + x[1] ** 2, 0.0)
        grid = jaxsa.Grid(jaxsa.Problem(energy, [1, 1]), chains=2, steps=int(sys.argv[2]))
        print(jaxsa.sweep(grid, checkpoint=sys.argv[1]).steps)
    """
    assert [int(finish(python(code, tmp_path / "a.nc", steps))) for steps in (5, 9)] == [5, 9]


FRESH = {
    "plain": lambda data: lambda x: jnp.sum(jax.nn.relu(x - 2) + jnp.where(x > 1, x, 0)),
    "jitted": lambda data: jax.jit(lambda x: jnp.sum((x - data[:3].size) ** 2)),
    "numpy": lambda data: jaxsa.numpy_energy(lambda x: np.sum((x - data[0]) ** 2)),
    "other large data": lambda data: lambda x: jnp.mean((x[0] - data) ** 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FRESH)
def test_a_fresh_but_equal_function_does_not_compile(name, compilations):
    for k in range(5):
        grid = small_grid(FRESH[name](np.full(1000, k / 2)), schedule=1, steps=20)
        result = jaxsa.sweep(grid)
        if k == 0:
            compilations.clear()
    assert not compilations
    assert result.best[1] == pytest.approx(float(grid.problem(result.best[0])), rel=1e-4)


@pytest.mark.slow
def test_programs_of_unequal_functions_are_let_go(monkeypatch):
    assert devices._programs.cache_info().maxsize == cache._jitted.cache_info().maxsize == 32
    for module, name in (devices, "_programs"), (cache, "_jitted"):
        monkeypatch.setattr(module, name, functools.lru_cache(2)(getattr(module, name).__wrapped__))
    live = []
    for k in range(4):
        data = np.full(1000, 1.0)
        jaxsa.sweep(small_grid(lambda x, k=k, data=data: jnp.sum((x[0] * data) ** 2) + k, steps=5))
        dead, data = weakref.ref(data), None
        gc.collect()
        assert dead() is None
        live.append(len(jax.devices()[0].client.live_executables()))
    assert live[-1] <= live[1]


def test_a_result_can_be_pickled():
    result = jaxsa.sweep(jaxsa.Grid(springs(), chains=8, steps=100))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)

"""With chains in the lanes of a vector, every function and every kernel gives what `vmap` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsa
from jaxsa import moves, problems
from jaxsa._core import streams
from jaxsa._cpu.lanes import batching, marks
from jaxsa._engine import plan
from tests.support import arrays

CHAINS = 7  # As many as x has rows, so that a rule which mixes up the axes runs, and is wrong.
MATRIX = np.arange(21.0).reshape(7, 3) / 10
PROMISE = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _tall(x, times):
    return jnp.concatenate([x + k for k in range(times)])


def _bits(x, i):
    return jax.random.normal(streams.fused_key(i[:2].astype(jnp.uint32)), (3, 5), x.dtype)


def _through_a_reference(x, i):
    reference = jax.new_ref(x)
    reference[0] += reference[i[0]]
    return reference[...]


# Each takes x (7, 3) and three distinct rows i, which differ from chain to chain.
FUNCTIONS = {
    "elementwise": lambda x, i: jnp.where(x > 0, jnp.sin(x) * MATRIX, x[:1] ** 3 / x[:, :1]) - i[0],
    "scalar choice": lambda x, i: (lax.select(i[0] > 3, x, -x), lax.clamp(-0.5, x, x[0, 0] ** 2)),
    "shapes": lambda x, i: jnp.stack([x.T.reshape(7, 3), x[::-1], MATRIX], 1)[1::2, :, None],
    "joins": lambda x, i: (jnp.pad(jnp.roll(x, 2, 0), 1), jnp.concatenate([x, MATRIX], 1)),
    "column-major": lambda x, i: (x.reshape(3, 7, order="F"), x.astype("f").view(jnp.uint8)),
    "sums": lambda x, i: (x.sum(), x.sum(0), x.sum(1), x.T.sum(1), i.sum(), x[:0].sum()),
    "sums of a matrix": lambda x, i: [
        total(x @ MATRIX.T, axis)
        for total in (jnp.sum, lambda a, k: (a > 1).any(k))
        for axis in (0, 1)
    ],
    "long sums": lambda x, i: [marks.total(_tall(x, 19).ravel()[:n]) for n in (127, 129, 399)],
    "folded sums": lambda x, i: [
        marks.folded_total(_tall(x, 7).ravel()[:n]) for n in (5, 17, 39, 130)
    ],
    "updates": lambda x, i: (
        x.at[np.array([4, 1])].add(x[:2], **PROMISE),
        lax.dynamic_update_slice_in_dim(x, x[:2], jnp.asarray(6), 0),
    ),
    "longer sums": lambda x, i: [jnp.outer(x, jnp.arange(n)).sum() for n in (201, 256)],
    "any and all": lambda x, i: ((x > 1.5).any(), (x < 1.5).all(), (x > 0).all(1), (x > 1).any(0)),
    "other reductions": lambda x, i: (x.max(), x.prod(0), x.argmin(), x.cumsum(0), x.sort(0)),
    "non-finite": lambda x, i: (jnp.log(_tall(x + 1.5, 9)).sum(), (1 / (x > -1.5)).sum()),
    "gathers": lambda x, i: (x[i], x[np.array([5, 0, 5])], jnp.asarray(MATRIX)[i], x[i, i % 3]),
    "gathers outside": lambda x, i: (x[-i], x.at[3 * i].get(fill_value=9), x[:, i[0] % 3]),
    "slices": lambda x, i: (lax.dynamic_slice_in_dim(x, i[0], 2), x[jnp.asarray(5)]),
    "scatters": lambda x, i: (x.at[i].set(x[:3]), x.at[i[0], 1].add(2), x.at[1:3].mul(2)),
    "row scatters": lambda x, i: [
        getattr(operand.at[sites], verb)(operand[::-1][: len(sites)], **PROMISE)
        for verb, sites in (("set", i), ("add", jnp.tile(i, 4)), ("min", jnp.tile(i, 4)))
        for operand in (_tall(x, 2), _tall(x, 9), _tall(x, 2)[:, 0], _tall(x, 20)[:, 0])
    ],
    "applied": lambda x, i: [x.at[k].apply(jnp.exp, **PROMISE) for k in (i, i[0], i[:1])],
    "mutable": _through_a_reference,
    "products": lambda x, i: (x @ x.T, MATRIX.T @ x, jnp.linalg.det(x[:3]), jnp.fft.fft(x).real),
    "scans": lambda x, i: (
        lax.scan(lambda c, r: (c * r[0] + r[1] + i, c.sum()), x[0], (x, MATRIX), reverse=True),
        lax.scan(lambda c, k: ((c[0] + x[k], x[1]), k), (x[0], x[2]), jnp.arange(4)),
        lax.fori_loop(0, 3, lambda k, c: c + x[k], jnp.zeros(3, x.dtype)),
    ),
    "branches": lambda x, i: (
        lax.cond(i[0] > 3, jnp.sin, jnp.cos, x),
        lax.while_loop(lambda c: c < i[1], lambda c: c + 0.75, x[0, 0]),
    ),
    "loops": lambda x, i: lax.while_loop(
        lambda c: c[0] < i[1], lambda c: (c[0] + 1, c[1] * x + MATRIX), (i[0], x)
    ),
    "derivatives": lambda x, i: jax.grad(lambda x: jax.nn.relu(x[i]).sum() + jnp.var(x))(x),
    "random": lambda x, i: (_bits(x, i), jax.random.uniform(jax.random.key(i[0]), (4,))),
    "stored and constant": lambda x, i: (marks.stored(x), 2.0, MATRIX),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.unoptimized
def test_a_function_in_lanes_is_the_function_under_vmap(name, float64):
    random = np.random.default_rng(0)
    x = random.normal(size=(CHAINS, 7, 3))
    i = np.array([random.permutation(7)[:3] for _ in range(CHAINS)], np.int32)
    found, expected = jax.jit(
        lambda *own: [vmap(FUNCTIONS[name], (0, 0), 0)(*own) for vmap in (batching.vmap, jax.vmap)]
    )(x, i)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-12, strict=True), found, expected
    )


def test_no_rule_declines_an_operation_of_the_kernels_for_an_unknown_parameter(monkeypatch):
    """That would still be right, but slow. A new JAX that adds a parameter shows here."""
    declined, knows = [], batching.knows
    monkeypatch.setattr(batching, "knows", lambda one: knows(one) or declined.append(one.params))
    jax.eval_shape(jaxsa.sweep, jaxsa.Grid(problems.lennard_jones(41), d=[1, 2, 41], chains=32))
    assert not declined


@pytest.mark.parametrize("own", [True, False])
def test_an_index_beyond_either_end_reads_the_nearest_entry_and_has_no_gradient(own):
    def read(x, i):
        return x[i if own else jnp.array([-500, 500, 3])].sum()

    x, i = np.arange(400.0).reshape(2, 200), np.array([[-500, 500, 3]] * 2)
    values, slopes = jax.jit(batching.vmap(jax.value_and_grad(read), (0, 0), 0))(x, i)
    np.testing.assert_array_equal(values, x[:, [0, -1, 3]].sum(1))
    np.testing.assert_array_equal(slopes, [np.eye(200)[3]] * 2)


def test_a_long_float32_sum_keeps_its_small_terms():
    terms = np.full((50_000, 32), 1e-5, np.float32)
    terms[0] = 1000
    assert np.cumsum(terms[:, 0])[-1] == 1000  # As a sum in order would have it.
    np.testing.assert_allclose(jax.jit(batching.vmap(jnp.sum, (1,), 0))(terms), 1000.5, atol=0.01)


def _springs_by_matrix(x, matrix):
    return jnp.sum((matrix @ x) ** 2) + jnp.sort(x)[0]


EVERYTHING = moves.adaptive_weights(moves.mixture([moves.adaptive(per_site=True), moves.cauchy()]))
LADDER = jaxsa.cooperation.replica_exchange([1, 2, 4], every=64)
GRIDS = {
    "atoms": lambda: jaxsa.Grid(problems.lennard_jones(7), trace_every=70, trace=["x", "energy"]),
    "many atoms": lambda: jaxsa.Grid(problems.lennard_jones(50), d=[1, 10, 50]),
    "links": lambda: jaxsa.Grid(problems.rosenbrock(150), d=[1, 3, 12, 40]),
    "moves": lambda: jaxsa.Grid(problems.rastrigin(16, boundary="wrap"), d=2, move=EVERYTHING),
    "teams": lambda: jaxsa.Grid(
        problems.ackley(5, boundary="reflect"), cooperation=LADDER, chains=3
    ),
    "library calls": lambda: jaxsa.Grid(
        jaxsa.Problem(_springs_by_matrix, np.ones(3), args=(MATRIX,)), d=[1, 3]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.unoptimized
def test_a_sweep_in_lanes_takes_the_steps_of_one_under_vmap(name, float64, monkeypatch):
    grid = GRIDS[name]().replace(chains=39, steps=600, schedule=jaxsa.schedules.linear(1, 0.1))
    assert all(group.program.lanes for group in plan.plan(grid))
    found = jaxsa.sweep(grid)
    monkeypatch.setenv("JAXSA_PLAIN", "1")
    expected = jaxsa.sweep(grid)
    assert 0.05 < found.acceptance.mean() < 0.99
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), arrays(found), arrays(expected)
    )


@pytest.mark.parametrize("largest", [1e-3, 4, 8000, 1e12])
def test_sines_and_cosines_are_right_to_the_last_bits_at_any_angle(largest):
    angles = np.random.default_rng(0).uniform(-largest, largest, (4096, 32)).astype("float32")
    angles[:6, 0] = 0, np.pi / 2, np.pi, 1e-30, np.nan, np.inf if largest > 1e4 else 1
    both = jax.jit(batching.vmap(lambda a: jnp.stack([jnp.sin(a), jnp.cos(a)]), (-1,), -1))(angles)
    with np.errstate(invalid="ignore"):
        exact = np.stack([np.sin(angles.astype(float)), np.cos(angles.astype(float))])
    np.testing.assert_allclose(
        both, exact, rtol=2 * np.finfo("float32").eps, atol=1e-14 * min(largest, 8192)
    )
    assert both[:, 0, 0].tolist() == [0, 1]
    assert np.nanmax(abs(both)) <= 1


@pytest.mark.parametrize("largest", [1e-3, 4, 1e6, 1e15])
def test_sines_and_cosines_are_right_in_float64_too(largest, float64):
    angles = np.random.default_rng(0).uniform(-largest, largest, (4096, 32))
    angles[:, 0] = np.arange(4096) * np.pi / 2
    both = jax.jit(batching.vmap(lambda a: jnp.stack([jnp.sin(a), jnp.cos(a)]), (-1,), -1))(angles)
    exact = np.stack([np.sin(angles), np.cos(angles)])
    np.testing.assert_allclose(both, exact, rtol=3 * np.finfo(float).eps, atol=1e-25)

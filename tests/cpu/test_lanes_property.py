"""Random energies, built from many primitives and their modes, are the same in lanes as by vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax

from jaxsa._cpu.lanes import batching

pytestmark = pytest.mark.unoptimized
CHAINS = 6  # As many as some axes have entries, so that a rule which mixes them up still runs.
SHAPES = [(6,), (6, 3), (3, 6), (6, 2, 3), (140,), (6, 24)]
MODES = ["promise_in_bounds", "clip", "fill", "drop", None]
UNARY = [
    *(jnp.sin, jnp.tanh, jnp.abs, jnp.floor, jnp.sign, jnp.square, jnp.cbrt, jnp.arcsinh),
    *(jnp.round, lax.erf, jax.nn.relu, jax.nn.softplus, jax.nn.sigmoid, jax.nn.gelu, jnp.sinc),
    lax.stop_gradient,
    lambda x: x**3,
    lambda x: (3 * x).astype(jnp.int32) % 3 + x,
    lambda x: ((3 * x).astype(jnp.int32) >> 1 & 5) + x,
    lambda x: jnp.exp(1j * x).real,
    lambda x: x.view(jnp.uint64).view(x.dtype),
    jax.checkpoint(jnp.cos),
    jax.grad(lambda x: jnp.sum(jnp.sin(x) * x.mean())),
]
BINARY = [jnp.add, jnp.multiply, jnp.maximum, jnp.arctan2, jnp.hypot, jnp.logaddexp, jnp.copysign]
REDUCTIONS = [
    *(jnp.sum, jnp.max, jnp.min, jnp.mean, jnp.var, jax.nn.logsumexp),
    lambda x, **where: jnp.prod(jnp.cos(x), **where),
    lambda x, **where: jnp.any(x > 0.9, **where),
    lambda x, **where: jnp.all(x > -0.9, **where),
    lambda x, **where: jnp.sum(x > 0, **where),
]
ALONG = [jnp.cumsum, jnp.sort, jnp.argsort, jnp.flip, lax.cummax, jax.nn.softmax]

# Each of these draws its settings, and returns a function of an array and of three indices, which
# differ from chain to chain. That function returns an array of the same shape.


def unary(draw, shape):
    function = draw(st.sampled_from(UNARY))
    return lambda x, i: function(x)


def binary(draw, shape):
    function = draw(st.sampled_from(BINARY))
    table = np.cos(np.arange(np.prod(shape))).reshape(shape)
    others = [lambda x: 0.3, lambda x: table, lambda x: x[::-1], lambda x: x[:1], lambda x: x.max()]
    other = draw(st.sampled_from(others))
    return lambda x, i: function(x, other(x))


def choice(draw, shape):
    return draw(
        st.sampled_from([
            lambda x, i: jnp.where(x > 0.1, x, i[0]),
            lambda x, i: lax.select(i[0] > 2, x, -x),
            lambda x, i: lax.select_n(i[0] % 3, x, 2 * x, jnp.ones_like(x)),
            lambda x, i: lax.clamp(-0.5, x, 0.1 * i[1]),
            lambda x, i: lax.cond(i[0] > 2, jnp.sin, jnp.cos, x),
            lambda x, i: lax.switch(i[1], [jnp.sin, jnp.cos, jnp.negative], x),
        ])
    )  # fmt: skip


def reduction(draw, shape):
    function = draw(st.sampled_from(REDUCTIONS))
    axes = tuple(draw(st.sets(st.integers(0, len(shape) - 1))))
    return lambda x, i: x + function(x, axis=axes, keepdims=True)


def along(draw, shape):
    function, axis = draw(st.sampled_from(ALONG)), draw(st.integers(0, len(shape) - 1))
    # The ramp breaks ties, which rounding would otherwise decide.
    ramp = 1e-3 * np.sqrt(np.arange(np.prod(shape))).reshape(shape)
    return lambda x, i: x + function(x + ramp, axis=axis)


def rearrangement(draw, shape):
    order, axis = draw(st.permutations(range(len(shape)))), draw(st.integers(0, len(shape) - 1))
    edge = draw(st.sampled_from(["constant", "edge", "wrap", "reflect"]))
    function = draw(
        st.sampled_from([
            lambda x, i: x.transpose(order),
            lambda x, i: lax.reshape(x, (x.size,), order),
            lambda x, i: jnp.roll(x, 2, axis),
            lambda x, i: jnp.roll(x, i[0], axis),
            lambda x, i: jnp.pad(x, 1, edge),
            lambda x, i: lax.pad(x, x.min(), [(-1, 2, 1)] * x.ndim),
            lambda x, i: jnp.stack([x, jnp.ones_like(x), -x], axis),
            lambda x, i: jnp.concatenate(jnp.array_split(x, 2, axis)[::-1], axis),
            lambda x, i: jnp.repeat(x, 2, axis)[1::3],
            lambda x, i: jnp.tile(x[::-2], 2),
            lambda x, i: jnp.unstack(x, axis=axis)[1],
            lambda x, i: lax.top_k(x, 2)[0],
            lambda x, i: lax.reduce_window(x, -np.inf, lax.max, [2] * x.ndim, [1] * x.ndim, "SAME"),
        ])
    )  # fmt: skip
    return lambda x, i: jnp.resize(function(x, i), shape) + x / 2


def _index(draw, shape, mode, distinct):
    """Rows, columns or single entries; the same for all chains or not; in bounds, or not."""
    size, outside = shape[0], mode != "promise_in_bounds" and not distinct and draw(st.booleans())
    count = draw(st.sampled_from([1, 2, 3] if distinct else [1, 3, 12]))
    own = draw(st.booleans())

    def rows(i):
        i = jnp.argsort(jnp.argsort(i)) if own else np.array([2, 0, 1])
        i = jnp.resize(i, count)
        return 3 * size * i // 2 - 2 * size if outside else i * (size - 1) // 2

    forms = [rows, lambda i: rows(i)[0], lambda i: rows(i)[:, None], lambda i: slice(1, None, 2)]
    if len(shape) > 1:
        forms += [lambda i: (rows(i), 1), lambda i: (slice(None), i[0] % 2)]
    return draw(st.sampled_from(forms))


def gather(draw, shape):
    mode, wraps = draw(st.sampled_from(MODES)), draw(st.booleans())
    index, of_table = _index(draw, shape, mode, False), draw(st.booleans())
    options = {"mode": mode, "wrap_negative_indices": wraps}
    options |= {"fill_value": 0.7} if mode in ("fill", "drop") else {}
    table = jnp.sin(jnp.arange(np.prod(shape))).reshape(shape)
    return lambda x, i: (
        x + jnp.resize((table if of_table else x).at[index(i)].get(**options), shape)
    )


def scatter(draw, shape):
    verb = draw(st.sampled_from("set add subtract multiply divide power min max apply".split()))  # noqa: SIM905
    # Which of two writes to one place wins is not defined.
    distinct = verb in ("set", "apply") or draw(st.booleans())
    mode = draw(st.sampled_from(["promise_in_bounds", *MODES]))
    index, into_zeros = _index(draw, shape, mode, distinct), draw(st.booleans())
    options = {"mode": mode, "unique_indices": distinct and draw(st.booleans())}
    options["wrap_negative_indices"] = draw(st.booleans())

    def function(x, i):
        target = jnp.zeros_like(x) if into_zeros else abs(x)
        values = jnp.cos if verb == "apply" else 1.5 + jnp.sin(x[index(i)])
        return x + getattr(target.at[index(i)], verb)(values, **options)

    return function


def window(draw, shape):
    start = draw(st.sampled_from([lambda i: i[0], lambda i: -i[1], lambda i: jnp.asarray(40)]))
    return lambda x, i: lax.dynamic_update_slice_in_dim(
        x, 2 * lax.dynamic_slice_in_dim(x, start(i), 2), i[2], 0
    )


def loop(draw, shape):
    reverse, unroll = draw(st.booleans()), draw(st.sampled_from([1, 2]))

    def scanned(x, i):
        def turn(carry, row):
            return (jnp.tanh(carry[0] + row), carry[1] + 1), carry[0] * carry[1] + i[0]

        return lax.scan(turn, (x[0], first(i)), x, reverse=reverse, unroll=unroll)[1] / 9

    def by_reference(x, i):
        reference = jax.new_ref(x)
        reference[1] += reference[0]
        return reference[...]

    first = draw(st.sampled_from([lambda i: 0, lambda i: i[1]]))
    return draw(
        st.sampled_from([
            scanned,
            by_reference,
            lambda x, i: lax.fori_loop(0, first(i) + 1, lambda k, y: jnp.sin(y + k), x),
            lambda x, i: lax.map(jnp.sin, x, batch_size=4),
            lambda x, i: lax.associative_scan(jnp.maximum, x, reverse=reverse),
        ])
    )  # fmt: skip


def library(draw, shape):
    matrix = np.eye(shape[-1]) + np.tri(shape[-1]) / shape[-1]
    return draw(
        st.sampled_from([
            lambda x, i: x @ matrix,
            lambda x, i: x * jnp.vdot(x, x) / x.size,
            lambda x, i: jnp.fft.fft(x).imag / x.size,
            lambda x, i: jnp.linalg.solve(matrix, x.reshape(-1, shape[-1]).T).T.reshape(shape),
            lambda x, i: jnp.convolve(x.ravel(), x.ravel()[:3], "same").reshape(shape),
            lambda x, i: jnp.interp(x, np.linspace(-2, 2, 5), jnp.resize(x, 5)),
            lambda x, i: x + jax.random.normal(jax.random.key(i[0]), shape),
        ])
    )  # fmt: skip


KINDS = [unary, binary, choice, reduction, along, rearrangement, window, loop, library]
KINDS += [gather, scatter] * 3


@st.composite
def energies(draw):
    shape = draw(st.sampled_from(SHAPES))
    kinds = draw(st.lists(st.sampled_from(KINDS), min_size=4, max_size=8))
    return shape, [kind(draw, shape) for kind in kinds]


def assert_lanes_agree(shape, steps):
    """Every step starts from the same array, so that none can hide or magnify another's error."""

    def energy(x, i):
        arrays = [step(x, i) for step in steps]
        return arrays, steps[0](arrays[-1].astype(x.dtype) + x, i).sum()

    random = np.random.default_rng(0)
    x = random.normal(size=(CHAINS, *shape))
    i = np.array([random.permutation(6)[:3] for _ in range(CHAINS)], np.int32)
    found, expected = jax.jit(
        lambda *own: [vmap(energy, (0, 0), 0)(*own) for vmap in (batching.vmap, jax.vmap)]
    )(x, i)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-9), found, expected)


@pytest.mark.parametrize("count", [4, pytest.param(100, marks=pytest.mark.slow)])
def test_lanes_give_what_vmap_gives(count, float64):
    # Shrinking a failure would compile for many minutes.
    @settings(max_examples=count, phases=[Phase.generate])
    @given(energies())
    def check(energy):
        assert_lanes_agree(*energy)

    check()


def test_the_comparison_catches_a_rule_that_ignores_a_parameter(float64, monkeypatch):
    def applied(x, i):
        return x.at[i].apply(jnp.exp, mode="promise_in_bounds")

    assert_lanes_agree((6, 3), [applied])
    monkeypatch.setattr(batching, "knows", lambda equation: True)
    with pytest.raises(AssertionError):
        assert_lanes_agree((6, 3), [applied])

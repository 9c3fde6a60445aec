"""`jaxsa.argmin`: a global minimiser that works under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import checks
from jaxsa._core.each import marked
from jaxsa._core.space import Space
from jaxsa._core.tree import is_key, is_traced
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa._minimize.batched.search import CHAINS, MOST_STEPS, Budget, search
from jaxsa.problems._host import check_energy_value
from jaxsa.problems._problem import Problem

_VISITS = 256  # The default number of steps that a chain takes for each coordinate.


def argmin(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    key: Array,
    chains: int = CHAINS,
    steps: int | None = None,
) -> Any:
    """Return the lowest point in a box that a fixed budget finds. This is a pure function.

    It anneals some chains, and takes the best of them to a local minimum. The result has
    derivatives in `args`, in the bounds and in anything that `fun` closes over, by the implicit
    function theorem. Coordinates that a bound holds follow that bound. The derivative needs a
    minimum whose Hessian is not singular, and it does not see a jump from one well to another.

    Args:
        fun: ``fun(x, *args)``, a JAX function that returns one number.
        bounds: A finite (low, high) pair for each coordinate; for a dict state, a dict of those.
        args: Further arguments of `fun`.
        key: A JAX random key.
        chains: How many chains anneal.
        steps: The proposals of each chain. By default there are 256 for each coordinate.

    Returns:
        The point, in JAX's default precision. It is NaN if no point had a finite energy.

    >>> import jax, jaxsa
    >>> def lowest(a):
    ...     return jaxsa.argmin(lambda x: (x[0] - 3 * a) ** 2, [(0, 5)], key=jax.random.key(0))[0]
    >>> [round(float(one), 4) for one in jax.jit(jax.value_and_grad(lowest))(1.0)]
    [3.0, 3.0]
    """
    args = args if isinstance(args, tuple) else (args,)
    if marked(args):
        raise TypeError("argmin takes one instance: use jax.vmap, or jaxsa.minimize with each(...)")
    if not is_key(key) and (np.shape(key), getattr(key, "dtype", None)) != ((2,), np.uint32):
        raise TypeError(f"key must be a random key, such as jax.random.key(0), got {key!r}")
    space, low, high = _read_box(fun, bounds, args)
    steps = checks.integer(
        "steps", _VISITS * space.size if steps is None else steps, high=MOST_STEPS
    )
    budget = Budget(checks.integer("chains", chains), steps)

    def energy(x: Array) -> Array:
        value = fun(space.from_rows(x.reshape(space.rows)), *args)
        check_energy_value(value)
        return jnp.reshape(value, ()).astype(x.dtype)

    def condition(x: Array) -> Array:
        """Zero at a minimum: the gradient, or the distance from a bound that holds x."""
        slope = jax.grad(energy)(x)
        at_low = ((x <= low) & (slope > 0)) | (low == high)
        return jnp.where(at_low, x - low, jnp.where((x >= high) & (slope < 0), x - high, slope))

    def solve(condition: Any, guess: Array) -> Array:
        found = search(energy, low, high, guess, key, budget)
        return jnp.where(found.energy < jnp.inf, found.x, jnp.nan)

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)  # type: ignore[no-any-return]

    x = lax.custom_root(condition, jnp.full_like(low, jnp.nan), solve, solve_linear)
    return space.from_rows(x.reshape(space.rows))


def _read_box(fun: Any, bounds: Any, args: tuple[Any, ...]) -> tuple[Space, Array, Array]:
    """Return the layout of a state and its flat bounds, and check `fun` against its trace."""
    stand_in, sides = bounds, None
    if is_traced(bounds):
        pairs = jax.tree.map(lambda one: jnp.asarray(one, float), bounds, is_leaf=_is_not_dict)
        stand_in = jax.tree.map(lambda one: np.broadcast_to([0, 1], one.shape), pairs)
        sides = jnp.concatenate([one.reshape(-1, 2) for one in jax.tree.leaves(pairs)]).T
    problem = Problem(fun, bounds=stand_in, args=args)
    if problem.on_host:
        raise TypeError("argmin needs a function that JAX can differentiate: use jaxsa.minimize")
    if sides is None:
        checks.warn(admit(Grid(problem, kernel="wide")).doubts, stacklevel=4)
        sides = jnp.asarray([problem.low.ravel(), problem.high.ravel()], float)
    return problem.space, sides[0], sides[1]


def _is_not_dict(part: Any) -> bool:
    return not isinstance(part, dict)

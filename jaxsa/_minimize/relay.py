"""A Python objective behind one host callback.

Compiled programs know only the relay, which is reused, so a new objective does not recompile.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._minimize.ledger import Ledger


class Settings(NamedTuple):
    """The caller's, which a search changes for itself and not for the caller's own functions."""

    x64: bool
    errors: Any

    @classmethod
    def now(cls) -> "Settings":
        return cls(jnp.result_type(float) == np.float64, np.geterr())

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), np.errstate(**self.errors):
            yield


class Relay:
    """An energy of flat points. It counts every call, and makes none once the search must stop."""

    _function: Callable[[np.ndarray], float]
    _ledger: Ledger
    _settings: Settings
    error: BaseException | None = None  # For the search to raise: XLA would keep only its text.
    retired = False  # After Ctrl-C, a compiled call may still be running, and must find it shut.

    def __call__(self, x: Any) -> Array:
        # As pairs of words, since XLA's own threads would round float64 arrays to float32.
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]).astype(jnp.float64)
        words = lax.bitcast_convert_type(flat, jnp.uint32)
        shape = jax.ShapeDtypeStruct((2,), jnp.uint32)
        answer = jax.pure_callback(self._from_words, shape, words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(answer, jnp.float64)

    def _from_words(self, words: Any) -> np.ndarray:
        points = np.ascontiguousarray(words).view(np.float64)[..., 0]
        energies = self.energies(points.reshape(-1, points.shape[-1]))
        return energies.view(np.uint32).reshape(*points.shape[:-1], 2)

    def energies(self, points: np.ndarray) -> np.ndarray:
        """NaN for the points that it did not evaluate."""
        ledger, energies = self._ledger, np.full(len(points), np.nan)
        try:
            with self._settings.restored():
                for i, x in enumerate(points):
                    if self.retired or self.error is not None or ledger.reason():
                        break
                    ledger.spend(1)
                    energies[i] = energy = self._function(x)
                    ledger.note(x, energy)
        except BaseException as error:
            self.error = error
        return energies


_idle: list[Relay] = []


@contextlib.contextmanager
def relay_to(
    function: Callable[[np.ndarray], float], ledger: Ledger, settings: Settings
) -> Iterator[Relay]:
    try:
        relay = _idle.pop()
    except IndexError:
        relay = Relay()
    relay._function, relay._ledger, relay._settings = function, ledger, settings
    relay.error = None
    try:
        yield relay
    finally:
        if not relay.retired:
            del relay._function, relay._ledger
            _idle.append(relay)

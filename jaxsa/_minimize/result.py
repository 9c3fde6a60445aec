"""The result of `minimize`, and how it prints. Importing this loads SciPy."""

from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

_SHOWN, _LISTED = 6, 10  # The most coordinates and minima that are printed.


def _brief(x: Any, digits: int) -> str:
    """One line for a state of any shape."""
    if isinstance(x, dict):
        shown = [f"{key}: {_brief(value, digits)}" for key, value in list(x.items())[:3]]
        return "{" + ", ".join(shown + ["..."] * (len(x) > 3)) + "}"
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
    if len(flat) <= _SHOWN:
        return "[" + ", ".join(f"{one:.{digits}g}" for one in flat) + "]"
    shape = x.shape if isinstance(x, np.ndarray) else flat.shape
    return f"{_brief(flat[:3], digits)[:-1]}, ...] of shape {shape}"


class MinimizeResult(OptimizeResult):
    """SciPy's result with a short printed form. `dict(result)` shows every field."""

    def __repr__(self) -> str:
        try:
            return "\n".join(self._summary() + self._table())
        except (AttributeError, TypeError, ValueError):  # The user has changed its fields.
            return str(super().__repr__())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _summary(self) -> list[str]:
        error = f" +/- {self.standard_error:.2g} (standard error)" if self.standard_error else ""
        fields = {
            "message": self.message,
            "success": f"{self.success} ({self.reason})",
            "fun": f"{self.fun:.12g}{error}",
            "x": _brief(self.x, 9),
            **({"constr_violation": f"{self.constr_violation:.3g}"} if self.constr else {}),
            "nfev": f"{self.nfev:,}",
        }
        width = max(map(len, fields))
        return [f"{name:>{width}}: {text}" for name, text in fields.items()]

    def _table(self) -> list[str]:
        if not self.minima:
            return []
        rows = [
            f"{i:7}  {one.fun:<19.12g}  {one.fun - self.fun:<10.3g}  {_brief(one.x, 5)}"
            for i, one in enumerate(self.minima[:_LISTED])
        ]
        more = len(self.minima) - _LISTED
        header = f"{'minima':>7}  {'fun':19}  {'above best':10}  x"
        return ["", header, *rows, *([f"{'':7}  and {more} more"] if more > 0 else [])]

"""The program of one worker process. It does not import JAX, so that it starts quickly.

It reads pickles from its standard input and answers on its standard output, until its input ends.
"""

import contextlib
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import numpy as np


class Failure(NamedTuple):
    """Stands for a value that could not be computed. It is reported if it has a message."""

    message: str


class Call(NamedTuple):
    """The user's function with its `args`, as a function of one state.

    A `forgiving` call is for a state that may break the constraints, where the function need not
    be defined. Otherwise the only error that is caught is ASE's for a calculation that failed.
    """

    function: Callable[..., Any]
    args: tuple[Any, ...]
    forgiving: bool = False

    def __call__(self, state: Any) -> Any:
        try:
            with np.errstate(all="ignore") if self.forgiving else contextlib.nullcontext():
                return self.function(state, *self.args)
        except Exception as error:
            calculators = sys.modules.get("ase.calculators.calculator")
            if calculators is not None and isinstance(error, calculators.CalculationFailed):
                return Failure(f"{type(error).__name__}: {error}")
            if self.forgiving:
                return Failure("")
            raise


def _pickled_error(error: BaseException) -> bytes:
    import cloudpickle

    text = "".join(traceback.format_exception(error))
    try:
        error.add_note(f"It was raised in a worker:\n{text}")
        message = cloudpickle.dumps((None, error))
        pickle.loads(message)  # Check that the parent will be able to read it.
    except Exception:  # As with an exception that has arguments of its own.
        return pickle.dumps((None, RuntimeError(f"a worker raised this:\n{text}")))
    return bytes(message)


def _serve(requests: BinaryIO, answers: BinaryIO) -> None:
    sys.path[:], errors, packed = pickle.load(requests)
    np.seterr(**errors)
    call = None
    while requests.peek(1):  # type: ignore[attr-defined]
        states, forgiving = pickle.load(requests)
        try:
            call = (call or pickle.loads(packed))._replace(forgiving=forgiving)
            answer = pickle.dumps((list(map(call, states)), None))
        except BaseException as error:
            answer = _pickled_error(error)
        sys.stdout.flush()
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The search handles Ctrl-C, and ends its workers.
    with open(os.dup(0), "rb") as reader, open(os.dup(1), "wb") as writer:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # The function must not touch the messages.
        os.dup2(2, 1)
        _serve(reader, writer)

"""The program of one worker process. It imports nothing of jaxsa, so that it starts quickly.

It reads pickles from its standard input and answers on its standard output, until its input ends.
"""

import math
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import numpy as np


class Call(NamedTuple):
    """The user's function with its `args`, as a function of one state."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, state: Any) -> Any:
        return self.function(state, *self.args)

    def forgiving(self, state: Any) -> Any:
        """For a state that may break the constraints, where the function need not be defined."""
        try:
            with np.errstate(all="ignore"):
                return self(state)
        except Exception:
            return math.nan


def _failure(error: BaseException) -> bytes:
    import cloudpickle

    text = "".join(traceback.format_exception(error))
    try:
        error.add_note(f"It was raised in a worker:\n{text}")
        pickle.loads(message := cloudpickle.dumps((None, error)))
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
            call = call or Call(*pickle.loads(packed))
            answer = pickle.dumps(
                ([call.forgiving(one) if forgiving else call(one) for one in states], None)
            )
        except BaseException as error:
            answer = _failure(error)
        sys.stdout.flush()
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The search handles Ctrl-C, and ends its workers.
    with open(os.dup(0), "rb") as reader, open(os.dup(1), "wb") as writer:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # The function must not touch the messages.
        os.dup2(2, 1)
        _serve(reader, writer)

"""A Griffe extension that prepares jaxsa's docstrings for the API reference."""

import re
from typing import Any

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)
SHARED_ENTRY = re.compile(r"(?<=^    )\w+(?:, \w+)+(?=:)", re.M)  # As in "d, sigma2: ...".


class PrepareDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        # Markdown would read a bare doctest as a quotation.
        text = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
        # Griffe would read the words after a plain space as a type.
        obj.docstring.value = SHARED_ENTRY.sub(lambda names: names[0].replace(" ", "\xa0"), text)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        # `**unknown` exists only to explain a misspelt option.
        if "unknown" in func.parameters:
            del func.parameters["unknown"]

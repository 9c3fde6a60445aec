"""The table [study] of a sweep file, which lists values for the keys of the other tables."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxsa._core import checks


class Change(NamedTuple):
    """A value for one key of a table or, if `key` is None, a whole new table."""

    table: str
    key: str | None
    value: Any


def read_axes(study: dict[str, Any], tables: Sequence[str]) -> dict[str, dict[Any, Change]]:
    """Return the change for each label of each axis.

    An axis is named by its key, or by its table and its key if two axes have one key.
    """
    found: list[tuple[str, str | None, Any]] = []
    for name, given in study.items():
        table, _, key = name.partition(".")
        if table not in tables:
            raise ValueError(
                "a key of [study] begins with the table that it changes, as in problem.n = [7, 9]; "
                f"got {name!r}, so {checks.suggestion(table, tables)}"
            )
        if key or not isinstance(given, dict):
            found.append((table, key or None, given))
        elif all(isinstance(one, dict) and "name" in one for one in given.values()):
            found.append((table, None, given))
        else:
            found += [(table, key, values) for key, values in given.items()]
    keys = [key for _, key, _ in found]
    axes = {}
    for table, own, values in found:
        is_clear = keys.count(own) == 1 and own not in ("name", "minimum", "temperature")
        if own is None:
            name = table
        elif is_clear:
            name = own
        else:
            name = f"{table}.{own}"
        labelled = _labelled(name, values, whole=own is None)
        axes[name] = {label: Change(table, own, value) for label, value in labelled.items()}
    return axes


def _labelled(name: str, values: Any, *, whole: bool) -> dict[Any, Any]:
    """Label the values of an axis: a table by its name, a list by its text, a scalar by itself."""
    if isinstance(values, dict):
        return values
    if not isinstance(values, list) or (whole and not all(isinstance(v, dict) for v in values)):
        example = '[{name = "..."}, {name = "..."}]' if whole else "[1, 2]"
        raise ValueError(f"{name} in [study] must be a list such as {example}, got {values!r}")
    labels = [
        one.get("name") if isinstance(one, dict) else str(one) if isinstance(one, list) else one
        for one in values
    ]
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"the values of {name} in [study] need distinct labels: write them as "
            "{first = ..., second = ...}"
        )
    return dict(zip(labels, values, strict=True))


def changed(tables: dict[str, Any], changes: Iterable[Change]) -> dict[str, Any]:
    """Make the changes in place: those of whole tables first, and then those of single keys."""
    for table, key, value in sorted(changes, key=lambda one: one.key is not None):
        tables[table] = value if key is None else tables.get(table, {}) | {key: value}
    return tables

"""A chain that is given as a table with a row of from, to and rate for each jump."""

import math
import re
import unicodedata
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

from .._support.errors import ModelError, warn
from .tables import Chain, as_number

_COLUMNS = {
    "from": ["from", "source", "src", "origin"],
    "to": ["to", "target", "destination", "dest", "dst"],
    "rate": ["rate", "intensity"],
}
_BESIDE_THE_NAME = re.compile(r"\(.*\)|\[.*\]|state|phase|transition|[\W_]")  # as in "Rate (1/h)"


def from_jumps(table: Any) -> dict[Hashable, dict[Hashable, float]] | None:
    """{from: {to: rate}}, or None if it is no such table."""
    if (rows := _rows(table)) is None:
        return None
    rates: dict[Hashable, dict[Hashable, float]] = {}
    for row in rows:
        if all(map(_is_blank, row)):
            continue
        source, target, rate = _state(row[0]), _state(row[1]), as_number(row[2])
        if _is_blank(source) or _is_blank(target):
            raise ModelError(f"The jump {list(row)} lacks a state. Fill in its from and its to.")
        if not isinstance(rate, Real) or not 0 <= float(rate) < math.inf:
            raise ModelError(
                f"The jump from {source!r} to {target!r} has the rate {row[2]!r}. Give a number "
                "that is not negative, in the third column or the one named 'rate'."
            )
        if target in rates.setdefault(source, {}):
            raise ModelError(
                f"The jump from {source!r} to {target!r} is listed twice. Give it one row, with "
                "the sum of its rates."
            )
        rates[source][target] = float(rate)
        rates.setdefault(target, {})
    _warn_of_lookalikes([state for state in rates if isinstance(state, str)])
    return rates


def _warn_of_lookalikes(names: list[str]) -> None:
    """Here a slip in one name would make a new state, and the chain would still be valid."""
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            warn(f"{first!a} and {name!a} are taken as two states. If it is one, use one name.")


def _rows(table: Any) -> list[Any] | None:
    if hasattr(table, "columns") and hasattr(table, "to_numpy"):
        return _rows_of_frame(table)
    if isinstance(table, Chain) or not isinstance(table, list | tuple | np.ndarray):
        return None
    rows: Any = table.tolist() if isinstance(table, np.ndarray) else table
    if not isinstance(rows, list | tuple) or not all(_has_three_cells(row) for row in list(rows)):
        return None
    has_names = any(_is_name(cell) for row in rows for cell in row[:2])
    return list(rows) if len(rows) != 3 or has_names else None


def _rows_of_frame(table: Any) -> list[Any] | None:
    """Its columns go by their names, and never by position."""
    names = [_BESIDE_THE_NAME.sub("", str(name).lower()) for name in table.columns]
    cells = table.to_numpy(dtype=object, na_value=math.nan, copy=True)
    found = {key: np.flatnonzero(np.isin(names, own)) for key, own in _COLUMNS.items()}
    missing = [key for key, columns in found.items() if columns.size != 1]
    if not missing:
        return cells[:, [columns[0] for columns in found.values()]].tolist()
    has_two_names = len(names) == 3 and any(sum(map(_is_name, row)) > 1 for row in cells[:1])
    if len(missing) == 1 or found["rate"].size or has_two_names:
        raise ModelError(
            f"A table of jumps needs one column each of {list(_COLUMNS)}; this one has "
            f"{list(table.columns)}. Rename the column for {' and '.join(map(repr, missing))}. If "
            f"the file has no header, read it with names={list(_COLUMNS)}."
        )
    return None


def _is_name(cell: Any) -> bool:
    """Whether it is text that a matrix would not hold, as it does a fraction or a dash."""
    return isinstance(as_number(cell), str) and any(map(str.isalnum, cell))


def _has_three_cells(row: Any) -> bool:
    return isinstance(row, list | tuple | np.ndarray) and len(row) == 3


def _is_blank(cell: Any) -> bool:
    is_missing = cell is None or str(cell) in ("nan", "<NA>") and not isinstance(cell, str)
    return is_missing or (isinstance(cell, str) and not cell.strip())


def _state(cell: Any) -> Hashable:
    """A file pads names, and a blank or a rate beside them makes floats of numbered states."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell.strip() if isinstance(cell, str) else cell

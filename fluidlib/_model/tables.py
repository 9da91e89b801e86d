"""Input that carries its own labels: pandas and xarray objects, dicts, and chains.

They are recognised by what they offer, so neither library is ever imported.
"""

import math
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._support.errors import ModelError, warn
from .._support.inputs import Array
from .._support.storage import builds, reduced

Labels: TypeAlias = tuple[Hashable, ...]

_NO_LABEL = re.compile(r"\s*|nan|<NA>|None|Unnamed: \d+")
_TOTAL = re.compile(r"\s*(grand |row |column )?(totals?|sums?|all)\s*:?", re.IGNORECASE)
_RATE = re.compile(r"\s*-?[\d.]+(e[-+]?[\d.]+)?\s*", re.IGNORECASE)
_DASH = re.compile(r"[\s\-–—−*]*")
_OPTIONS = "sep=, decimal=, header= and index_col= that it was read with"

_COLUMNS = {
    "from": ["from", "source", "src", "origin"],
    "to": ["to", "target", "destination", "dest", "dst"],
    "rate": ["rate", "intensity"],
}
_BESIDE_THE_NAME = re.compile(r"\(.*\)|\[.*\]|state|phase|transition|[\W_]")  # as in "Rate (1/h)"


@builds("Chain")
class Chain(NamedTuple):
    """A generator with the labels of its phases. Pass it to `Model` as T."""

    T: Array
    phases: Labels

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Chain", self._asdict()))


def matrix_with_labels(value: Any, name: str) -> tuple[Any, Labels | None]:
    """The entries, with the columns in the order of the rows, and the labels if there are any."""
    if isinstance(value, Chain):
        return value.T, None if value.phases == tuple(range(len(value.T))) else value.phases
    if isinstance(value, Mapping):
        return _from_dict(value, name)
    if (table := _table(value)) is None:
        return value, None
    cells, rows, columns = table
    if cells.ndim != 2:
        return cells, None
    has_names = cells.shape[1] > 1 and all(isinstance(as_number(c), str) for c in cells[:, 0])
    if rows is None and (has_names or cells.shape[1] == len(cells) + 1):  # read without index_col=0
        cells, rows, columns = cells[:, 1:], _plain(cells[:, 0]), columns and columns[1:]
    _require_square(cells, rows, columns, name)
    if rows is None and columns is not None and _are_shuffled_numbers(columns):
        raise ModelError(
            f"The rows of {name} count from 0 and its columns are {list(columns)}, so it is "
            "unclear which row is which state. Give the rows labels, or a name with rename_axis."
        )
    if rows is None or columns is None or (_are_positions(columns) and not _same(rows, columns)):
        return _rates(cells, rows or columns, name), rows or columns
    order = order_of(columns, rows, f"The columns of {name}", "its rows", _header_hint(columns))
    # A file's header keeps "01" as text, where its first column turns it into 1.
    headers = tuple(columns[k] for k in order)
    lost = [str(row).strip() for row in rows] != [str(header).strip() for header in headers]
    labels = headers if lost else rows
    return _rates(cells[:, order], labels, name), labels


def vector_with_labels(value: Any, name: str) -> tuple[Any, Labels | None]:
    """The same for one entry a phase. A table may have one column, or one row, or be diagonal."""
    if isinstance(value, Mapping):
        return list(value.values()), _plain(value)
    if (table := _table(value)) is None:
        return value, None
    cells, rows, columns = table
    if cells.ndim == 2 and cells.shape[1] == 2 and rows is None and _are_states(cells[:, 0]):
        cells, rows = cells[:, 1:], _plain(cells[:, 0])  # read without index_col=0
    if cells.ndim == 1 or cells.shape[1] == 1:
        return [as_number(cell) for cell in cells.ravel()], rows
    if len(cells) == 1:
        return [as_number(cell) for cell in cells[0]], columns
    if cells.shape[0] != cells.shape[1]:
        raise ModelError(
            f"{name} is a table with the columns {list(columns or range(cells.shape[1]))}. "
            "Pass just one of them."
        )
    return matrix_with_labels(value, name)


def refuse_unclear_numbers(value: Any, name: str, labels: Labels) -> None:
    """A table's column whose rows count from 0 may be by position, or by those numbers."""
    is_column = getattr(value, "name", None) is not None or hasattr(value, "columns")
    if not is_column or (table := _table(value)) is None or table[0].size != len(table[0]):
        return
    if table[1] is None and _are_shuffled_numbers(labels):
        raise ModelError(
            f"The rows of {name} count from 0 and the phases are {list(labels)}, so it is unclear "
            f"whether {name} goes by those numbers or by position. Pass {name}.to_dict() for the "
            f"first, or {name}.tolist() for the second."
        )


def order_of(
    labels: Sequence[Hashable], wanted: Sequence[Hashable], what: str, of: str, hint: str = ""
) -> list[int]:
    """For each wanted label, where it is among the labels."""
    for key in (_as_it_is, _as_read):
        where = {key(label): k for k, label in enumerate(labels)}
        order = [where.get(key(label), -1) for label in wanted]
        if sorted(order) == list(range(len(labels))):
            return order
    problems = {
        "missing": [label for label, k in zip(wanted, order, strict=True) if k < 0],
        "unknown or repeated": [label for k, label in enumerate(labels) if k not in order],
    }
    found = "; ".join(f"{kind}: {names}" for kind, names in problems.items() if names)
    raise ModelError(
        f"{what} do not match {of} ({found or 'some are repeated'}). Rename them, or pass plain "
        f"lists to go by position.{hint}"
    )


def _as_it_is(label: Hashable) -> Hashable:
    return label


def _as_read(label: Hashable) -> Hashable:
    """A label as it may come back from a file: padded, or with its digits made a number."""
    try:
        return float(str(label))
    except ValueError:
        return str(label).strip()


def _same(first: Labels, second: Labels) -> bool:
    return set(map(_as_read, first)) == set(map(_as_read, second))


def _are_positions(labels: Labels) -> bool:
    return labels in (tuple(range(len(labels))), tuple(range(1, len(labels) + 1)))


def _plain(labels: Any) -> Labels:
    return tuple(label.item() if isinstance(label, np.generic) else label for label in labels)


def _are_shuffled_numbers(labels: Labels) -> bool:
    """Whether they are the numbers that pandas gives to rows, but in another order."""
    positions = tuple(range(len(labels)))
    is_plain = all(str(label).strip() in map(str, positions) for label in labels)
    return is_plain and _same(labels, positions) and tuple(map(_as_read, labels)) != positions


def _are_states(column: Array) -> bool:
    """Whether a first column holds names or the numbers of states, and no rates."""
    if isinstance(column[0], str) and "/" not in column[0]:
        return True
    count = len(column)
    return count > 2 and set(column.tolist()) in (set(range(count)), set(range(1, count + 1)))


def _own_labels(index: Any) -> Labels | None:
    """The numbers that pandas gives to rows without labels are not labels.

    pandas 3 also makes a RangeIndex of a column of a file, which then has that column's name.
    """
    labels = _plain(index)
    is_range = type(index).__name__ == "RangeIndex" and index.name is None
    return None if is_range and labels == tuple(range(len(labels))) else labels


def _table(value: Any) -> tuple[Array, Labels | None, Labels | None] | None:
    if hasattr(value, "dims") and hasattr(value, "coords"):
        axes = [_plain(value[d].values) if d in value.coords else None for d in value.dims]
        rows, columns, *_ = [*axes, None, None]
        return np.asarray(value.values, dtype=object), rows, columns
    if not (hasattr(value, "index") and hasattr(value, "to_numpy")):
        return None
    cells = value.to_numpy(dtype=object, na_value=math.nan, copy=True)
    rows = _own_labels(value.index)
    if cells.ndim == 1:
        return cells, rows, None
    # Spreadsheets often come with empty rows and columns, which have no labels either.
    filled, columns = value.notna().to_numpy(), _own_labels(value.columns)
    in_rows, in_columns = _is_used(filled.any(axis=1), rows), _is_used(filled.any(axis=0), columns)
    rows = rows and tuple(map(_whole, compress(rows, in_rows))) if not in_rows.all() else rows
    return cells[in_rows][:, in_columns], rows, columns and tuple(compress(columns, in_columns))


def _is_used(is_filled: Array, labels: Labels | None) -> Array:
    if labels is None:
        return is_filled
    return is_filled | np.array([not _NO_LABEL.fullmatch(str(label)) for label in labels], bool)


def _whole(label: Hashable) -> Hashable:
    """A blank among the numbers of states makes floats of them."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _require_square(cells: Array, rows: Labels | None, columns: Labels | None, name: str) -> None:
    is_square = cells.shape[0] == cells.shape[1]
    for label in (*(rows or ())[-1:], *(columns or ())[-1:]):
        if _TOTAL.fullmatch(str(label)) and (not is_square or _ends_in_sums(cells)):
            raise ModelError(f"{name} has totals under {label!r}. Drop them, and keep the rates.")
    if not is_square:
        raise ModelError(
            f"{name} must be square, but this table has {len(cells)} rows and the columns "
            f"{list(columns or range(cells.shape[1]))}. Keep the labels and the rates, and no "
            "more, such as totals."
            + (_header_hint(columns) or f" If it is from a file, check the {_OPTIONS}.")
        )


def _ends_in_sums(cells: Array) -> bool:
    """A state may really be called "all"."""
    read = map(as_number, cells[:-1].ravel())
    rows = np.reshape([v if isinstance(v, Real) else 0.0 for v in read], cells[:-1].shape)
    return bool(np.allclose(np.nansum(rows[:, :-1], axis=1), rows[:, -1], rtol=1e-2))


def _header_hint(columns: Labels | None) -> str:
    if columns and all(isinstance(c, str) and _RATE.fullmatch(c) for c in columns[-2:]):
        return " If the file has no header, its first row was taken for one: pass header=None."
    return ""


def as_number(cell: Any) -> Any:
    """Text such as "1/2" as its number. Anything else stays as it is."""
    if isinstance(cell, str):
        with suppress(ValueError, ZeroDivisionError):
            return float(Fraction(cell.replace("\N{MINUS SIGN}", "-").strip()))
    return cell


def _rates(cells: Array, labels: Labels | None, name: str) -> Array:
    """The cells with their text read as numbers. A dash on the diagonal is a blank."""
    rates, names = cells.copy(), labels or range(len(cells))
    for (i, j), cell in np.ndenumerate(cells):
        rates[i, j] = math.nan if i == j and _DASH.fullmatch(str(cell)) else as_number(cell)
        if isinstance(rates[i, j], str):
            raise ModelError(
                f"{name} has the text {cell!r} from {names[i]!r} to {names[j]!r}, where a rate "
                f"belongs. Write a number, and 0 for no jump. If it is from a file, check the "
                f"{_OPTIONS}."
            )
    return rates


def _from_dict(rates: Mapping[Hashable, Any], name: str) -> tuple[Array, Labels]:
    """{from: {to: rate}}. A jump that is left out has no rate, and a diagonal is worked out."""
    labels = _plain(rates)
    cells = np.diag(np.full(len(labels), math.nan)).astype(object)
    for i, (source, row) in enumerate(rates.items()):
        if not hasattr(row, "items"):
            raise ModelError(
                f"As a dict, {name} must read {{from: {{to: rate}}}}; got {row!r:.40}."
            )
        for target, rate in row.items():
            if target not in labels:
                raise ModelError(
                    f"{name} has a jump from {source!r} to {target!r}, which is not one of its "
                    f"phases {list(labels)}. Correct the label, or add that phase."
                )
            cells[i, labels.index(target)] = rate
    return cells, labels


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
    found = {key: np.flatnonzero(np.isin(names, synonyms)) for key, synonyms in _COLUMNS.items()}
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

"""Input that carries its own labels: pandas and xarray objects, dicts, and chains.

They are recognised by what they offer, so neither library is ever imported.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._support.errors import ModelError
from .._support.inputs import Array
from .._support.storage import builds, reduced

Labels: TypeAlias = tuple[Hashable, ...]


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
    if cells.shape[1] == len(cells) + 1 and rows is None:  # read without index_col=0
        cells, rows, columns = cells[:, 1:], _plain(cells[:, 0]), columns and columns[1:]
    _refuse_text(cells, name)
    if cells.shape[0] != cells.shape[1]:
        raise ModelError(
            f"{name} must be square, but this table has {len(cells)} rows and the columns "
            f"{list(columns or range(cells.shape[1]))}. Keep the labels and the rates, and no "
            "more. If it is from a file, check the sep= and decimal= it was read with."
        )
    if rows is None or columns is None or (_are_positions(columns) and not _same(rows, columns)):
        return cells, rows or columns
    cells = cells[:, order_of(columns, rows, f"The columns of {name}", "its rows")]
    # A file's header keeps "01" as text, where its first column turns it into 1.
    headers = [columns[k] for k in order_of(columns, rows, name, name)]
    lost = any(
        str(row).strip() != str(header).strip() for row, header in zip(rows, headers, strict=True)
    )
    return cells, tuple(headers) if lost else rows


def vector_with_labels(value: Any, name: str) -> tuple[Any, Labels | None]:
    """The same for one entry a phase. A table may have one column, or one row, or be diagonal."""
    if isinstance(value, Mapping):
        return list(value.values()), _plain(value)
    if (table := _table(value)) is None:
        return value, None
    cells, rows, columns = table
    if cells.ndim == 2 and cells.shape[1] == 2 and rows is None and isinstance(cells[0, 0], str):
        cells, rows = cells[:, 1:], _plain(cells[:, 0])  # read without index_col=0
    if cells.ndim == 1 or cells.shape[1] == 1:
        return cells.ravel().tolist(), rows
    if len(cells) == 1:
        return cells[0].tolist(), columns
    if cells.shape[0] != cells.shape[1]:
        raise ModelError(
            f"{name} is a table with the columns {list(columns or range(cells.shape[1]))}. "
            "Pass just one of them."
        )
    return matrix_with_labels(value, name)


def order_of(
    labels: Sequence[Hashable], wanted: Sequence[Hashable], what: str, of: str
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
        "lists to go by position."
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


def _own_labels(index: Any) -> Labels | None:
    """The numbers that pandas gives to rows without labels are not labels."""
    labels = _plain(index)
    is_default = type(index).__name__ == "RangeIndex" and labels == tuple(range(len(labels)))
    return None if is_default else labels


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
    # Spreadsheets often come with empty rows and columns after the table.
    filled = value.notna().to_numpy()
    height, width = (1 + np.flatnonzero(filled.any(axis=k)).max(initial=0) for k in (1, 0))
    columns = _own_labels(value.columns)
    return cells[:height, :width], rows and rows[:height], columns and columns[:width]


def _refuse_text(cells: Array, name: str) -> None:
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, str):
            raise ModelError(
                f"{name} has the text {cell!r} in row {row}, column {column}, where a rate "
                "belongs. If it is from a file, check the sep=, decimal=, header= and index_col= "
                "it was read with."
            )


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

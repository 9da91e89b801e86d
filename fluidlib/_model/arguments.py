"""Brings the arguments of a model, in their many forms, into the order of its phases."""

import math
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._support.errors import ModelError
from .._support.inputs import Array, positive, real_array
from .generator import checked_generator, checked_labels, square_matrix
from .piecewise import SAME_LEVEL, Piecewise, as_piece, is_matrix
from .tables import Labels, order_of

_ROW_SUM_SLACK = 1e-6  # of a row of probabilities


def phases_of(
    given: Iterable[Hashable] | None, labels_of: dict[str, Labels | None], size: int
) -> Labels:
    """The labels that were given, or else those that the input carries."""
    carried = {name: labels for name, labels in labels_of.items() if labels is not None}
    labels = checked_labels(next(iter(carried.values()), None) if given is None else given, size)
    # What has no labels goes by position, which must then mean one thing only.
    deciding = [name for name in carried if given is None and "T" not in carried or name == "T"]
    moved = [name for name in deciding if _order(carried[name], labels, name) != [*range(size)]]
    if moved and (plain := [name for name in labels_of if name not in carried]):
        raise ModelError(
            f"{moved[0]} has its labels in another order than {list(labels)}, so the order of "
            f"{plain[0]}, which has none, is unclear. Label {plain[0]} too, or use one order."
        )
    return labels


def _order(carried: Labels | None, labels: Labels, name: str) -> list[int]:
    """For each phase, where it is in an input."""
    positions = list(range(len(labels)))
    if carried is None or (list(carried) == positions and set(carried) != set(labels)):
        return positions
    return order_of(carried, labels, f"The labels of {name}", f"the phases {list(labels)}")


def per_phase(
    value: Any, carried: Labels | None, name: str, labels: tuple[Hashable, ...]
) -> tuple[Any, ...]:
    """One entry for each phase, from a list, a row, a column or a diagonal matrix."""
    size = len(labels)
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, set | frozenset):
        raise ModelError(f"{name} must be a list with one entry a phase, in the order of T's rows.")
    entries = list(value) if np.iterable(value) and not callable(value) else [value]
    if entries and all(
        isinstance(e, list | tuple | np.ndarray) and np.iterable(e) for e in entries
    ):
        if len(entries) == 1 or all(len(e) == 1 for e in entries):
            entries = [one for e in entries for one in e]
        else:
            matrix = real_array(entries, name)
            if matrix.shape != (size, size) or (matrix != np.diag(np.diag(matrix))).any():
                raise ModelError(
                    f"{name} has shape {matrix.shape} and is no diagonal matrix of size {size}. "
                    "Give one entry for each phase."
                )
            entries = np.diag(matrix).tolist()
    if carried is not None:
        entries = [entries[k] for k in _order(carried, labels, name)]
    if len(entries) != size:
        raise ModelError(
            f"T has {size} phases but {name} has length {len(entries)}. Give one entry a phase."
        )
    return tuple(
        as_piece(entry, f"{name} of phase {label!r}")
        for label, entry in zip(labels, entries, strict=True)
    )


def as_piecewise(entries: tuple[Any, ...], name: str) -> tuple[Piecewise, ...]:
    """The entries in one form, with zero for a rate that is zero but for rounding.

    The difference matters: with c = 0.1 + 0.2 - 0.3 taken as it is, X would leave its boundary.
    """
    rates = [e if isinstance(e, Piecewise) else Piecewise([], [e]) for e in entries]
    values = [(*rate.pieces, rate.at_zero, rate.at_capacity) for rate in rates]
    if any(is_matrix(v) for pieces in values for v in pieces):
        raise ModelError(f"{name} has a matrix for one phase. Only T takes matrices as its pieces.")
    numbers = [v for pieces in values for v in pieces if isinstance(v, float)]
    noise = 1e-14 * max(map(abs, numbers), default=0)
    for k, pieces in enumerate(values):
        cleaned: list[Any] = [0.0 if isinstance(v, float) and abs(v) < noise else v for v in pieces]
        if cleaned != list(pieces):
            rates[k] = Piecewise(rates[k].breaks, cleaned[:-2], *cleaned[-2:])
    return tuple(rates)


def _ordered_matrix(value: Any, name: str, labels: Labels) -> Array:
    matrix, carried = square_matrix(value, name)
    if len(matrix) != len(labels):
        raise ModelError(
            f"{name} has {len(matrix)} rows, but there are {len(labels)} phases. Give one row a "
            "phase."
        )
    order = _order(carried, labels, name)
    return matrix[np.ix_(order, order)]


def generators(T: Any, labels: Labels) -> Piecewise:
    """T as a Piecewise, whose pieces are functions or checked generators."""

    def checked(value: Any, name: str) -> Any:
        if value is None or callable(value):
            return value
        return checked_generator(_ordered_matrix(value, name, labels), labels, name)

    if not isinstance(T, Piecewise):
        return Piecewise([], [checked(T, "T")])
    pieces: list[Any] = [checked(piece, f"Piece {k} of T") for k, piece in enumerate(T.pieces)]
    ends = checked(T.at_zero, "T at zero"), checked(T.at_capacity, "T at the capacity")
    return Piecewise(T.breaks, pieces, *ends)


def value_of(T: Any, x: float) -> Any:
    """What a piece of T is at a level."""
    try:
        with np.errstate(all="ignore"):
            return T(x) if callable(T) else T
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"T failed at x = {x:g} ({error!r}). It must return a generator."
        ) from error


def generators_at(T: Any, x: Array, labels: Labels) -> Array:
    """A piece of T at a flat array of levels, checked."""
    if not callable(T) or getattr(T, "takes_arrays", False):
        return T(x) if callable(T) else np.broadcast_to(T, (x.size, *T.shape))
    values, size = [value_of(T, level) for level in x.tolist()], len(labels)
    matrices = np.full((x.size, size, size), np.nan)
    with suppress(TypeError, ValueError):  # Plain numbers are checked all at once.
        if isinstance(values[0], list | np.ndarray):
            matrices[:] = np.array(values, dtype=float).reshape(matrices.shape)
    rates = matrices * (1 - np.eye(size))
    is_right = (np.abs(matrices.sum(axis=2)) <= 1e-12 * rates.sum(axis=2)) & (rates >= 0).all(
        axis=2
    )
    for k in np.flatnonzero(~is_right.all(axis=1)).tolist():
        name = f"T at x = {x[k]:g}"
        matrices[k] = checked_generator(_ordered_matrix(values[k], name, labels), labels, name)
    return matrices


def by_level(given: Any, name: str, top: float) -> dict[float, Any]:
    """A dict whose keys are levels of a buffer, in their order."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{name} must be a dict whose keys are levels; got {given!r:.60}.")
    found = {}
    for key, value in given.items():
        level = positive(key, f"A level of {name}", or_zero=True)
        level = top if math.isclose(level, top, rel_tol=SAME_LEVEL) else level
        if level > top:
            raise ModelError(f"{name} has the level {level:g}, above the capacity of {top:g}.")
        if value is not None:
            found[level] = value
    return dict(sorted(found.items()))


def jump_matrix(value: Any, name: str, labels: Labels) -> Array | None:
    """A stochastic matrix, read-only and with rows that sum to one exactly."""
    if value is None:
        return None
    matrix = _ordered_matrix(value, name, labels)
    wrong = (matrix < 0).any(axis=1) | (np.abs(matrix.sum(axis=1) - 1) > _ROW_SUM_SLACK)
    if wrong.any():
        i = int(np.argmax(wrong))
        raise ModelError(
            f"{name} is no stochastic matrix: the row of phase {labels[i]!r} is "
            f"{matrix[i].tolist()}. Give probabilities that sum to one, with 1 on the diagonal "
            "for a phase that stays."
        )
    matrix /= matrix.sum(axis=1, keepdims=True)
    matrix.flags.writeable = False
    return matrix

"""Turn what people type into numbers and arrays, or say what is wrong with it."""

import inspect
import math
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

from ..core._linalg import Array as Array
from .errors import ModelError

PhaseChoice: TypeAlias = Hashable | Iterable[Hashable] | None


def real_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """A new float array from a list, an array, a matrix or a sparse matrix."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.array(array, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must hold real numbers, in rows of equal length; got {value!r:.80}."
        ) from None
    if finite and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ModelError(
            f"{name} has NaN or infinity{f' at {where}' if array.ndim else ''}. "
            "Give finite numbers."
        )
    return array


def number(value: Any, name: str, *, finite: bool = True) -> float:
    if isinstance(value, str):
        raise ModelError(f"{name} is the text {value!r:.40}. Give a number, without quotes.")
    array = real_array(value, name, finite=finite)
    if array.size != 1 or math.isnan(array.item()):
        raise ModelError(f"{name} must be a single number, not NaN or a list; got {value!r:.80}.")
    return float(array.item())


def positive(value: Any, name: str, *, or_zero: bool = False, finite: bool = True) -> float:
    result = number(value, name, finite=finite)
    if result < 0 or (result == 0 and not or_zero):
        raise ModelError(f"{name} must be {'zero or ' * or_zero}positive; got {result:g}.")
    return result


def count(value: Any, name: str, minimum: int) -> int:
    result = number(value, name)
    if result != round(result) or result < minimum:
        raise ModelError(f"{name} must be a whole number, {minimum} or more; got {result:g}.")
    return int(result)


def increasing(value: Any, name: str) -> Array:
    """A strictly increasing vector, from a list, a row or a column."""
    array = real_array(value, name)
    if np.squeeze(array).ndim > 1:
        raise ModelError(f"{name} must be a flat list of numbers; got shape {array.shape}.")
    array = array.ravel()
    if (steps := np.flatnonzero(np.diff(array) <= 0)).size:
        first, second = array[steps[0] : steps[0] + 2]
        raise ModelError(
            f"{name} must be strictly increasing, but {first:g} is followed by {second:g}. "
            "Sort them and drop repeats."
        )
    return array


def laplace_points(s: Any) -> Array:
    points = np.asarray(s)
    if points.dtype.kind not in "iufc" or not np.isfinite(points).all() or (points.real < 0).any():
        raise ModelError(f"s must be finite, with a real part of zero or more; got {s!r:.60}.")
    return points.astype(np.result_type(points, float))


def required_arguments(function: Any) -> int:
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):  # not every callable has a signature
        return 0
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)


def buffer_name(buffer: Any) -> str:
    if str(buffer).lower() not in ("x", "y"):
        raise ModelError(f"buffer must be 'x' or 'y'; got {buffer!r}.")
    return buffer.lower()


def _is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def phase_index(labels: tuple[Hashable, ...], phase: object) -> int:
    """The position of one phase. Where labels are integers, an integer is always a label."""
    if isinstance(phase, Hashable) and phase in labels:
        return labels.index(phase)
    by_position = not any(map(_is_integer, labels))
    if by_position and _is_integer(phase) and 0 <= phase < len(labels):
        return int(phase)
    hint = f", or an index from 0 to {len(labels) - 1}" if by_position else ""
    raise ModelError(f"Unknown phase {phase!r}. Use one of the labels {list(labels)}{hint}.")


def _masked(labels: tuple[Hashable, ...], mask: Any) -> list[int]:
    """The phases that a boolean array picks. A Series picks them by its own labels."""
    if all(isinstance(label, bool) for label in labels):
        return [phase_index(labels, one) for one in mask.tolist()]
    if len(mask) != len(labels):
        raise ModelError(f"A mask of phases needs {len(labels)} entries; got {len(mask)}.")
    if hasattr(mask, "items") and list(mask.index) != list(range(len(labels))):
        return [phase_index(labels, label) for label, picked in mask.items() if picked]
    return np.flatnonzero(mask).tolist()


def phase_indices(labels: tuple[Hashable, ...], phase: PhaseChoice) -> list[int]:
    """The positions of a label, an index or a list of them; all of them for None."""
    if phase is None:
        return list(range(len(labels)))
    if getattr(getattr(phase, "dtype", None), "kind", "") == "b" and np.ndim(phase) == 1:  # type: ignore[arg-type]
        return _masked(labels, phase)
    if hasattr(phase, "tolist"):
        phase = phase.tolist()
    if isinstance(phase, str) or not isinstance(phase, Iterable) or phase in labels:
        return [phase_index(labels, phase)]
    indices = [phase_index(labels, one) for one in phase]
    if len(set(indices)) < len(indices):
        raise ModelError(f"A phase is repeated in {phase!r}. List each phase once.")
    return indices


def ranked(levels: Array) -> tuple[Array, Array]:
    """The distinct levels, and where each one is among them: on a grid, this beats an argsort."""
    run_starts = np.flatnonzero(np.r_[levels.size > 0, levels[1:] != levels[:-1]])
    distinct = np.unique(levels[run_starts])
    ranks = np.searchsorted(distinct, levels[run_starts])
    return distinct, np.repeat(ranks, np.diff(run_starts, append=levels.size))

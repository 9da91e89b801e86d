"""Rates that depend on the level of the first buffer."""

import math
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError
from .._support.inputs import Array, increasing, number, required_arguments
from .._support.storage import PYTHON, builds, load_function, reduced
from .generator import square_matrix

SAME_LEVEL = 1e-10  # relative: breakpoints closer than this differ by rounding alone

Piece: TypeAlias = float | Callable[[Any], Any]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Piecewise:
    """A rate that changes with the level x of the first buffer.

    Parameters
    ----------
    breaks : sequence of float
        Positive, increasing levels. A break belongs to the piece on its right.
    pieces : sequence of float or callable
        One more than there are breaks. A callable takes x and may be scalar-only.
        For a T that depends on the level, each piece is a generator.
    at_zero, at_capacity : float, optional
        The rates while X sits on that boundary. The default is the adjoining piece's value.

    Examples
    --------
    >>> rate = fl.Piecewise([1.6], [-1, 0], at_zero=-2.6)
    >>> rate([0, 1, 1.6]).tolist()
    [-2.6, -1.0, 0.0]
    """

    breaks: tuple[float, ...]
    pieces: tuple[Any, ...]
    at_zero: Any
    at_capacity: Any
    _levels: Array

    def __init__(
        self,
        breaks: ArrayLike,
        pieces: Iterable[Piece],
        at_zero: Any = None,
        at_capacity: Any = None,
    ) -> None:
        levels = increasing(breaks, "The breaks of a Piecewise")
        if levels.size and levels[0] <= 0:
            raise ModelError(
                f"Breaks must be positive; got {levels[0]:g}. Use at_zero for the rate at X = 0."
            )
        listed = list(pieces) if np.iterable(pieces) else [pieces]
        if len(listed) != levels.size + 1:
            raise ModelError(
                f"A Piecewise with {levels.size} breaks needs {levels.size + 1} pieces; "
                f"got {len(listed)}."
            )
        vars(self).update(
            _levels=levels,
            breaks=tuple(levels.tolist()),
            pieces=tuple(as_piece(p, "A piece") for p in listed),
            at_zero=_on_boundary(at_zero, "at_zero"),
            at_capacity=_on_boundary(at_capacity, "at_capacity"),
        )

    def __call__(self, x: ArrayLike) -> Any:
        """The rate at the levels x. `at_capacity` is left out: only a model has a capacity."""
        levels = np.asarray(x, dtype=float)
        if not levels.ndim:
            level = levels.item()
            has_own_value = level == 0 and self.at_zero is not None
            piece = self.at_zero if has_own_value else self.pieces[bisect_right(self.breaks, level)]
            if isinstance(piece, float):  # the usual case, which needs no arrays
                return np.float64(piece)
        values = np.empty(levels.shape + np.shape(self.pieces[0]) * is_matrix(self.pieces[0]))
        which = np.asarray(np.searchsorted(self._levels, levels, side="right"))
        if self.at_zero is not None:
            which = np.where(levels == 0, -1, which)
            values[which == -1] = self.at_zero
        for k in np.unique(which[which >= 0]).tolist():
            here, piece = which == k, self.pieces[k]
            values[here] = evaluate(piece, levels[here]) if callable(piece) else piece
        return values[()]

    def __repr__(self) -> str:
        ends = {"at_zero": self.at_zero, "at_capacity": self.at_capacity}
        extra = "".join(f", {name}={piece_name(v)}" for name, v in ends.items() if v is not None)
        breaks = ", ".join(map(piece_name, self.breaks))
        return f"Piecewise([{breaks}], [{', '.join(map(piece_name, self.pieces))}]{extra})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Piecewise) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self.breaks, *map(_comparable, (*self.pieces, self.at_zero, self.at_capacity))

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot carry lambdas, or functions defined in a notebook.
        pieces = [cloudpickle.dumps(p) if callable(p) else p for p in self.pieces]
        ends = {"at_zero": self.at_zero, "at_capacity": self.at_capacity}
        python = {"python": PYTHON} if any(map(callable, self.pieces)) else {}
        return reduced(("Piecewise", {"breaks": self.breaks, "pieces": pieces, **ends, **python}))


@builds("Piecewise", "breaks at_zero at_capacity")
def _restored(pieces: list[Any], python: str | None = None, **others: Any) -> Piecewise:
    loaded = [load_function(p, python) if isinstance(p, bytes) else p for p in pieces]
    return Piecewise(pieces=loaded, **others)


def constants(rate: Piecewise, levels: Array) -> Any:
    """The pieces of a rate that hold at these levels; NaN for a function."""
    values = [math.nan if callable(piece) else piece for piece in rate.pieces]
    if not rate.breaks:
        return values[0]
    return np.array(values)[rate._levels.searchsorted(levels, side="right")]


def beside(rate: Piecewise, level: float, side: int, offset: float = 2 * SAME_LEVEL) -> float:
    """The limit of a rate from one side; exactly zero where a function has its root."""
    value = float(rate(level * (1 + side * offset)))
    if any(map(callable, rate.pieces)) and abs(value) < 1e-6 * abs(rate(level * (1 + side * 1e-3))):
        return 0.0
    return value


def when_full(rate: Piecewise, capacity: float) -> float:
    if rate.at_capacity is not None:
        return rate.at_capacity
    on_break = any(abs(level - capacity) <= SAME_LEVEL * capacity for level in rate.breaks)
    return beside(rate, capacity, -1, 2 * SAME_LEVEL * on_break)


def _comparable(piece: Any) -> Any:
    """A matrix as nested tuples, with its labels; any other piece as it is."""
    if not is_matrix(piece):
        return piece
    matrix, labels = square_matrix(piece, "A piece")
    return labels, tuple(map(tuple, matrix.tolist()))


def _on_boundary(value: Any, name: str) -> Any:
    return value if value is None or is_matrix(value) else number(value, name)


def as_piece(value: Any, name: str) -> Piece:
    """A number or a function of x, also from a SymPy expression."""
    symbols = getattr(value, "free_symbols", ())
    if len(symbols) > 1:
        raise ModelError(
            f"{name} has the symbols {sorted(map(str, symbols))}. Substitute numbers for all but x."
        )
    if symbols:
        return sys.modules["sympy"].lambdify(list(symbols), value)
    if callable(value) and (arguments := required_arguments(value)) > 1:
        raise ModelError(
            f"{name} is a function of {arguments} arguments, but a rate depends on x alone. For "
            "rates that change while Y is empty or full, pass while_y_empty or while_y_full."
        )
    if callable(value):
        return value
    return value if is_matrix(value) else number(value, name)


def is_matrix(value: Any) -> bool:
    """Only T has such pieces. `Model` checks them, since it knows the phases."""
    if isinstance(value, list | tuple):  # rows, or a Chain
        return any(np.iterable(row) for row in value)
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) == 2


def piece_name(piece: Piece) -> str:
    if callable(piece):
        name = getattr(piece, "__name__", "f")
        return "f(x)" if name in ("<lambda>", "_lambdifygenerated") else f"{name}(x)"
    return "a matrix" if is_matrix(piece) else f"{piece:g}"


def evaluate(function: Callable[[Any], Any], x: Array) -> Array:
    """A user's function at the points x: in one call if it takes arrays, else one by one."""

    def one_by_one(points: Array) -> Array:
        values = []
        for point in points.tolist():
            try:
                values.append(float(function(point)))
            except Exception as error:
                raise ModelError(
                    f"The rate {piece_name(function)} failed at x = {point:g} ({error!r}). "
                    "It must return one real number for every level of its piece."
                ) from error
        return np.array(values)

    if getattr(function, "takes_arrays", False):
        return function(x)
    flat = x.ravel()
    values = None
    with np.errstate(all="ignore"):
        if flat.size > 3:
            spots = [0, flat.size // 2, -1]
            with suppress(Exception):  # a scalar-only function may fail in any way
                at_once = np.asarray(function(flat.copy())).astype(float, casting="safe")
                # It may also accept an array and mean something else by it.
                if at_once.shape == flat.shape and np.allclose(
                    at_once[spots], one_by_one(flat[spots]), rtol=1e-9, atol=0
                ):
                    values = at_once
        if values is None:
            values = one_by_one(flat)
    if not np.isfinite(values).all():
        raise ModelError(
            f"The rate {piece_name(function)} is NaN or infinite at "
            f"x = {flat[~np.isfinite(values)][0]:g}. Make it finite wherever X can be."
        )
    return values.reshape(x.shape)


def merged(levels: Iterable[float], top: float) -> Array:
    """The distinct levels strictly between 0 and top, in order."""
    inside = [0.0, *sorted(level for level in levels if 0 < level < top * (1 - SAME_LEVEL))]
    return np.array([b for a, b in pairwise(inside) if b - a > SAME_LEVEL * b], dtype=float)


def copied_to(rates: Iterable[Piecewise]) -> float:
    """The level up to which these rates are known. A copy of a function has an end."""
    ends = [math.inf]
    for rate in rates:
        for piece, high in zip(rate.pieces, (*rate.breaks, math.inf), strict=True):
            if hasattr(piece, "special") and (end := piece.edges[-1]) < high * (1 - SAME_LEVEL):
                ends.append(end)
    return min(ends)


def panel_edges(rates: Iterable[Piecewise], nodes: Array) -> Array:
    """The nodes, and the levels between them that part the copies of functions into polynomials."""
    copies: list[Any] = [piece for rate in rates for piece in rate.pieces if callable(piece)]
    edges = np.unique(np.concatenate([nodes, *(piece.edges for piece in copies)]))
    return edges[(edges >= nodes[0]) & (edges <= nodes[-1])]

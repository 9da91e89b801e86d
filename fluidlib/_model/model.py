"""The fluid-fluid model, checked on construction."""

import math
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._support.errors import ModelError, caller_level
from .._support.inputs import Array, number, positive, real_array
from .._support.showing import Shown
from .._support.storage import builds, reduced
from .generator import checked_generator, checked_labels, square_matrix
from .piecewise import Piecewise, as_piece
from .tables import Labels, order_of, vector_with_labels


@builds("Model")
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model(Shown):
    """A Markov chain φ that drives a buffer X, and with it a second buffer Y.

    In phase i, dX/dt = c_i(X) and dY/dt = r_i(X). X stays in [0, capacity] and Y in [0, ∞).
    A model is immutable and can be pickled.

    Parameters
    ----------
    T : array_like or sparse, shape (n, n)
        The irreducible generator of φ: T[i, j] is the rate of jumps from i to j. A blank (NaN)
        on the diagonal is worked out.
    c : sequence, length n
        For each phase a number, or a `Piecewise` of numbers.
    r : sequence, length n
        For each phase a number, a `Piecewise` or a piecewise smooth function of x.
        Like c, it may be a column or a diagonal matrix.
    phases : sequence, optional
        Distinct labels. The default is those of T, c or r, and failing that 0, 1, ..., n - 1.
        A DataFrame, Series, xarray array or dict is aligned by its labels.
    capacity : float, optional
        The size of the first buffer. The default is infinite.

    Raises
    ------
    ModelError
        Naming what is wrong, and the remedy.

    Examples
    --------
    >>> drain = fl.Piecewise([], [1], at_zero=-1)
    >>> fl.Model([[-4, 4], [1, -1]], c=[2, -2], r=[1, drain], phases=["on", "off"])
    <Model. 2 phases: 'on', 'off'; X unbounded>
    """

    T: Array
    c: tuple[Any, ...]
    r: tuple[Any, ...]
    phases: tuple[Hashable, ...]
    capacity: float
    _c: tuple[Piecewise, ...]
    _r: tuple[Piecewise, ...]

    def __init__(
        self,
        T: Any,
        c: Any,
        r: Any,
        phases: Iterable[Hashable] | None = None,
        capacity: float | None = math.inf,
    ) -> None:
        matrix, of_T = square_matrix(T, "T")
        (c, of_c), (r, of_r) = vector_with_labels(c, "c"), vector_with_labels(r, "r")
        own = {"T": of_T, "c": of_c, "r": of_r}
        labels = _phases(phases, own, len(matrix))
        order = _order(of_T, labels, "T")
        matrix = matrix[np.ix_(order, order)]
        c, r = _per_phase(c, of_c, "c", labels), _per_phase(r, of_r, "r", labels)
        capacity = positive(math.inf if capacity is None else capacity, "capacity", finite=False)
        c_by_level, r_by_level = _as_piecewise(c), _as_piecewise(r)
        for label, rate in zip(labels, c_by_level, strict=True):
            if any(map(callable, rate.pieces)):
                raise ModelError(
                    f"c of phase {label!r} is a function. Give a number or a Piecewise of numbers."
                )
        if math.isinf(capacity) and any(v.at_capacity is not None for v in c_by_level + r_by_level):
            unused = "at_capacity has no effect, since X has no capacity. Pass capacity= to Model."
            warnings.warn(unused, stacklevel=caller_level())
        vars(self).update(
            T=checked_generator(matrix, labels),
            c=c,
            r=r,
            phases=labels,
            capacity=capacity,
            _c=c_by_level,
            _r=r_by_level,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        r = [
            rate if callable(given) else given for given, rate in zip(self.r, self._r, strict=True)
        ]
        state = {"T": self.T, "c": self.c, "r": r, "phases": self.phases, "capacity": self.capacity}
        return reduced(("Model", state))


def c_rates(model: Model) -> tuple[Piecewise, ...]:
    """c in one form, whichever way it was given: a Piecewise for each phase."""
    return model._c


def r_rates(model: Model) -> tuple[Piecewise, ...]:
    """The same for r."""
    return model._r


def all_rates(model: Model) -> tuple[Piecewise, ...]:
    return model._c + model._r


def _phases(given: Iterable[Hashable] | None, own: dict[str, Labels | None], size: int) -> Labels:
    """The labels that were given, or else those that the input carries."""
    carried = {name: labels for name, labels in own.items() if labels is not None}
    labels = checked_labels(next(iter(carried.values()), None) if given is None else given, size)
    # What has no labels goes by position, which must then mean one thing only.
    deciding = [name for name in carried if given is None and "T" not in carried or name == "T"]
    moved = [name for name in deciding if _order(own[name], labels, name) != list(range(size))]
    if moved and (plain := [name for name in own if name not in carried]):
        raise ModelError(
            f"{moved[0]} has its labels in another order than {list(labels)}, so the order of "
            f"{plain[0]}, which has none, is unclear. Label {plain[0]} too, or use one order."
        )
    return labels


def _order(own: Labels | None, labels: Labels, name: str) -> list[int]:
    """For each phase, where it is in an input."""
    positions = list(range(len(labels)))
    if own is None or (list(own) == positions and set(own) != set(labels)):
        return positions
    return order_of(own, labels, f"The labels of {name}", f"the phases {list(labels)}")


def _per_phase(
    value: Any, own: Labels | None, name: str, labels: tuple[Hashable, ...]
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
    if own is not None:
        entries = [entries[k] for k in _order(own, labels, name)]
    if len(entries) != size:
        raise ModelError(
            f"T has {size} phases but {name} has length {len(entries)}. Give one entry a phase."
        )
    return tuple(
        as_piece(entry, f"{name} of phase {label!r}")
        for label, entry in zip(labels, entries, strict=True)
    )


def _as_piecewise(entries: tuple[Any, ...]) -> tuple[Piecewise, ...]:
    """The entries in one form, with zero for a rate that is zero but for rounding.

    The difference matters: with c = 0.1 + 0.2 - 0.3 taken as it is, X would leave its boundary.
    """
    rates = [e if isinstance(e, Piecewise) else Piecewise([], [e]) for e in entries]
    values = [(*rate.pieces, rate.at_zero, rate.at_capacity) for rate in rates]
    noise = 1e-14 * max((abs(v) for own in values for v in own if isinstance(v, float)), default=0)
    for k, own in enumerate(values):
        cleaned: list[Any] = [0.0 if isinstance(v, float) and abs(v) < noise else v for v in own]
        if cleaned != list(own):
            rates[k] = Piecewise(rates[k].breaks, cleaned[:-2], *cleaned[-2:])
    return tuple(rates)


def checked_level(model: Model, x: float) -> float:
    """A starting level of X."""
    level = number(x, "The start x")
    if not 0 <= level <= model.capacity * (1 + 1e-12):
        raise ModelError(
            f"The start x = {level:g} is outside the domain of X. "
            f"Choose it between 0 and {model.capacity:g}."
        )
    return min(level, model.capacity)


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model; got {model!r:.60}. Build one with fl.Model(T, c, r).")
    return model

"""The fluid-fluid model, checked on construction."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support.errors import ModelError, require_memory
from .._support.inputs import Array, number, positive, real_array
from .._support.showing import Shown
from .._support.storage import builds, reduced
from .piecewise import Piecewise

_ROUNDING = 1e-6  # of a row of T: single precision, or rates typed to six digits


@builds("Model")
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model(Shown):
    """A Markov chain φ that drives a buffer X, and with it a second buffer Y.

    In phase i, dX/dt = c_i(X) and dY/dt = r_i(X). X stays in [0, capacity] and Y in [0, ∞).
    A model is immutable and can be pickled.

    Parameters
    ----------
    T : array_like or sparse, shape (n, n)
        The irreducible generator of φ: T[i, j] is the rate of jumps from i to j.
    c : sequence, length n
        For each phase a number, or a `Piecewise` of numbers.
    r : sequence, length n
        For each phase a number, a `Piecewise` or a piecewise smooth function of x.
        Like c, it may be a column or a diagonal matrix.
    phases : sequence, optional
        Distinct labels. The default is 0, 1, ..., n - 1.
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
        capacity: float = math.inf,
    ) -> None:
        if sparse.issparse(T):
            require_memory(4 * math.prod(T.shape), f"T of shape {T.shape}", "Use fewer phases")
        matrix = np.atleast_2d(real_array(T, "T"))
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ModelError(
                f"T must be a square matrix with a row for each phase; got shape {matrix.shape}."
            )
        labels = _labels(phases, len(matrix))
        c, r = _per_phase(c, "c", labels), _per_phase(r, "r", labels)
        c_by_level, r_by_level = _as_piecewise(c), _as_piecewise(r)
        for label, rate in zip(labels, c_by_level, strict=True):
            if any(map(callable, rate.pieces)):
                raise ModelError(
                    f"c of phase {label!r} is a function. Give a number or a Piecewise of numbers."
                )
        vars(self).update(
            T=_generator(matrix, labels),
            c=c,
            r=r,
            phases=labels,
            capacity=positive(capacity, "capacity", finite=False),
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


def _labels(phases: Iterable[Hashable] | None, size: int) -> tuple[Hashable, ...]:
    if phases is None:
        return tuple(range(size))
    if not np.iterable(phases) or isinstance(phases, set | frozenset):
        raise ModelError(f"phases must be a list of {size} labels, in the order of T's rows.")
    labels = tuple(p.item() if isinstance(p, np.generic) else p for p in phases)
    if len(labels) != size:
        raise ModelError(f"T has {size} rows but phases has {len(labels)} labels. Give one a row.")
    for k, label in enumerate(labels):
        if label is None or not isinstance(label, Hashable):
            raise ModelError(f"{label!r} cannot label a phase. Use text, a number or a tuple.")
        if label in labels[:k]:
            raise ModelError(f"The phase label {label!r} is repeated. Give distinct labels.")
    return labels


def _generator(T: Array, labels: tuple[Hashable, ...]) -> Array:
    """Check T, and return it read-only with a diagonal that balances each row exactly."""

    def sums_to(matrix: Array, total: float) -> Array:
        return np.abs(matrix.sum(axis=1) - total) <= _ROUNDING * np.abs(matrix).sum(axis=1)

    def row(i: int) -> str:
        return f"row {i} (counting from 0; phase {labels[i]!r})"

    rates = T - np.diag(np.diag(T))
    rates[(rates < 0) & (rates >= -1e-14 * np.abs(T).max(axis=1, keepdims=True))] = 0
    if (rates < 0).any():
        i, j = np.argwhere(rates < 0)[0]
        raise ModelError(
            f"T has the negative off-diagonal rate {T[i, j]:g} in {row(i)}, column {j}. "
            "Only the diagonal of a generator is negative: check the signs."
        )
    if not (balanced := sums_to(T, 0)).all():
        i = int(np.argmin(balanced))
        remedy = "Set each diagonal entry to minus the sum of the other entries in its row."
        if sums_to(T.T, 0).all():
            remedy = "Its columns do sum to zero, so it looks transposed: pass T.T."
        elif (T >= 0).all() and (sums_to(T, 1).all() or sums_to(T.T, 1).all()):
            remedy = "It looks like a stochastic matrix P: pass rate * (P - I) instead."
        raise ModelError(f"T is no generator: {row(i)} sums to {T[i].sum():g}, not 0. {remedy}")
    classes, member = connected_components(rates > 0, connection="strong")
    if classes > 1:
        other = labels[int(np.argmax(member != member[0]))]
        raise ModelError(
            f"T is reducible: phases {labels[0]!r} and {other!r} do not both lead to each other. "
            "Add the missing rates, or model one closed class of phases at a time."
        )
    generator = rates - np.diag(rates.sum(axis=1))
    generator.flags.writeable = False
    return generator


def _per_phase(value: Any, name: str, labels: tuple[Hashable, ...]) -> tuple[Any, ...]:
    """One entry for each phase, from a list, a row, a column or a diagonal matrix."""
    size = len(labels)
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict | set | frozenset):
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
    if len(entries) != size:
        raise ModelError(
            f"T has {size} phases but {name} has length {len(entries)}. Give one entry a phase."
        )
    return tuple(
        entry if callable(entry) else number(entry, f"{name} of phase {label!r}")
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

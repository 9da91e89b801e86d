"""The fluid-fluid model, checked on construction."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

import numpy as np

from .._support.errors import ModelError, caller_level
from .._support.inputs import Array, positive
from .._support.showing import Shown
from .._support.storage import builds, reduced
from .arguments import (
    as_piecewise,
    generators,
    generators_at,
    jump_matrix,
    per_phase,
    phases_of,
    value_of,
)
from .generator import square_matrix
from .piecewise import Piecewise, copied_to
from .tables import refuse_unclear_numbers, vector_with_labels


@builds("Model")
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model(Shown):
    """A Markov chain φ that drives a buffer X, and with it a second buffer Y.

    In phase i, dX/dt = c_i(X) and dY/dt = r_i(X). X stays in [0, capacity] and Y in
    [0, y_capacity]. A model is immutable and can be pickled.

    Parameters
    ----------
    T : array_like or sparse, shape (n, n)
        The generator of φ: T[i, j] is the rate of jumps from i to j. A blank (NaN) on the
        diagonal is worked out. To depend on the level of X, it is a function of x that returns
        a generator, or a `Piecewise` of generators and such functions.
    c : sequence, length n
        For each phase a number, a `Piecewise` or a piecewise smooth function of x. It may also
        be a column or a diagonal matrix.
    r : sequence, length n, optional
        In the forms of c. Without it there is one buffer, X.
    phases : sequence, optional
        Distinct labels. The default is those of T, c or r, and failing that 0, 1, ..., n - 1.
        A DataFrame, Series, xarray array or dict is aligned by its labels.
    capacity, y_capacity : float, optional
        The sizes of the buffers, by default infinite. What would take one above its size is lost.
    on_empty, on_full : array_like, shape (n, n), optional
        Stochastic matrices, by which the phase jumps as X arrives at 0, or at its capacity.
    while_y_empty, while_y_full : dict, optional
        A "T", a "c" or both, which hold instead while Y is held on that boundary.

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

    T: Any
    c: tuple[Any, ...]
    r: tuple[Any, ...]
    phases: tuple[Hashable, ...]
    capacity: float
    y_capacity: float
    on_empty: Array | None
    on_full: Array | None
    while_y_empty: Mapping[str, Any] | None
    while_y_full: Mapping[str, Any] | None
    _has_y: bool
    _T: Piecewise
    _c: tuple[Piecewise, ...]
    _r: tuple[Piecewise, ...]
    _held: tuple["Model | None", "Model | None"]

    def __init__(
        self,
        T: Any,
        c: Any,
        r: Any = None,
        phases: Iterable[Hashable] | None = None,
        capacity: float | None = math.inf,
        *,
        y_capacity: float | None = math.inf,
        on_empty: Any = None,
        on_full: Any = None,
        while_y_empty: Mapping[str, Any] | None = None,
        while_y_full: Mapping[str, Any] | None = None,
    ) -> None:
        piece, breaks = (T.pieces[0], T.breaks) if isinstance(T, Piecewise) else (T, ())
        level = min(1.0, _size(capacity, "capacity"), *breaks) / 2
        first, of_T = square_matrix(value_of(piece, level), "T")
        given = {"c": c} if r is None else {"c": c, "r": r}
        c, of_c = vector_with_labels(c, "c")
        r, of_r = vector_with_labels([0.0] * len(first) if r is None else r, "r")
        carried = {"T": of_T, "c": of_c} | ({"r": of_r} if "r" in given else {})
        labels = phases_of(phases, carried, len(first))
        for name, value in given.items():
            refuse_unclear_numbers(value, name, labels)
        c, r = per_phase(c, of_c, "c", labels), per_phase(r, of_r, "r", labels)
        T_by_level = generators(T, labels)
        vars(self).update(
            T=T_by_level if isinstance(T, Piecewise) else T_by_level.pieces[0],
            c=c,
            r=r,
            phases=labels,
            capacity=_size(capacity, "capacity"),
            y_capacity=_size(y_capacity, "y_capacity"),
            on_empty=jump_matrix(on_empty, "on_empty", labels),
            on_full=jump_matrix(on_full, "on_full", labels),
            _has_y="r" in given,
            _T=T_by_level,
            _c=as_piecewise(c, "c"),
            _r=as_piecewise(r, "r"),
        )
        if not self._has_y and (math.isfinite(self.y_capacity) or while_y_empty or while_y_full):
            raise ModelError(
                "Without r there is no buffer Y, so it can have no capacity or rules. Pass r= too, "
                "or for the size of X, capacity=."
            )
        self._check(has_ceiling_rules=bool(while_y_full))
        rules = {"while_y_empty": while_y_empty, "while_y_full": while_y_full}
        held = {name: self._with_rules(given, name) for name, given in rules.items()}
        for name, model in held.items():
            checked = model and {key: getattr(model, key) for key in rules[name] or ()}
            vars(self)[name] = checked and MappingProxyType(checked)
        vars(self)["_held"] = tuple(held.values())

    def _check(self, has_ceiling_rules: bool) -> None:
        if math.isinf(self.y_capacity) and has_ceiling_rules:
            raise ModelError("while_y_full needs a Y that can be full. Pass y_capacity= too.")
        if math.isfinite(self.capacity):
            return
        if self.on_full is not None:
            raise ModelError("on_full needs an X that can be full. Pass capacity= too.")
        if any(rate.at_capacity is not None for rate in (self._T, *self._c, *self._r)):
            unused = "at_capacity has no effect, since X has no capacity. Pass capacity= to Model."
            warnings.warn(unused, stacklevel=caller_level())

    def _with_rules(self, rules: Mapping[str, Any] | None, name: str) -> "Model | None":
        if rules is not None and (not isinstance(rules, Mapping) or not set(rules) <= {"T", "c"}):
            raise ModelError(
                f"{name} must be a dict with the keys 'T', 'c' or both; got {rules!r:.60}."
            )
        try:
            return without_y(self, **rules) if rules else None
        except ModelError as error:
            raise ModelError(f"In {name}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Model", _arguments(self)))


def _arguments(model: Model) -> dict[str, Any]:
    state = _storable({f.name: getattr(model, f.name) for f in fields(model) if f.name[0] != "_"})
    return state if model._has_y else state | {"r": None}


def _storable(value: Any) -> Any:
    """With each function in a Piecewise, which knows how to store it."""
    if isinstance(value, Mapping):
        return {key: part if key == "phases" else _storable(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_storable, value))
    return Piecewise([], [value]) if callable(value) and not isinstance(value, Piecewise) else value


def replaced(model: Model, **changes: Any) -> Model:
    """The same model with these arguments changed."""
    return Model(**(_arguments(model) | changes))


def with_r(model: Model, r: Any) -> Model:
    return replaced(model, r=r)


def _size(capacity: float | None, name: str) -> float:
    return positive(math.inf if capacity is None else capacity, name, finite=False)


def without_y(model: Model, **changes: Any) -> Model:
    """The model with no capacity or feedback of Y, and with these arguments changed."""
    names = ("T", "c", "r", "phases", "capacity", "on_empty", "on_full")
    return Model(**({name: getattr(model, name) for name in names} | changes))


def held_models(model: Model) -> tuple[Model, ...]:
    """With feedback, the models that hold while Y is empty and while it is full. Else none."""
    return tuple(held or model for held in model._held if has_feedback(model))


def has_y(model: Model) -> bool:
    return model._has_y


def has_functions(model: Model) -> bool:
    return any(callable(piece) for rate in all_rates(model) for piece in rate.pieces)


def is_curved(model: Model) -> bool:
    """Whether some c or T is a function, so that X has no exact law."""
    rates = (rate for rules in (model, *held_models(model)) for rate in x_rates(rules))
    return any(callable(piece) for rate in rates for piece in rate.pieces)


def rates_at(model: Model, x: float) -> tuple[Array, Array]:
    """T and c at a level that is no break."""
    T = model._T.pieces[bisect_right(model._T.breaks, x)]
    return generators_at(T, np.array([x]), model.phases)[0], np.array([c(x) for c in model._c])


def has_feedback(model: Model) -> bool:
    return model._held != (None, None)


def generators_of(model: Model) -> Piecewise:
    """T in one form, whether or not it depends on the level."""
    return model._T


def every_generator(model: Model) -> Array:
    """All the T that hold somewhere, stacked. A function stands there with a few of its values."""
    found = []
    for T in (rules._T for rules in (model, *model._held) if rules is not None):
        found += [end for end in (T.at_zero, T.at_capacity) if end is not None]
        for piece, low, high in zip(T.pieces, (0, *T.breaks), (*T.breaks, math.inf), strict=True):
            end = min(high, model.capacity, 2 * low + 1, copied_to([T]))
            if not callable(piece):
                found.append(piece)
            elif low < end:
                found += [*generators_at(piece, np.linspace(low, end, 5)[1:-1], model.phases)]
    return np.array(found)


def c_rates(model: Model) -> tuple[Piecewise, ...]:
    """c in one form, whichever way it was given: a Piecewise for each phase."""
    return model._c


def r_rates(model: Model) -> tuple[Piecewise, ...]:
    """The same for r."""
    return model._r


def x_rates(model: Model) -> tuple[Piecewise, ...]:
    """Those that move X while Y is on neither boundary."""
    return model._T, *model._c


def all_rates(model: Model) -> tuple[Piecewise, ...]:
    held = (rate for held in model._held if held is not None for rate in x_rates(held))
    return *x_rates(model), *model._r, *held


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model; got {model!r:.60}. Build one with fl.Model(T, c, r).")
    return model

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
    by_level,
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

MODES = "low", "high"  # the first part of a label, in a model with hysteresis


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
    on_x, on_y : dict, optional
        By level, the stochastic matrix by which the phase jumps as that buffer arrives there, from
        either side.
    while_y_above : dict, optional
        By level, a dict with any of "T", "c" and "r". These hold instead of the model's own from
        that level of Y up to the next one given.
    while_y_empty, while_y_full : dict, optional
        Any of "T", "c" and "r", which hold instead while Y is held on that boundary.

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
    on_x: Mapping[float, Array] | None
    on_y: Mapping[float, Array] | None
    while_y_empty: Mapping[str, Any] | None
    while_y_full: Mapping[str, Any] | None
    while_y_above: Mapping[float, Mapping[str, Any]] | None
    _has_y: bool
    _T: Piecewise
    _c: tuple[Piecewise, ...]
    _r: tuple[Piecewise, ...]
    _on_boundary: dict[float, "Model"]
    _above: dict[float, "Model"]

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
        on_x: Mapping[float, Any] | None = None,
        on_y: Mapping[float, Any] | None = None,
        while_y_empty: Mapping[str, Any] | None = None,
        while_y_full: Mapping[str, Any] | None = None,
        while_y_above: Mapping[float, Mapping[str, Any]] | None = None,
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
        of_y = while_y_empty, while_y_full, while_y_above, on_y
        if not self._has_y and (math.isfinite(self.y_capacity) or any(of_y)):
            raise ModelError(
                "Without r there is no buffer Y, so it can have no capacity or rules. Pass r= too, "
                "or for the size of X, capacity=."
            )
        self._check(has_ceiling_rules=bool(while_y_full))
        self._set_jumps(on_x, on_y)
        self._set_rules(while_y_empty, while_y_full, while_y_above)

    def _set_jumps(self, on_x: Any, on_y: Any) -> None:
        for name, given, top in (("on_x", on_x, self.capacity), ("on_y", on_y, self.y_capacity)):
            jumps = {
                level: jump_matrix(matrix, f"{name} at {level:g}", self.phases)
                for level, matrix in by_level(given, name, top).items()
            }
            vars(self)[name] = MappingProxyType(jumps) if jumps else None
        for name, level in (("on_empty", 0.0), ("on_full", self.capacity)):
            if getattr(self, name) is not None and level in (self.on_x or ()):
                raise ModelError(f"{name} and on_x both give the jump at {level:g}. Keep one.")

    def _set_rules(self, empty: Any, full: Any, above: Any) -> None:
        above, checked = by_level(above, "while_y_above", self.y_capacity), {}
        vars(self).update(_above={}, _on_boundary={})
        for level, rules in above.items():
            if level in (0, self.y_capacity):
                raise ModelError(
                    f"while_y_above has the level {level:g}, which is a boundary of Y. Use a level "
                    "between them; for the boundaries, there are while_y_empty and while_y_full."
                )
            self._above[level], checked[level] = self._with(rules, f"while_y_above at {level:g}")
        vars(self)["while_y_above"] = MappingProxyType(checked) if checked else None
        for name, rules, y in (
            ("while_y_empty", empty, 0.0),
            ("while_y_full", full, self.y_capacity),
        ):
            vars(self)[name] = None
            if rules is not None and not (isinstance(rules, Mapping) and not rules):
                self._on_boundary[y], vars(self)[name] = rules_from(self, y)._with(rules, name)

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

    def _with(self, rules: Any, name: str) -> tuple["Model", Mapping[str, Any]]:
        """The model with those rules, and the rules as it has read them."""
        if not isinstance(rules, Mapping) or not set(rules) <= {"T", "c", "r"}:
            raise ModelError(
                f"{name} must be a dict with any of the keys 'T', 'c' and 'r'; got {rules!r:.60}."
            )
        try:
            model = without_y(self, **rules)
        except ModelError as error:
            raise ModelError(f"In {name}: {error}") from None
        return model, MappingProxyType({key: getattr(model, key) for key in rules})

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
    names = ("T", "c", "r", "phases", "capacity", "on_empty", "on_full", "on_x")
    return Model(**({name: getattr(model, name) for name in names} | changes))


def up_to(model: Model, y: float) -> Model:
    """The model without its thresholds above that height; itself, if it has none."""
    given, changes = _arguments(model), {}
    for name in ("on_y", "while_y_above"):
        if any(level > y for level in given[name] or ()):
            changes[name] = {level: rule for level, rule in given[name].items() if level <= y}
    return replaced(model, **changes) if changes else model


def rule_models(model: Model) -> tuple[Model, ...]:
    """The model itself, and one for each of the rules that it has for some heights of Y."""
    return model, *model._on_boundary.values(), *model._above.values()


def rules_from(model: Model, y: float) -> Model:
    """The model that holds from that height up to the next threshold."""
    return [model, *(rules for level, rules in model._above.items() if level <= y)][-1]


def rules_on(model: Model, y: float) -> Model | None:
    """The model that holds on the boundary at that height, if it has rules of its own."""
    return model._on_boundary.get(y)


def x_jumps(model: Model) -> dict[float, Array]:
    """By level, all the jumps of the phase as X arrives."""
    ends = {0.0: model.on_empty, model.capacity: model.on_full}
    return {x: jumps for x, jumps in ends.items() if jumps is not None} | dict(model.on_x or {})


def ruled_out(model: Model, x: float = math.nan, y: float = math.nan) -> Array:
    """A mask of the phases whose mode would have switched on the way to those levels."""
    mask = np.zeros(len(model.phases), dtype=bool)
    for start, by_mark in ((x, model.on_x), (y, model.on_y)):
        for mark, jumps in (by_mark or {}).items():
            for i, label in enumerate(model.phases):
                ways = {_switch(label, model.phases[j]) for j in np.flatnonzero(jumps[i])}
                mask[i] |= (ways == {+1} and start >= mark) or (ways == {-1} and start <= mark)
    return mask


def _switch(old: Any, new: Any) -> int:
    """+1 from the low mode to the high one, -1 back, and 0 for any other change of the label."""
    if not all(isinstance(label, tuple) and len(label) == 2 for label in (old, new)):
        return 0
    if old[0] == new[0]:
        return _switch(old[1], new[1])
    return {MODES: +1, MODES[::-1]: -1}.get((old[0], new[0]), 0)


def has_y(model: Model) -> bool:
    return model._has_y


def has_functions(model: Model) -> bool:
    return any(callable(piece) for rate in all_rates(model) for piece in rate.pieces)


def is_curved(model: Model) -> bool:
    """Whether some c or T is a function, so that X has no exact law.

    On a threshold they are averaged with weights from r, so there a function r counts too.
    """
    rates = [rate for rules in rule_models(model) for rate in x_rates(rules)]
    if any(set(rules) - {"r"} for rules in (model.while_y_above or {}).values()):
        return has_functions(model)
    return any(callable(piece) for rate in rates for piece in rate.pieces)


def rates_at(model: Model, x: float) -> tuple[Array, Array]:
    """T and c at a level that is no break, among the phases that can be there."""
    T, kept = model._T.pieces[bisect_right(model._T.breaks, x)], ~ruled_out(model, x)
    matrix = generators_at(T, np.array([x]), model.phases)[0]
    return matrix[np.ix_(kept, kept)], np.array([c(x) for c in model._c])[kept]


def has_feedback(model: Model) -> bool:
    """Whether any rule depends on Y."""
    return len(rule_models(model)) > 1 or model.on_y is not None


def acts_on_x(model: Model) -> bool:
    """Whether such a rule changes how X or the phase moves."""
    given = model.while_y_empty, model.while_y_full, *(model.while_y_above or {}).values()
    return model.on_y is not None or any(set(rules or ()) - {"r"} for rules in given)


def generators_of(model: Model) -> Piecewise:
    """T in one form, whether or not it depends on the level."""
    return model._T


def every_generator(model: Model) -> Array:
    """All the T that hold somewhere, stacked. A function stands there with a few of its values."""
    found = []
    for T in (rules._T for rules in rule_models(model)):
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
    """Those that move X by the model's own rules. A level with a jump counts as a break."""
    marks = [level for level in model.on_x or () if level]
    return model._T, *model._c, *([Piecewise(marks, range(len(marks) + 1))] if marks else [])


def all_rates(model: Model) -> tuple[Piecewise, ...]:
    return tuple(rate for rules in rule_models(model) for rate in (*x_rates(rules), *rules._r))


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model; got {model!r:.60}. Build one with fl.Model(T, c, r).")
    return model

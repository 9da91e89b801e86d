"""Models that are made from another: with its functions as data, or for a simpler question."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError
from .._support.inputs import Array
from .arguments import generators_at
from .model import (
    Model,
    acts_on_x,
    c_rates,
    generators_of,
    has_feedback,
    has_y,
    is_curved,
    r_rates,
    replaced,
    rules_from,
    rules_on,
    without_y,
    x_jumps,
)
from .piecewise import SAME_LEVEL, Piecewise, evaluate, merged, when_full
from .scan import Generators, Panels, scan
from .tables import Labels

_SPARE = 2  # times as far as is needed: how far a function is copied

_CANCELS = 1e-13  # relative: two rates that are this close are meant to be equal


def frozen(model: Model, top: float, probes: ArrayLike = ()) -> Model:
    """The model with each function replaced by a copy of its values, from 0 to `top`."""
    copies: dict[tuple[int, float, float], Any] = {}  # phases often share a function

    def copied(rate: Piecewise, copy: Callable[..., Any]) -> Piecewise:
        pieces, ends = list(rate.pieces), (0.0, *rate.breaks, math.inf)
        for k, piece in enumerate(rate.pieces):
            if callable(piece):
                low, high = ends[k], min(ends[k + 1], model.capacity)
                if (key := (id(piece), low, high)) not in copies:
                    copies[key] = copy(piece, low, high, top, probes)
                pieces[k] = copies[key]
        if all(new is old for new, old in zip(pieces, rate.pieces, strict=True)):
            return rate
        if copy is not _copy:
            return Piecewise(rate.breaks, pieces, rate.at_zero, rate.at_capacity)
        # A function may have values of its own on the boundaries.
        is_full = top >= model.capacity * (1 - SAME_LEVEL)
        at_capacity = when_full(rate, model.capacity) if is_full else rate.at_capacity
        return Piecewise(rate.breaks, pieces, rate(0.0), at_capacity)

    def copies_of(rules: Any, keys: Iterable[str]) -> dict[str, Any]:
        def of(key: str) -> Any:
            if key == "T":
                return copied(generators_of(rules), partial(_copy_of_T, model.phases))
            return [copied(rate, _copy) for rate in (c_rates if key == "c" else r_rates)(rules)]

        return {key: of(key) for key in keys}

    changes = copies_of(model, ["T", "c"] * is_curved(model) + ["r"] * has_y(model))
    for name, y in (("while_y_empty", 0.0), ("while_y_full", model.y_capacity)):
        changes[name] = copies_of(rules_on(model, y), getattr(model, name) or ())
    above = (model.while_y_above or {}).items()
    changes["while_y_above"] = {y: copies_of(rules_from(model, y), keys) for y, keys in above}
    is_frozen = all(key[0] == id(copy) for key, copy in copies.items())
    return model if is_frozen else replaced(model, **changes)


def _copy_of_T(labels: Labels, T: Any, low: float, high: float, *reach: Any) -> Generators:
    if isinstance(T, Generators):
        _copy(next(iter(T.rates.values())), low, high, *reach)
        return T
    known: dict[bytes, Array] = {}  # The entries are asked for at much the same levels.

    def entry(i: int, j: int, x: Any) -> Array:
        levels = np.asarray(x, dtype=float)
        if (key := levels.tobytes()) not in known:
            known[key] = generators_at(T, levels.ravel(), labels)
        return known[key][:, i, j].reshape(levels.shape) * (i != j)

    rates = {}
    for i, j in np.ndindex(len(labels), len(labels)):
        function: Any = partial(entry, i, j)
        function.takes_arrays, function.__name__ = True, "T"
        if (copy := _copy(function, low, high, *reach)).series.any() or (i, j) == (0, 0):
            rates[i, j] = copy
    return Generators(len(labels), rates)


def _copy(function: Any, low: float, high: float, top: float, probes: ArrayLike) -> Panels:
    """A piece on [low, high]. It is needed up to `top`, and is copied further if it can be.

    The spare part lets the model of a stored result answer other questions.
    """
    is_needed = low < min(top, high) * (1 - SAME_LEVEL)
    if isinstance(function, Panels):
        function.require_up_to(min(top, high) * (1 - SAME_LEVEL) * is_needed)
        return function
    if is_needed:
        copy = scan(function, low, min(high, top), probes)
    else:
        copy = Panels(np.array([low * (1 - SAME_LEVEL), low]), np.zeros((1, 1)), np.zeros(0))
    start, end = copy.edges[-1], min(high, _SPARE * top)
    if start < end * (1 - SAME_LEVEL):
        with suppress(ModelError):
            spare = scan(function, start, end)
            copy = copy.followed_by(spare) if is_needed else spare
    return copy


def is_constant(rate: Piecewise) -> bool:
    first, *others = (*rate.pieces, rate.at_zero, rate.at_capacity)
    is_same = all(other is None or np.array_equal(other, first) for other in others)
    return is_same and not callable(first)


def ignores_x(model: Model) -> bool:
    """Whether (Y, φ) moves in the same way wherever X is."""
    rates = generators_of(model), *r_rates(model)
    return not x_jumps(model) and not has_feedback(model) and all(map(is_constant, rates))


def without_x(model: Model) -> Model:
    """A model that ignores X, with an X that stays where it is. It then needs no mesh."""
    T, r = generators_of(model).pieces[0], [rate.pieces[0] for rate in r_rates(model)]
    return Model(T, np.zeros(len(r)), r, model.phases, y_capacity=model.y_capacity)


def x_as_y(model: Model) -> Model:
    """The model in which Y is a copy of X."""

    def same_motion(rate: Piecewise) -> Piecewise:
        if is_constant(rate):
            return Piecewise([], rate.pieces[:1])
        # Whatever c is given on a boundary, it takes X off only if the adjoining piece does.
        at_zero = rate.at_zero and min(rate.at_zero, 0)
        at_capacity = rate.at_capacity and max(rate.at_capacity, 0)
        return Piecewise(rate.breaks, rate.pieces, at_zero, at_capacity)

    return without_y(model, r=[*map(same_motion, c_rates(model))], y_capacity=model.capacity)


def y_between(model: Model, low: float, high: float) -> Model:
    """The model of Y less `low`, up to the time that Y first gets to `low` or `high`."""
    bottom, top = max(low, 0), min(high, model.y_capacity)

    def whole(rules: Model | None) -> dict[str, Any] | None:
        return {"T": rules.T, "c": rules.c, "r": rules.r} if rules else None

    above = [y for y in model.while_y_above or () if bottom < y < top]
    return without_y(
        rules_from(model, bottom),
        y_capacity=top - bottom,
        on_y={y - bottom: jumps for y, jumps in (model.on_y or {}).items() if low < y < high},
        while_y_empty=whole(rules_on(model, 0.0)) if low < 0 else None,
        while_y_full=whole(rules_on(model, top)) if high > top else None,
        while_y_above={y - bottom: whole(rules_from(model, y)) for y in above},
    )


def by_piece(
    combine: Callable[..., Any],
    rates: Sequence[Piecewise],
    capacity: float,
    marks: Iterable[float] = (),
) -> Piecewise:
    """The rate that has, on each stretch and each end, what `combine` makes of their pieces."""
    breaks = merged([*marks, *(level for rate in rates for level in rate.breaks)], math.inf)

    def pieces_at(level: float) -> list[Any]:
        return [rate.pieces[bisect_right(rate.breaks, level)] for rate in rates]

    def on_end(given: list[Any], level: float) -> Any:
        if all(value is None for value in given) or level == math.inf:
            return None
        pairs = zip(given, pieces_at(level * (1 - 2 * SAME_LEVEL)), strict=True)
        values = (piece if value is None else value for value, piece in pairs)
        return combine(*(value(level) if callable(value) else value for value in values))

    return Piecewise(
        breaks,
        [combine(*pieces_at(low)) for low in np.r_[0, breaks] * (1 + 2 * SAME_LEVEL)],
        on_end([rate.at_zero for rate in rates], 0.0),
        on_end([rate.at_capacity for rate in rates], capacity),
    )


def pointwise(
    f: Callable[..., Any], rates: Sequence[Piecewise], capacity: float, marks: Iterable[float] = ()
) -> Piecewise:
    """The rate that is f of these at each level. f takes numbers and arrays alike."""

    def combine(*pieces: Any) -> Any:
        def function(x: Any) -> Any:
            levels = np.asarray(x, dtype=float)
            return f(*(evaluate(piece, levels) if callable(piece) else piece for piece in pieces))

        vars(function)["takes_arrays"] = True
        return function if any(map(callable, pieces)) else function(0.0)

    return by_piece(combine, rates, capacity, marks)


def difference(first: Piecewise, second: Piecewise, capacity: float) -> Piecewise:
    def gap(a: Any, b: Any) -> Any:
        return np.where(np.abs(a - b) > _CANCELS * np.abs(a), a - b, 0.0)

    return pointwise(gap, [first, second], capacity)


def between_boundaries(model: Model) -> Model:
    """The model with only its own rules, which hold from just above Y = 0."""
    return without_y(model) if has_feedback(model) else model


def x_alone(model: Model, what: str) -> Model:
    """The model with r = 0, for a question about X."""
    if acts_on_x(model):
        raise ModelError(
            f"Under these rules X depends on Y and has no exact law of its own, "
            f"so {what} cannot follow X alone. Use fl.solve(model).x, or fl.simulate."
        )
    return without_y(model, r=np.zeros(len(model.phases)))

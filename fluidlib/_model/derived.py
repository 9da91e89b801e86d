"""Models that are made from another, so that one question can be asked as a simpler one."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from .model import Model, c_rates, generators_of, has_feedback, r_rates, without_y
from .partition import merged
from .piecewise import SAME_LEVEL, Piece, Piecewise, evaluate, when_full

_CANCELS = 1e-13  # relative: two rates that are this close are meant to be equal


def is_constant(rate: Piecewise) -> bool:
    first, *others = (*rate.pieces, rate.at_zero, rate.at_capacity)
    return not callable(first) and all(own is None or np.array_equal(own, first) for own in others)


def ignores_x(model: Model) -> bool:
    """Whether (Y, φ) moves in the same way wherever X is."""
    has_jumps = model.on_empty is not None or model.on_full is not None
    rates = generators_of(model), *r_rates(model)
    return not has_jumps and not has_feedback(model) and all(map(is_constant, rates))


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


def upside_down(model: Model, top: float) -> Model:
    """The model of top - Y, up to the time that Y first gets to the top."""
    r = [difference(Piecewise([], [0]), rate, model.capacity) for rate in r_rates(model)]
    rules = model.while_y_empty and dict(model.while_y_empty)
    return without_y(model, r=r, y_capacity=top, while_y_full=rules)


def y_between(model: Model, low: float, high: float) -> Model:
    """The model of Y less `low`, up to the time that Y first gets to `low` or `high`."""
    rules = {"while_y_empty": low < 0, "while_y_full": high > model.y_capacity}
    kept = {name: dict(own) for name in rules if rules[name] and (own := getattr(model, name))}
    return without_y(model, y_capacity=min(high, model.y_capacity) - max(low, 0), **kept)


def difference(first: Piecewise, second: Piecewise, capacity: float) -> Piecewise:
    both, breaks = (first, second), merged([*first.breaks, *second.breaks], math.inf)
    pieces = [
        _minus(*(rate.pieces[bisect_right(rate.breaks, low)] for rate in both))
        for low in np.r_[0, breaks] * (1 + 2 * SAME_LEVEL)
    ]
    at_zero = at_capacity = None
    if any(rate.at_zero is not None for rate in both):
        at_zero = _minus(first(0.0), second(0.0))
    if math.isfinite(capacity) and any(rate.at_capacity is not None for rate in both):
        at_capacity = _minus(when_full(first, capacity), when_full(second, capacity))
    return Piecewise(breaks, pieces, at_zero, at_capacity)


def _minus(first: Piece, second: Piece) -> Piece:
    def gap(x: Any) -> Any:
        levels = np.asarray(x, dtype=float)
        a, b = (evaluate(own, levels) if callable(own) else own for own in (first, second))
        return np.where(np.abs(a - b) > _CANCELS * np.abs(a), a - b, 0.0)

    return gap if callable(first) or callable(second) else float(gap(0.0))

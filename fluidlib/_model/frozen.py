"""A model with its functions as data, so that nothing can change them later."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError
from .model import Model, r_rates, with_r
from .piecewise import SAME_LEVEL, Piecewise, when_full
from .scan import Panels, scan

_SPARE = 2  # times as far as is needed: how far a function is copied


def frozen(model: Model, top: float, probes: ArrayLike = ()) -> Model:
    """The model with each function in r replaced by a copy of its values, from 0 to `top`."""
    copies: dict[tuple[int, float, float], Panels] = {}  # phases often share a function
    rates = []
    for given, rate in zip(model.r, r_rates(model), strict=True):
        pieces, ends = list(rate.pieces), (0.0, *rate.breaks, math.inf)
        for k, piece in enumerate(rate.pieces):
            if callable(piece):
                low, high = ends[k], min(ends[k + 1], model.capacity)
                if (key := (id(piece), low, high)) not in copies:
                    copies[key] = _copy(piece, low, high, top, probes)
                pieces[k] = copies[key]
        if pieces == list(rate.pieces):
            rates.append(given)
            continue
        # A function may have values of its own on the boundaries.
        is_full = top >= model.capacity * (1 - SAME_LEVEL)
        at_capacity = when_full(rate, model.capacity) if is_full else rate.at_capacity
        rates.append(Piecewise(rate.breaks, pieces, rate(0.0), at_capacity))
    is_frozen = all(new is old for new, old in zip(rates, model.r, strict=True))
    return model if is_frozen else with_r(model, rates)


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

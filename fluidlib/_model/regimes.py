"""The stretches of X on which the rates are smooth and of one sign, with functions as data."""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from .._support.errors import ModelError
from .._support.inputs import Array
from .model import Model, all_rates, r_rates, with_r
from .partition import SAME_LEVEL, Partition, declared_breaks, merged, when_full
from .piecewise import Piecewise
from .scan import DEGREE, Panels, scan

_SPARE = 2  # times as far as is needed: how far a function is copied


def has_functions(model: Model) -> bool:
    return any(callable(piece) for rate in r_rates(model) for piece in rate.pieces)


def frozen(model: Model, top: float, probes: ArrayLike = ()) -> Model:
    """The model with each function in r replaced by a copy of its values, from 0 to `top`."""
    if not has_functions(model):
        return model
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


class Regimes:
    """The stretches of [0, top] on which c is constant and r is smooth and of one sign.

    Attributes
    ----------
    model : the model, with its functions as they were when this was made
    probes : further levels at which those were looked at, for narrow features
    declared : the breaks of the model's Piecewise rates
    breaks : those, and the jumps, kinks and sign changes found in its functions
    panels : for each phase, the copies of its function pieces
    """

    def __init__(self, model: Model, top: float, probes: ArrayLike = ()) -> None:
        self.model, self.top, self.probes = frozen(model, top, probes), top, probes
        self.declared = declared_breaks(all_rates(model), top)
        self.panels: list[list[Panels]] = [
            [piece for piece in rate.pieces if callable(piece)] for rate in r_rates(self.model)
        ]
        found = (level for own in self.panels for panels in own for level in panels.special)
        self.breaks = merged([*self.declared, *found], top)

    def partition(self, marks: Iterable[float] = (), model: Model | None = None) -> Partition:
        """With nodes on the breaks and on the marks, for this model or another with its breaks."""
        inner = merged([*self.breaks, *marks], self.top)
        return Partition(model or self.model, np.r_[0, inner, self.top])

    def quadrature(self, phase: int, nodes: Array, degree: int) -> tuple[Array, Array]:
        """Points and weights, a row for each short interval between the given nodes.

        They integrate the phase's r times any polynomial of that degree, to rounding.
        """
        edges = np.unique(np.concatenate([nodes, *(p.edges for p in self.panels[phase])]))
        edges = edges[(edges >= nodes[0]) & (edges <= nodes[-1])]
        return gauss_rule(edges, (degree + DEGREE) // 2 + 1)


_gauss = cache(leggauss)


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights, a row for each interval between the edges."""
    points, weights = _gauss(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (points + 1), half * weights

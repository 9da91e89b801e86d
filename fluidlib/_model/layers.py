"""The heights of Y, parted by where the rules change, and the model that holds on each part."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.inputs import Array
from .derived import frozen, pointwise
from .model import (
    Model,
    all_rates,
    c_rates,
    generators_of,
    r_rates,
    rules_from,
    rules_on,
    without_y,
)
from .piecewise import SAME_LEVEL, Piecewise, copied_to

FLOOR, CEILING = -1, 1  # the sign of r that keeps Y on each


def is_side(layer: int) -> bool:
    return abs(layer) == 1 or (layer > 0 and layer % 2 == 0)


class Layers:
    """A *side* is a height: the floor, a threshold or the ceiling. A *band* lies between two.

    Both are layers. From the bottom up, they have the numbers FLOOR, 0, 2, 3, 4, 5, ..., CEILING.
    The model's functions must be frozen. By default, the ends are those of its Y. The `marks` are
    sides too, at which nothing changes.

    Attributes
    ----------
    sides, bands : from the bottom up
    y_of : the height of each side, but for a ceiling that is infinite
    models : by layer. On a side, r is that which takes Y off, or else the one that holds it there
    jumps : by side, the stochastic matrix by which the phase jumps as Y arrives, if it does
    """

    def __init__(
        self,
        model: Model,
        top: float | None = None,
        bottom: float = 0.0,
        marks: Iterable[float] = (),
    ) -> None:
        self.model, self.top = model, model.y_capacity if top is None else top
        given = sorted({*(model.while_y_above or ()), *(model.on_y or ()), *marks})
        inner = [y for y in given if bottom < y < min(self.top, model.y_capacity)]
        self._heights = heights = [bottom, *inner, self.top]
        self._order = [FLOOR, 0, *range(2, 2 * len(inner) + 2), CEILING]
        self.sides, self.bands = self._order[::2], self._order[1::2]
        self.y_of = {side: y for side, y in zip(self.sides, heights, strict=True) if y < math.inf}
        on_y = model.on_y or {}
        self.jumps = {side: on_y[y] for side, y in self.y_of.items() if y in on_y}

        bands = [rules_from(model, y) for y in heights[:-1]]
        self.models = dict(zip(self.bands, bands, strict=True))
        self.models |= dict(zip(self.sides[1:-1], map(_between, bands, bands[1:]), strict=False))
        self.models[FLOOR] = _on_boundary(rules_on(model, bottom) or bands[0], bands[0], FLOOR)
        full = rules_on(model, self.top) or bands[-1]
        self.models[CEILING] = _on_boundary(full, bands[-1], CEILING)

    def beside(self, layer: int) -> dict[int, int]:
        """The next layer in each way, -1 or +1, that has one."""
        k = self._order.index(layer)
        return {way: self._order[k + way] for way in (-1, +1) if 0 <= k + way < len(self._order)}

    def ends(self, band: int) -> tuple[float, float]:
        k = self.bands.index(band)
        return self._heights[k], self._heights[k + 1]

    def at(self, y: ArrayLike) -> Any:
        """The layer of each height."""
        places = np.searchsorted(self._heights, y) + np.searchsorted(self._heights, y, "right") - 1
        return np.take(self._order, places, mode="clip")

    def side_at(self, y: float) -> int:
        """The side at that height, or 0."""
        return next((side for side, height in self.y_of.items() if height == y), 0)

    def band_at(self, y: float) -> int:
        """A threshold belongs to the band above it."""
        return self.bands[sum(height <= y for height in self._heights[1:-1])]


def _on_boundary(rules: Model, band: Model, side: int) -> Model:
    """Whatever r is given on a boundary, it takes Y off only if that of the band does."""
    return rules if r_rates(rules) == r_rates(band) else _combined(band, rules, side, False)


def _between(below: Model, above: Model) -> Model:
    """Pushed from both sides, Y in effect spends a share of its time on each.

    T and c are the averages with those shares, which are the limit of a vanishing hysteresis.
    """
    return above if above is below else _combined(below, above, +1, True)


@lru_cache(maxsize=16)
def _combined(near: Model, rules: Model, way: int, averages: bool) -> Model:
    """The `rules`, with Y at rest where they lead it to the `near` ones, and those lead back."""
    rates, size = (*all_rates(near), *all_rates(rules)), len(rules.phases)
    pieces: list[Any] = [piece for rate in rates for piece in rate.pieces if callable(piece)]
    roots = [level for piece in pieces for level in piece.special]

    def share(r_near: Any, r: Any) -> Any:
        slides = (way * r < 0) & (way * r_near >= 0)
        return np.where(slides, r / np.where(slides, r - r_near, 1), 0.0)

    def of_c(c_near: Any, c: Any, *r: Any) -> Any:
        average = c + share(*r) * (c_near - c)
        return np.where(np.abs(average) > 1e-14 * np.abs(c), average, 0.0)

    def of_T(T_near: Array, T: Array, *r: Any) -> Array:
        shares = np.broadcast_arrays(*map(share, r[:size], r[size:]))
        return T + np.stack(shares, axis=-1)[..., None] * (T_near - T)

    def mixed(f: Any, first: Piecewise, second: Piecewise, *r: Piecewise) -> Piecewise:
        return (
            second if first == second else pointwise(f, [first, second, *r], rules.capacity, roots)
        )

    pairs = list(zip(r_rates(near), r_rates(rules), strict=True))
    changes: dict[str, Any] = {"r": [mixed(lambda a, b: b * (share(a, b) == 0), *r) for r in pairs]}
    if averages:
        speeds = zip(c_rates(near), c_rates(rules), pairs, strict=True)
        changes["c"] = [mixed(of_c, first, second, *r) for first, second, r in speeds]
        both = generators_of(near), generators_of(rules)
        changes["T"] = mixed(of_T, *both, *r_rates(near), *r_rates(rules))
    top = min(rules.capacity, copied_to(rates) * (1 - SAME_LEVEL))
    last_break = max(level for rate in rates for level in (1, *rate.breaks))
    return frozen(without_y(rules, **changes), top if top < math.inf else 2 * last_break)

"""Copy a function into Chebyshev panels, and find where it jumps, bends or changes sign."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._support.errors import ModelError
from .._support.inputs import Array
from .._support.storage import builds, reduced
from .piecewise import evaluate, piece_name

DEGREE = 16
_POINTS = chebyshev.chebpts2(DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, DEGREE)).T
_FIRST_PANELS = 64
_MOST_PANELS = 20_000
PROBES = 12_000  # levels: a feature that holds 1e-4 of their range, or of X's mass, meets one
_MISSED = 1e-7  # of a function's size: a copy that is further off at a probe has missed a feature
_ACCURACY = 1e-12
_TAIL_ACCURACY, _MOST_TAIL_PANELS = 1e-10, 256
_NOISE = 1e-15  # of a panel's values: a smaller coefficient is rounding
_OVERHANG = 2e-3  # relative: how far past its end a copy is read, for a limit from above
_SPLIT = 0.4871  # off centre, so that a kink at a round number does not hide on an edge


@builds("Panels")
@dataclass(frozen=True, eq=False)
class Panels:
    """A function as data: intervals on each of which a Chebyshev series matches it to rounding.

    Results keep this copy, so nothing that later happens to the function can change them.
    """

    edges: Array
    series: Array  # a row for each panel
    special: Array  # jumps, kinks and sign changes, strictly inside
    takes_arrays = True  # so it needs none of the checks of a user's function

    def __call__(self, x: Any) -> Any:
        self.require_up_to(np.max(x, initial=0) / (1 + _OVERHANG))
        k, position = _located(self.edges, x)
        return chebyshev.chebval(position, self.series.T[:, k], tensor=False)

    def require_up_to(self, level: float) -> None:
        if level > self.edges[-1]:
            raise ModelError(
                f"This model comes from a stored result, which holds its rates only up to x = "
                f"{self.edges[-1]:g}. For a question that reaches further, build the model again."
            )

    def followed_by(self, other: "Panels") -> "Panels":
        edges, special = np.r_[self.edges, other.edges[1:]], np.r_[self.special, other.special]
        return Panels(edges, _stacked([self.series, other.series]), special)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Panels", dict(vars(self))))


@builds("Generators")
class Generators:
    """A T that is a function, as data: the copy of each rate of jumps, by its row and column."""

    takes_arrays = True

    def __init__(self, size: int, rates: dict[tuple[int, int], Panels]) -> None:
        self.size, self.rates = size, rates
        self.edges = np.unique(np.concatenate([panels.edges for panels in rates.values()]))
        self.special = np.concatenate([panels.special for panels in rates.values()])

    @cached_property
    def _series(self) -> Array:
        """All the entries on the same panels, by panel, term and entry."""
        terms = max(2, *(panels.series.shape[1] for panels in self.rates.values()))
        points = chebyshev.chebpts1(terms)
        x = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (points + 1) / 2
        values = np.stack([panels(x) for panels in self.rates.values()], axis=-1)
        return np.linalg.solve(chebyshev.chebvander(points, terms - 1), values)

    def __call__(self, x: Any) -> Array:
        k, position = _located(self.edges, np.ravel(x))
        terms = chebyshev.chebvander(position, self._series.shape[1] - 1)
        T, phases = np.zeros((k.size, self.size, self.size)), np.arange(self.size)
        rows, columns = np.transpose(list(self.rates))
        T[:, rows, columns] = (terms[:, None] @ self._series[k])[:, 0].clip(0)
        T[:, phases, phases] -= T.sum(axis=-1)
        return T.reshape(*np.shape(x), self.size, self.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Generators", {"size": self.size, "rates": self.rates}))


def _located(edges: Array, x: Any) -> tuple[Array, Array]:
    """The panel of each level, and its position there, from -1 to 1."""
    k = np.searchsorted(edges[1:-1], x, side="right")
    return k, np.clip(2 * (x - edges[k]) / (edges[k + 1] - edges[k]) - 1, -1, 1)


def _stacked(series: list[Array]) -> Array:
    width = max(part.shape[1] for part in series)
    return np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in series])


def scan(function: Callable[[Any], Any], low: float, high: float, probes: ArrayLike = ()) -> Panels:
    """The copy of a rate on [low, high], with the levels at which a mesh needs a node.

    It is checked at the `probes` and at even steps, since a narrow feature can hide in a panel.
    """
    first = _first_edges(low, high)
    edges, series, scale, unresolved = _split(function, first, _ACCURACY, _MOST_PANELS)
    x = np.r_[np.linspace(low, high, PROBES), probes]
    x = np.unique(x[(x > low) & (x < high)])
    values, k = evaluate(function, x), np.searchsorted(edges, x) - 1
    is_off = np.abs(Panels(edges, series, x[:0])(x) - values) > _MISSED * scale[k]
    if (in_features := x[is_off & ~np.r_[False, is_off[:-1]]]).size:
        first = np.union1d(first, in_features)
        edges, series, scale, unresolved = _split(function, first, _ACCURACY, _MOST_PANELS)
    if unresolved.size:
        raise ModelError(
            f"The rate {piece_name(function)} is not piecewise smooth near x = "
            f"{np.median(unresolved):g}. Remove its noise, or give it as a Piecewise."
        )
    rough = _rough_points(edges)
    roots = _sign_changes(function, np.clip(edges, *_inner(low, high)), series, scale)
    # A jump through zero is found twice, and the root is the sharper of the two.
    distinct = np.abs(rough[:, None] - roots).min(axis=1, initial=np.inf) > 1e-7 * rough
    special = np.sort(np.r_[roots, rough[distinct]])
    gap = 1e-10 * (high - low)
    return Panels(edges, series, special[(special > low + gap) & (special < high - gap)])


def copy_of_tail(tail: Callable[[Any], Any], low: float, high: float) -> Panels:
    """The copy of a law's tail. That may be computed by quadrature, so noise is no error."""
    edges, series, _, _ = _split(tail, _first_edges(low, high), _TAIL_ACCURACY, _MOST_TAIL_PANELS)
    return Panels(edges, series, np.zeros(0))


def _inner(low: float, high: float) -> tuple[float, float]:
    """Levels just inside the ends, which may have values of their own."""
    margin = 4 * np.spacing(high)
    return low + min(margin, 1e-13 * (high - low) + 4 * np.spacing(low)), high - margin


def _first_edges(low: float, high: float) -> Array:
    return np.r_[low + (high - low) * np.linspace(0, 1, _FIRST_PANELS + 1)[:-1] ** 2.1, high]


def _split(
    function: Callable[[Any], Any], edges: Array, accuracy: float, most: int
) -> tuple[Array, Array, Array, Array]:
    """Split the panels until the function is a polynomial on every one, or on all but `most`.

    Returns the edges, each panel's series and scale, and the levels of the unresolved panels.
    """
    low, high = edges[[0, -1]]
    left, right, scale = edges[:-1], edges[1:], None
    finished: list[tuple[Array, ...]] = []
    unresolved = np.zeros(0)
    while left.size:
        x = left[:, None] + (right - left)[:, None] * (_POINTS + 1) / 2
        values = evaluate(function, np.clip(x, *_inner(low, high)))
        if scale is None:
            size = np.abs(values).max(axis=1)
            scale = np.maximum(size, 0.1 * np.median(size))
        series = _series(values)
        done = np.abs(series[:, -3:]).max(axis=1) <= accuracy * scale
        done |= right - left <= 1e-14 * np.maximum(right, 1e-2 * high)
        if 2 * np.count_nonzero(~done) > most:
            unresolved = left[~done]
            done[:] = True
        finished.append((left[done], series[done], scale[done]))
        left, right, scale = left[~done], right[~done], np.tile(scale[~done], 2)
        middle = left + _SPLIT * (right - left)
        left, right = np.r_[left, middle], np.r_[middle, right]
    left, series, scale = (np.concatenate(part) for part in zip(*finished, strict=True))
    order = np.argsort(left)
    terms = 1 + np.flatnonzero(series.any(axis=0)).max(initial=0)
    return np.r_[left[order], high], series[order, :terms], scale[order], unresolved


def _series(values: Array) -> Array:
    """The Chebyshev coefficients of rows of values. A constant stays exactly constant."""
    first = values[:, :1]
    series = (values - first) @ _FIT
    series[:, :1] += first
    series[np.abs(series) < _NOISE * np.abs(values).max(axis=1, keepdims=True)] = 0
    return series


def _rough_points(edges: Array) -> Array:
    """Splitting homes in on a jump or a kink, and leaves a run of tiny panels round it."""
    widths = np.diff(edges)
    tiny = np.flatnonzero(widths < 1e-6 * (edges[-1] - edges[0]))
    runs = np.split(tiny, np.flatnonzero(np.diff(tiny) > 1) + 1)
    narrowest = [run[np.argmin(widths[run])] for run in runs if run.size]
    return np.array([edges[k] + widths[k] / 2 for k in narrowest if 0 < k < widths.size - 1])


def _sign_changes(
    function: Callable[[Any], Any], edges: Array, series: Array, scale: Array
) -> Array:
    # The function is monotone between extrema, so no pair of close roots slips through.
    points, noise = [edges], [np.r_[scale, scale[-1]]]
    may_vanish = np.abs(series[:, 0]) < np.abs(series[:, 1:]).sum(axis=1)
    for k in np.flatnonzero(may_vanish):
        slope = chebyshev.chebder(chebyshev.chebtrim(series[k], _ACCURACY * scale[k]))
        extrema = chebyshev.chebroots(slope).real
        extrema = extrema[np.abs(extrema) < 1]
        points.append(edges[k] + (edges[k + 1] - edges[k]) * (extrema + 1) / 2)
        noise.append(np.full(extrema.size, scale[k]))
    x, first = np.unique(np.concatenate(points), return_index=True)
    values = evaluate(function, x)
    clear = np.abs(values) > _ACCURACY * np.concatenate(noise)[first]
    # An extremum on zero is a root too, which X cannot pass.
    touches = x[1:-1][~clear[1:-1] & clear[:-2] & clear[2:] & (values[:-2] * values[2:] > 0)]
    x, positive = x[clear], values[clear] > 0
    crossings = [
        brentq(lambda v: float(function(v)), x[k], x[k + 1], xtol=1e-16 * x[k + 1], maxiter=500)
        for k in np.flatnonzero(positive[1:] != positive[:-1])
    ]
    return np.r_[crossings, touches]

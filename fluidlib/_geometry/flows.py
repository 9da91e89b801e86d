"""How X moves where a rate is a function of it: along its curved paths, and how far at most."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import PPoly

from .._model.model import Model, rates_at, x_rates
from .._model.piecewise import Piecewise, copied_to, panel_edges
from .._support.errors import ModelError
from .._support.inputs import Array
from .._support.markov import mean_rate

NEVER = 70  # decay lengths: X gets so far against its drift with the chance e^-70
NO_DRIFT = "X has no drift that would bound where it goes. "
BISECTIONS = 52  # one for each bit of a double
NEAREST = 1e-11  # relative: how close a path gets to a root of c that it never reaches
_SHARES = (1 - np.cos(np.pi * (np.arange(9) + 0.5) / 9)) / 2  # where an interval is sampled
_SETTLED = 1e-14  # relative: the last step towards a time
_PARTS = 4  # of each panel of a function, so that a polynomial through those points follows it
_GROWTH = 1.2  # from one level to the next: towards a root, and in the search for an extent
_SMALLEST, _LARGEST = 1e-6, 1e12  # levels of that search
_BULK = 14  # decay lengths
_SUPERLINEAR = 1.05  # the power of x in c from which X gets to infinity in finite time


class Flow:
    """The path of one phase. Its integrals are tables in x, so it needs no step in time.

    At a root of c they diverge as logarithms, so the tables are graded towards each of the nodes.

    Attributes
    ----------
    clock, rise : ∫ dx / |c| and ∫ r dx / |c|, as functions of x
    """

    def __init__(self, c: Piecewise, r: Piecewise, nodes: Array) -> None:
        edges = panel_edges([c, r], nodes)
        parts = [np.linspace(edges[:-1], edges[1:], _PARTS, endpoint=False).ravel(), nodes]
        for low, high in pairwise(nodes) if any(map(callable, c.pieces)) else ():
            distances = (high - low) / 2 / _GROWTH ** np.arange(-math.log(NEAREST, _GROWTH))
            parts += [
                low + distances[distances > NEAREST * low],
                high - distances[distances > NEAREST * high],
            ]
        edges = np.unique(np.concatenate(parts))
        edges = np.union1d(edges[np.diff(edges, prepend=-1) > NEAREST / 100 * edges], nodes)
        x = edges[:-1, None] + np.diff(edges)[:, None] * _SHARES
        speeds = np.abs(c(x))
        slowness = 1 / np.where(speeds > 0, speeds, 1)
        self.clock, self.rise = (
            _fitted(edges, x, v).antiderivative() for v in (slowness, r(x) * slowness)
        )
        ticks, times, self.r = np.maximum.accumulate(self.clock(edges)), self.clock(x), r
        # An interval that takes no time, to rounding, has no inverse.
        is_clear = (np.diff(np.c_[ticks[:-1], times, ticks[1:]]) > 0).all(axis=1)
        ticks, x, times = np.r_[ticks[:-1][is_clear], ticks[-1]], x[is_clear], times[is_clear]
        self._level, self._height = _fitted(ticks, times, x), _fitted(ticks, times, self.rise(x))

    def moved(self, x: Array, way: Array, dt: Array, stop: Array) -> tuple[Array, Array]:
        """X, and the change of Y, after the times dt. X goes that `way`, but not past `stop`."""
        start = self.clock(x)
        travel = np.clip(way * (self.clock(stop) - start), 0, dt)
        end = start + way * travel
        level = np.where(travel > 0, self._level(end).clip(*np.sort([x, stop], axis=0)), x)
        change = way * (self._height(end) - self._height(start))
        if (rests := travel < dt).any():
            change[rests] += (dt - travel)[rests] * self.r(level[rests])
        return level, change

    def time_to_change(
        self, x: Array, way: Array, change: Array, within: Array, stop: Array
    ) -> Array:
        """When Y has changed by so much, given that it does within these times."""
        start = self.clock(x)
        low, high = 0 * x, np.clip(way * (self.clock(stop) - start), 0, within)
        level, moving = self.moved(x, way, high, stop)
        with np.errstate(all="ignore"):
            at_rest = np.nan_to_num((change - moving) / self.r(level)).clip(0)
        at_rest[np.abs(moving) >= np.abs(change)] = 0
        goal, sign = self._height(start) + way * change, way * np.sign(change)
        time, k = high.copy(), np.flatnonzero(np.abs(moving) > np.abs(change))
        for _ in range(BISECTIONS):  # Newton's steps, or halves where those leave the bracket
            now = start[k] + way[k] * time[k]
            excess = sign[k] * (self._height(now) - goal[k])
            low[k], high[k] = np.where(excess < 0, [time[k], high[k]], [low[k], time[k]])
            with np.errstate(all="ignore"):
                newton = time[k] - excess / np.abs(self._height(now, 1))
            is_inside = (low[k] <= newton) & (newton <= high[k])
            step = np.where(is_inside, newton, (low[k] + high[k]) / 2) - time[k]
            time[k] += step
            if not (k := k[np.abs(step) > _SETTLED * (np.abs(now) + time[k])]).size:
                break
        return time + at_rest


def _fitted(edges: Array, points: Array, values: Array) -> PPoly:
    """The polynomials through a row of points and values in each interval."""
    widths, powers = np.diff(edges)[:, None], np.arange(_SHARES.size)[::-1]
    vandermonde = ((points - edges[:-1, None]) / widths)[..., None] ** powers
    series = np.linalg.solve(vandermonde, (values - values[:, :1])[..., None])[..., 0]
    series[:, -1] += values[:, 0]
    return PPoly((series / widths**powers).T, edges)


class Extent(NamedTuple):
    """The levels that matter to an X whose c or T is a function.

    Attributes
    ----------
    top : X cannot pass it, or does so hardly ever; or else it hardly ever comes back from there
    bulk : where the tail that is cut at `top` begins; that level itself if there is none
    drift : the mean of c at `top`, if the phase had the time to forget its start. X escapes if
        it is positive
    """

    top: float
    bulk: float
    drift: float = -math.inf


def extent(model: Model, base: float, t: float = math.inf) -> Extent:
    """From the level `base`, up to the time t. It adds up the local rates of decay on the way."""
    last = min(model.capacity, copied_to(x_rates(model)), _LARGEST * max(base, 1))
    x, bulk, far, lengths, flight, before, drift, growth = base, base, base, 0.0, 0.0, 0.0, 0.0, 0.0
    while x < last:
        step = min(max((_GROWTH - 1) * x, _SMALLEST), last - x)
        x += step
        T, c = rates_at(model, x * (1 - NEAREST))
        if c.max() <= 0:
            return Extent(*[x if before else min(model.capacity, 2 * base or 1.0)] * 2)
        flight, growth, before = (
            flight + step / max(c.max(), before),
            c.max() / (before or 1),
            c.max(),
        )
        if flight > 2 * t:
            return Extent(x, x)
        way, drift = np.sign(drift), mean_rate(T, c)
        lengths = lengths if way == np.sign(drift) else 0.0
        bulk, far = x if lengths < _BULK else bulk, x if lengths < NEVER else far
        lengths += step * _decay(T, c * -np.sign(drift))
        if drift < 0 and lengths >= NEVER:
            return Extent(x, min(bulk, x - step), drift)
    if last == model.capacity:
        return Extent(last, last)
    if x > _LARGEST / 2 and growth > (x / (x - step)) ** _SUPERLINEAR:
        raise ModelError(
            f"From x = {base:g}, X can run off to infinity in a time of about {flight:.2g}, as c "
            "grows faster than x. Bound c, or give X a capacity."
        )
    if lengths < (NEVER if drift > 0 else 2 * _BULK) and t == math.inf:
        raise ModelError(NO_DRIFT + "Give it a capacity.")
    return Extent(far, min(bulk, far), drift)


def _decay(T: Array, c: Array) -> float:
    """The slowest rate at which a density falls with x, for these rates."""
    roots = linalg.eigvals(T, np.diag(c)).real if c.any() else np.zeros(1)
    roots = roots[np.isfinite(roots)]
    falling = roots[roots < -1e-9 * np.abs(roots).max(initial=0)]
    if c.max() <= 0 < -c.min():
        return math.inf
    return float(-falling.max()) if falling.size else 0.0

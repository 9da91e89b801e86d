"""The law of (X, Y, φ) at a time t on one mesh: Theorem 2.3 with B - sI, inverted.

All the times in a window (P / 3, P] share their values of the transform, which are the terms of a
damped Fourier series. A smooth filter sums it. That is linear, so the law at each time is a sum of
tables that were made once.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from .._dg.space import ErrorIndicator
from .._dg.system import System
from .._geometry.rays import Segment
from .._long_run.stationary import Masses
from .._model.model import every_generator
from .._queue.exponential import Profile
from .._queue.visits import FiniteBand, Occupation, OpenBand
from .._support.inputs import Array
from .._support.quadrature import gauss_rule
from .._support.running import one_thread, report
from ..core._dg import basis
from ..core._linalg import norm

_LEFT_OUT = 1e-10  # a chance of being higher, at which the table of a band ends
_DOUBLINGS = 2.0 ** np.arange(-10, 70, 0.5)  # times a step of Y: where that height is looked for
_GRADING = 3.0  # from one panel to the next, away from each side
_TERMS_EACH = 8  # for each of the equal panels
_ROUNDING = 1e-14  # of a term


class Fineness(NamedTuple):
    """All three grow from mesh to mesh, so comparing those shows their errors too."""

    terms: int
    damping: float
    degree: int  # in y


class Window:
    """The transforms for the times up to `end`, from a start on the states of a system.

    Attributes
    ----------
    levels : the heights at which Y may have an atom
    edges : for each band that is reached, those of its panels
    """

    def __init__(self, system: System, start: Array, end: float, fineness: Fineness) -> None:
        self._system, self.space, self.end = system, system.parts[0].space, end
        self._s = (fineness.damping + 1j * np.pi * np.arange(fineness.terms)) / end
        self._occupation, self.basis = Occupation(system.queue, start), basis(fineness.degree)
        self.noise = _ROUNDING * math.exp(fineness.damping)
        self.work = self._occupation.work * fineness.terms / USUAL_TERMS
        self._flat = {
            k: ray.y_ends[0]
            for k, ray in enumerate(system.owners)
            if isinstance(ray, Segment) and ray.is_flat
        }
        self.levels = [*system.layers.y_of.values(), *self._flat.values()]

        first = self._occupation.at(self._s[0].real)
        self.edges = {k: self._edges(k, band) for k, band in first[1].items()}
        report(f"{self._s.size} values of the resolvent, with {self.space.size:,} unknowns")
        others = one_thread.side_by_side(
            lambda s: self._table(*self._occupation.at(s)), self._s[1:].tolist(), self.space.size
        )
        self._tables = np.array([self._table(*first) / 2, *others])
        del self._occupation

    def _edges(self, k: int, band: FiniteBand | OpenBand) -> Array:
        """Panels that shrink towards the sides, as far up as Y gets."""
        profile, pencil, s = band.profile(), band.pencil, self._s[0].real
        jumps = np.abs(every_generator(self.space.model)).max()
        step = (norm(pencil.C) or 1) / (jumps + s) / _GRADING
        heights = step * _DOUBLINGS
        tails = (
            np.abs(profile.above(heights) @ profile.masses.sum(axis=1)) * s * math.exp(s * self.end)
        )
        width = min(band.width, heights[np.flatnonzero(tails > _LEFT_OUT).max(initial=0) + 1])
        even = np.linspace(0, width, 2 + self._s.size // _TERMS_EACH)
        near = step * _GRADING ** np.arange(-1.0, math.log(even[1] / 2 / step, _GRADING))
        inner = np.r_[even, near, width - near if width == band.width else ()]
        return self._system.layers.ends(self._system.layers.bands[k])[0] + np.unique(inner)

    def _table(self, on_nodes: list[Array], bands: dict[int, FiniteBand | OpenBand]) -> Array:
        """By unknown: the masses on the `levels`, and then above each point of each band."""
        system, queue = self._system, self._system.queue
        rows = [
            system.folded(masses, first=states[0])
            for masses, states in zip(on_nodes, queue.on_node, strict=True)
        ]
        on_states, tails = np.zeros(system.owner.size, dtype=complex), []
        for k, band in bands.items():
            profile, kept, edges = band.profile(), queue.in_band[k][band.states], self.edges[k]
            heights = edges[:-1, None] - edges[0] + np.diff(edges)[:, None] * self.basis.points
            above = np.zeros((heights.size, queue.in_band[k].size), dtype=complex)
            above[:, band.states] = profile.above(heights.ravel()) @ profile.masses
            on_states[kept] = above[0, band.states]
            tails.append(
                system.folded(above, ~np.isin(system.owner, [*self._flat]), queue.in_band[k][0])
            )
        return np.vstack(
            [*rows, *(system.folded(on_states, system.owner == k) for k in self._flat), *tails]
        )

    def at(self, t: float) -> "AtATime":
        """The filter's width balances its own error against the ringing from the time zero."""
        k, angle = np.arange(self._s.size), np.pi * t / self.end
        weights = erfc((k - k.size / 2) * math.sqrt(angle / k.size)) * np.exp(self._s * t)
        return AtATime(self, np.tensordot(weights, self._tables, 1).real, self._system.layers.top)

    def error_indicator(self) -> ErrorIndicator:
        """It judges the whole window, so that no answer depends on the other times."""
        laws = [self.at(self.end * share) for share in (0.5, 1)]
        rows = [row for law in laws for row in (law.masses, *law.atoms.values())]
        return self.space.error_indicator(np.array(rows))


USUAL_TERMS = 32


class AtATime(Masses):
    """From a table like those of the window, but for one time."""

    def __init__(self, window: Window, table: Array, top: float) -> None:
        self._window, self.space, self.top, self.on_rays = window, window.space, top, []
        self.edges = np.unique(np.concatenate([[0], *window.edges.values()]))
        on_levels, self._tails = np.split(table, [len(window.levels)])
        table /= on_levels.sum() + (self._weights(np.zeros(1)) @ self._tails).sum()
        self.atoms = {y: on_levels[np.equal(window.levels, y)].sum(axis=0) for y in window.levels}
        self.moments = np.array([*map(self.moment, range(3))])
        self.masses = sum(self.atoms.values(), self.moments[0])
        between, mean, _ = self.moments.sum(axis=1)
        self.scale = float(mean / between) if min(mean, between) > _LEFT_OUT else min(1.0, top)

    def _weights(self, y: Array, is_density: bool = False) -> Array:
        """For each height, those that interpolate the tails."""
        functions, parts = self._window.basis, [np.zeros((y.size, 0))]
        for edges in self._window.edges.values():
            panel, widths = np.searchsorted(edges[1:-1], y, "right"), np.diff(edges)
            share = ((y - edges[panel]) / widths[panel]).clip(0, 1)
            values = (
                -functions.slopes(share) / widths[panel, None]
                if is_density
                else functions.values(share)
            )
            values[(y >= edges[-1]) | (is_density & (y < edges[0]))] = 0
            weights = np.zeros((y.size, widths.size, functions.points.size))
            weights[np.arange(y.size), panel] = values
            parts.append(weights.reshape(y.size, weights.shape[1] * weights.shape[2]))
        return np.hstack(parts)

    @property
    def profile(self) -> Profile:
        return Profile(
            self._weights, partial(self._weights, is_density=True), self._weights, self._tails
        )

    def moment(self, order: int) -> Array:
        if not order:
            return self._weights(np.zeros(1))[0] @ self._tails
        y, dy = map(np.ravel, gauss_rule(self.edges, (self._window.basis.degree + order + 2) // 2))
        return order * y ** (order - 1) * dy @ self._weights(y) @ self._tails

"""Where a start ends up: by DG, apart from the atoms of the paths on which no rate changes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._dg.space import Space
from .._model.ballistic import Ballistic
from .._queues.exponential import Exponential
from .._support.inputs import Array
from .first_flight import Atom
from .initial import Point


class Route(Protocol):
    def transform(self, s: complex) -> Array:
        """E[exp(-sτ); the state at τ] on all unknowns, in a row for each of the two ends."""


class Arrivals:
    """The ways in which a start arrives, as they are collected.

    Attributes
    ----------
    routes : those that DG solves, each with a sign
    atoms : those along a ballistic path
    known_time : what the atoms that DG never sees add to E[τ]
    at_once : by end, the masses of a density that starts there
    """

    def __init__(self, space: Space, at_once: Array | None = None) -> None:
        self.space = space
        self.at_once = np.zeros((2, space.size)) if at_once is None else at_once
        self.routes: list[tuple[int, Route]] = []
        self.atoms: list[Atom] = []
        self.spread, self.known_time = np.zeros((2, space.size)), 0.0

    def add(self, route: Route, sign: int = 1) -> Array:
        arriving = route.transform(0)
        self.routes.append((sign, route))
        self.spread += sign * arriving
        return arriving

    def project(
        self,
        space: Space,
        start: Array,
        paths: Sequence[tuple[Point, Ballistic, int | None]],
        route: Callable[[Array, Array], Route],
    ) -> None:
        """The paper's way: DG takes the start as it is. The image of each atom is then taken out.

        `route(masses, allowed)` leads through some unknowns. Each path comes with its end, or with
        None if the rows of a route are not ends but times, of which the last is the path's.
        """
        images = []
        for point, path, end in paths:
            masses = point.chance * space.point_mass(point.x, point.phase)
            if path.time == 0 or path.phases.all():  # there is no other way to arrive
                first = point.chance * np.eye(path.phases.size)[point.phase]
                by_phase = Exponential(space.partition.T[0]).rows(first, np.array([path.time]))[0]
                self.atoms.append(Atom(path.time, path.x, by_phase, end or 0))
                self.known_time += point.chance * path.time
                start = start - masses
            else:
                images.append((path, end, route(masses, np.flatnonzero(path.phases[space.phase]))))
        if np.abs(start).sum() > 1e-14:
            self.add(route(start, np.arange(space.size)))
        for path, end, image in images:
            arriving = self.add(image if end is None else _OneEnd(image, end), -1)
            masses = space.by_phase(arriving[-1 if end is None else end])
            self.atoms.append(Atom(path.time, path.x, masses, end or 0))


class _OneEnd(NamedTuple):
    route: Route
    end: int

    def transform(self, s: complex) -> Array:
        return self.route.transform(s) * (np.arange(2) == self.end)[:, None]

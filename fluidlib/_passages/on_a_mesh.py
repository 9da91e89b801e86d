"""A passage on one mesh: where and when its start arrives, by DG and in exact atoms."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dg.space import ErrorIndicator, LevelLaw, Space, level_law
from .._dg.system import System
from .._geometry.rays import Clock, Rays, Segment
from .._laws.measure import gathered
from .._model.layers import CEILING, FLOOR
from .._model.model import every_generator
from .._queue.exponential import Exponential
from .._queue.pencil import Pencil
from .._queue.visits import Absorption, Meter
from .._support.inputs import Array
from ..core._linalg import Factors, plus_diagonal, row_norms
from .start import Point

_NO_ATOM = 35  # expected jumps on a path, after which its atom is below rounding

# From s to E[exp(-sτ); the state at τ] on all unknowns, in a row for each of the two ends.
Route = Callable[[complex], Array]

_ON_THE_WAY = 0.1
_RARE = 1e-9  # a rate of discounting this far below the others would be lost in rounding


class Atom(NamedTuple):
    end: int  # 1 for the upper one
    at: float  # a level of X, or a time
    masses: Array  # by phase


class Arrivals:
    """The ways in which a start arrives, as they are collected.

    Attributes
    ----------
    route : the one that takes all of the start that does not arrive in a known way
    known_time : what the rest adds to E[τ]
    masses : by end, the law of X apart from the `x_atoms`
    as_solved : the same two, with the atoms that DG carried as masses on its unknowns
    terms : functions of s that add up to the transform by end and phase, without the `time_atoms`
    """

    def __init__(self, space: Space, at_once: Array | None = None) -> None:
        """`at_once` has, by end, the masses of a density that starts there."""
        self.space, self.known_time = space, 0.0
        self.masses = np.zeros((2, space.size)) if at_once is None else at_once.copy()
        self.route: Route | None = None
        self.x_atoms: list[Atom] = []
        self.time_atoms = [Atom(end, 0.0, space.by_phase(self.masses[end])) for end in (0, 1)]
        self.terms: list[Callable[[complex], Array]] = []
        self.spread = np.zeros((2, len(space.model.phases)))  # their sum at s = 0
        self.as_solved = self.masses, self.x_atoms

    def add_atom(self, end: int, time: float, x: float, masses: Array) -> None:
        self.x_atoms.append(Atom(end, x, masses))
        self.time_atoms.append(Atom(end, time, masses))

    def add_at_once(self, point: Point, end: int) -> None:
        self.add_atom(end, 0.0, point.x, point.chance * np.eye(self.spread.shape[1])[point.phase])

    def add_route(self, route: Route, weights: Array | None = None) -> Array:
        """The route on the unknowns of the space; or a correction, with a weight for each end."""
        self.route, factors = (route, 1.0) if weights is None else (self.route, weights)
        arriving = factors * route(0)
        self.terms.append(lambda s: self.space.by_phase(factors * route(s)))
        self.masses += arriving
        self.spread += self.space.by_phase(arriving)
        return arriving

    def take_out(self, end: int, time: float, masses: Array) -> None:
        """An atom of τ that the route has exactly, and that inverting its transform would blur."""
        by_end = np.outer(np.arange(2) == end, masses)
        self.terms.append(lambda s: -np.exp(-s * time) * by_end)
        self.time_atoms.append(Atom(end, time, masses))
        self.spread -= by_end

    def add_with_copies(self, route: Route, system: System) -> None:
        """A route on a system with copies. What arrives in one is an atom of X, of τ, or both."""
        self.route, space, arriving = route, self.space, route(0)
        phase = np.eye(self.spread.shape[1])[space.phase[system.unknown]]
        is_spread_in_x, is_spread_in_time = np.ones((2, *arriving.shape), dtype=bool)
        just_before, at_once = np.zeros((2, space.size)), list(self.x_atoms)
        for k, owner in enumerate(system.owners):
            is_copy = system.owner == k
            for end, level, time in _ends_of(owner, space):
                masses = arriving[end, is_copy] @ phase[is_copy]
                if level is not None and isinstance(owner, Segment):
                    self.x_atoms.append(Atom(end, level, masses))
                    is_spread_in_x[end, is_copy] = False
                    just_before[end] += space.arriving_at(level, masses, level == owner.high)
                if time is not None:
                    self.time_atoms.append(Atom(end, time, masses))
                    is_spread_in_time[end, is_copy] = False
        self.masses += [system.folded(*row) for row in zip(arriving, is_spread_in_x, strict=True)]
        self.as_solved = self.masses + just_before, at_once
        self.spread += arriving * is_spread_in_time @ phase
        if (arriving * is_spread_in_time).any():
            self.terms.append(lambda s: route(s) * is_spread_in_time @ phase)

    def add_projected(
        self,
        start: Array,
        paths: Sequence[tuple[Point, "Path"]],
        route: Callable[[Array, Array], Route],
        whole_image: bool = False,
    ) -> None:
        """The paper's way, for a mesh that has no nodes for copies: DG takes the start as it is.

        The image of each path's atom is then taken out, at its end or in both rows of the route.
        `route(masses, allowed)` leads through some unknowns.
        """
        space, images = self.space, []
        for point, path in paths:
            masses = point.chance * space.point_mass(point.x, point.phase)
            is_only_way = path.phases.all() and len(every_generator(space.model)) == 1
            if path.time == 0 or is_only_way:
                first = point.chance * np.eye(path.phases.size)[point.phase]
                by_phase = Exponential(space.partition.T[0]).rows(first, np.array([path.time]))[0]
                self.add_atom(path.end, path.time, path.x, by_phase)
                self.known_time += point.chance * path.time
                start = start - masses
            else:
                images.append((path, route(masses, np.flatnonzero(path.phases[space.phase]))))
        if np.abs(start).sum() > 1e-14:
            self.add_route(route(start, np.arange(space.size)))
        self.as_solved = self.masses.copy(), list(self.x_atoms)
        for path, image in images:
            weights = -1.0 * ((np.arange(2) == path.end) | whole_image)[:, None]
            arriving = -self.add_route(image, weights)[path.end]
            self.add_atom(path.end, path.time, path.x, space.by_phase(arriving))


def _ends_of(owner: Segment | Clock, space: Space) -> list[tuple[int, float | None, float | None]]:
    """Each end of the passage that it hits, with the level of X and the time if they are known."""
    if isinstance(owner, Clock):
        return [(int(owner.side == CEILING), None, owner.time)]
    return [
        (int(owner.hits[end] == CEILING), level, owner.times and owner.times[1])
        for end, level, _ in owner.arrivals()
        if owner.hits[end] and not owner.beside and level <= space.nodes[-1] * (1 + 1e-9)
    ]


class Path(NamedTuple):
    """The way to an end on which no change of phase alters c or r."""

    time: float
    x: float
    phases: Array  # a mask of those that have the first phase's rates all the way
    end: int = 0


def path_of(rays: Rays, first: Segment | Clock | None, point: Point, y: float) -> Path | None:
    """The path from a start that sets out on `first`, if it gets to an end with a visible atom."""
    partition, phase = rays.partition, point.phase
    generators = every_generator(partition.model)
    alike = (np.arange(generators.shape[1]) == phase) | (len(generators) == 1)
    owner, x, path = first, point.x, None
    if rays.is_over(partition.node_at(x) or 0, y, phase):
        return Path(0.0, x, alike, int(y > 0))
    while isinstance(owner, Segment) and owner.times and not owner.rides and not path:
        (end, x, _), alike = next(owner.arrivals()), alike & owner.phases
        if rays.absorbs(owner.y_ends[end]) and owner.hits[end]:
            path = Path(owner.times[1], x, alike, int(owner.hits[end] != FLOOR))
        stays = (np.diag(rays.after_jumps(x))[alike] == 1).all() and not owner.hits[end]
        owner = owner.following.get((end, phase)) if stays else None
    if isinstance(owner, Clock):
        node, partition = partition.node_at(x) or 0, rays.rules.under[owner.layer]
        alike &= (partition.direction[node] == 0) & (partition.r_on_node(node) == owner.rate)
        path = Path(owner.time, x, alike, int(owner.side == CEILING))
    leaving = generators[:, alike][..., ~alike].sum(axis=-1).min()
    return path if path and leaving * path.time <= _NO_ATOM else None


class Passage:
    """The law of (τ, X, φ) at either end.

    Attributes
    ----------
    drift : that of Y on the mesh, where the passage is a descent through an open band; else zero
    is_certain : whether it ends with probability one
    is_critical : whether Y has zero drift, so that it does, but with an infinite mean
    never : the chance that it does not
    route : that of the whole start, but for what is over at once
    exit : the same, if it gets to no open band
    """

    def __init__(
        self,
        whole: Pencil,
        arrivals: Arrivals,
        start: Array,
        y: float,
        is_critical: bool = False,
        is_sure: bool = False,
    ) -> None:
        """The pencil and the start are on the unknowns of the space, with no copies.

        If it `is_sure` to end, what is lost on the way was only smeared into a trap.
        """
        self.space, self._arrivals = arrivals.space, arrivals
        self._whole, self._start, self._y = whole, start, y
        self._transforms: dict[complex, Array] = {0: arrivals.spread}
        self.probabilities = arrivals.masses.sum(axis=1)
        for atom in arrivals.x_atoms:
            self.probabilities[atom.end] += atom.masses.sum()
        self.probability = float(self.probabilities.sum())
        route, self.drift = arrivals.route if isinstance(arrivals.route, Absorption) else None, 0.0
        self.is_critical, self._is_layered = is_critical, bool(route and len(route.queue.bands) > 1)
        self.route, self.work = route, route.work if route else 0.0
        if route and not route.is_bounded and not is_critical:
            self.drift = self._drift(route)
        self.exit = route if route and route.is_bounded else None
        self.is_certain = self.exit.is_certain if self.exit else self.drift < 0
        self.noise = abs(self.probability - 1) if self.is_certain else 0.0
        self.is_certain |= is_critical or (is_sure and self.exit is not None)
        self.never = 0.0 if self.is_certain else 1 - self.probability
        if self.exit and not is_sure:
            self.never = abs(self.exit.undiscounted.lost)

    def _drift(self, route: Absorption) -> float:
        if self._is_layered:
            is_whole = route.is_closed and route.open and route.open.pencil.conserves
            return route.open.pencil.drift if route.open and is_whole else 0.0
        closed, *others = self._whole.graph.closed_classes(np.flatnonzero(self._start))
        return 0.0 if others else self._whole.restricted(closed).drift

    def law_of_x(self, ends: list[int]) -> LevelLaw:
        atoms = [(atom.at, atom.masses) for atom in self._arrivals.x_atoms if atom.end in ends]
        return level_law(self.space, self._arrivals.masses[ends].sum(axis=0), atoms)

    def atoms_of_time(self, ends: list[int]) -> tuple[Array, Array]:
        atoms = [atom for atom in self._arrivals.time_atoms if atom.end in ends]
        times = np.array([atom.at for atom in atoms])
        return gathered(times, np.array([atom.masses for atom in atoms]))

    def spread_transform(self, s: complex) -> Array:
        """E[exp(-sτ); φ at τ] by end, without the atoms."""
        if s not in self._transforms:
            nothing = np.zeros_like(self._arrivals.spread)
            self._transforms[s] = sum((term(s) for term in self._arrivals.terms), nothing)
        return self._transforms[s]

    @cached_property
    def mean_time(self) -> float | None:
        """E[τ] if the passage is certain. A descent stops the martingale Y + g(X, φ) - drift t."""
        arrivals = self._arrivals
        if not arrivals.terms and self.probability > 1 - 1e-12:
            return float(sum(atom.at * atom.masses.sum() for atom in arrivals.time_atoms))
        if not self.is_certain or self.is_critical:
            return None
        if self.exit:
            return self.exit.undiscounted.time.real + arrivals.known_time
        if self._is_layered:  # The martingale needs the same rates all the way down.
            assert self.route is not None
            return (
                self.route.reward(Meter(0, np.ones(self.route.queue.way.size)))
                + arrivals.known_time
            )
        ends = arrivals.as_solved[0][0]
        for atom in arrivals.as_solved[1]:
            ends = ends + self.space.point_masses(atom.at, atom.masses)
        kept = self._whole.graph.reached(np.flatnonzero(self._start))
        pencil = self._whole.restricted(kept)
        # g solves B g = drift - C 1, up to a constant that is fixed on the likeliest unknown.
        pin = np.zeros(pencil.size)
        pin[np.argmax(pencil.stationary)] = np.median(row_norms(pencil.B)) or 1
        mean_r = pencil.C @ np.ones(pencil.size)
        g = Factors(plus_diagonal(pencil.B, -pin)).solve(pencil.drift - mean_r)
        return float(self._y + (self._start - ends)[kept] @ g) / -pencil.drift

    @property
    def chance_per_attempt(self) -> float:
        """Roughly, the chance that one excursion gets to the end of a certain passage."""
        return self.short_time / self.mean_time if self.exit and self.mean_time else 1.0

    @cached_property
    def time_scale(self) -> float:
        """A time of the order of τ."""
        return self.mean_time or self.short_time

    @cached_property
    def short_time(self) -> float:
        """A time of the order of a direct way to the end."""
        jumps = np.abs(every_generator(self.space.model)).max()
        fastest_y = row_norms(self._whole.C).max()
        crossings = np.abs(self.space.partition.c).max() / self.space.nodes[-1]
        return 1 / (jumps or crossings or 1) + self._y / (fastest_y or math.inf)

    def error_indicator(self) -> ErrorIndicator:
        """It judges the law of X at the end, and with less weight the levels on the way."""
        pace = 1 / (self.short_time if self.chance_per_attempt < _RARE else self.time_scale)
        visits = Factors(plus_diagonal(-self._whole.B, pace)).solve_rows(pace * self._start)
        ends = self._arrivals.masses / np.maximum(np.abs(self.probabilities), 1e-300)[:, None]
        return self.space.error_indicator(np.vstack([ends, _ON_THE_WAY * visits]))

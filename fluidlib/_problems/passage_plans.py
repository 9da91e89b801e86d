"""How the passage of each buffer to the ends of an interval is laid out on a mesh."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._adapt.meshes import Domain, domain
from .._dg.assembly import assemble
from .._dg.level_law import LevelLaw, smeared_atoms
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.exact import NEVER, mean_rate, require_room_for_layers, tail_decay
from .._laws.problem import Problem
from .._laws.query import Goal
from .._model.ballistic import Ballistic, Flight, at_level, flight, soonest, travel_times
from .._model.envelope import Envelope
from .._model.feedback import CEILING
from .._model.hits import Hit, smeared_hits
from .._model.model import Model, x_rates
from .._model.regimes import Partition, Regimes, declared_breaks
from .._queues.descent import Descent, Sources
from .._queues.exits import Crossing
from .._queues.pencil import only_class
from .._support.errors import ModelError
from .._support.inputs import Array
from .arrivals import Arrivals, Route
from .first_flight import first_flight
from .initial import InitialLaw, Point
from .level_exit import LevelExit
from .marginals import side_of
from .passage import Passage
from .time_law import TimeMeasure

_SLACK = 1 - 1e-9  # so that rounding does not put an end just out of reach

ENDS = {"both": [0, 1], "low": [0], "high": [1]}


class PassageLaws:
    """A passage, with its laws at either end and at both."""

    def __init__(self, passage: Passage, plan: "Plan") -> None:
        self.passage, self.space, self.noise = passage, passage.space, passage.noise
        self.error_indicator = passage.error_indicator
        self.x = {name: plan.finished(passage.law_of_x(ends)) for name, ends in ENDS.items()}
        self.plan = plan

    @cached_property
    def time(self) -> dict[str, TimeMeasure]:
        plan = self.plan
        return {
            name: TimeMeasure(self.passage, ends, plan.goal, min(plan.soonest[k] for k in ends))
            for name, ends in ENDS.items()
        }


class Plan(ABC):
    """What all the meshes of one passage share.

    Attributes
    ----------
    decay : the rate at which the part of X beyond a cut stops mattering; 0 if there is no cut
    soonest : for each end, a time before which it cannot be reached
    has_mean : whether each mesh gives E[τ] at no further cost
    """

    decay, soonest, has_mean = 0.0, [0.0, 0.0], False

    def __init__(self, initial: InitialLaw, goal: Goal) -> None:
        self.initial, self.goal = initial, goal

    @abstractmethod
    def domain(self, smallest: float) -> Domain: ...

    @abstractmethod
    def on(self, mesh: Mesh) -> PassageLaws: ...

    @cached_property
    def hits(self) -> list[Hit]:
        """The atoms of X at the ends that are left to DG."""
        return []

    def finished(self, law: LevelLaw) -> LevelLaw:
        """The law of X, with what is known of it apart from the mesh."""
        return law


class YPlan(Plan):
    """Y from `y` to 0 or to `high`, both counted from the lower end. `ceiling` is its capacity."""

    def __init__(
        self,
        problem: Problem,
        initial: InitialLaw,
        y: float,
        high: float,
        ceiling: float,
        goal: Goal,
        is_chosen: bool = True,
    ) -> None:
        super().__init__(initial, goal)
        self.problem, self._y, self._is_chosen = problem, y, is_chosen
        self._top, self._reflects = min(high, ceiling), ceiling < high
        self._flights = [
            flight(problem.regimes, problem.partition, p.x, p.phase, y, self._top)
            for p in initial.points
        ]
        self.paths = [self._path(own) for own in self._flights]
        self.decay, is_open = problem.decay, math.isinf(self._top)
        self.has_mean = is_open and problem.drift < 0 and problem.exact.is_unique
        if is_open:
            problem.require_drift()
        if is_chosen:
            self.soonest = self._soonest()

    def _soonest(self) -> list[float]:
        problem, y, top = self.problem, self._y, self._top
        travel = np.zeros(problem.partition.nodes.size)
        if self.initial.tail is None and problem.law_of_x:
            travel = travel_times(problem.partition, self.initial.levels)
        has_top = math.isfinite(top) and not self._reflects
        return [
            soonest(problem.partition, travel, y, -1, top - y),
            soonest(problem.partition, travel, top - y, +1, y) if has_top else math.inf,
        ]

    @cached_property
    def _within_reach(self) -> tuple[bool, bool, bool]:
        """Whether Y can get to zero, to the top, and from the top to zero.

        DG smears Y, so on a mesh it would get anywhere in the end.
        """
        envelope = Envelope(self.problem.partition)
        fall, rise = (envelope.furthest(way) / _SLACK for way in (-1, +1))
        return fall >= self._y, rise >= self._top - self._y, fall >= self._top

    def _path(self, own: Flight) -> Ballistic | None:
        """The ballistic path to an end, if it carries an atom that can be told from zero."""
        path, problem = own.hit, self.problem
        if path is None or (own.at_top and self._reflects):
            return None
        too_far = problem.decay and path.x >= problem.regimes.top and not path.phases.all()
        return None if path.time and (too_far or not path.has_atom(problem.model)) else path

    def domain(self, smallest: float) -> Domain:
        hits = [path.x for path in self.paths if path]
        return domain(self.problem, smallest, [*self.initial.levels, *hits], has_rays=bool(hits))

    @cached_property
    def _usual_x(self) -> float:
        return self.problem.exact.mean() or self.problem.regimes.top

    @cached_property
    def hits(self) -> list[Hit]:
        problem, found = self.problem, []
        may_stop_x = self._reflects and problem.law_of_x is None  # while Y is full
        for point, own, path in zip(self.initial.points, self._flights, self.paths, strict=True):
            if own.hit and not own.legs and path:  # it ends at once
                continue
            start = point.x, self._y, point.phase
            hidden = smeared_hits(
                problem.regimes, problem.partition, start, path, self._top, self._reflects
            )
            found += [hit._replace(most=point.chance * hit.most) for hit in hidden]
            if own.hit and own.at_top and may_stop_x:
                found.append(Hit(own.hit.x, False, point.chance, False))
        return found

    def finished(self, law: LevelLaw) -> LevelLaw:
        if self._is_chosen:
            law.floor, law.limit = self._usual_x, self.problem.exact.ceiling if self.decay else None
            law.smeared_atoms = smeared_atoms(self.hits)
        return law

    def on(self, mesh: Mesh) -> PassageLaws:
        problem, initial, y, top = self.problem, self.initial, self._y, self._top
        space = Space(problem.model, mesh, initial.levels)
        whole, start = assemble(space, problem.regimes, math.isinf(top)), initial.masses(space)
        if problem.exact.is_unique:
            only_class(whole.graph, np.flatnonzero(start))  # raises if there are several
        smooth = initial.smooth(space)
        at_once = smooth * np.array(
            [(whole.sign <= 0) * (y == 0), (whole.sign >= 0) * (y == top and not self._reflects)]
        )
        ceiling = side_of(problem, space, whole, CEILING).boundary if self._reflects else None

        def route(masses: Array, allowed: Array) -> Route:
            if math.isinf(top):
                return Descent(whole, Sources.at(masses, y), allowed)
            to_zero, to_top, from_top = self._within_reach
            if self._reflects and from_top and allowed.size == space.size:
                return Crossing(whole, masses, y, top, allowed, ceiling)
            counts = to_zero, to_top and not self._reflects
            return Crossing(whole, masses, y, top, allowed, None, counts)

        def projected() -> Arrivals:
            arrivals = Arrivals(space, at_once)
            found = zip(initial.points, self.paths, self._flights, strict=True)
            paths = [
                (point, path, int(own.at_top))
                for point, path, own in found
                if path and path.x <= space.nodes[-1]
            ]
            arrivals.project(space, start - at_once.sum(axis=0), paths, route)
            return arrivals

        # Following the first flight costs exp(U y), which at y = 0 only an atom is worth.
        if not (self._is_chosen and math.isinf(top) and (y > 0 or any(self.paths))):
            return PassageLaws(Passage(whole, projected(), start, y), self)
        arrivals = Arrivals(space, at_once)
        sources = [Sources.at(smooth - at_once.sum(axis=0), y)] * (initial.tail is not None)
        for point, own in zip(initial.points, self._flights, strict=True):
            leaving, atoms = first_flight(space, own, point.phase, point.chance)
            sources, arrivals.atoms = sources + leaving, arrivals.atoms + atoms
        if sources:
            arrivals.add(Descent(whole, Sources.joined(sources, space.size), np.arange(space.size)))
        # Mass leaves the flight at the nodes of a quadrature, which would make τ's law a staircase.
        return PassageLaws(Passage(whole, arrivals, start, y, projected), self)


class XPlan(Plan):
    """X to `low` or to `high`. The model has r = 0."""

    def __init__(
        self, model: Model, initial: InitialLaw, low: float, high: float, goal: Goal
    ) -> None:
        super().__init__(initial, goal)
        self._model, self._low, self._high = model, low, high
        top = min(high, model.capacity)
        base = max([*initial.levels, *declared_breaks(x_rates(model), top)])
        self._escapes = False
        if math.isinf(top):
            last = Partition(model, np.array([0, base + 1, math.inf]))
            T, c = last.T[-1], last.c[-1]
            # If X drifts up, a path that gets far enough never comes back, and is dropped there.
            self._escapes = mean_rate(T, c) >= 0 and (c > 0).any()
            decay = tail_decay(T, -c if self._escapes else c)
            if not decay and c.min() < 0 < c.max():
                raise ModelError(
                    "X has no drift that would bound where it goes. Give a finite high, or a "
                    "capacity."
                )
            top = base + NEVER / decay if decay else 2 * base or 1.0
        self._regimes = Regimes(model, top)
        self._partition = partition = self._regimes.partition([*initial.levels, low])
        require_room_for_layers(model, partition.nodes.size)
        travel = travel_times(partition, initial.levels)
        self.soonest = [travel[k] if k is not None else math.inf for k in self._ends(partition)]

    def _ends(self, partition: Partition) -> list[int | None]:
        has_high = self._high <= self._regimes.top
        return [partition.node_at(self._low), partition.nodes.size - 1 if has_high else None]

    def domain(self, smallest: float) -> Domain:
        return Domain(self._regimes, [*self.initial.levels, self._low])

    def _path(self, point: Point) -> Ballistic | None:
        step = self._partition.direction[self._partition.node_at(point.x), point.phase]
        if (point.x == self._low and step <= 0) or (point.x == self._high and step >= 0):
            return Ballistic(0.0, point.x, np.arange(len(self._model.phases)) == point.phase)
        ends = [end for end in (self._low, self._high) if end <= self._regimes.top]
        return at_level(self._partition, point.x, point.phase, ends)

    def on(self, mesh: Mesh) -> PassageLaws:
        """Only a start with a density needs the mesh."""
        return self._exact if self.initial.tail is None else self._solved(mesh)

    @cached_property
    def _exact(self) -> PassageLaws:
        return self._solved(Mesh(self._partition.nodes, 0))

    def _solved(self, mesh: Mesh) -> PassageLaws:
        space = Space(self._model, mesh, stops=mesh.nodes.tolist())
        partition = Partition(self._model, mesh.nodes)
        escape = mesh.nodes.size - 1 if self._escapes else None

        def route(masses: Array, allowed: Array) -> Route:
            return LevelExit(space, partition, masses, self._ends(partition), escape, allowed)

        found = ((point, self._path(point)) for point in self.initial.points)
        paths = [(point, path, int(path.x > self._low)) for point, path in found if path]
        arrivals, start = Arrivals(space), self.initial.masses(space)
        arrivals.project(space, start, paths, route)
        whole = assemble(space, self._regimes, for_psi=False)
        return PassageLaws(Passage(whole, arrivals, start, 0.0), self)

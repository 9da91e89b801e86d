"""How the passage of each buffer to the ends of an interval is laid out on a mesh."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._adapt.meshes import Domain, MeshSequence, domain
from .._dg.assembly import System, assemble, plain_system, side_of
from .._dg.copies import with_copies
from .._dg.level_law import LevelLaw
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.exact import NEVER, mean_rate, require_room_for_layers, tail_decay
from .._laws.problem import Problem
from .._laws.query import Goal
from .._model.envelope import Envelope
from .._model.feedback import CEILING, FLOOR
from .._model.model import Model, x_rates
from .._model.rays import Rays, Start
from .._model.reach import soonest, travel_times
from .._model.regimes import Partition, Regimes, declared_breaks, frozen, has_functions
from .._model.segments import Clock, Segment
from .._model.traps import range_until_empty
from .._queues.descent import Descent
from .._queues.exits import Crossing
from .._queues.pencil import only_class
from .._support.errors import ModelError
from .._support.inputs import Array
from .arrivals import Arrivals, Route, path_of
from .initial import InitialLaw
from .level_exit import LevelExit
from .passage import Passage
from .time_law import TimeMeasure

_SLACK = 1 - 1e-9  # so that rounding does not put an end just out of reach
_HEADROOM = 2  # times the greatest Y: far enough up that DG smears next to nothing there


class PassageLaws:
    """A passage, with its laws at either end and at both."""

    def __init__(self, passage: Passage, plan: "Plan") -> None:
        self.work = passage.work
        self.passage, self.space, self.noise = passage, passage.space, passage.noise
        self.error_indicator = passage.error_indicator
        self.x = {name: plan.finished(passage.law_of_x(own)) for name, own in plan.ends.items()}
        self.plan = plan

    @cached_property
    def time(self) -> dict[str, TimeMeasure]:
        plan = self.plan
        return {
            name: TimeMeasure(self.passage, ends, plan.goal, lambda: plan.soonest)
            for name, ends in plan.ends.items()
        }


class Plan(ABC):
    """What all the meshes of one passage share.

    Attributes
    ----------
    model : the one that was asked about, with its functions as they were
    ends : by name, the ends of the passage as it is solved
    decay : the rate at which the part of X beyond a cut stops mattering; 0 if there is no cut
    rays : those that the start leads to
    has_mean : whether each mesh gives E[τ] at no further cost
    """

    decay, has_mean = 0.0, False
    ends = {"both": [0, 1], "low": [0], "high": [1]}
    model: Model
    rays: Rays

    def __init__(self, initial: InitialLaw, goal: Goal) -> None:
        self.initial, self.goal = initial, goal

    @cached_property
    @abstractmethod
    def soonest(self) -> list[float]:
        """For each end, a time before which it cannot be reached."""

    @abstractmethod
    def meshes(self, smallest: float, for_time: bool = False) -> MeshSequence[PassageLaws]:
        """With a cut for probabilities down to the `smallest`; perhaps for the law of τ alone."""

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
        self.model, self._is_critical, self._can_return = problem.model, False, True
        if math.isinf(min(high, ceiling)) and problem.has_zero_drift:
            ceiling = self._at_zero_drift()
        self._top, self._reflects = min(high, ceiling), ceiling < high
        self._stays_below = False
        # With no drift and no feedback, smeared mass comes back soon, and the top does no harm.
        comes_back = problem.has_zero_drift and problem.law_of_x is not None
        may_linger = not comes_back and (self._top < math.inf or problem.drift > 0)
        if is_chosen and initial.tail is None and may_linger:
            self._drop_a_top_out_of_reach()
        starts = [Start(point.x, y, point.phase, point.chance) for point in initial.points]
        absorbing = (FLOOR,) if self._reflects else (FLOOR, CEILING)
        self.rays = rays = Rays(problem.regimes, self._top, starts, absorbing)
        firsts = zip(rays.firsts, initial.points, strict=True)
        self.paths = [path_of(rays, first, point, y) for first, point in firsts]
        self.decay, is_open = problem.decay, math.isinf(self._top)
        self.has_mean = is_open and problem.drift < 0 and problem.exact.is_unique

    def _at_zero_drift(self) -> float:
        """Either Y wanders, or it is tied to X. Then this gives a ceiling that it never meets."""
        returns, highest, _ = range_until_empty(self.problem.regimes, self.initial.levels, self._y)
        if not self._is_chosen or len(set(returns)) > 1:
            raise ModelError(
                "Y has zero drift, and whether it returns cannot be told on a given mesh, or from "
                "this random start. Leave the mesh out, and start X at a point."
            )
        self._is_critical, self._can_return = math.isinf(highest), returns[0]
        return _HEADROOM * highest or 1.0

    def _drop_a_top_out_of_reach(self) -> None:
        """Y may have to pass zero before it can go far up. What DG smears there counts as ended.

        That mass is small, but it might stay so long that it spoils E[τ].
        """
        _, highest, is_cut = range_until_empty(self.problem.regimes, self.initial.levels, self._y)
        if 0 < highest < self._top * _SLACK and not is_cut and math.inf in self._furthest:
            self._stays_below, self._reflects = True, False
            self._top = min(self._top, _HEADROOM * highest)

    def turn_over(self, model: Model) -> None:
        """Say that this Y is how far the Y of that model is below its upper end."""
        self.model = frozen(model, self.problem.regimes.top)
        self.ends = {"both": [0, 1], "low": [1], "high": [0]}

    @cached_property
    def soonest(self) -> list[float]:
        if not self._is_chosen:
            return [0.0, 0.0]
        partition, y, top = self.problem.partition, self._y, self._top
        travel = np.zeros(partition.nodes.size)
        # Under the rules of a ceiling, X may have gone anywhere.
        if self.initial.tail is None and not (self._reflects and partition.model.while_y_full):
            travel = travel_times(partition, self.initial.levels)
        if self._reflects:
            return [soonest(partition, travel, y, -1, top - y), math.inf]
        to_top = soonest(partition, travel, top - y, +1) if math.isfinite(top) else math.inf
        return [soonest(partition, travel, y, -1), to_top]

    @cached_property
    def _furthest(self) -> list[float]:
        """Bounds on how far Y can fall, and rise."""
        envelope = Envelope(self.problem.partition)
        return [envelope.furthest(way) / _SLACK for way in (-1, +1)]

    @cached_property
    def _within_reach(self) -> tuple[bool, bool, bool]:
        """Whether Y can get to zero, to the top, and from the top to zero.

        DG smears Y, so on a mesh it would get anywhere in the end.
        """
        fall, rise = self._furthest
        fall = fall if self._can_return else -math.inf
        rise = -math.inf if self._stays_below else rise
        return fall >= self._y, rise >= self._top - self._y, fall >= self._top

    def meshes(self, smallest: float, for_time: bool = False) -> MeshSequence[PassageLaws]:
        rays = self.rays
        copied = rays.leading_to(rays.affects_time if for_time else rays.ends_in_an_atom)
        hits = [level for own in copied for end, level, _ in own.arrivals() if own.hits[end]]
        marks = [*self.initial.levels, *rays.atoms, *hits]
        own = domain(self.problem, smallest, marks, (), any([*copied, *self.paths]), copied)
        if for_time:  # Narrow cells would use up the little room that its meshes have.
            own = replace(own, has_corners=has_functions(self.problem.model))
        return MeshSequence(partial(self.on, copied=copied), own, self.goal)

    @cached_property
    def _usual_x(self) -> float:
        return self.problem.exact.mean() or self.problem.regimes.top

    def finished(self, law: LevelLaw) -> LevelLaw:
        if self._is_chosen:
            law.floor, law.limit = self._usual_x, self.problem.exact.ceiling if self.decay else None
        return law

    def on(self, mesh: Mesh, copied: list[Segment]) -> PassageLaws:
        problem, initial, y, top = self.problem, self.initial, self._y, self._top
        space = Space(problem.model, mesh, [*initial.levels, *self.rays.atoms * self._is_chosen])
        whole, start = assemble(space, problem.regimes, math.isinf(top)), initial.masses(space)
        if problem.exact.is_unique:
            only_class(whole.graph, np.flatnonzero(start))  # raises if there are several
        smooth = initial.smooth(space)
        is_at_end = [(whole.sign <= 0) & (y == 0), (whole.sign >= 0) & (y == top)]
        at_once = smooth * np.array([is_at_end[0], is_at_end[1] & (not self._reflects)])
        arrivals, smooth = Arrivals(space, at_once), smooth - at_once.sum(axis=0)
        sides = {}
        if self._reflects and self._within_reach[2]:
            sides = {CEILING: side_of(space, problem.regimes, whole, CEILING)}
        if self._is_chosen:
            system = with_copies(space, whole, sides, self.rays, copied)
            # A start on the ceiling sets out by the rules that hold there.
            rules = sides[CEILING].space if sides and y == top else space
            self._with_copies(arrivals, system, smooth, rules)
        else:
            system = plain_system(whole, sides)

            def route(masses: Array, allowed: Array) -> Route:
                return self._route(system, self._placed(system, masses, None), allowed)

            found = zip(initial.points, self.paths, strict=True)
            paths = [(point, path) for point, path in found if path and path.x <= space.nodes[-1]]
            arrivals.add_projected(start - at_once.sum(axis=0), paths, route)
        return PassageLaws(Passage(whole, arrivals, start, y, self._is_critical), self)

    def _with_copies(self, arrivals: Arrivals, system: System, smooth: Array, rules: Space) -> None:
        start = self._placed(system, smooth, None)
        for point, first, path in zip(
            self.initial.points, self.rays.firsts, self.paths, strict=True
        ):
            if path and path.time == 0:
                arrivals.add_at_once(point, path.end)
            else:
                masses = point.chance * rules.point_mass(point.x, point.phase)
                start = start + self._placed(system, masses, first)
        if start.any():
            arrivals.add_with_copies(self._route(system, start, system.able_to_hit()), system)

    def _placed(self, system: System, masses: Array, first: Segment | Clock | None) -> Array:
        """A start on the unknowns of the space, as one on the system's and then its ceiling's."""
        ceiling = system.boundaries.get(CEILING)
        start = np.zeros(system.pencil.size + (ceiling.held.size if ceiling else 0))
        own = np.flatnonzero(masses)
        start[system.entries.get(first, system.entries[None])[own]] = masses[own]
        is_on_a_copy = first is not None and first in system.entries
        if ceiling and self._y == self._top and not is_on_a_copy:
            is_held = system.pencil.sign >= 0
            free = start[: is_held.size]
            start = np.r_[free * ~is_held, (free * is_held) @ ceiling.arriving]
        return start

    def _route(self, system: System, start: Array, allowed: Array) -> Route:
        pencil, y, top = system.pencil, self._y, self._top
        if math.isinf(top):
            return Descent(pencil, start, y, allowed)
        ceiling = system.boundaries.get(CEILING)
        if ceiling and (self._is_chosen or allowed.size == pencil.size):
            return Crossing(pencil, start, y, top, allowed, ceiling)
        to_zero, to_top, _ = self._within_reach
        counts = to_zero, to_top and not self._reflects
        is_driven = not self._reflects and math.inf in self._furthest
        return Crossing(pencil, start[: pencil.size], y, top, allowed, None, counts, is_driven)


class XPlan(Plan):
    """X to `high`, or to `low` unless that is -∞. The model has r = 0."""

    def __init__(
        self, model: Model, initial: InitialLaw, low: float, high: float, goal: Goal
    ) -> None:
        super().__init__(initial, goal)
        self.model, self._low, self._high = model, low, high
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
        starts = [Start(point.x, 1.0, point.phase, point.chance) for point in initial.points]
        stops = [end for end in (low, min(high, top * 2)) if end >= 0]
        self.rays = Rays(self._regimes, math.inf, starts, (FLOOR,), stops)

    @cached_property
    def soonest(self) -> list[float]:
        travel = travel_times(self._partition, self.initial.levels)
        return [travel[k] if k is not None else math.inf for k in self._ends(self._partition)]

    def _ends(self, partition: Partition) -> list[int | None]:
        has_high = self._high <= self._regimes.top
        low = partition.node_at(self._low) if self._low >= 0 else None
        return [low, partition.nodes.size - 1 if has_high else None]

    def meshes(self, smallest: float, for_time: bool = False) -> MeshSequence[PassageLaws]:
        own = Domain(self._regimes, [*self.initial.levels, self._low])
        return MeshSequence(self.on, own, self.goal)

    def on(self, mesh: Mesh) -> PassageLaws:
        """Only a start with a density needs the mesh."""
        return self._exact if self.initial.tail is None else self._solved(mesh)

    @cached_property
    def _exact(self) -> PassageLaws:
        return self._solved(Mesh(self._partition.nodes, 0))

    def _solved(self, mesh: Mesh) -> PassageLaws:
        space = Space(self.model, mesh, stops=mesh.nodes.tolist())
        partition = Partition(self.model, mesh.nodes)
        escape = mesh.nodes.size - 1 if self._escapes else None

        arrivals, start = Arrivals(space), self.initial.masses(space)
        moving, timed = start.copy(), {own: 0 * own.c for own in self.rays.segments if own.times}
        for point, first in zip(self.initial.points, self.rays.firsts, strict=True):
            step = partition.direction[partition.node_at(point.x), point.phase]
            if (point.x == self._low and step <= 0) or (point.x == self._high and step >= 0):
                arrivals.add_at_once(point, int(point.x > self._low))
                moving -= point.chance * space.point_mass(point.x, point.phase)
            elif isinstance(first, Segment) and first.times:
                timed[first][point.phase] += point.chance
        if np.abs(moving).sum() > 1e-14:
            arrivals.route = LevelExit(space, partition, moving, self._ends(partition), escape)
            arrivals.add_route(arrivals.route)
        for segment, end, masses in self.rays.carried(timed, changes_phase=True):
            level = (segment.low, segment.high)[end]
            if level in (self._low, self._high) and segment.times and masses.any():
                arrivals.take_out(end, segment.times[1], masses)
        whole = assemble(space, self._regimes, for_psi=False)
        return PassageLaws(Passage(whole, arrivals, start, 0.0), self)

"""How the passage of each buffer to the ends of an interval is laid out on a mesh."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._adapt.meshes import Domain, MeshSequence, domain
from .._dg.assembly import System, assemble, plain_system, side_of
from .._dg.copies import with_copies
from .._dg.level_law import LevelLaw
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.exact import NEVER, QueueOfX, mean_rate, require_room_for_layers, tail_decay
from .._laws.problem import NO_DRIFT, Problem
from .._laws.query import Goal
from .._model.frozen import frozen
from .._model.model import Model, has_functions, x_rates
from .._model.partition import Partition, Regimes, declared_breaks, merged
from .._model.rays import Rays, Start
from .._model.reach import Moves, Reach
from .._model.rules import CEILING, FLOOR, Rules
from .._model.segments import Clock, Segment
from .._model.soonest import soonest, travel_times
from .._queues.bands import Band, Inside
from .._queues.visits import Absorption, Queue, absorbing
from .._simulation.passages import Question
from .._support.chains import LOST, closed_classes
from .._support.errors import ModelError
from .._support.inputs import Array
from .arrivals import Arrivals, Route, path_of
from .by_paths import Batch, Sample, passage_paths, samples
from .initial import InitialLaw
from .passage import Passage
from .time_law import TimeMeasure

_HEADROOM = 2  # times the greatest Y: far enough up that DG smears next to nothing there
_NO_DRIFT_ON_A_MESH = (
    "Y has zero drift, and whether it returns cannot be told on a given mesh. Leave the mesh out."
)


class PassageLaws:
    """A passage, with its laws at either end and at both."""

    def __init__(self, passage: Passage, plan: "Plan") -> None:
        self.passage, self.space, self.noise = passage, passage.space, passage.noise
        self.work, self.error_indicator, self.plan = passage.work, passage.error_indicator, plan
        self._laws: dict[tuple[str, str], Any] = {}

    def law(self, name: str, end: str = "both") -> Any:
        """Of "X" or of "τ"."""
        plan, passage, ends = self.plan, self.passage, self.plan.ends[end]
        if (name, end) not in self._laws:
            self._laws[name, end] = (
                plan.finished(passage.law_of_x(ends))
                if name == "X"
                else TimeMeasure(passage, ends, plan.goal.trusted, lambda: plan.soonest)
            )
        return self._laws[name, end]

    @property
    def mean_time(self) -> float | None:
        return self.passage.mean_time


class Plan(ABC):
    """What all the meshes of one passage share.

    Attributes
    ----------
    model : the one that was asked about, with its functions as they were
    ends : by name, the ends of the passage as it is solved
    decay : the rate at which the part of X beyond a cut stops mattering; 0 if there is no cut
    rays : those that the start leads to
    paths : from a horizon, to the same passage for the simulator
    has_mean : whether each mesh gives E[τ] at no further cost
    """

    decay, has_mean = 0.0, False
    ends = {"both": [0, 1], "low": [0], "high": [1]}
    model: Model
    rays: Rays
    paths: Callable[[float], Batch]

    def __init__(self, initial: InitialLaw, goal: Goal) -> None:
        self.initial, self.goal = initial, goal

    @cached_property
    @abstractmethod
    def soonest(self) -> list[float]:
        """For each end, a time before which it cannot be reached."""

    @abstractmethod
    def meshes(self, smallest: float, for_time: bool = False) -> MeshSequence[PassageLaws]:
        """With a cut for probabilities down to the `smallest`; perhaps for the law of τ alone."""

    def samples(self, until: float, base: PassageLaws) -> Iterator[Sample]:
        chance = 1.0 if base.passage.is_certain or until < math.inf else base.passage.probability
        return samples(self.paths(until), self.model, chance, self.ends)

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
        self.model, self._is_critical = problem.model, False
        self._top, self._reflects = min(high, ceiling), ceiling < high
        asked = Question("y", 0.0, math.inf if self._reflects else high)
        self.paths = partial(passage_paths, problem.regimes, initial, y, self._top, asked)
        self._counts, self._is_sure, self._leaves_top = (True, True), False, True
        if self._top < math.inf or problem.drift >= 0 or problem.has_zero_drift:
            self._mind_the_reach()
        starts = [Start(point.x, y, point.phase, point.chance) for point in initial.points]
        absorbing = (FLOOR,) if self._reflects else (FLOOR, CEILING)
        self.rays = rays = Rays(problem.regimes, self._top, starts, absorbing)
        firsts = zip(rays.firsts, initial.points, strict=True)
        self.direct = [path_of(rays, first, point, y) for first, point in firsts]
        self.decay, is_open = problem.decay, math.isinf(self._top)
        self.has_mean = is_open and problem.drift < 0 and problem.long_run.is_unique

    def _mind_the_reach(self) -> None:
        """DG smears Y, so on a mesh it would get anywhere in the end. Find where it really can."""
        problem, y, top = self.problem, self._y, self._top
        levels = self.initial.levels
        if self.initial.tail and not self._is_chosen:
            levels = [0.0, problem.regimes.top]
        absorbing = (FLOOR,) if self._reflects else (FLOOR, CEILING)
        moves = Moves(Rules(problem.regimes, levels, top, absorbing))
        reach = moves.reach(moves.rules.free.states_at(levels, problem.phases), y)
        highest, is_tied = reach.heights()[1], any(problem.tied)
        rises_on = reach.is_cut and (problem.partition.signs()[0][-1] > 0).any()
        self._counts = reach.touches(FLOOR), reach.touches(CEILING) or rises_on
        self._is_sure = next(reach.futures(), None) is None
        if is_tied and not self._is_sure and any(map(reach.touches, absorbing)):
            raise ModelError(
                "Y may end up tied to X, and out of reach of the ends of this passage, with a "
                "chance that DG cannot tell. Use fl.simulate."
            )
        if self._reflects and not self._is_sure:
            on_top = moves.vertex[CEILING][reach.is_reached[moves.vertex[CEILING]]]
            self._leaves_top = Reach(moves, on_top, top).touches(FLOOR)
        if math.isinf(top) and problem.has_zero_drift:
            if not self._is_chosen:
                raise ModelError(_NO_DRIFT_ON_A_MESH)
            self._is_critical = problem.long_run.is_unique and not is_tied
        if math.isinf(highest) or not self._is_chosen:
            return
        if is_tied and math.isinf(top):  # What DG smears upwards soon comes back from a ceiling.
            self._top, self._reflects = _HEADROOM * highest or 1.0, True
        elif self._is_sure and highest and not (self._counts[1] or is_tied):
            # What it smears upwards here might stay so long that it spoils E[τ]. So it ends there.
            self._top, self._reflects = min(top, _HEADROOM * highest), False

    def stand_for(self, model: Model, is_turned: bool) -> None:
        """Say which model was asked about, and if this Y is how far its Y is below the top."""
        self.model = frozen(model, self.problem.regimes.top, self.problem.regimes.probes)
        if is_turned:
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

    def meshes(self, smallest: float, for_time: bool = False) -> MeshSequence[PassageLaws]:
        rays = self.rays
        copied = rays.leading_to(rays.affects_time if for_time else rays.ends_in_an_atom)
        hits = [level for own in copied for end, level, _ in own.arrivals() if own.hits[end]]
        marks = [*self.initial.levels, *rays.atoms, *hits]
        own = domain(self.problem, smallest, marks, (), any([*copied, *self.direct]), copied)
        # For a time, narrow cells would use up the little room that its meshes have.
        has_corners = not for_time or has_functions(self.problem.model)
        own = replace(own, is_bounded=math.isfinite(self._top), has_corners=has_corners)
        return MeshSequence(partial(self.on, copied=copied), own, self.goal)

    @cached_property
    def _usual_x(self) -> float:
        return self.problem.exact.mean() or self.problem.regimes.top

    def finished(self, law: LevelLaw) -> LevelLaw:
        if self._is_chosen:
            law.floor, law.limit = self._usual_x, self.problem.ceiling if self.decay else None
        return law

    def on(self, mesh: Mesh, copied: list[Segment]) -> PassageLaws:
        problem, initial, y, top = self.problem, self.initial, self._y, self._top
        space = Space(problem.model, mesh, [*initial.levels, *self.rays.atoms * self._is_chosen])
        whole, start = assemble(space, problem.regimes, math.isinf(top)), initial.masses(space)
        smooth = initial.smooth(space)
        is_at_end = [(whole.sign <= 0) & (y == 0), (whole.sign >= 0) & (y == top)]
        at_once = smooth * np.array([is_at_end[0], is_at_end[1] & (not self._reflects)])
        arrivals, smooth = Arrivals(space, at_once), smooth - at_once.sum(axis=0)
        sides = {}
        if self._reflects and self._leaves_top:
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

            found = zip(initial.points, self.direct, strict=True)
            paths = [(point, path) for point, path in found if path and path.x <= space.nodes[-1]]
            arrivals.add_projected(start - at_once.sum(axis=0), paths, route)
        return PassageLaws(
            Passage(whole, arrivals, start, y, self._is_critical, self._is_sure), self
        )

    def _with_copies(self, arrivals: Arrivals, system: System, smooth: Array, rules: Space) -> None:
        start = self._placed(system, smooth, None)
        for point, first, path in zip(
            self.initial.points, self.rays.firsts, self.direct, strict=True
        ):
            if path and path.time == 0:
                arrivals.add_at_once(point, path.end)
            else:
                masses = point.chance * rules.point_mass(point.x, point.phase)
                start = start + self._placed(system, masses, first)
        if start.any():
            arrivals.add_with_copies(self._route(system, start, system.able_to_hit()), system)

    def _placed(self, system: System, masses: Array, first: Segment | Clock | None) -> Array:
        """A start on the unknowns of the space, as a row for the band and one for the ceiling."""
        ceiling, size = system.nodes.get(CEILING), system.pencil.size
        start = np.zeros((2, ceiling.way.size if ceiling else size))
        unknowns = np.flatnonzero(masses)
        states = system.entries.get(first, system.entries[None])[unknowns]
        if ceiling and self._y == self._top and not (first and first in system.entries):
            start[1] = ceiling.arriving(states, masses[unknowns])
        else:
            start[(states >= size) * 1, states] = masses[unknowns]
        return start

    def _route(self, system: System, start: Array, allowed: Array) -> Absorption:
        """What arrives at an end that cannot be reached is lost.

        But if Y is sure to get to the other end, that mass was only smeared, and counts there.
        """
        size, ceiling = system.pencil.size, system.nodes.get(CEILING)
        counts = self._counts[0], self._counts[1] and not self._reflects
        is_driven = self._is_sure and not self._reflects and math.isfinite(self._top)
        nodes = [
            absorbing(end if counts[end] else 1 - end if is_driven else LOST) for end in (0, 1)
        ]
        on_top = {}
        if ceiling and (self._is_chosen or allowed.size == size):
            nodes[1], on_top = ceiling, {1: start[1]}
        queue = Queue([Band(system.pencil, self._top)], nodes)
        barred = np.setdiff1d(np.arange(size), allowed)
        return Absorption(queue, {0: Inside(start[0, :size], self._y)}, on_top, barred)


class XPlan(Plan):
    """X to `high`, or to `low` unless that is -∞. The model has r = 0."""

    def __init__(
        self, model: Model, initial: InitialLaw, low: float, high: float, goal: Goal
    ) -> None:
        super().__init__(initial, goal)
        self.model, self._low, self._high = model, low, high
        top = min(high, model.capacity)
        base = max([*initial.levels, *declared_breaks(x_rates(model), top)])
        # The start is read on all the levels that the model has, and not just up to `high`.
        marks = [*declared_breaks(x_rates(model), model.capacity), *initial.levels]
        self._whole = Partition(model, np.r_[0, merged(marks, model.capacity), model.capacity])
        self._escapes, everywhere = False, Regimes(model, model.capacity)
        self.paths = partial(
            passage_paths, everywhere, initial, 0.0, math.inf, Question("x", low, high)
        )
        if math.isinf(top):
            distance = self._far_enough()
            top = base + distance if distance else 2 * base or 1.0
        self._regimes = Regimes(model, top)
        self._partition = partition = self._regimes.partition([*initial.levels, low])
        require_room_for_layers(model, partition.nodes.size)
        starts = [Start(point.x, 1.0, point.phase, point.chance) for point in initial.points]
        stops = [end for end in (low, min(high, top * 2)) if end >= 0]
        self.rays = Rays(self._regimes, math.inf, starts, (FLOOR,), stops)

    def _far_enough(self) -> float:
        """Above the last break: X never gets that far, or else it escapes, and never comes back."""
        whole = self._whole
        starts = whole.states_at(self.initial.levels, self.initial.phases(self.model))
        own = QueueOfX(whole).futures(starts)[0][-2]
        T, c = whole.T[-1][np.ix_(own, own)], whole.c[-1, own]
        for phases in closed_classes(T) if own.any() else ():
            drift = mean_rate(T[np.ix_(phases, phases)], c[phases])
            if not drift and c[phases].any():
                raise ModelError(NO_DRIFT + "Give a finite high, or a capacity.")
            if drift > 0:  # Its chance of falling far is that of its mirror image to rise.
                self._escapes, c[phases] = True, -c[phases]
        decay = tail_decay(T, c) if own.any() else 0.0
        return NEVER / decay if decay else 0.0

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
        arrivals, start = Arrivals(space), self.initial.masses(space)
        moving, timed = start.copy(), {own: 0 * own.c for own in self.rays.segments if own.times}
        for point, first in zip(self.initial.points, self.rays.firsts, strict=True):
            step = self._whole.direction[self._whole.node_at(point.x), point.phase]
            if (point.x == self._low and step <= 0) or (point.x == self._high and step >= 0):
                arrivals.add_at_once(point, int(point.x > self._low))
                moving -= point.chance * space.point_mass(point.x, point.phase)
            elif isinstance(first, Segment) and first.times:
                timed[first][point.phase] += point.chance
        if np.abs(moving).sum() > 1e-14:
            self._add_route(arrivals, moving)
        for segment, end, masses in self.rays.carried(timed, changes_phase=True):
            level = (segment.low, segment.high)[end]
            if level in (self._low, self._high) and segment.times and masses.any():
                arrivals.take_out(end, segment.times[1], masses)
        whole = assemble(space, self._regimes, for_psi=False)
        return PassageLaws(Passage(whole, arrivals, start, 0.0), self)

    def _add_route(self, arrivals: Arrivals, start: Array) -> None:
        """The space has an atom for each node and phase, and the polynomials of a density."""
        space = arrivals.space
        partition = Partition(self.model, space.nodes)
        nodes = self._ends(partition)
        ends = {node: end for end, node in enumerate(nodes) if node is not None}
        if self._escapes:
            ends[space.nodes.size - 1] = LOST
        series = (space.on_cells(start) @ space.basis.to_legendre).transpose(0, 2, 1)
        inside = {cell: Inside(masses) for cell, masses in enumerate(series) if masses.any()}
        on_nodes = {node: masses for node, masses in enumerate(start[space.atom]) if masses.any()}
        arrivals.route = route = Absorption(QueueOfX(partition, ends), inside, on_nodes)

        def transform(s: complex) -> Array:
            by_phase = route.transform(s)
            masses = np.zeros((2, space.size), dtype=by_phase.dtype)
            np.put_along_axis(masses, space.atom[[node or 0 for node in nodes]], by_phase, axis=1)
            return masses

        arrivals.add_transform(transform)

"""How the passage of each buffer to the ends of an interval is laid out on a mesh."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._adapt.meshes import Domain, MeshSequence, domain
from .._adapt.refiner import Plan
from .._dg.assembly import assemble
from .._dg.copies import with_copies
from .._dg.mesh import Mesh
from .._dg.space import LevelLaw, Space
from .._dg.system import OnLayer, System, discretised, plain_system
from .._geometry.flows import NEVER, NO_DRIFT, extent
from .._geometry.partition import TIE, Partition, Regimes, declared_breaks, partition_of_x
from .._geometry.rays import MOST_SEGMENTS, Clock, Rays, Segment, Start, hit_levels
from .._geometry.reach import Moves, Reach
from .._geometry.rules import Rules
from .._geometry.soonest import soonest, travel_times
from .._laws.exact import Problem, QueueOfX, require_room_for_layers, tail_decay
from .._laws.goal import SMALLEST_TAIL, Goal
from .._laws.measure import WHOLE
from .._laws.query import Need, Query, Values, like_a_tail, number, relative, total_of
from .._model.derived import frozen, ignores_x, without_x, y_between
from .._model.layers import CEILING, FLOOR, Layers
from .._model.model import Model, generators_of, has_feedback, has_functions, is_curved, x_rates
from .._model.piecewise import Piecewise
from .._queue.visits import ENDS, Absorption, Inside, Queue, absorbing, plain_node
from .._simulation.passages import Question
from .._support.errors import ModelError
from .._support.inputs import Array
from .._support.markov import closed_classes, mean_rate
from .by_paths import ENDS_OF, Batch, Sample, passage_paths, samples
from .on_a_mesh import Arrivals, Passage, Path, Route, path_of
from .start import InitialLaw, Point, initial_law
from .time_law import CLEAR_OF_ZERO, TimeMeasure

_HEADROOM = 2  # times the greatest Y: far enough up that DG smears next to nothing there
_RARE = 1e-3  # a passage less likely than this needs the cut in X further out
_RAREST = 1e-150
_FEW_SEGMENTS = 32  # with no tol: copies for more would take minutes, and paths check the rest
_NO_DRIFT_ON_A_MESH = (
    "Y has zero drift, and whether it returns cannot be told on a given mesh. Leave the mesh out."
)


class PassageLaws:
    """A passage, with its laws at either end and at both."""

    def __init__(self, passage: Passage, plan: "PassagePlan", system: System | None = None) -> None:
        """Without a system, the states of its route are the unknowns of its space."""
        self._system = system
        self.passage, self.space, self.noise = passage, passage.space, passage.noise
        self.work, self.error_indicator, self.plan = passage.work, passage.error_indicator, plan
        self._laws: dict[tuple[str, str], Any] = {}

    def law(self, name: str, end: str = "both") -> Any:
        """Of "X" or of "τ"."""
        plan, passage, ends = self.plan, self.passage, ENDS_OF[end]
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

    def by_state(self, on_unknowns: Callable[[Space], Array]) -> Array:
        """Values on the states of its route, from those on the unknowns in each layer."""
        if (system := self._system) is None:
            return on_unknowns(self.space)
        values = np.zeros(system.layer.size)
        for layer, part in system.parts.items():
            values[system.layer == layer] = on_unknowns(part.space)[
                system.unknown[system.layer == layer]
            ]
        return values


def _never(laws: PassageLaws) -> Values:
    return Values(laws.passage.never, abs(laws.passage.never))


def _told_from_zero(goal: Goal, found: Values) -> Array:
    """E[τ] is infinite unless the chance of never is zero, so it must be known which it is."""
    return np.maximum(WHOLE, np.abs(found.answers) / CLEAR_OF_ZERO)


CHANCE_OF_NEVER = number("the chance of never", _never, _told_from_zero)
CHANCES = {"low": "the probability", "high": "that of the upper end"}  # the labels of summaries


class PassagePlan(Plan[PassageLaws]):
    """What all the meshes of one passage share.

    Attributes
    ----------
    model : the one that was asked about, with its functions as they were
    rays : those that the start leads to
    paths : from a horizon, to the same passage for the simulator
    top : the highest level of X that matters
    has_mean : whether each mesh gives E[τ] at no further cost
    """

    has_quick_paths, has_mean = True, False
    model: Model
    initial: InitialLaw
    rays: Rays
    paths: Callable[[float], Batch]
    top: float
    _marks: Sequence[float] = ()
    _is_for_reward = False

    @cached_property
    @abstractmethod
    def soonest(self) -> list[float]:
        """For each end, a time before which it cannot be reached."""

    def summaries(self) -> list[Query]:
        def at_end(end: str, laws: PassageLaws) -> Values:
            law = laws.law("X", end)
            noise = law.known_error(np.array([math.inf]), "cdf", law.everything)
            return total_of(np.array([law.mass]), is_tail=True, noise=noise)

        def mean(laws: PassageLaws) -> Values:
            if (time := laws.mean_time) is None:
                return relative(math.inf, 1)
            return relative(time, time, time * laws.law("τ").moment_error(1))

        chances = [
            number(label, partial(at_end, end), like_a_tail, until=math.inf)
            for end, label in CHANCES.items()
        ]
        return [*chances, CHANCE_OF_NEVER, *[number("E[τ]", mean, until=math.inf)] * self.has_mean]

    def samples(self, until: float, base: PassageLaws) -> Iterator[Sample]:
        chance = 1.0 if base.passage.is_certain or until < math.inf else base.passage.probability
        return samples(self.paths(until), self.model, chance)

    def for_reward(self, marks: Sequence[float], rates: Sequence[Piecewise]) -> "PassagePlan":
        """With nodes on those marks too, and with all of the start on one route of a mesh."""
        other = copy(self)
        other._marks, other._is_for_reward = marks, True
        return other

    def _taken_out(self, paths: Iterable[Path | None]) -> list[tuple[Point, Path]]:
        """The direct paths that are followed apart from DG, each with its start."""
        found = zip(self.initial.points, paths, strict=True)
        return [
            (point, path)
            for point, path in found
            if path and not (path.time and self._is_for_reward)
        ]

    def finished(self, law: LevelLaw) -> LevelLaw:
        """The law of X, with what is known of it apart from the mesh."""
        return law


class YPlan(PassagePlan):
    """Y from `y` to `low` or to `high`.

    It is solved with any lower end at zero. Its regimes reach to `least_top`, and are cut for
    chances that are `rarity` times the usual ones.
    """

    def __init__(
        self,
        model: Model,
        initial: InitialLaw,
        interval: tuple[float, float, float],
        goal: Goal,
        least_top: float = 0.0,
        rarity: float = 1.0,
    ) -> None:
        super().__init__(goal)
        self._asked, self.initial, self._interval, self._rarity = model, initial, interval, rarity
        low, y, high = interval
        solved = y_between(model, low, high) if has_feedback(model) else model
        # The sides that end the passage. An open top is one that is never reached.
        self._absorbing = [FLOOR] * (low >= 0) + [CEILING] * (high <= model.y_capacity)
        top, y = min(high, model.y_capacity) - max(low, 0), y - max(low, 0)
        problem = Problem(solved, initial.levels, initial.phases(model), y, least_top)
        self.problem, self.top = problem, problem.regimes.top
        self.model = problem.model
        if solved is not model:
            self.model = frozen(model, problem.regimes.top, problem.regimes.probes)
        self._y, self._is_critical, self._begun = y, False, list[MeshSequence[PassageLaws]]()
        self._layers = Layers(problem.model, top)
        asked = Question("y", min(low, 0.0), top if CEILING in self._absorbing else math.inf)
        self.paths = partial(passage_paths, problem.regimes, initial, y, top, asked)
        self._counts, self._is_sure, self._dead_ends = [True, True], False, list[int]()
        if top < math.inf or problem.drift >= 0 or problem.has_zero_drift or not problem.is_free:
            self._mind_the_reach()
        starts = [Start(point.x, y, point.phase, point.chance) for point in initial.points]
        most = _FEW_SEGMENTS + len(starts) if goal.is_default else MOST_SEGMENTS
        self.rays = rays = Rays(problem.regimes, self._layers, starts, self._absorbing, most=most)
        firsts = zip(rays.firsts, initial.points, strict=True)
        self.direct = [path_of(rays, first, point, y) for first, point in firsts]
        self.smeared, self.is_doubted = rays.missed, rays.drops_a_clock
        is_descent = math.isinf(self._layers.top) and len(self._layers.bands) == 1
        self.has_mean = is_descent and problem.drift < 0 and problem.long_run.is_unique

    def _mind_the_reach(self) -> None:
        """DG smears Y, so on a mesh it would get anywhere in the end. Find where it really can."""
        problem, y, top, absorbing = self.problem, self._y, self._layers.top, self._absorbing
        levels = self.initial.levels
        if self.initial.tail and not self.goal.refines:
            levels = [0.0, problem.regimes.top]
        moves = Moves(Rules(self._layers, problem.regimes.partition(levels).nodes, absorbing))
        reach = moves.reach(moves.rules.free.states_at(levels, problem.phases), y)
        (lowest, highest), is_tied = reach.heights(), any(problem.tied)
        touches = [reach.touches(FLOOR), reach.touches(CEILING) or reach.may_rise_on]
        self._counts = [
            does and end in absorbing for does, end in zip(touches, (FLOOR, CEILING), strict=True)
        ]
        self._is_sure = next(reach.futures(), None) is None
        if is_tied and not self._is_sure and any(map(reach.touches, absorbing)):
            raise ModelError(
                "Y may end up tied to X, and out of reach of the ends of this passage, with a "
                "chance that DG cannot tell. Use fl.simulate."
            )
        for side in {FLOOR, CEILING} - set(absorbing) if not self._is_sure else ():
            there = reach.moves.vertex[side][reach.is_reached[reach.moves.vertex[side]]]
            onward = Reach(reach.moves, there, self._layers.y_of[side])
            if not (onward.touches(-side) or (side == FLOOR and onward.may_rise_on)):
                self._dead_ends.append(side)
        if math.isinf(top) and problem.has_zero_drift:
            if not self.goal.refines:
                raise ModelError(_NO_DRIFT_ON_A_MESH)
            self._is_critical = problem.long_run.is_unique and not is_tied
        if math.isinf(highest) or not self.goal.refines:
            return
        if is_tied and math.isinf(top):  # What DG smears upwards soon comes back from a ceiling.
            self._layers, self._absorbing = (
                Layers(problem.model, _HEADROOM * highest or 1.0),
                [FLOOR],
            )
        elif self._is_sure and not is_tied:
            # What it smears far from the end might stay so long that it spoils E[τ]. So it ends.
            if FLOOR in absorbing and highest and not touches[1]:
                self._layers = Layers(problem.model, min(top, _HEADROOM * highest))
                self._absorbing = [FLOOR, CEILING]
            elif FLOOR not in absorbing and lowest < top and not touches[0]:
                self._layers = Layers(problem.model, top, max(0, top - _HEADROOM * (top - lowest)))
                self._absorbing = [FLOOR, CEILING]

    def deep_enough(self) -> "YPlan":
        """The paths of a rare passage may take X far up. So the cut in X moves out, until what it
        leaves out is small beside the chance of the passage.
        """
        problem, rarity, meshes = self.problem, self._rarity, self._sequence(Need.USUAL)
        if not problem.decay or rarity <= _RAREST or not (first := meshes.solution(0)):
            return self
        chances = np.abs(np.r_[first.passage.probabilities, first.passage.chance_per_attempt])
        if not (least := chances[chances > 0].min(initial=1)) < _RARE * rarity:
            self._begun.append(meshes)
            return self
        rarity = max(least, rarity * SMALLEST_TAIL)
        top = problem.usual_top - math.log(rarity) / problem.decay
        deeper = YPlan(self._asked, self.initial, self._interval, self.goal, top, rarity)
        return deeper.deep_enough()

    @cached_property
    def soonest(self) -> list[float]:
        if not self.goal.refines:
            return [0.0, 0.0]
        return [self._soonest(side) for side in (FLOOR, CEILING)]

    def _soonest(self, side: int) -> float:
        """It is the sum over the bands on the way."""
        layers, y, regimes = self._layers, self._y, self.problem.regimes
        if side not in self._absorbing or side not in layers.y_of:
            return math.inf
        travel, time = np.zeros(self.problem.partition.nodes.size), 0.0
        # Under other rules, X may have gone anywhere.
        if self.initial.tail is None and self.problem.is_free:
            travel = travel_times(self.problem.partition, self.initial.levels)
        room = math.inf if -side in self._absorbing else abs(layers.y_of[-side] - y)
        for band in layers.bands:
            first, last = np.clip([y, layers.y_of[side]], *layers.ends(band)).tolist()
            if first != last or band == layers.band_at(y):
                partition = regimes.partition(self.initial.levels, layers.models[band])
                time += soonest(partition, travel, abs(last - first), side, room)
        return time

    def sequence(self, need: Need) -> MeshSequence[PassageLaws] | None:
        if self._begun:  # It is handed over, since a cycle of references would keep its memory.
            return self._begun.pop()
        if need is Need.TAIL and not self.problem.decay:
            return None
        if need is Need.TIME and ignores_x(self.model):  # Then the time needs no mesh.
            chances = dict(zip(self.model.phases, self.initial.by_phase(self.model), strict=True))
            model = without_x(self.model)
            plan = YPlan(model, initial_law(model, 0.0, chances), self._interval, self.goal)
            return plan._sequence(need)
        return self._sequence(need)

    def _sequence(self, need: Need) -> MeshSequence[PassageLaws]:
        rays, is_time = self.rays, need is Need.TIME
        copied = rays.leading_to(rays.affects_time if is_time else rays.ends_in_an_atom)
        marks = [*self.initial.levels, *rays.atoms, *hit_levels(copied), *self._marks]
        smallest = self._rarity * (SMALLEST_TAIL if need is Need.TAIL else self.goal.finest)
        has_rays = any([*copied, *self.direct])
        common = replace(domain(self.problem, smallest, marks), has_rays=has_rays, copied=copied)
        # For a time, narrow cells would use up the little room that its meshes have.
        has_corners = not is_time or has_functions(self.problem.model)
        common = replace(
            common, is_bounded=math.isfinite(self._layers.top), has_corners=has_corners
        )
        return MeshSequence(partial(self._on_chosen, copied), common, self.goal)

    @cached_property
    def _usual_x(self) -> float:
        return self.problem.exact.mean() or self.problem.regimes.top

    def finished(self, law: LevelLaw) -> LevelLaw:
        if self.goal.refines:
            law.floor = self._usual_x
            law.limit = self.problem.ceiling if self.problem.decay else None
        return law

    def _laid_out(
        self, mesh: Mesh, atoms: list[float]
    ) -> tuple[dict[int, OnLayer], Arrivals, Array]:
        """The layers, what arrives at once, and the rest of the start's density."""
        space = Space(self.problem.model, mesh, [*self.initial.levels, *atoms])
        parts = discretised(space, self._layers, self._absorbing)
        space, pencil, *_ = parts[self._first_layer]
        smooth, side = self.initial.smooth(space), self._layers.side_at(self._y)
        is_over = (side in self._absorbing) & (pencil.sign != -side)
        at_once = np.outer([side == FLOOR, side == CEILING], smooth * is_over)
        return parts, Arrivals(space, at_once), smooth - at_once.sum(axis=0)

    @property
    def _first_layer(self) -> int:
        """A start on a side sets out by the rules that hold there, unless it is an end."""
        side = self._layers.side_at(self._y)
        return side if side and side not in self._absorbing else self._layers.band_at(self._y)

    def _laws(self, system: System, arrivals: Arrivals) -> PassageLaws:
        start, whole = (
            self.initial.masses(arrivals.space),
            system.parts[self._layers.band_at(self._y)].pencil,
        )
        distance = self._y if self._interval[0] >= 0 else self._layers.top - self._y
        passage = Passage(whole, arrivals, start, distance, self._is_critical, self._is_sure)
        return PassageLaws(passage, self, system)

    def on_given(self, mesh: Mesh) -> PassageLaws:
        parts, arrivals, _ = self._laid_out(mesh, [])
        system, space = plain_system(self._layers, parts), arrivals.space

        def route(masses: Array, allowed: Array) -> Route:
            # The image of a direct path keeps to its phases, and meets no side on its way.
            is_barred = ~np.isin(system.unknown, allowed)
            is_barred |= np.isin(system.layer, [*self.rays.rules.ways]) & (
                allowed.size < space.size
            )
            return self._route(
                system, self._placed(system, masses, None), np.flatnonzero(is_barred), system.folded
            )

        paths = [pair for pair in self._taken_out(self.direct) if pair[1].x <= space.nodes[-1]]
        start = self.initial.masses(space) - arrivals.masses.sum(axis=0)
        arrivals.add_projected(start, paths, route)
        return self._laws(system, arrivals)

    def _on_chosen(self, copied: list[Segment], mesh: Mesh) -> PassageLaws:
        parts, arrivals, smooth = self._laid_out(mesh, self.rays.atoms)
        system = with_copies(parts, self.rays, copied)
        start, points = self._placed(system, smooth, None), self.initial.points
        for point, first, path in zip(points, self.rays.firsts, self.direct, strict=True):
            if path and path.time == 0:
                arrivals.add_at_once(point, path.end)
            else:
                masses = point.chance * arrivals.space.point_mass(point.x, point.phase)
                start += self._placed(system, masses, first)
        if start.any():
            arrivals.add_with_copies(self._route(system, start, system.cut_off()), system)
        return self._laws(system, arrivals)

    def _placed(self, system: System, masses: Array, first: Segment | Clock | None) -> Array:
        """From the unknowns of the space to the states of the queue."""
        states = system.entries[first if first and first in system.entries else self._first_layer]
        return np.bincount(states, masses, system.layer.size)

    def _route(
        self,
        system: System,
        start: Array,
        barred: Array,
        read: Callable[[Array], Array] = np.asarray,
    ) -> Absorption:
        """What arrives at an end that cannot be reached is lost.

        But if Y is sure to get to the other end, that mass was only smeared, and counts there.
        """
        layers, queue, counts = self._layers, system.queue, self._counts
        is_driven = self._is_sure and len(self._absorbing) == 2 and math.isfinite(layers.top)
        nodes, ends = list(queue.nodes), []
        for end, side in enumerate((FLOOR, CEILING)):
            if side in self._absorbing and side in layers.y_of:
                nodes[-end] = absorbing(nodes[-end].way.size, counts[end] or is_driven)
                ends.append(
                    (end if counts[end] else 1 - end, queue.in_band[-end], queue.on_node[-end])
                )

        def by_end(ended: Array) -> Array:
            masses = np.zeros((2, ended.size), dtype=ended.dtype)
            for end, states, on_node in ends:
                masses[end, states] += ended[on_node]
            return read(masses)

        inside = {
            k: Inside(
                start[None, states], np.clip(self._y, *layers.ends(band)) - layers.ends(band)[0]
            )
            for k, (band, states) in enumerate(zip(layers.bands, queue.in_band, strict=True))
            if start[states].any()
        }
        on_nodes = {
            k: start[states] for k, states in enumerate(queue.on_node) if start[states].any()
        }
        barred = np.r_[barred, np.flatnonzero(np.isin(system.layer, self._dead_ends))]
        return Absorption(Queue(queue.bands, nodes), inside, on_nodes, by_end, barred)


class XPlan(PassagePlan):
    """X to `high`, or to `low` unless that is -∞. The model has r = 0."""

    def __init__(
        self, model: Model, initial: InitialLaw, low: float, high: float, goal: Goal
    ) -> None:
        super().__init__(goal)
        self.initial = initial
        self.model, self._low, self._high = model, low, high
        top = min(high, model.capacity)
        base = max([*initial.levels, *declared_breaks(x_rates(model), top)])
        self._escapes = False
        if is_curved(model):
            if math.isinf(high):
                top, _, drift = extent(model, base)
                self._escapes = drift > 0
            self._regimes = everywhere = Regimes(model, top)
            self.model, self._whole = everywhere.model, everywhere.partition(initial.levels)
        else:
            # The start is read on all the levels that the model has, and not just up to `high`.
            self._whole, everywhere = (
                partition_of_x(model, initial.levels),
                Regimes(model, model.capacity),
            )
            if math.isinf(top):
                distance = self._far_enough()
                top = base + distance if distance else 2 * base or 1.0
            self._regimes = Regimes(model, top)
        self.top, asked = top, Question("x", low, high)
        self.paths = partial(passage_paths, everywhere, initial, 0.0, math.inf, asked)
        self._partition = partition = self._regimes.partition([*initial.levels, low])
        require_room_for_layers(model, partition.nodes.size)
        starts = [Start(point.x, 1.0, point.phase, point.chance) for point in initial.points]
        stops = [end for end in (low, min(high, top * 2)) if end >= 0]
        self.rays = Rays(self._regimes, Layers(self.model), starts, (FLOOR,), stops)
        self.smeared = self.rays.missed

    def for_reward(self, marks: Sequence[float], rates: Sequence[Piecewise]) -> PassagePlan:
        """An X that escapes is held on the cut, which is right if nothing changes above that."""
        for rate in (*rates, generators_of(self.model)) if self._escapes else ():
            if callable(rate.pieces[-1]) or max(rate.breaks, default=0) >= self.top:
                raise ModelError(
                    f"X may escape, and the rate or T still changes above x = {self.top:.3g}, "
                    "where it is no longer followed. Give a finite high, or a capacity."
                )
        return super().for_reward(marks, rates)

    def _far_enough(self) -> float:
        """Above the last break: X never gets that far, or else it escapes, and never comes back."""
        whole = self._whole
        starts = whole.states_at(self.initial.levels, self.initial.phases(self.model))
        on_top = QueueOfX(whole).futures(starts)[0][-2]
        T, c = whole.T[-1][np.ix_(on_top, on_top)], whole.c[-1, on_top]
        for phases in closed_classes(T) if on_top.any() else ():
            drift = mean_rate(T[np.ix_(phases, phases)], c[phases])
            if not drift and c[phases].any():
                raise ModelError(NO_DRIFT + "Give a finite high, or a capacity.")
            if drift > 0:  # Its chance of falling far is that of its mirror image to rise.
                self._escapes, c[phases] = True, -c[phases]
        decay = tail_decay(T, c) if on_top.any() else 0.0
        return NEVER / decay if decay else 0.0

    @cached_property
    def soonest(self) -> list[float]:
        travel = travel_times(self._partition, self.initial.levels)
        return [travel[k] if k is not None else math.inf for k in self._ends(self._partition)]

    def _ends(self, partition: Partition) -> list[int | None]:
        has_high = self._high <= self._regimes.top
        low = partition.node_at(self._low) if self._low >= 0 else None
        return [low, partition.nodes.size - 1 if has_high else None]

    def sequence(self, need: Need) -> MeshSequence[PassageLaws] | None:
        roots = [root for root in self._regimes.roots() if root.level > self._low]
        common = Domain(self._regimes, [*self.initial.levels, self._low, *self._marks], roots=roots)
        return MeshSequence(self.on_given, common, self.goal) if need is Need.USUAL else None

    def on_given(self, mesh: Mesh) -> PassageLaws:
        """Only a function, a reward, or a start with a density, needs the mesh."""
        if is_curved(self.model) or self._is_for_reward:
            return self._by_dg(mesh)
        return self._exact if self.initial.tail is None else self._solved(mesh)

    @cached_property
    def _exact(self) -> PassageLaws:
        return self._solved(Mesh(self._partition.nodes, 0))

    def _is_over(self, point: Point) -> bool:
        step = self._whole.direction[self._whole.node_at(point.x), point.phase]
        return (point.x == self._low and step <= 0) or (point.x == self._high and step >= 0)

    def _by_dg(self, mesh: Mesh) -> PassageLaws:
        """The whole mesh is one node of a queue, and the atoms on the ends absorb."""
        top = mesh.nodes[-1]
        ends = [level for level in (self._low, self._high) if 0 <= level <= top]
        stopped = Space(
            self.model,
            mesh,
            self.initial.levels,
            [*ends, *[top] * self._escapes],
        )
        space, whole = stopped.under(self.model), assemble(stopped, for_psi=False)
        on_ends = (space.slot == 0) & np.isclose(space.level, [[self._low], [self._high]], TIE, 0)
        queue = Queue([], [plain_node(whole.B, ENDS * on_ends.any(axis=0))])

        def route(masses: Array, allowed: Array) -> Route:
            barred = np.setdiff1d(np.arange(space.size), allowed)
            return Absorption(queue, {}, {0: masses}, lambda ended: ended * on_ends, barred)

        found = map(self._path, self.initial.points, self.rays.firsts)
        arrivals, start = Arrivals(space), self.initial.masses(space)
        arrivals.add_projected(start, self._taken_out(found), route)
        return PassageLaws(Passage(whole, arrivals, start, 0.0), self)

    def _path(self, point: Point, ray: Segment | Clock | None) -> Path | None:
        """The one with no change of speed, if it gets to an end."""
        alike = np.ones(len(self.model.phases), dtype=bool)
        if self._is_over(point):
            return Path(0.0, point.x, alike, int(point.x > self._low))
        while isinstance(ray, Segment) and ray.times and not ray.is_endless:
            (end, level, _), alike = next(ray.arrivals()), alike & ray.phases
            if level in (self._low, self._high):
                return Path(ray.times[1], level, alike, end)
            ray = ray.following.get((end, point.phase))
        return None

    def _solved(self, mesh: Mesh) -> PassageLaws:
        space = Space(self.model, mesh, stops=mesh.nodes.tolist())
        arrivals, start = Arrivals(space), self.initial.masses(space)
        moving, timed = start.copy(), {ray: 0 * ray.c for ray in self.rays.segments if ray.times}
        for point, first in zip(self.initial.points, self.rays.firsts, strict=True):
            if self._is_over(point):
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
        whole = assemble(space, for_psi=False)
        return PassageLaws(Passage(whole, arrivals, start, 0.0), self)

    def _add_route(self, arrivals: Arrivals, start: Array) -> None:
        """The space has an atom for each node and phase, and the polynomials of a density."""
        space = arrivals.space
        partition = Partition(self.model, space.nodes)
        ends = {k: end for end, k in enumerate(self._ends(partition)) if k is not None}
        absorbs = {space.nodes.size - 1: False} if self._escapes else {}
        absorbs |= dict.fromkeys(ends, True)
        queue, phases = QueueOfX(partition, absorbs), len(self.model.phases)
        series = (space.on_cells(start) @ space.basis.to_legendre).transpose(0, 2, 1)
        inside = {k: Inside(masses) for k, masses in enumerate(series) if masses.any()}
        on_atoms = [(k, row) for k, row in enumerate(start[space.atom]) if row.any()]
        on_nodes = {k: np.pad(row, (0, phases * (k in absorbs))) for k, row in on_atoms}

        def read(ended: Array) -> Array:
            masses = np.zeros((2, space.size), dtype=ended.dtype)
            for k, end in ends.items():
                masses[end, space.atom[k]] = ended[queue.on_node[k][phases:]]
            return masses

        arrivals.add_route(Absorption(queue, inside, on_nodes, read))

"""Both buffers at some times from one start: the plans of their meshes, and their paths."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from .._adapt.meshes import Domain, MeshSequence, domain
from .._adapt.refiner import Plan, solved
from .._dg.copies import with_copies
from .._dg.mesh import Mesh, mesh_top
from .._dg.space import Space, level_law
from .._dg.system import discretised
from .._geometry.flows import extent
from .._geometry.partition import TIE, Regimes, declared_breaks
from .._geometry.rays import Rays, Segment
from .._laws.distribution import Source
from .._laws.empirical import UNSEEN, PathLaw, error_of_mean
from .._laws.exact import Problem
from .._laws.goal import Goal
from .._laws.measure import ON_AN_ATOM, Measure
from .._laws.query import Need, Query, Values, number, relative
from .._long_run.expectations import Term, expected
from .._long_run.stationary import Masses, YMarginal
from .._model.layers import Layers
from .._model.model import Model, all_rates, c_rates, every_generator, has_functions, rule_models
from .._passages.by_paths import BATCH, EVENTS_EACH, FIRST_BATCHES, growing, room_for
from .._passages.start import InitialLaw
from .._queue.inversion import WINDOW
from .._simulation.events import Dynamics, SortedDraws
from .._simulation.horizons import time_scales
from .._simulation.passages import readings
from .._support.errors import ConvergenceError, ModelError, TooLargeError
from .._support.inputs import Array
from .._support.running import one_thread
from .resolvent import USUAL_TERMS, Fineness, Window

_BEYOND_FRONT = 2  # times as far as X can go, so that no ripple meets the end of the mesh
_SOLVES = 4 * USUAL_TERMS  # in complex numbers
_TERMS_A_DIGIT, _MORE_TERMS, _MOST_TERMS = 7, 1.25, 400
_MOST_DAMPING, _HIGHEST_DEGREE = 13.0, 14
# Below each batch, so many times are read on the same paths. A reading costs as much as an event,
# not every time needs a large sample, and what one time uses must stay within `_KEPT`.
_TOGETHER = {FIRST_BATCHES: 64, 64: 8, math.inf: 1}
_KEPT = 1200  # readings of a batch, at a third of a megabyte each
_ALONE = 2  # times the usual work for a mesh, at a time that is too late for paths
_MORE_ROOM = 16  # times the usual work for paths, where even the first meshes are costly
_TRIAL, _TRIAL_TIMES = 2**12, np.array([0.3, 0.6, 1])  # paths, and shares of a window's end


def highest_x(model: Model, initial: InitialLaw, t: float) -> float:
    """A level that X gets to hardly ever by then, if at all."""
    start = max(initial.levels)
    if has_functions(model):
        base = max([start, *declared_breaks(all_rates(model), model.capacity)])
        return max(extent(rules, base, t).top for rules in rule_models(model))
    speeds = (c for rules in rule_models(model) for rate in c_rates(rules) for c in rate.pieces)
    return min(model.capacity, 1.05 * start + _BEYOND_FRONT * max(0.0, *speeds) * t or 1.0)


def window_end(model: Model, t: float) -> float:
    """The windows are laid out by the model's own pace, so that they do not depend on the units."""
    pace = np.abs(every_generator(model)).max()
    return WINDOW ** math.ceil(math.log(t * pace, WINDOW) - 1e-9) / pace if t and pace else t


class Course:
    """What the times of one call share. The model's functions must be frozen."""

    def __init__(
        self, model: Model, initial: InitialLaw, y: float, times: list[float], mesh: Any
    ) -> None:
        self.model, self.initial, self.y, self.mesh = model, initial, y, mesh
        self._times = sorted(set(times))
        self._dynamics: dict[float, Dynamics] = {}
        self._read: dict[tuple[Any, ...], tuple[Array, ...]] = {}

    def regimes(self, t: float) -> Regimes:
        top = mesh_top(self.mesh, self.model.capacity) if self.mesh else None
        return Regimes(self.model, top or highest_x(self.model, self.initial, t))

    @cached_property
    def problem(self) -> Problem | None:
        """None if only its speed bounds X."""
        with suppress(ModelError, ConvergenceError):
            return Problem(self.model, self.initial.levels, self.initial.phases(self.model), self.y)
        return None

    @cached_property
    def _fastest(self) -> float:
        """A bound on r."""
        regimes, speeds = self.regimes(window_end(self.model, self._times[-1])), [0.0]
        for partition in (regimes.partition(model=rules) for rules in rule_models(regimes.model)):
            speeds += [
                partition.r_samples(np.array([TIE, 1 - TIE])).max(),
                partition.probes.r.max(),
            ]
            speeds += [partition.r_on_node(k).max() for k in partition.holding_nodes()]
        return max(speeds) * (1 + 1e-2 * has_functions(self.model))

    def highest_y(self, t: float) -> float:
        return self.y + self._fastest * t

    @cached_property
    def _pace(self) -> float:
        return 1 / (time_scales(self.model, None).jump or math.inf)

    def events(self, t: float) -> float:
        """Roughly, how many a path has by then."""
        return 1 + 2 * t * self._pace

    def has_paths(self, t: float) -> bool:
        return self.events(window_end(self.model, t)) < 2 * EVENTS_EACH

    def companions(self, t: float, batch: int = 0) -> list[float]:
        """The times that are read on the same paths as this one."""
        count = next(count for end, count in _TOGETHER.items() if batch < end)
        first = self._times.index(t) // count * count
        return [
            one for one in self._times[first : first + count] if one == t or self.has_paths(one)
        ]

    def paths(self, times: list[float], seed: int, size: int = BATCH) -> tuple[Array, ...]:
        """X, Y and the phase, by path and time."""
        if (found := self._read.get(key := (*times, seed, size))) is None:
            tables, rng = (
                self._tables(window_end(self.model, times[-1])),
                np.random.default_rng(seed),
            )
            x, phase = self.initial.quantile_function()((np.arange(size) + rng.random(size)) / size)
            found = readings(
                np.array(times), tables, tables.start(x, self.y, phase), SortedDraws(rng, size)
            )
        read = [*({key: found} | self._read).items()]  # The last to be used stay.
        sizes = np.cumsum([x.shape[1] for _, (x, *_) in read])
        self._read = dict(read[: np.searchsorted(sizes, _KEPT, "right")])
        return found

    def _tables(self, end: float) -> Dynamics:
        if end not in self._dynamics:
            self._dynamics[end] = Dynamics(
                self.regimes(end), self.initial.levels, self.model.y_capacity
            )
        return self._dynamics[end]


class OnPaths:
    """The laws at one time, from batches of paths."""

    def __init__(self, model: Model, x: Array, y: Array, phase: Array, highest_y: float) -> None:
        self._highest_y = highest_y
        self._model, self._x, self._y, self._phase = model, x, y, phase

    def _law(self, name: str, values: Array, capacity: float) -> PathLaw:
        sample = {"values": values.ravel(), "phase": self._phase.ravel(), "draws": values.size}
        sizes = np.full(len(values), values.shape[1])
        return PathLaw(
            sizes, 0.0, name=name, phases=self._model.phases, capacity=capacity, **sample
        )

    @cached_property
    def x(self) -> Measure:
        return self._law("X", self._x, self._model.capacity)

    @cached_property
    def y(self) -> Measure:
        law = self._law("Y", self._y, self._model.y_capacity)
        law.limit = self._highest_y
        return law

    def expected(self, terms: list[Term], tol: float) -> Values:
        values = np.zeros(self._x.shape)
        for f, phases, *_ in terms:
            here = np.isin(self._phase, phases)
            values[here] = f(self._x[here], self._y[here])
        error = (
            error_of_mean(list(values.mean(axis=1))) + UNSEEN * np.abs(values).max() / values.size
        )
        # A function that no path has met may still have an expectation.
        return relative(values.mean(), np.abs(values).mean(), error if values.any() else math.inf)


class Readings:
    """So many batches of paths. They are run only for the times that are asked about."""

    def __init__(self, course: Course, batches: int, events: float) -> None:
        self._course, self._batches, self._last = course, batches, dict[float, OnPaths]()
        self.room, self.is_cheap = room_for(batches, batches * BATCH * events, course.model)

    def _batch(self, t: float, seed: int) -> list[Array]:
        times = self._course.companions(t, seed) if t else [t]
        return [part[:, times.index(t)] for part in self._course.paths(times, seed)]

    def at(self, t: float) -> OnPaths:
        if (found := self._last.get(t)) is None:
            read = [self._batch(t, seed) for seed in range(self._batches)]
            x, y, phase = (np.array(part) for part in zip(*read, strict=True))
            self._last = {
                t: (found := OnPaths(self._course.model, x, y, phase, self._course.highest_y(t)))
            }
        return found


class OnAMesh:
    """The laws at one time, from a window."""

    def __init__(self, masses: Masses, highest: float) -> None:
        self.marginals, self.space = masses, masses.space
        self.y = YMarginal(masses, lambda: highest)

    @cached_property
    def x(self) -> Measure:
        return level_law(self.space, self.marginals.masses)

    def expected(self, terms: list[Term], tol: float) -> Values:
        return expected(self.marginals, terms, self.space.nodes[-1], tol)


class Solved:
    """A window, with the laws that it has last given."""

    def __init__(self, window: Window, highest_y: Callable[[float], float]) -> None:
        self.space, self.noise, self.work = window.space, window.noise, window.work
        self.error_indicator = window.error_indicator
        self.at = lru_cache(2)(lambda t: OnAMesh(window.at(t), highest_y(t)))


class WindowPlan(Plan[Any]):
    """The times of one window. Each is settled when it is asked about."""

    has_quick_paths = True

    def __init__(self, course: Course, end: float, goal: Goal) -> None:
        self._has_paths = goal.refines and course.has_paths(end)
        super().__init__(
            goal._replace(most_work=goal.most_work * (1 if self._has_paths else _ALONE))
        )
        self._course, self._end, self.regimes = course, end, course.regimes(end)
        self._layers = Layers(self.regimes.model, marks=[course.y])
        self._rays = Rays(self.regimes, self._layers)
        if self._has_paths:
            is_cheap = self.sequence(Need.USUAL).starts_cheaply()
            self.prefers_paths = not is_cheap or self._has_moving_atoms()
            self._events = course.events(end) / (1 if is_cheap else _MORE_ROOM)
            self._first_sample = Readings(course, FIRST_BATCHES, self._events)

    def _has_moving_atoms(self) -> bool:
        """Meshes smear them, all in the same way. In a sample, they are ties."""
        x, y, _ = self._course.paths([*self._end * _TRIAL_TIMES], 0, _TRIAL)
        for values, fixed in ((x, self._rays.partition.nodes), (y, [*self._layers.y_of.values()])):
            ordered = np.sort(np.where(np.isin(values, fixed), np.nan, values), axis=0)
            if np.isclose(ordered[1:], ordered[:-1], ON_AN_ATOM, 0).any():
                return True
        return False

    def _solved(self, copied: list[Segment], steps: Iterator[int], mesh: Mesh) -> Solved:
        course, layers, k = self._course, self._layers, next(steps)
        digits = -math.log10(self.goal.trusted.tol)
        terms = math.ceil(_TERMS_A_DIGIT * max(digits, 3) * _MORE_TERMS**k)
        if terms > _MOST_TERMS:  # Two meshes with the same terms would agree on the same error.
            raise TooLargeError(f"The inversion in time would need over {_MOST_TERMS} terms.")
        fineness = Fineness(
            terms,
            min(math.log(10) * (digits + 1 + k / 3) / 2, _MOST_DAMPING),
            min(math.ceil(digits) + 2 + k, _HIGHEST_DEGREE),
        )
        atoms = self._rays.atoms if self.goal.refines else []
        parts = discretised(Space(layers.model, mesh, [*course.initial.levels, *atoms]), layers)
        system, side = with_copies(parts, self._rays, copied), layers.side_at(course.y)
        masses = course.initial.masses(parts[side].space)
        start = np.bincount(system.entries[side], masses, system.layer.size)
        return Solved(Window(system, start, self._end, fineness), course.highest_y)

    def on_given(self, mesh: Mesh) -> Solved:
        return self._solved([], itertools.count(), mesh)

    def sequence(self, need: Need) -> Any:
        if need is not Need.USUAL:
            return None
        rays, problem = self._rays, self._course.problem
        copied = rays.leading_to(lambda segment: segment.is_flat or rays.ends_in_an_atom(segment))
        marks = [*self._course.initial.levels, *rays.atoms]
        common = (
            domain(problem, self.goal.trusted.tol, marks)
            if problem
            else Domain(self.regimes, marks)
        )
        common = replace(common, regimes=self.regimes, roots=[*self.regimes.roots()], copied=copied)
        common = replace(
            common, has_rays=True, is_bounded=self._layers.top < math.inf, has_corners=False
        )
        return MeshSequence(
            partial(self._solved, copied, itertools.count()), common, self.goal, _SOLVES
        )

    def summaries(self) -> list[Query]:
        return [number("the total mass", lambda solution: Values(1.0))]

    def samples(self, until: float, base: Any) -> Iterator[Readings]:
        def sample(batches: int) -> Readings:
            return (
                self._first_sample
                if batches == FIRST_BATCHES
                else Readings(self._course, batches, self._events)
            )

        return growing(sample) if self._has_paths else iter(())


class Windows:
    """The sources of a course, each made when a time in its window is first asked about."""

    def __init__(self, course: Course, goal: Goal) -> None:
        self.course, self._goal = course, goal
        self._lock, self._sources = threading.Lock(), dict[float, Source[Any]]()

    def source(self, t: float) -> Source[Any]:
        """Its solutions and samples have the method `at`."""
        with self._lock, one_thread:
            if (end := window_end(self.course.model, t)) not in self._sources:
                self._sources[end] = self._solved(end)
        return self._sources[end]

    def _solved(self, end: float) -> Source[Any]:
        course = self.course
        if not end:  # The start needs no mesh.
            return Source(Readings(course, FIRST_BATCHES, 1), 0.0)
        plan = WindowPlan(course, end, self._goal)
        return solved(plan, course.mesh and course.initial.fitted(course.mesh, plan.regimes))

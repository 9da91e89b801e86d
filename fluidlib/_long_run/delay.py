"""The wait W of a drop of Y's fluid, first in first out, on one mesh.

A drop that arrives at the height y leaves when the service μ = inflow - r has added up to y. That
is a descent with U(s) = (B - sI) / μ, from a start that has the stationary law times the inflow.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._adapt.refiner import Refiner, solved
from .._dg.assembly import assemble, rates_on
from .._dg.mesh import Mesh, with_nodes
from .._dg.space import Space
from .._geometry.partition import Regimes
from .._geometry.rays import Segment
from .._laws.distribution import Settled, Source
from .._laws.exact import Problem, probes
from .._laws.goal import FINEST, Goal, checked_goal
from .._laws.measure import ON_AN_ATOM, even_levels, gathered
from .._laws.query import Query, number, relative, total_of
from .._model.derived import (
    ignores_x,
    is_constant,
    without_x,
    x_alone,
    x_as_y,
)
from .._model.layers import FLOOR
from .._model.model import Model, every_generator, has_y, is_curved, r_rates, with_r
from .._passages.by_paths import EVENTS_EACH, Batch, Sample, samples
from .._passages.results import TimeLaw
from .._passages.time_law import TimeMeasure
from .._queue.exponential import Exponential
from .._simulation.drops import Drops, falls, least_rate, read_inflow
from .._simulation.events import Dynamics, SortedDraws
from .._simulation.horizons import time_scales
from .._simulation.passages import Ends, readings
from .._support.errors import ModelError
from .._support.inputs import Array, buffer_name
from .._support.storage import Record
from ..core._linalg import block, dense, row_norms
from .stationary import Stationary, StationaryPlan

_BURN_IN, _LENGTH = 8, 16  # of a long path, in units of the model's slowest time scale
_READINGS, _DROPS_EACH, _MOST_STEPS = 256, 32, 2000  # on each long path
_TRIAL_DROPS, _BESIDE = 2**11, 0.03  # on each ray; and, relative, how far DG smears an atom


class Flows:
    """The inflow and the service of Y, each as the r of a model. The service counts as a fall.

    Attributes
    ----------
    slowest : the least service rate; zero if that is not known
    """

    def __init__(self, regimes: Regimes, inflow: Regimes) -> None:
        model, self.inflow = regimes.model, inflow
        self.service = Regimes(
            with_r(model, falls(model, r_rates(inflow.model))), regimes.top, inflow.probes
        )
        self.breaks = [*inflow.breaks, *self.service.breaks]
        least_rate(inflow.partition(), +1)
        slowest = least_rate(self.service.partition(), -1)
        self.slowest = 0.0 if np.isnan(self.service.partition().r_on_cells()).any() else slowest


class Wait:
    """The law of W, jointly with the phase in which the drop arrives. What overflows has none."""

    exit, never, is_critical = None, 0.0, False

    def __init__(self, law: Stationary, plan: "_DelayPlan") -> None:
        flows, goal, self.shared_waits = plan.flows, plan.goal, lambda: plan.shared_waits
        self.space = space = law.space
        self.noise, self.error_indicator, self.work = law.noise, law.error_indicator, law.work
        marginals = law.marginals
        service = assemble(space.under(flows.service.model), for_psi=False)
        self._kept = kept = service.graph.reached(np.flatnonzero(marginals.masses))
        self._service = service.restricted(kept)
        self._rates = rates = -self._service.C.diagonal()
        varies_in_a_cell = row_norms(self._service.C) > rates * (1 + ON_AN_ATOM)
        rates[varies_in_a_cell] = 0
        self._phase = space.phase[kept, None] == np.arange(len(space.model.phases))

        def arriving(masses: Array, where: Space = space) -> Array:
            rules = where.under(with_r(where.model, flows.inflow.model.r))
            return (masses @ rates_on(rules)[0])[..., kept]

        # Fluid arrives on the atoms of Y, and at all the heights between them.
        self._profile = profile = marginals.profile_with_rays()
        self._between = arriving(profile.masses)
        flat = [ray for ray in marginals.on_rays if ray.segment.is_flat]
        self._on_atoms = [(segment.y_ends[0], arriving(masses)) for segment, masses in flat]
        if marginals.at_top.any():  # A full buffer admits only as much as it serves.
            self._on_atoms.append((marginals.top, -(marginals.at_top @ service.C)[kept]))
        at_once = arriving(marginals.at_zero, marginals.parts[FLOOR].space) @ self._phase
        above = profile.above(np.zeros(1))[0] @ self._between
        later = (above + sum(row for _, row in self._on_atoms)) @ self._phase
        self._rate = float(at_once.sum() + later.sum())
        if not self._rate > 0:
            raise ModelError("No fluid enters the buffer in the long run. Check the inflow.")

        timed = [atom for y, row in self._on_atoms for atom in self._at_one_rate(y, row)]
        times, masses = (np.array(column) for column in zip((0.0, at_once), *timed, strict=True))
        self._atoms = gathered(times, masses / self._rate)
        self._transforms = {0j: (later - masses[1:].sum(axis=0))[None] / self._rate}
        self._timed = times[1:], masses[1:]
        if (
            np.abs(self._transforms[0]).sum() < ON_AN_ATOM * later.sum() / self._rate
        ):  # all in atoms
            self._transforms[0j] *= 0

        self.mean_time = law.y.mean() / self._rate  # by Little's law
        jumps = np.abs(every_generator(space.model)).max() or 1
        self.time_scale = self.mean_time * self._rate / (later.sum() or 1) or 1 / jumps
        self.short_time = 1 / jumps
        latest = law.y.end / flows.slowest if flows.slowest else math.inf
        is_steady = rates[0] > 0 and np.allclose(rates, rates[0], ON_AN_ATOM, 0)
        kind = _SteadyWait if is_steady else _WaitMeasure
        self.time = kind(self, [0], goal, lambda: [0.0], latest, "W")

    def law(self, name: str) -> TimeMeasure:
        """It has that of "W" alone."""
        return self.time

    def _at_one_rate(self, y: float, arriving: Array) -> list[tuple[float, Array]]:
        """The atoms of W from the height y: each is of the drops that one rate serves."""
        service, rates, atoms = self._service, self._rates, []
        for rate in gathered(found := rates[(rates > 0) & (arriving != 0)], found)[0].tolist():
            unknowns = np.flatnonzero(np.isclose(rates, rate, ON_AN_ATOM, 0))
            stays = Exponential(dense(block(service.B, unknowns, unknowns)).T)
            chances = stays.rows(np.ones(unknowns.size), np.array([y / rate]))[0]
            atoms.append((y / rate, (arriving[unknowns] * chances) @ self._phase[unknowns]))
        return atoms

    def if_served_steadily(self, times: Array, is_density: bool) -> Array:
        """By phase, the tail of W or its density without the atoms, if μ is the same everywhere."""
        rate, profile = self._rates[0], self._profile
        rows = rate * profile.density(rate * times) if is_density else profile.above(rate * times)
        return rows @ (self._between @ self._phase) / self._rate

    def atoms_of_time(self, ends: list[int]) -> tuple[Array, Array]:
        return self._atoms

    def spread_transform(self, s: complex) -> Array:
        """E[exp(-sW); φ on arrival] without the atoms, in one row."""
        if s not in self._transforms:
            service = self._service.discounted(s)
            U, ones = service.D(), np.ones(service.minus.size)
            served = service.first_motion(self._profile.against(U))
            by_unknown = (served * self._between.T).sum(axis=1)
            if self._on_atoms:
                heights, rows = (np.array(column) for column in zip(*self._on_atoms, strict=True))
                served = service.first_motion(Exponential(U.T).rows(ones, heights).T)
                by_unknown = by_unknown + (served * rows.T).sum(axis=1)
            times, masses = self._timed
            spread = by_unknown @ self._phase - np.exp(-s * times) @ masses
            self._transforms[s] = spread[None] / self._rate
        return self._transforms[s]


class _WaitMeasure(TimeMeasure):
    """Every mesh halves an atom that it smears, so comparing them does not show that error."""

    passage: Wait

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        errors, smeared = super().known_error(v, kind, chosen), self.passage.shared_waits()
        if (near := np.isclose(v[:, None], smeared, _BESIDE, 0).any(axis=1)).any():
            around = np.outer(v[near], 1 + _BESIDE * np.array([-3, -1, 1, 3]))
            thirds = np.diff(self.summed(around.ravel(), kind, chosen).reshape(around.shape))
            errors[near] += np.abs(thirds @ [-0.5, 1, -0.5])  # the bump in the middle
        return errors


class _SteadyWait(TimeMeasure):
    """At one rate of service W is a height over that rate, and no transform need be inverted."""

    is_time = False
    passage: Wait

    def without_atoms(
        self, times: Array, kind: str, chosen: list[int], known: Array
    ) -> tuple[Array, Array]:
        values = self.passage.if_served_steadily(times, kind == "pdf")[:, chosen].sum(axis=1)
        if kind == "cdf":
            values = self.spread[chosen].sum() - values
        return known + values, np.zeros(times.size)


class DelayLaw(TimeLaw):
    """The law of a wait W, jointly with the phase on arrival. It has `lst` and `error` too."""

    @property
    def error(self) -> float | None:
        """The largest estimated error of any probability or mean that it has given so far."""
        return self._source.error


def delay_law(
    problem: Problem,
    stationary: Source[Stationary],
    inflow: Any,
    buffer: str,
    record: Callable[[], Record],
    error: float | None = None,
) -> DelayLaw:
    """`stationary` and `record` are those of the solution, and `error` that of a stored law."""
    buffer, model = buffer_name(buffer), problem.whole
    with_inflow = read_inflow(model, inflow)
    arriving = Regimes(with_inflow, problem.regimes.top, probes(with_inflow))
    state = {"inflow": list(arriving.model.r), "buffer": buffer}
    queue = _as_y(problem) if buffer == "x" else _checked_y(model)

    goal = stationary.goal.on_the_way() if isinstance(stationary, Refiner) else None
    if goal is None and buffer == "y":
        plan = _DelayPlan(problem, arriving, Goal(FINEST, 0))
        source = solved(plan, with_nodes(stationary.base.space.mesh, plan.flows.breaks))
    else:
        if ignores_x(queue) and all(map(is_constant, r_rates(arriving.model))):
            queue = without_x(queue)
            arriving = Regimes(with_r(queue, [rate(0.0) for rate in r_rates(arriving.model)]), 1.0)
        goal = goal or checked_goal(model, FINEST, None, True)
        plan = _DelayPlan(problem if queue is model else Problem(queue), arriving, goal)
        source = solved(plan, None, error)
    return DelayLaw(
        source,
        lambda: ("delay", state | {"solution": record(), "error": source.error}),
        lambda wait: wait.law("W"),
        Settled(mean=True, prob_zero=True),
    )


def _checked_y(model: Model) -> Model:
    if not has_y(model):
        raise ModelError("This model has one buffer, X. For its delay, pass buffer='x'.")
    for name in ("while_y_full", "while_y_above", "on_y"):
        if getattr(model, name):
            raise ModelError(
                f"Under {name}, fluid that arrives later changes how a drop is served, so its wait "
                "is no simple descent. Its mean is E[Y] over the throughput. For its law, use "
                "fl.simulate.delay."
            )
    return model


def _as_y(problem: Problem) -> Model:
    model, exact = x_as_y(x_alone(problem.whole, "delay")), problem.exact
    rests = problem.partition.gathers[[0, -1]] | (not is_curved(model))
    if not (rests & [exact.atom_at(0).any(), exact.atom_at(model.capacity).any()]).any():
        raise ModelError(
            "X never rests at zero or at its capacity, which its delay needs. If it stays above "
            "some level, count the levels from there."
        )
    return model


def _drop_paths(problem: Problem, drops: Drops) -> Batch | None:
    """The waits of drops that arrive on long paths, with their phases on arrival.

    None if those paths would be too long.
    """
    scales = time_scales(problem.model, problem)
    length = max(_LENGTH * max(scales), _READINGS * scales.jump)
    times = _BURN_IN * max(scales) + np.linspace(0, length, _READINGS)
    events = times[-1] / (scales.jump or math.inf) + _READINGS
    if not times[-1] or events > _MOST_STEPS:
        return None

    def batch(rng: np.random.Generator, size: int) -> Ends:
        first = np.resize(np.flatnonzero(problem.phases), size // _DROPS_EACH)
        read = readings(
            times, drops.tables, drops.tables.start(0, 0, first), SortedDraws(rng, first.size)
        )
        ends = drops.served(
            drops.arriving(read[0], read[1], read[2], size, rng.random()),
            SortedDraws(rng, size),
            EVENTS_EACH,
        )
        return ends._replace(events=ends.events + events / _DROPS_EACH)

    return batch


class _DelayPlan(StationaryPlan):
    def __init__(self, problem: Problem, inflow: Regimes, goal: Goal) -> None:
        self.flows = Flows(problem.regimes, inflow)
        super().__init__(problem, goal, self.flows.breaks)

    def on_given(self, mesh: Mesh) -> Wait:
        return Wait(super().on_given(mesh), self)

    def on_chosen(self, copied: list[Segment], mesh: Mesh) -> Wait:
        return Wait(super().on_chosen(copied, mesh), self)

    @cached_property
    def _drops(self) -> Drops:
        tables = Dynamics(self.problem.regimes, self.flows.breaks, self.problem.model.y_capacity)
        return Drops(tables, r_rates(self.flows.inflow.model))

    @cached_property
    def shared_waits(self) -> Array:
        """The waits that many drops share, although their service changes on the way.

        Such drops arrive on a ray, or at a full buffer. Their waits tie in a sample.
        """
        rng, model = np.random.default_rng(0), self.problem.model
        x = np.unique(even_levels(self.problem.exact, _TRIAL_DROPS))
        full = np.full(x.size, model.y_capacity if model.y_capacity < math.inf else 0)
        starts = [[x, full, rng.choice(len(model.phases), x.size)]]
        for ray in self.rays.segments if self.goal.refines else ():
            x = rng.uniform(ray.low, ray.high, _TRIAL_DROPS)
            starts.append([x, ray.height(x), rng.choice(np.flatnonzero(ray.phases), x.size)])
        x, y, phase = np.concatenate(starts, axis=1)
        first = self._drops.tables.start(x, y, phase.astype(int))
        drops = self._drops.served(first, SortedDraws(rng, x.size), EVENTS_EACH)
        time, at_first = drops.time[drops.arrived], -self._drops.serving.rates(first)[drops.arrived]
        waits = np.sort(time[~np.isclose(time * at_first, y[drops.arrived])])
        return np.unique(waits[1:][np.diff(waits) < ON_AN_ATOM * waits[1:]].astype(np.float32))

    def summaries(self) -> list[Query]:
        return [
            number("P(W = 0)", lambda wait: total_of(wait.time.atom_at(0))),
            number("E[W]", lambda wait: relative(wait.mean_time, wait.mean_time)),
        ]

    def samples(self, until: float, base: Wait) -> Iterator[Sample]:
        return samples(_drop_paths(self.problem, self._drops), self.problem.model)

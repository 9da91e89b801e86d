"""What is known exactly, with no mesh: where X lives, its law there, and the drift of Y."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._geometry.flows import NEVER, NO_DRIFT, Extent, extent
from .._geometry.partition import Partition, Regimes, declared_breaks, first_phases, partition_of_x
from .._geometry.reach import Moves, Reach
from .._geometry.rules import Rules
from .._model.derived import frozen, x_alone
from .._model.layers import FLOOR, Layers
from .._model.model import (
    Model,
    all_rates,
    checked_model,
    every_generator,
    has_feedback,
    has_functions,
    has_y,
    is_curved,
    r_rates,
    rule_models,
    rules_from,
    up_to,
    without_y,
    x_jumps,
)
from .._model.piecewise import panel_edges
from .._model.scan import PROBES
from .._queue.exponential import Profile
from .._queue.pencil import exact_pencil
from .._queue.psi import LAYERS_TIME, MULTIPLY_ADDS, solver_costs
from .._queue.visits import ENDS, Band, OpenBand, Queue, SteadyState, plain_node
from .._support.errors import ConvergenceError, ModelError, UnstableError, require_memory
from .._support.inputs import Array
from .._support.markov import ZERO_DRIFT, closed_classes, mean_rate
from .._support.quadrature import gauss_rule
from .._support.running import announce_if_slow
from .._support.storage import builds
from ..core._linalg import dense, norm
from .distribution import Distribution, Source
from .measure import Measure, even_levels

_STEPS = 60  # of a staircase
_GROWTH = 1.25  # of the intervals of a quadrature, away from a break
_ELIMINATION, _LAYER = 1e-9, 4e-9  # seconds, for each cube of the states and of the phases
SMALLER_MODEL = "Use fewer phases or breaks"

_SMALL = 100  # phases times stretches: no such model is too large
_FUNCTIONS = 5  # on each stretch, at least, in the second of the two meshes that are always solved
_TAIL_CELLS = 2  # more, at least, where X is unbounded
_MESHES = 3  # times the work of that mesh, for both and for the law that follows from Ψ
_LAYERS_FLOATS = 20  # of a finite Y: times the square of its size


def require_room_for_layers(model: Model, nodes: int) -> None:
    """Refuse a model whose chain of visits to the nodes is too large, or say that it is slow."""
    phases = len(model.phases)
    what = f"X with {phases:,} phases and {nodes - 2:,} breaks"
    require_memory(6 * (nodes * phases) ** 2 + 30 * nodes * phases**2, what, SMALLER_MODEL)
    seconds = _ELIMINATION * (nodes * phases) ** 3 + _LAYER * nodes * phases**3
    announce_if_slow(seconds, what, SMALLER_MODEL.lower())


def tail_decay(T: Array, c: Array) -> float:
    """The rate at which the chance of rising far falls with the distance; 0 if it does not."""
    c = c.copy()
    for phases in closed_classes(T):
        if not c[phases].any():  # An X that stops for good rises no more than one that only falls.
            c[phases] = -np.abs(c).max() or -1
    band = Band(exact_pencil(T, c), math.inf)
    return OpenBand(band, np.arange(c.size)).decay if mean_rate(T, c) < 0 else 0.0


class QueueOfX(Queue):
    """With a band on each cell. `ends` tells, for each node that absorbs, whether that counts.

    Such a node has a second set of states for what arrives, since a start may still leave it.

    Attributes
    ----------
    numbers : its states, by region and phase
    """

    def __init__(self, partition: Partition, ends: Mapping[int, bool] | None = None) -> None:
        cells = zip(partition.T, partition.c, np.diff(partition.nodes).tolist(), strict=True)
        bands = [Band(exact_pencil(T, c), width) for T, c, width in cells]
        ways = enumerate(partition.direction[np.isfinite(partition.nodes)])
        size, jumps = len(partition.model.phases), partition.jumps_on_arrival
        nodes = [plain_node(partition.T_on_node(k), way, jumps(k)) for k, way in ways]
        for k, counts in (ends or {}).items():
            way = np.r_[nodes[k].way, np.full(size, ENDS * counts)]
            nodes[k] = plain_node(np.pad(nodes[k].B, (0, size)), way, np.eye(size, 2 * size, size))
        super().__init__(bands, nodes, is_exact=True)
        self.partition, self.numbers = partition, np.full(partition.steps.shape, -1)
        self.numbers[1::2] = self.in_band
        self.numbers[: 2 * len(nodes) : 2] = [states[:size] for states in self.on_node]

    def futures(self, starts: Array) -> tuple[Array, list[Array]]:
        """All that a mask of states leads to, and each closed class of it, as such masks."""
        graph, sources = self.graph(), self.numbers[starts]
        classes = [np.isin(self.numbers, states) for states in graph.closed_classes(sources)]
        return np.isin(self.numbers, graph.reached(sources)), classes


class ExactLaw(Measure):
    """The law on one closed class of `states`, a mask of the partition's regions and phases."""

    def __init__(self, queue: QueueOfX, states: Array) -> None:
        partition = queue.partition
        model, nodes, regions = partition.model, partition.nodes, np.flatnonzero(states.any(axis=1))
        floor, ceiling = regions[0] // 2, (regions[-1] + 1) // 2
        self._nodes, self.ceiling = nodes, float(nodes[ceiling])
        steady = SteadyState(queue, queue.numbers[states])
        self._bands, atoms = steady.bands, np.array(steady.on_nodes)
        spread = np.zeros(len(model.phases))
        for k, band in self._bands.items():
            spread[band.states] += steady.moments[k][0]

        finite = np.arange(floor, ceiling + math.isfinite(self.ceiling))
        self.capacity, self.typed_levels = model.capacity, partition.nodes.tolist()
        self.overflow = float(atoms[-1] @ partition.overflow()) * (finite[-1] == nodes.size - 1)
        real = finite[partition.gathers[finite] | (finite == floor) | (finite == ceiling)]
        self.decay, last = 0.0, self._bands.get(nodes.size - 2)
        if isinstance(last, OpenBand):
            self.decay = last.decay
        elif last:
            self.decay = tail_decay(dense(last.pencil.B), partition.c[-1, last.states])
        scale = min(self.ceiling, 1 / self.decay) if self.decay else nodes[finite[-1]]
        edges = np.unique(np.r_[0, nodes[: ceiling + 1]])
        super().__init__("X", model.phases, spread, (nodes[real], atoms[real]), scale, edges)

    @cached_property
    def _profiles(self) -> list[tuple[float, float, Array, Profile]]:
        """For each band: its ends, its phases, and their masses by height."""
        nodes = self._nodes
        bands = self._bands.items()
        return [(nodes[k], nodes[k + 1], band.states, band.profile()) for k, band in bands]

    def tail(self, v: Array) -> Array:
        values = np.zeros((v.size, len(self.phases)))
        for low, _, phases, profile in self._profiles:
            values[:, phases] += profile.above(np.maximum(v - low, 0)) @ profile.masses
        return values

    def density(self, v: Array) -> Array:
        values = np.zeros((v.size, len(self.phases)))
        for low, high, phases, profile in self._profiles:
            inside = (v >= low) & (v < high) | (v == high) & (v == self.ceiling)
            values[np.ix_(inside, phases)] = profile.density(v[inside] - low) @ profile.masses
        return values

    def graded_nodes(self, top: float) -> Array:
        """Nodes on [0, top] between which the density is close to a polynomial."""
        parts = [self.edges[self.edges < top], np.array([top])]
        for k, band in self._bands.items():
            low, high = self._nodes[k : k + 2]
            length, fastest = min(high, top) - low, norm(band.pencil.D())
            if length > 0 and length * fastest > 1:
                distances = _GROWTH ** np.arange(math.log(length * fastest, _GROWTH)) / fastest
                parts += [low + distances, high - distances]
        return np.unique(np.minimum(np.concatenate(parts), top))

    def spread_moment(self, order: int, about: float) -> Array:
        top = self.ceiling
        if math.isinf(top):
            top = self.edges[-2] + ((NEVER + 3 * order) / self.decay if self.decay else 0)
        nodes = self.graded_nodes(top)
        x, weights = (part.ravel() for part in gauss_rule(nodes, 12 + order // 2))
        return (weights * (x - about) ** order) @ self.density(x)


class LongRun:
    """For a mask of starting states. Raises if X can grow for ever.

    Attributes
    ----------
    classes : masks of the partition's regions and phases
    laws : one for each. Where X can stop for good anywhere in a cell, its middle stands for all
    decay : the rate at which the chance of ever getting far above the last break falls, or 0
    """

    def __init__(self, partition: Partition, starts: Array) -> None:
        self.partition, self._queue = partition, QueueOfX(partition)
        reached, self.classes = self._queue.futures(starts)
        on_top = reached[-2]
        T, c = partition.T[-1][np.ix_(on_top, on_top)], partition.c[-1, on_top]
        for phases in closed_classes(T) if on_top.any() and math.isinf(partition.nodes[-1]) else ():
            drift = mean_rate(T[np.ix_(phases, phases)], c[phases])
            comes_back = not any(states[-2, on_top][phases].any() for states in self.classes)
            if drift == 0 and c[phases].any() and comes_back:
                raise ModelError(NO_DRIFT + "Give it a capacity.")
            if drift >= 0 and c[phases].any():
                raise UnstableError("X", drift)
        self.laws = [self._law(states) for states in self.classes]
        self.decay = self.laws[0].decay
        if (on_top != self.classes[0][-2]).any():
            self.decay = tail_decay(T, c)

    def _law(self, states: Array) -> ExactLaw:
        if not _stops_in_a_cell(states):
            return ExactLaw(self._queue, states)
        low, high = self._cell_of(states)
        middle, phases = min((low + high) / 2, 2 * low + 1), states.sum(axis=0) > 0
        return long_run(self.partition.model, [middle], phases).laws[0]

    def _cell_of(self, states: Array) -> Array:
        return self.partition.nodes[states[1::2].any(axis=1).argmax() + np.arange(2)]

    @property
    def is_unique(self) -> bool:
        return len(self.classes) == 1 and not _stops_in_a_cell(self.classes[0])

    def require_unique(self) -> None:
        """For a start from empty buffers."""
        partition = self.partition
        jumps = x_jumps(partition.model).values()
        if len(closed_classes(every_generator(partition.model).sum(axis=0) + sum(jumps))) > 1:
            raise ModelError(
                "T is reducible, with several closed classes of phases, so the long run depends on "
                "the start. Add the missing rates, model one class at a time, or use fl.transient."
            )
        for states in filter(_stops_in_a_cell, self.classes):
            low, high = self._cell_of(states)
            raise ModelError(
                f"X can stop for good anywhere between {low:g} and {high:g}, in phases with c = 0 "
                "that are never left. Add a rate out of them, or use fl.transient."
            )
        if not self.is_unique:
            raise ModelError(
                "X and its phase can end up in separate sets of states that they never leave, so "
                "the long run depends on chance events early on. Let some phase lead from one set "
                "to the other, or use fl.transient."
            )


def _stops_in_a_cell(states: Array) -> bool:
    return not states[::2].any()


def long_run(
    model: Model, starts: Sequence[float] = (0.0,), phases: Array | None = None
) -> LongRun:
    """From between these levels, in a mask of phases; by default, in those of empty buffers."""
    partition = partition_of_x(model, [max(starts)])
    require_room_for_layers(model, partition.nodes.size)
    phases = first_phases(model) if phases is None else phases
    return LongRun(partition, partition.states_at(starts, phases))


def staircase(regimes: Regimes, marks: Sequence[float]) -> Partition:
    """With c and T constant on short cells. Its exact law shows where X lives, to a few digits."""
    nodes = regimes.partition().nodes
    count = max(2, _STEPS // (nodes.size - 1))
    shares = (1 - np.cos(np.pi * np.arange(1, count) / count)) / 2
    return regimes.partition(
        [*marks, *(nodes[:-1, None] + np.diff(nodes)[:, None] * shares).ravel()]
    )


def probes(model: Model) -> Array:
    """Levels at which to look for narrow features of a function: close together where X stays."""
    with suppress(ModelError, ConvergenceError):
        if has_functions(model) and not is_curved(model):
            return np.concatenate([even_levels(law, PROBES) for law in long_run(model).laws])
    return np.zeros(0)


@builds("exact law")
def exact_distribution(model: Model) -> Distribution:
    model = x_alone(model, "classical.stationary")
    if is_curved(model):
        raise ModelError("X has no exact law where c or T is a function. Use fl.solve(model).x.")
    found = long_run(model)
    found.require_unique()
    return Distribution(Source(found.laws[0]), lambda: ("exact law", {"model": model}))


def _extent_under_feedback(model: Model, start: float) -> tuple[float, Extent]:
    """Its last break, and the furthest that X goes under any one of the rules."""
    base = max([start, *declared_breaks(all_rates(model), model.capacity)])
    unsettled = ModelError(
        "X depends on Y, and under some of the rules it does not drift down, so whether it is "
        "stable cannot be settled beforehand. Give X a capacity, as large as you like, or simulate."
    )
    try:
        found = [extent(rules, base) for rules in rule_models(model)]
    except ModelError as cause:
        raise unsettled from cause
    if max(own.drift for own in found) > 0:
        raise unsettled
    return base, max(found)


def can_be_posed(model: Model) -> bool:
    """Whether the range of X is known beforehand."""
    try:
        if has_feedback(model) and math.isinf(model.capacity):
            _extent_under_feedback(model, 0.0)
    except ModelError:
        return False
    return True


class Problem:
    """A model with its start: between some levels of X, in a mask of phases, at the height y.

    The default is empty buffers. It raises if X is unstable. The regimes reach at least to
    `least_top`, which is for the end of a given mesh.

    Attributes
    ----------
    model : the model, with its functions as they were when this was made
    whole : the same, with any thresholds that `within_reach` has left out
    long_run : where (X, φ) can end up; with feedback, if Y stays in its top band
    partition : that of the top band
    exact : the stationary law on that class of the long run which gives Y the greatest drift.
        Where c or T is a function, it is only that of a staircase
    is_free : whether X goes its own way, with no feedback from Y
    law_of_x : the exact law, or None if it is not that of X
    ceiling : a level that X cannot pass
    regimes : those of every level that matters; they end at `regimes.top`
    usual_top : where they would end without `least_top`
    decay : the rate at which X's tail falls, or 0 if there is no tail to cut off
    drift, speed : the means of r and of |r| under the exact law
    """

    def __init__(
        self,
        model: Model,
        starts: Sequence[float] = (0.0,),
        phases: Array | None = None,
        y: float = 0.0,
        least_top: float = 0.0,
    ) -> None:
        self.starts, self._y, model = starts, y, checked_model(model)
        self.phases = first_phases(model) if phases is None else phases
        self.ceiling, self.decay = model.capacity, 0.0
        self.is_free, self.last_break = not has_feedback(model), max(starts)
        if self.is_free and is_curved(model):
            model = self._by_steps(model, least_top)
        elif self.is_free:
            self.long_run = long_run(model, starts, self.phases)
            self.ceiling = self.long_run.partition.wall_above(max(starts))
            self.decay = self.long_run.decay
        elif math.isinf(model.capacity):
            self._cut_under_feedback(model)
        self._lay_out(model, least_top)
        self.whole, self._least_top = self.model, least_top
        if not self.is_free:
            steps = staircase(self.regimes, starts) if is_curved(model) else self.partition
            steps = Partition(self.partition.model, steps.nodes)
            require_room_for_layers(model, steps.nodes.size)
            is_free = self.reach.states(self.layers.bands[-1])
            first = is_free if is_free.any() else self.partition.states_at(starts, self.phases)
            self.long_run = LongRun(steps, first[self.partition.region_at(steps.middles())])
        self._means = [self._drift_and_speed(law) for law in self.long_run.laws]
        self.drift, self.speed = max(self._means)
        self.exact = self.long_run.laws[self._means.index((self.drift, self.speed))]
        self.law_of_x = self.exact if self.is_free and not is_curved(model) else None

    def _by_steps(self, model: Model, least_top: float) -> Model:
        """The long run of a staircase. It gives the model with its functions copied."""
        start = max(self.starts)
        top, bulk, drift = extent(
            model, max([start, *declared_breaks(all_rates(model), model.capacity)])
        )
        if drift > 0:
            raise UnstableError("X", drift)
        model = frozen(model, min(max(top, least_top), model.capacity))
        ladder = bulk * _GROWTH ** np.arange(-30.0, 120) if bulk < top else ()
        steps = staircase(Regimes(model, top), [*self.starts, *ladder])
        require_room_for_layers(model, steps.nodes.size)
        self.long_run = LongRun(steps, steps.states_at(self.starts, self.phases))
        if (wall := steps.wall_above(start)) < top or bulk == top:
            self.ceiling = wall
        else:
            self.last_break, self.decay = bulk, NEVER / (top - bulk)
        return model

    def _cut_under_feedback(self, model: Model) -> None:
        """X's tail is taken to be that under the worst of the rules. `solve` checks it."""
        base, (top, bulk, _) = _extent_under_feedback(model, max(self.starts))
        if bulk == top:
            self.ceiling = top
        else:
            self.last_break = bulk if is_curved(model) else base
            self.decay = NEVER / (top - self.last_break)

    def _lay_out(self, model: Model, least_top: float) -> None:
        start = max(self.starts)
        breaks = declared_breaks(all_rates(model), self.ceiling)
        self.last_break = float(max([self.last_break, *breaks]))
        top = self.last_break + (NEVER / self.decay if self.decay else math.inf)
        if top >= self.ceiling:
            top, self.decay = self.ceiling, 0.0
        if not start < top < math.inf:  # X never gets above `start`, but a mesh needs some room
            top = min(model.capacity, 2 * self.last_break or 1.0)
        self.usual_top = top
        self.regimes = Regimes(model, min(max(top, least_top), model.capacity), probes(model))
        self.model, self.layers = self.regimes.model, Layers(self.regimes.model)
        self.partition = self.regimes.partition(self.starts, rules_from(self.model, math.inf))

    def _drift_and_speed(self, law: ExactLaw) -> tuple[float, float]:
        partition, r = self.partition, self.partition.r_on_cells()
        if is_curved(self.model):  # With r on the same steps as c, a Y that copies X has no drift.
            partition = self.long_run.partition
            r = partition.r_samples(np.array([0.5]))[..., 0]
        masses = -np.diff(law.tail(partition.nodes), axis=0)
        terms = [np.nan_to_num(r * masses).ravel()]  # each of one sign
        for level, atom in zip(law.atom_levels, law.atom_masses, strict=True):
            if (k := partition.node_at(level)) is not None:
                terms.append(atom * partition.r_on_node(k))
            elif level < self.regimes.top:
                terms.append(atom * [rate(level) for rate in r_rates(partition.model)])
        for phase in np.flatnonzero(np.isnan(r).any(axis=0)).tolist():
            nodes = np.union1d(partition.nodes, law.graded_nodes(self.regimes.top))
            x, weights = gauss_rule(panel_edges([r_rates(partition.model)[phase]], nodes), 21)
            cells = np.searchsorted(partition.nodes, x[:, 0], "right").clip(1, len(r)) - 1
            varies = np.isnan(r[cells, phase])
            x, weights = x[varies].ravel(), weights[varies].ravel()
            terms.append(weights * r_rates(partition.model)[phase](x) * law.density(x)[:, phase])
        drift, speed = (float(np.concatenate(parts).sum()) for parts in (terms, [*map(abs, terms)]))
        return drift if abs(drift) > ZERO_DRIFT * speed else 0.0, speed

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.layers, self.partition.nodes)

    @cached_property
    def reach(self) -> Reach:
        """Where the buffers can ever get to."""
        return self.reach_by(Moves(self.rules))

    def within_reach(self) -> "Problem":
        """Without the thresholds that Y never gets to, as DG would smear some mass onto them."""
        if not (self.model.on_y or self.model.while_y_above) or self.reach.may_rise_on:
            return self
        model = up_to(self.model, self.reach.heights()[1] + self.reach.moves.margin)
        if model is self.model:
            return self
        problem = Problem(model, self.starts, self.phases, self._y, self._least_top)
        problem.whole = self.model
        return problem

    def reach_by(self, moves: Moves) -> Reach:
        return moves.reach(self.partition.states_at(self.starts, self.phases), self._y)

    def _states(self, k: int) -> Array:
        """A class of the long run, as a mask of the regions of `partition`."""
        return self.long_run.classes[k][self.long_run.partition.region_at(self.partition.middles())]

    @property
    def has_zero_drift(self) -> bool:
        """Whether on some class of the long run Y moves, but has no drift."""
        return any(speed and not drift for drift, speed in self._means)

    @cached_property
    def tied(self) -> list[bool]:
        """For each class, whether Y moves only as X and the phase do, and so does not wander."""
        if not self.has_zero_drift:
            return [False] * len(self._means)
        layers = Layers(without_y(self.partition.model))
        moves = Moves(Rules(layers, self.partition.nodes, absorbing=[FLOOR]))
        return [
            speed > 0 == drift and moves.reach(self._states(k), moves.far).heights()[1] < math.inf
            for k, (drift, speed) in enumerate(self._means)
        ]

    def require_stable(self) -> None:
        if self.is_free:
            self.long_run.require_unique()
        for k, (drift, speed) in enumerate(self._means):
            grows = math.isinf(self.model.y_capacity) and drift >= 0 < speed and not self.tied[k]
            # Feedback may always catch Y before it has risen far.
            if grows and (self.is_free or self.reach.heights(self._states(k))[1] == math.inf):
                raise UnstableError("Y", drift)

    @cached_property
    def final_y(self) -> float | None:
        """The height at which Y stops for good, if X goes its own way and r ends up as zero."""
        if self.speed or not self.is_free:
            return None
        if not has_y(self.model):
            return 0.0
        low, high = self.reach.heights(self._states(0))
        if high - low > self.reach.moves.margin:
            raise ModelError(
                f"Y stops for good somewhere between {low:g} and {high:g}, so its long-run law "
                "depends on chance events early on. Let some phase drain Y, or use fl.simulate."
            )
        return float(high)


def require_room_for(model: Model, is_open: bool = True) -> None:
    """`is_open` is false if the question itself bounds Y."""
    rates, phases = all_rates(model), len(model.phases)
    if phases * (1 + sum(len(rate.breaks) for rate in rates)) < _SMALL:
        return
    breaks = declared_breaks(rates, model.capacity)
    partition = Partition(model, np.r_[0, breaks, model.capacity])
    r = partition.r_on_cells()
    if math.isinf(model.capacity) and partition.c[-1].max() > 0:
        r = np.r_[r, r[[-1] * _TAIL_CELLS]]
    # A function may have either sign. Only a Ψ that is certain to be large counts.
    sign = np.sign(np.nan_to_num(r)).repeat(_FUNCTIONS, axis=0).ravel()
    what = f"A model with {phases:,} phases and {breaks.size:,} breaks"
    if is_open and math.isinf(model.y_capacity):
        costs = solver_costs(sign, phases * _FUNCTIONS).values()
        time, floats = min(cost.time for cost in costs), min(cost.floats for cost in costs)
    else:
        moving = float(np.count_nonzero(r) * _FUNCTIONS)
        time, floats = LAYERS_TIME * moving**3, _LAYERS_FLOATS * moving**2
    require_memory(floats, what, SMALLER_MODEL)
    announce_if_slow(_MESHES * time / MULTIPLY_ADDS, what, SMALLER_MODEL.lower())

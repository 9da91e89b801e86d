"""One interface for DG, exact and simulated laws, and the queries that its methods make."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError, collect_warnings, require_memory, warn
from .._support.inputs import Array, PhaseChoice, count, phase_indices, real_array
from .._support.running import announce_if_slow
from .._support.showing import Shown, draw
from .._support.storage import Record, builds, reduced
from .measure import Conditional, Measure, as_probability, is_early, quantiles, tails_of
from .query import (
    NOTICEABLE,
    NUDGE,
    Need,
    Query,
    Search,
    Tolerance,
    Values,
    like_a_density,
    like_a_tail,
    number,
    relative,
    total_of,
    within_tol,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEARLY_ZERO = 1e-3  # of a usual size: a mean this small is not chased to relative accuracy
_EYE = 3e-3  # of the height of a plot
_HIGHEST_MOMENT = 1000
S = TypeVar("S")  # what holds the numbers: a solution on one mesh, an exact law or a sample
_FLOATS_PER_POINT = 45  # what is kept for each point while meshes are compared
_SECONDS_PER_POINT = 3e-7  # for each unknown
_PER_QUANTILE = 25  # times the work of one probability

_TIME_NUDGE = 0.1  # with a nearer neighbour, the error of an inversion would swamp the slope

Pick = Callable[[Any], Measure]  # takes the law from a solution


class Source(Generic[S]):
    """Answers queries from one solution, taken as it is. The `Refiner` compares meshes instead.

    Attributes
    ----------
    base : the solution
    error : the largest estimated error of what has been given out, if there is an estimate
    tol : the error below which nothing need be said
    shortfalls : by its label, the error of each summary that did not settle. They never change
    from_paths : likewise the value of each that paths gave better than the solution
    """

    tol, _unknowns, has_used_paths = NOTICEABLE, 0, False

    def __init__(self, base: S, error: float | None = None) -> None:
        self.base, self.error = base, error
        self.shortfalls: dict[str, float] = {}
        self.from_paths: dict[str, float] = {}

    def evaluate(self, query: Query) -> Array:
        found = query.functional(self.base, np.arange(query.size))
        if query.inspect:
            query.inspect(found)
        return np.ravel(found.answers)

    def search(self, search: Search) -> Array:
        points = search.find(self.base, np.arange(search.size))
        search.inspect(points)
        return points

    def for_a_picture(self, query: Query, tolerance: Tolerance) -> Array:
        """The answers with this looser tolerance, and with no warning if they miss it."""
        return self.evaluate(query)

    def last_two(self, wants_finer: Callable[[S], bool]) -> tuple[S, S]:
        """For a picture: a solution, and the one before it, which shows where it is uncertain."""
        return self.base, self.base

    def state(self) -> dict[str, Any]:
        """What a stored result needs, besides its question and its mesh."""
        return {"error": self.error}

    def require_room(self, points: int, columns: int, repeats: int = 1) -> None:
        """Refuse a query at too many points, or say that it will be slow."""
        what, remedy = f"A query at {points:,} points", "Ask at fewer points, and interpolate"
        floats = 6 + 2 * columns + _FLOATS_PER_POINT * bool(self._unknowns)
        require_memory(points * floats, what, remedy)
        seconds = points * repeats * _SECONDS_PER_POINT * (columns + self._unknowns)
        announce_if_slow(seconds, what, remedy.lower())


class Settled(NamedTuple):
    """Which numbers of a law are among the summaries of its result, and so need no more meshes."""

    mean: bool = False
    prob_zero: bool = False


class Distribution(Shown):
    """The law of a non-negative quantity jointly with the phase, in the manner of scipy.stats.

    All methods are vectorised. ``phase=`` takes a label, an index or a list of them, and gives
    the joint probability with those phases, not the conditional one. The law at a return that
    may never come has a total mass below one.
    """

    def __init__(
        self,
        source: Source[Any],
        record: Callable[[], Record],
        pick: Pick = lambda measure: measure,
        settled: Settled = Settled(),  # noqa: B008 (it is immutable)
    ) -> None:
        self._source, self._record, self._pick, self._settled = source, record, pick, settled
        self._measure = pick(source.base)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())

    def _evaluate(self, v: ArrayLike, phase: PhaseChoice, kind: str) -> Any:
        chosen = phase_indices(self._measure.phases, phase)
        points = real_array(v, "The argument", finite=False)
        self._source.require_room(points.size, self._measure.floats_per_point)
        query = pointwise(self._pick, self._measure, kind, points.ravel(), chosen)
        values = self._source.evaluate(query).reshape(points.shape)
        return (values if kind == "pdf" else values.clip(0, 1))[()]

    def _quantiles(self, q: ArrayLike, from_above: bool) -> Any:
        shares, measure = real_array(q, "q", finite=False), self._measure
        if ((shares < 0) | (shares > 1)).any():
            raise ModelError("q must be a probability, between 0 and 1.")
        self._source.require_room(shares.size, measure.floats_per_point, _PER_QUANTILE)
        result, early = np.empty(shares.shape), np.asarray(is_early(measure, shares, from_above))
        for part, by_cdf in ((~early, measure.is_defective and not from_above), (early, True)):
            if part.any():
                search = quantile_search(self._pick, measure, shares[part], from_above, by_cdf)
                result[part] = self._source.search(search)
        return result[()]

    def _moment(self, name: str, order: int, of: Callable[[Measure], float], **how: Any) -> float:
        """To a relative `tol`, or relative to the law's usual size if it is next to nothing."""
        base = self._measure

        def with_unit(solution: Any) -> Values:
            measure, floor = self._pick(solution), np.float64(base.floor) ** order
            value = of(measure)
            unit = abs(value) if abs(value) > NEARLY_ZERO * floor else floor
            return relative(value, unit, unit * measure.moment_error(order))

        is_settled = order == 1 and self._settled.mean
        if is_settled and name in self._source.from_paths:
            return self._source.from_paths[name]
        source = Source(self._source.base) if is_settled else self._source
        # A mean takes few values of a transform, so it can have the whole budget.
        need = base.need if order > 1 else Need.USUAL
        query = number(name, with_unit, until=math.inf, need=need, **how)
        query = query._replace(is_positive=True, inspect=lambda _: base.whole.inspect_moment(base))
        with collect_warnings() as messages, np.errstate(all="ignore"):
            value = float(source.evaluate(query)[0])
        if order > 1 and not math.isfinite(value) and base.mass > 0:
            raise ModelError(
                f"The moment of order {order} overflows double precision. Use a lower order, or a "
                f"larger unit for {base.name}."
            )
        for message in messages:
            warn(message)
        return value

    def _atom(self, level: float) -> float:
        source, base, name = self._source, self._measure, f"P({self._measure.name} = {level:g})"

        def of(solution: Any) -> Values:  # A full buffer is a tail.
            measure = self._pick(solution)
            return total_of(measure.atom_at(level), level > 0, noise=measure.atom_error(level))

        if level == 0 and self._settled.prob_zero and name in source.from_paths:
            return source.from_paths[name]
        mass = base.atom_at(level)
        if not (mass.any() or base.atom_error(level)) or (level == 0 and self._settled.prob_zero):
            source = Source(source.base)
        query = number(name, of, until=math.inf, need=base.need, is_positive=True)
        if level > 0:
            query = query._replace(tolerance=like_a_tail, tails=lambda: mass.sum(keepdims=True))
        query = query._replace(inspect=lambda found: as_probability(found.answers, base.name))
        return float(source.evaluate(query)[0].clip(0, 1))

    def cdf(self, v: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(value ≤ v, φ in phase), atoms included."""
        return self._evaluate(v, phase, "cdf")

    def sf(self, v: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(value > v, φ in phase), computed directly and not as 1 - cdf.

        Over all the phases, the tail of a time includes the chance that it never comes.
        """
        return self._evaluate(v, phase, "sf")

    def pdf(self, v: ArrayLike, phase: PhaseChoice = None) -> Any:
        """The density, without the atoms. On a given mesh, a negative one comes with a warning."""
        return self._evaluate(v, phase, "pdf")

    def ppf(self, q: ArrayLike) -> Any:
        """The least v with cdf(v) ≥ q; infinite where q is above the total mass."""
        return self._quantiles(q, from_above=False)

    def isf(self, q: ArrayLike) -> Any:
        """The least v with sf(v) ≤ q: the size of buffer that is exceeded with probability q."""
        return self._quantiles(q, from_above=True)

    def mean(self) -> float:
        """The mean. For X at a return that may never come, the mean given that it comes."""
        return self._moment(f"E[{self._measure.name}]", 1, lambda measure: measure.mean())

    def var(self) -> float:
        """The variance, under the same condition as the mean."""
        name = f"the variance of {self._measure.name}"
        return max(self._moment(name, 2, lambda measure: measure.variance(), is_counted=False), 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @property
    def prob_zero(self) -> float:
        """The atom at zero. For one phase's share of it use ``cdf(0, phase)``."""
        return self._atom(0)

    @property
    def prob_full(self) -> float:
        """The atom at the buffer's capacity; zero if it has none."""
        return self._atom(self._measure.capacity)

    def moment(self, k: int) -> float:
        """E[value^k], under the same condition as the mean."""
        if (order := count(k, "k", 0)) > _HIGHEST_MOMENT:
            raise ModelError(f"k = {order:,} is too high. Moments go up to {_HIGHEST_MOMENT}.")
        name = f"E[{self._measure.name}^{order}]"
        return self._moment(name, order, lambda measure: measure.moment(order))

    def given(self, phase: PhaseChoice = None) -> "Distribution":
        """The conditional law, given that the phase is this one, or one of these.

        With no phase, it is the law at a passage given that the passage happens.
        """
        labels = self._measure.phases
        chosen = phase_indices(labels, phase)
        state = {"law": self, "phase": [labels[i] for i in chosen]}
        return Distribution(
            self._source,
            lambda: ("conditional law", state),
            lambda solution: Conditional(self._pick(solution), chosen),
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "pdf",
        phase: PhaseChoice = None,
        upto: float | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the law, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Pass the axes of an earlier plot to overlay it.
        kind : {"pdf", "cdf", "sf"}
            With "pdf", an atom is a labelled stem, with a scale of its own on the right.
        phase : label, index or list, optional
        upto : float, optional
            The right end. The default shows all but 0.5% of the mass.
        **options
            Passed to ``Axes.plot``, such as ``label`` or ``color``.
        """
        return draw(self, ax, kind, phase, upto, options)


@builds("conditional law")
def _conditional(law: Distribution, phase: PhaseChoice) -> Distribution:
    return law.given(phase)


def source_of(result: Any) -> Source[Any]:
    """What is behind a law or a result, for the views."""
    return result._source


def measure_of(law: Distribution) -> Measure:
    """The numbers behind a law, for the other layers. They are those of its result's own mesh."""
    return law._measure


def curve_of(law: Distribution, kind: str, points: Array, chosen: list[int]) -> Array:
    """The "cdf", "sf" or "pdf", only as accurate as the eye can see."""
    measure = law._measure
    height = measure.mass / measure.scale if kind == "pdf" else measure.mass
    values = law._source.for_a_picture(
        pointwise(law._pick, measure, kind, points, chosen),
        lambda goal, found: _EYE * np.maximum(np.abs(found.answers), height),
    )
    return values if kind == "pdf" else values.clip(0, 1)


def pointwise(pick: Pick, base: Measure, kind: str, points: Array, chosen: list[int]) -> Query:
    """The "cdf", "sf" or "pdf" at a flat array of points, summed over the chosen phases."""
    nudge = _TIME_NUDGE if base.is_time else NUDGE
    steps = nudge * base.resolution(np.nan_to_num(points, posinf=0, neginf=0))
    # The neighbour is there to show a slope, so it must be on the same side of every atom.
    steps[(base.has_passed(points + steps) != base.has_passed(points)).any(axis=1)] *= -1
    if kind != "pdf":  # A value that is known exactly has no ripple for a slope to show.
        steps[points <= base.whole.soonest()] = 0
    with_neighbours = np.concatenate([points, points + steps])
    # A small chance of an early passage is a tail too.
    is_density, is_tail = kind == "pdf", kind == "sf" or (kind == "cdf" and base.is_time)

    def functional(solution: Any, rows: Array) -> Values:
        measure, at = pick(solution), with_neighbours[rows]
        values, noise = measure.summed(at, kind, chosen), measure.known_error(at, kind, chosen)
        if is_density:
            return Values(values, size=0.0, noise=noise)
        return Values(values, abs(values) if is_tail else 1.0, noise=noise)

    def tails() -> Array:
        rough, inside = np.ones(points.size), points < base.end
        rough[inside] = base.summed(points[inside], kind, chosen)
        return rough

    for_probabilities = like_a_tail if is_tail else within_tol
    return Query(
        functional,
        like_a_density(base.mass / base.scale) if is_density else for_probabilities,
        lambda row: _name(base, kind, points[row]),
        points.size,
        nudge=nudge,
        tails=tails if kind == "sf" else None,
        until=None if is_density else _horizon(base, kind, points, chosen),
        order=None if is_density else points if kind == "cdf" else -points,
        need=base.need,
        is_counted=not is_density,
        is_positive=True,
        inspect=lambda found: base.whole.inspect_values(base, kind, points, found),
    )


def _horizon(law: Measure, kind: str, points: Array, chosen: list[int]) -> float:
    """A path that is cut at the latest time tells nothing of its phase, or of the end it takes."""
    is_complete = kind == "cdf" or (chosen == law.everything and not law.is_defective)
    if law.is_time and law is law.whole and is_complete:
        return float(np.nanmax(points, initial=0))
    return math.inf


def _name(law: Measure, kind: str, point: float) -> str:
    if kind == "pdf":
        return f"the density of {law.name} at {point:.6g}"
    return f"P({law.name} {'≤' if kind == 'cdf' else '>'} {point:.6g})"


def quantile_search(pick: Pick, base: Measure, q: Array, from_above: bool, by_cdf: bool) -> Search:
    """A quantile is as good as the tail at it, or with `by_cdf` as the distribution function."""
    tails = np.ones(q.size) if by_cdf else q if from_above else 1 - q
    method = "isf" if from_above else "ppf"

    def check(solution: Any, rows: Array, levels: Array) -> Query:
        if by_cdf:
            return pointwise(pick, base, "cdf", levels, base.everything)
        return _tails_at(pick, base, pick(solution), levels, tails[rows])

    return Search(
        lambda solution, rows: quantiles(pick(solution), q[rows], from_above),
        check,
        lambda row: f"the probability at {base.name}'s {method}({q[row]:.12g})",
        q.size,
        lambda: np.where(tails > 0, tails, 1),
        base.need,
        lambda levels: base.whole.inspect_quantiles(base, tails_of(base, q, from_above), levels),
    )


def _tails_at(pick: Pick, base: Measure, measure: Measure, levels: Array, tails: Array) -> Query:
    """The tails that must settle, for these levels to be the quantiles of that measure."""
    points, slack = levels.copy(), np.zeros(levels.size)
    # On an atom, it may be the tail just below that decides. Each need only keep to its side.
    is_atom = np.isin(levels, measure.atom_levels)
    if (on_atom := np.flatnonzero(is_atom & (tails > 0))).size:
        sides = np.r_[levels[on_atom] * (1 - 1e-9), levels[on_atom]]
        left, right = np.split(measure.summed(sides, "sf"), 2)
        # A tail that no path shows need not be zero, and a negative one is all error.
        unseen = measure.known_error(levels[on_atom], "sf", base.everything)
        above = np.abs(right) + unseen * (levels[on_atom] < measure.capacity)
        is_nearer = left * above < tails[on_atom] ** 2
        is_nearer &= levels[on_atom] > 0
        slack[on_atom] = tails[on_atom] - np.abs(right)
        below = on_atom[is_nearer]
        slack[below] = left[is_nearer] - tails[below]
        points[below] -= 2 * NUDGE * base.resolution(levels[below])  # clear of the jump
    # A quantile on the end of the law comes of mass that is smeared past it, which is an error.
    at_end = (levels == measure.end) & np.isfinite(levels) & ~is_atom & (tails > 0)
    if at_end.any():  # But an infinite density has its mass there.
        at_end &= np.isfinite(measure.summed(levels[at_end][:1], "pdf"))
    slack[at_end] = tails[at_end]
    query = pointwise(pick, base, "sf", points, base.everything)

    def functional(solution: Any, rows: Array) -> Values:
        found, level_rows = query.functional(solution, rows), rows % levels.size
        if at_end[level_rows].any():
            past_end = abs(pick(solution).summed(np.nextafter([measure.end], 0), "sf")[0])
            found = found._replace(least=np.maximum(found.least, past_end * at_end[level_rows]))
        return found._replace(slack=slack[level_rows])

    return query._replace(functional=functional)

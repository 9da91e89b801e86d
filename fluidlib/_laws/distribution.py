"""One interface for DG, exact and simulated laws."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError, collect_warnings, warn
from .._support.inputs import Array, PhaseChoice, count, phase_indices, real_array
from .._support.showing import Shown, draw
from .._support.storage import Record, builds, reduced
from .functionals import Pick, pointwise, quantile_search
from .measure import Conditional, Measure, as_probability
from .quantiles import is_early
from .query import Need, Source, Values, like_a_tail, number, relative, total_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEARLY_ZERO = 1e-3  # of a usual size: a mean this small is not chased to relative accuracy
_EYE = 3e-3  # of the height of a plot
_HIGHEST_MOMENT = 1000
_PER_QUANTILE = 25  # times the work of one probability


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
        for own, by_cdf in ((~early, measure.is_defective and not from_above), (early, True)):
            if own.any():
                search = quantile_search(self._pick, measure, shares[own], from_above, by_cdf)
                result[own] = self._source.search(search)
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
        query = number(
            name, with_unit, until=math.inf, need=base.need if order > 1 else Need.USUAL, **how
        )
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
        if not mass.any() or (level == 0 and self._settled.prob_zero):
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

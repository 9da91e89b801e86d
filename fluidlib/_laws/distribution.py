"""One interface for DG, exact and simulated laws."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError, collect_warnings, warn
from .._support.inputs import PhaseChoice, count, phase_indices, real_array
from .._support.showing import Shown, draw
from .._support.storage import Record, builds, reduced
from .reader import Reader

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIGHEST_MOMENT = 1000
_PER_QUANTILE = 25  # times the work of one probability


class Distribution(Shown):
    """The law of a non-negative quantity jointly with the phase, in the manner of scipy.stats.

    All methods are vectorised. ``phase=`` takes a label, an index or a list of them, and gives
    the joint probability with those phases, not the conditional one. The law at a return that
    may never come has a total mass below one.
    """

    def __init__(self, reader: Reader, record: Callable[[], Record]) -> None:
        self._reader, self._record = reader, record

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())

    def _evaluate(self, v: ArrayLike, phase: PhaseChoice, kind: str) -> Any:
        chosen = phase_indices(self._reader.measure.phases, phase)
        points = real_array(v, "The argument", finite=False)
        self._reader.require_room(points.size)
        return self._reader.values(kind, points.ravel(), chosen).reshape(points.shape)[()]

    def _quantiles(self, q: ArrayLike, from_above: bool) -> Any:
        shares = real_array(q, "q", finite=False)
        if ((shares < 0) | (shares > 1)).any():
            raise ModelError("q must be a probability, between 0 and 1.")
        self._reader.require_room(shares.size, _PER_QUANTILE)
        return self._reader.quantiles(shares.ravel(), from_above).reshape(shares.shape)[()]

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
        return self._reader.mean()

    def var(self) -> float:
        """The variance, under the same condition as the mean."""
        return max(self._in_range(self._reader.variance, "The variance"), 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @property
    def prob_zero(self) -> float:
        """The atom at zero. For one phase's share of it use ``cdf(0, phase)``."""
        return self._reader.atom_at(0)

    @property
    def prob_full(self) -> float:
        """The atom at the buffer's capacity; zero if it has none."""
        return self._reader.atom_at(self._reader.measure.capacity)

    def moment(self, k: int) -> float:
        """E[value^k], under the same condition as the mean."""
        if (order := count(k, "k", 0)) > _HIGHEST_MOMENT:
            raise ModelError(f"k = {order:,} is too high. Moments go up to {_HIGHEST_MOMENT}.")
        return self._in_range(partial(self._reader.moment, order), f"The moment of order {order}")

    def _in_range(self, moment: Callable[[], float], name: str) -> float:
        with collect_warnings() as messages, np.errstate(all="ignore"):
            value = moment()
        if not math.isfinite(value) and self._reader.measure.mass > 0:
            raise ModelError(
                f"{name} overflows double precision. Use a lower order, or a larger unit for "
                f"{self._reader.measure.name}."
            )
        for message in messages:
            warn(message)
        return value

    def given(self, phase: PhaseChoice = None) -> "Distribution":
        """The conditional law, given that the phase is this one, or one of these.

        With no phase, it is the law at a passage given that the passage happens.
        """
        labels = self._reader.measure.phases
        chosen = phase_indices(labels, phase)
        state = {"law": self, "phase": [labels[i] for i in chosen]}
        return Distribution(self._reader.given(chosen), lambda: ("conditional law", state))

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
            With "pdf", an atom is a labelled stem, for which the axes run from 0 to 1.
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


def reader_of(law: Distribution) -> Reader:
    """What is behind a law, for the other layers."""
    return law._reader

"""The law of a simulated sample."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._support.errors import warn
from .._support.inputs import Array
from .._support.storage import builds
from .distribution import Distribution, Source
from .measure import ON_AN_ATOM, Measure
from .query import Values

_CONFIDENCE = 0.998  # on each side, of the error of paths
UNSEEN = 4  # paths: an event that none of them shows may have so many on average
_BINS = 60
_FEW = 5  # values beyond a quantile; with fewer it is little more than the sample's extreme


class EmpiricalLaw(Measure):
    """Each value has the weight 1 / `draws`. The density is a histogram, and ties are atoms.

    `pending` paths were cut off before their return. Only the law of a time has their `horizon`.
    """

    def __init__(
        self,
        name: str,
        phases: tuple[Hashable, ...],
        values: Array,
        phase: Array,
        draws: int,
        pending: int = 0,
        horizon: float | None = None,
        capacity: float | None = None,
    ) -> None:
        self._draws, self._pending, self._horizon = draws, pending, horizon
        if name == "τ":
            self.never = 1 - values.size / draws
        else:  # Where the capacity was not stored, it can only be the highest value.
            self.capacity = capacity or values.max(initial=0) or math.inf
        # Values that only rounding parts are tied. The middle one stands for them all.
        ordered = np.sort(values)
        firsts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > ON_AN_ATOM * ordered)
        counts = np.diff(firsts, append=ordered.size)
        tied = (counts > 1e-3 * draws + 1) | np.isin(ordered[firsts], [0, capacity or 0])
        firsts, counts = firsts[tied], counts[tied]
        which = np.searchsorted(ordered[firsts], values, side="right") - 1
        in_atom = values <= np.r_[ordered[firsts + counts - 1], -np.inf][which]
        atoms = np.zeros((firsts.size, len(phases)))
        np.add.at(atoms, (which[in_atom], phase[in_atom]), 1)
        levels = ordered[firsts + counts // 2]
        self._sorted = [np.sort(values[~in_atom & (phase == i)]) for i in range(len(phases))]
        rest = values[~in_atom] if (~in_atom).any() else np.ones(1)
        # Equal bins over the bulk, and one more for the far tail.
        bulk = np.linspace(0, np.quantile(rest, 0.998), _BINS + 1)
        edges = np.unique(np.r_[bulk, rest.max()])
        spread = np.array([part.size for part in self._sorted]) / draws
        super().__init__(name, phases, spread, (levels, atoms / draws), rest.mean(), edges)

    def tail(self, v: Array) -> Array:
        v = v * (1 + ON_AN_ATOM)
        above = [part.size - np.searchsorted(part, v, "right") for part in self._sorted]
        return np.transpose(above) / self._draws

    def density(self, v: Array) -> Array:
        heights = -np.diff(self.tail(self.edges), axis=0) / np.diff(self.edges)[:, None]
        return np.r_[heights, 0 * heights[:1]][np.searchsorted(self.edges, v, side="right") - 1]

    def spread_moment(self, order: int, about: float) -> Array:
        return np.array([((part - about) ** order).sum() for part in self._sorted]) / self._draws

    def _warn_if_cut(self, law: Measure, levels: Array, by_one_path: bool = False) -> None:
        """Warn if the paths that were cut would change an answer by over a standard error."""
        draws = round(law.share * self._draws)
        is_reached = self._horizon is None or (levels > self._horizon).any()
        if self._pending and (by_one_path or (is_reached and self._pending > math.sqrt(draws) / 2)):
            warn(cut_paths(self._pending, draws))

    def inspect_values(self, law: Measure, kind: str, points: Array, found: Values) -> None:
        self._warn_if_cut(law, points)

    def inspect_moment(self, law: Measure) -> None:
        """The longest times weigh most in a mean, so there a single path matters."""
        self._warn_if_cut(law, np.zeros(0), by_one_path=self._horizon is not None)

    def inspect_quantiles(self, law: Measure, tails: Array, levels: Array) -> None:
        self._warn_if_cut(law, levels)
        draws = round(law.share * self._draws)
        beyond = np.minimum(tails, law.mass - tails) * draws
        is_open = np.isfinite(levels) & ~np.isin(levels, law.atom_levels)
        if (is_open & (beyond < _FEW) & (tails < law.mass)).any():
            warn(
                f"A quantile of {self.name} has fewer than {_FEW} of the {draws:,} simulated "
                "values beyond it, so it says little. Simulate more, or use the solver."
            )


class PathLaw(EmpiricalLaw):
    """The values come in independent batches of these `sizes`, whose spread gives the error.

    A share of the paths is `unfinished`, and could have added to any probability.
    No value can be above the `limit`.
    """

    limit = math.inf

    def __init__(self, sizes: Array, unfinished: float, **sample: Any) -> None:
        super().__init__(**sample)
        self._values = np.split(sample["values"], sizes.cumsum()[:-1])
        self._phases = np.split(sample["phase"], sizes.cumsum()[:-1])
        self._unseen = UNSEEN / self._draws + unfinished

    def _error(self, counts: list[Any]) -> Any:
        """Of a share of the paths, from its count in each batch."""
        return error_of_mean(counts) * len(counts) / self._draws + self._unseen

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        is_from_above = kind == "sf" and not (self.never and len(chosen) == len(self.phases))
        counts = []
        for values, phase in zip(self._values, self._phases, strict=True):
            ordered = np.sort(values[np.isin(phase, chosen)])
            below = np.searchsorted(ordered, v * (1 + ON_AN_ATOM), "right")
            counts.append(below - ordered.size * is_from_above)
        return self._error(counts) * ~((v >= self.limit) & (self.limit < math.inf))

    def atom_error(self, level: float) -> float:
        counts = [np.isclose(batch, level, ON_AN_ATOM, 0).sum() for batch in self._values]
        return self._error(counts) if level <= self.limit and level < math.inf else 0.0

    def moment_error(self, order: int) -> float:
        """That of the second moment is about the mean, as for a variance."""
        if not all(batch.size for batch in self._values):
            return math.inf
        centre = self.mean() if order == 2 else 0
        powers = [(batch - centre) ** order for batch in self._values]
        moments, largest = [batch.mean() for batch in powers], max(batch.max() for batch in powers)
        error = error_of_mean(moments) + self._unseen / self.mass * largest
        return float(error / (np.mean(moments) or 1))


def error_of_mean(by_batch: list[Any]) -> Any:
    standard_error = np.std(by_batch, axis=0, ddof=1) / math.sqrt(len(by_batch))
    return stdtrit(len(by_batch) - 1, _CONFIDENCE) * standard_error


def cut_paths(pending: int, paths: int) -> str:
    return (
        f"About {pending:,} of {paths:,} paths were cut at the horizon before their return, which "
        "biases the result. Use a longer horizon."
    )


@builds("empirical law", "name phases values phase draws pending horizon capacity")
def empirical_distribution(**sample: Any) -> Distribution:
    """The sample is the arguments of `EmpiricalLaw`."""
    return Distribution(Source(EmpiricalLaw(**sample)), lambda: ("empirical law", sample))

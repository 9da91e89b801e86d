"""The law of a simulated sample."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support.errors import warn
from .._support.inputs import Array
from .._support.storage import builds
from .distribution import Distribution
from .measure import TIE, Measure
from .query import Source, Values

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
        # Values that only rounding parts are tied. Their commonest stands for them all.
        levels, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        group = np.cumsum(np.diff(levels, prepend=-np.inf) > TIE * levels) - 1
        by_count = np.lexsort((counts, group))
        levels = levels[by_count[np.diff(group[by_count], append=-1) != 0]]
        which, counts = group[which], np.bincount(group, counts)
        tied = (counts > 1e-3 * draws + 1) | (levels == 0)
        atoms = np.zeros((tied.sum(), len(phases)))
        in_atom = tied[which]
        np.add.at(atoms, (tied.cumsum()[which[in_atom]] - 1, phase[in_atom]), 1)
        self._sorted = [np.sort(values[~in_atom & (phase == i)]) for i in range(len(phases))]
        rest = values[~in_atom] if (~in_atom).any() else np.ones(1)
        # Equal bins over the bulk, and one more for the far tail.
        bulk = np.linspace(0, np.quantile(rest, 0.998), _BINS + 1)
        edges = np.unique(np.r_[bulk, rest.max()])
        spread = np.array([part.size for part in self._sorted]) / draws
        super().__init__(name, phases, spread, (levels[tied], atoms / draws), rest.mean(), edges)

    def tail(self, v: Array) -> Array:
        above = [part.size - np.searchsorted(part, v * (1 + TIE), "right") for part in self._sorted]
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


def cut_paths(pending: int, paths: int) -> str:
    return (
        f"About {pending:,} of {paths:,} paths were cut at the horizon before their return, which "
        "biases the result. Use a longer horizon."
    )


@builds("empirical law", "name phases values phase draws pending horizon capacity")
def empirical_distribution(**sample: Any) -> Distribution:
    """The sample is the arguments of `EmpiricalLaw`."""
    return Distribution(Source(EmpiricalLaw(**sample)), lambda: ("empirical law", sample))

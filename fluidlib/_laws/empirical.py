"""The law of a simulated sample."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support.inputs import Array
from .._support.storage import builds
from .distribution import Distribution
from .measure import Measure
from .reader import Reader

_BINS = 60


class EmpiricalLaw(Measure):
    """Each value has the weight 1 / `draws`. The density is a histogram, and ties are atoms."""

    def __init__(
        self, name: str, phases: tuple[Hashable, ...], values: Array, phase: Array, draws: int
    ) -> None:
        self._draws = draws
        levels, which, counts = np.unique(values, return_inverse=True, return_counts=True)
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
        above = [part.size - np.searchsorted(part, v, side="right") for part in self._sorted]
        return np.transpose(above) / self._draws

    def density(self, v: Array) -> Array:
        heights = -np.diff(self.tail(self.edges), axis=0) / np.diff(self.edges)[:, None]
        return np.r_[heights, 0 * heights[:1]][np.searchsorted(self.edges, v, side="right") - 1]

    def spread_moment(self, order: int, about: float) -> Array:
        return np.array([((part - about) ** order).sum() for part in self._sorted]) / self._draws


@builds("empirical law")
def empirical_distribution(**sample: Any) -> Distribution:
    """The arguments are those of `EmpiricalLaw`."""
    return Distribution(Reader(EmpiricalLaw(**sample)), lambda: ("empirical law", sample))

"""The law of a simulated sample."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support.errors import warn
from .._support.inputs import Array
from .._support.storage import builds
from .distribution import Distribution
from .measure import Measure
from .reader import Reader, tails_of

_BINS = 60
_FEW = 5  # values beyond a quantile; with fewer it is little more than the sample's extreme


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


class _SampleReader(Reader):
    """Warns of what a sample cannot tell. `pending` paths were cut off at the `horizon`."""

    def __init__(self, measure: Measure, draws: int, pending: int, horizon: float | None) -> None:
        super().__init__(measure)
        self._draws, self._pending, self._horizon = draws, pending, horizon

    def _warn_if_cut(self, matters: bool) -> None:
        if matters and self._pending:
            warn(cut_paths(self._pending, self._draws))

    def _moves(self, levels: Array) -> bool:
        """Whether the paths that were cut would change a probability by over a standard error."""
        is_reached = self._horizon is None or (levels > self._horizon).any()
        return bool(is_reached) and self._pending > math.sqrt(self._draws) / 2

    def _warn_of_moments(self) -> None:
        """The longest times weigh most in a mean, so there a single path matters."""
        self._warn_if_cut(self._horizon is not None or self._moves(np.zeros(0)))

    def values(self, kind: str, points: Array, chosen: list[int]) -> Array:
        self._warn_if_cut(self._moves(points))
        return super().values(kind, points, chosen)

    def quantiles(self, q: Array, from_above: bool) -> Array:
        measure, result = self.measure, super().quantiles(q, from_above)
        self._warn_if_cut(self._moves(result))
        above = tails_of(measure, q, from_above)
        beyond = np.minimum(above, measure.mass - above) * self._draws
        is_open = np.isfinite(result) & ~np.isin(result, measure.atom_levels)
        if (is_open & (beyond < _FEW) & (above < measure.mass)).any():
            warn(
                f"A quantile of {measure.name} has fewer than {_FEW} of the {self._draws:,} "
                "simulated values beyond it, so it says little. Simulate more, or use the solver."
            )
        return result

    def mean(self) -> float:
        self._warn_of_moments()
        return super().mean()

    def moment(self, order: int) -> float:
        self._warn_of_moments()
        return super().moment(order)

    def given(self, chosen: list[int]) -> Reader:
        share = (self.measure.spread + self.measure.atom_masses.sum(axis=0))[chosen].sum()
        conditional = super().given(chosen).measure
        return _SampleReader(conditional, round(share * self._draws), self._pending, self._horizon)

    def variance(self) -> float:
        self._warn_of_moments()
        return super().variance()


def cut_paths(pending: int, paths: int) -> str:
    return (
        f"About {pending:,} of {paths:,} paths were cut at the horizon before their return, which "
        "biases the result. Use a longer horizon."
    )


@builds("empirical law", "name phases values phase draws")
def empirical_distribution(
    pending: int = 0, horizon: float | None = None, capacity: float | None = None, **sample: Any
) -> Distribution:
    """The sample is the arguments of `EmpiricalLaw`. Only the law of a time has a horizon."""
    measure = EmpiricalLaw(**sample)
    # Where the capacity was not stored, it is the highest atom, if no value is above that.
    measure.capacity = (
        capacity or (measure.name != "τ" and sample["values"].max(initial=0)) or math.inf
    )
    if measure.name == "τ":
        measure.never = 1 - sample["values"].size / sample["draws"]
    state = sample | {"pending": pending, "horizon": horizon, "capacity": capacity}
    return Distribution(
        _SampleReader(measure, sample["draws"], pending, horizon), lambda: ("empirical law", state)
    )

"""A law given that the phase is among some."""

import numpy as np

from .._support.errors import ModelError
from .._support.inputs import Array
from .measure import Measure


class Conditional(Measure):
    def __init__(self, whole: Measure, chosen: list[int]) -> None:
        self._whole, self._chosen = whole, chosen
        self._chance = float((whole.spread + whole.atom_masses.sum(axis=0))[chosen].sum())
        if not self._chance > 0:
            raise ModelError(
                f"{whole.name} has no mass in the phases {[whole.phases[i] for i in chosen]}, so "
                "there is no law given them. Choose other phases."
            )
        self._weights = np.isin(np.arange(len(whole.phases)), chosen) / self._chance
        self.capacity, self.floor = whole.capacity, whole.floor
        atoms = whole.atom_levels, whole.atom_masses * self._weights
        super().__init__(
            whole.name, whole.phases, whole.spread * self._weights, atoms, whole.scale, whole.edges
        )

    def _among(self, chosen: list[int]) -> list[int]:
        return [i for i in chosen if i in self._chosen]

    def tail(self, v: Array) -> Array:
        return self._whole.tail(v) * self._weights

    def density(self, v: Array) -> Array:
        return self._whole.density(v) * self._weights

    def spread_moment(self, order: int, about: float) -> Array:
        return self._whole.spread_moment(order, about) * self._weights

    def summed(self, v: Array, kind: str, chosen: list[int]) -> Array:
        values = self._whole.summed(v, kind, among := self._among(chosen))
        if kind == "sf" and len(among) == len(self.phases):
            values = values - self._whole.never
        return values / self._chance

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        return self._whole.known_error(v, kind, self._among(chosen)) / self._chance

    def moment_error(self, order: int) -> float:
        return self._whole.moment_error(order) / self._chance * self._whole.mass

    @property
    def shortest(self) -> float:
        return self._whole.shortest

    def smeared(self, v: Array) -> Array:
        return self._whole.smeared(v) / self._chance

    def resolution(self, v: Array) -> Array:
        return self._whole.resolution(v)

    @property
    def is_costly(self) -> bool:
        return self._whole.is_costly

    @property
    def end(self) -> float:
        return self._whole.end

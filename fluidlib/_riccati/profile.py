"""π(y) at many heights y."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.exponential import Trajectory, trajectory
from .._support.inputs import Array
from .bounded import Crossings
from .stationary import Excursions


class Profile(NamedTuple):
    """The masses above each height y are `above(y) @ masses`, and likewise their density in y.

    The two factors are thin where a large K has been reduced to a small Krylov space.
    """

    above: Callable[[Array], Array]
    density: Callable[[Array], Array]
    quadrature: Callable[[int], tuple[Array, Array]]  # heights and weights, for a given order
    masses: Array

    def weights(self, y: Array, density: bool = False) -> Array:
        return self.density(y) if density else self.above(y)

    def on(self, masses: Array) -> "Profile":
        """The same weights, for the masses in other coordinates."""
        return self._replace(masses=masses)


def profile(
    excursions: Excursions | Crossings,
    outflow: Array,
    shift: float,
    observe: Callable[[Profile], Array],
    tol: float,
) -> Profile:
    """The profile of an outflow, so accurate that what `observe` sees is within `tol`.

    `shift` is one over the scale of y on which the profile has its features.
    """
    if isinstance(excursions, Crossings):
        slab = excursions.slab
        return Profile(
            lambda y: slab.fluxes(outflow, y, above=True),
            lambda y: slab.fluxes(outflow, y) * (y <= slab.thickness)[:, None],
            lambda order: slab.quadrature(outflow, order),
            excursions.densities(np.eye(outflow.size)),
        )

    def along(path: Trajectory) -> Profile:
        exponential, integrated = path.exponential, path.exponential.integral(path.start)
        return Profile(
            lambda y: exponential.rows(integrated, y),
            lambda y: exponential.rows(path.start, y),
            lambda order: exponential.quadrature(path.start, order),
            excursions.densities(path.basis),
        )

    def seen(path: Trajectory) -> Array:
        return observe(along(path))

    return along(trajectory(outflow, lambda: excursions.K, excursions.resolvent, shift, seen, tol))

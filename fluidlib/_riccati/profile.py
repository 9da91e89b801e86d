"""π(y) at many heights y."""

from collections.abc import Callable
from copy import copy

from .._support.exponential import Trajectory, trajectory
from .._support.inputs import Array
from .stationary import Excursions


class Profile:
    """The masses above each height are `weights(y) @ masses`.

    The two factors are thin where a large K has been reduced to a small Krylov space.
    """

    def __init__(self, path: Trajectory, masses: Array) -> None:
        self._path, self.masses = path, masses
        self._integrated = path.exponential.integral(path.start)

    def on(self, masses: Array) -> "Profile":
        """The same weights, for the masses in other coordinates."""
        other = copy(self)
        other.masses = masses
        return other

    def weights(self, y: Array, density: bool = False) -> Array:
        """A row for each height; with `density`, for the density in y and not the mass above."""
        return self._path.exponential.rows(self._path.start if density else self._integrated, y)


def profile(
    excursions: Excursions,
    outflow: Array,
    shift: float,
    observe: Callable[[Profile], Array],
    tol: float,
) -> Profile:
    """The profile of an outflow, so accurate that what `observe` sees is within `tol`.

    `shift` is one over the scale of y on which the profile has its features.
    """

    def along(path: Trajectory) -> Profile:
        return Profile(path, excursions.densities(path.basis))

    def seen(path: Trajectory) -> Array:
        return observe(along(path))

    return along(trajectory(outflow, lambda: excursions.K, excursions.resolvent, shift, seen, tol))

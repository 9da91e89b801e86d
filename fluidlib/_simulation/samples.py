"""What the simulator returns."""

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._laws.distribution import Distribution
from .._laws.empirical import empirical_distribution
from .._support.errors import ModelError, caller_level
from .._support.inputs import Array
from .._support.showing import Shown, draw
from .._support.storage import builds, reduced

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PhaseArray(np.ndarray):
    """Otherwise an ordinary array of integers."""

    labels: tuple[Hashable, ...] = ()

    def __array_finalize__(self, source: Any) -> None:
        self.labels = getattr(source, "labels", ())

    def _check(self, other: Any) -> None:
        if isinstance(other, PhaseArray):
            return
        is_label = isinstance(other, tuple) and other in self.labels
        remedy = f"The phases are {list(self.labels)}; compare with phases.index(label)."
        if is_label or np.asarray(other).dtype.kind in "USO":
            raise ModelError(f"phase holds indices, so it is never equal to {other!r}. {remedy}")
        for number in np.ravel(other).tolist() if np.size(other) <= len(self.labels) else ():
            if number in self.labels and self.labels.index(number) != number:
                message = f"phase holds indices, so {number!r} is not taken as a label. {remedy}"
                warnings.warn(message, stacklevel=caller_level())

    def __eq__(self, other: Any) -> Any:
        self._check(other)
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        self._check(other)
        return np.asarray(self) != other

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from indices is no longer a phase."""
        return np.asarray(array)[()]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.isin and len(args) > 1:
            self._check(list(args[1]) if np.iterable(args[1]) else args[1])
        return super().__array_function__(function, types, args, kwargs)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()


def phase_array(indices: Array, labels: tuple[Hashable, ...]) -> Array:
    array = np.asarray(indices).view(PhaseArray)
    array.labels = labels
    return array


@builds("Estimate")
class Estimate(NamedTuple):
    """A simulated value and its standard error."""

    value: float
    stderr: float

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Estimate", self._asdict()))

    def __str__(self) -> str:
        if not 0 < self.stderr < math.inf:
            return f"{self.value:.6g} ± {self.stderr:g}"
        digits = max(0, 1 - math.floor(math.log10(self.stderr)))
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}"


def average(independent: Array) -> Estimate:
    spread = independent.std(ddof=1) if independent.size > 1 else math.inf
    return Estimate(float(independent.mean()), float(spread / math.sqrt(independent.size)))


def _fields(sample: Any) -> dict[str, Any]:
    """Without the laws that have been cached."""
    return {part.name: getattr(sample, part.name) for part in fields(sample)}


@builds("Returns")
@dataclass(frozen=True, repr=False, eq=False)
class Returns(Shown):
    """First returns of Y to zero, an entry for each path.

    Attributes
    ----------
    time, x, phase : ndarray
        The state at the return, with the phase as an index. For a path that has not
        returned, the horizon and the state then.
    returned : ndarray of bool
    pending : int
        About how many of the other paths would have returned after the horizon. If there are
        any, a law warns when it is asked for something that they would change.
    phases : tuple
        The model's labels.
    """

    time: Array
    x: Array
    phase: Array
    returned: Array
    phases: tuple[Hashable, ...]
    pending: int = 0
    capacity: float | None = None  # of X

    def __post_init__(self) -> None:
        vars(self)["phase"] = phase_array(self.phase, self.phases)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Returns", _fields(self)))

    def _law(self, name: str, values: Array) -> Distribution:
        back = self.returned
        return empirical_distribution(
            name=name,
            phases=self.phases,
            values=values[back],
            phase=np.asarray(self.phase)[back],
            draws=back.size,
            pending=self.pending,
            horizon=float(self.time.max()) if name == "τ" else None,
            capacity=None if name == "τ" else self.capacity,
        )

    @cached_property
    def x_law(self) -> Distribution:
        """The empirical law of X at the return. Paths that have not returned are missing mass."""
        return self._law("X", self.x)

    @cached_property
    def time_law(self) -> Distribution:
        """The same for the time. Its mean is over the paths that have returned."""
        return self._law("τ", self.time)


@builds("Exits")
@dataclass(frozen=True, repr=False, eq=False)
class Exits(Returns):
    """First exits of a buffer from an interval. `returned` says which paths got to an end.

    Attributes
    ----------
    at_high : ndarray of bool
        Which got to the upper one.
    prob_low, prob_high : Estimate
    """

    at_high: Array = field(kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Exits", _fields(self)))

    @property
    def prob_low(self) -> Estimate:
        return average(self.returned & ~self.at_high)

    @property
    def prob_high(self) -> Estimate:
        return average(self.at_high)


@builds("Averages")
class Averages(Shown):
    """States of independent long paths, read at evenly spaced times.

    Attributes
    ----------
    x, y : Distribution
        The empirical laws, with the methods of ``solve(model).x``.
    prob_y_zero, mean_y, prob_x_zero, mean_x : Estimate
        Each has a `value` and a `stderr`. For anything else use `estimate`.
    phases : tuple
        The model's labels.
    has_y : bool
        False for a model with one buffer.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        phase: Array,
        phases: tuple[Hashable, ...],
        capacities: tuple[float | None, float | None] = (None, None),
        has_y: bool = True,
    ) -> None:
        self._capacities, self.has_y = capacities, has_y
        self._x, self._y, self._phase, self.phases = x, y, phase, phases
        self.prob_x_zero, self.prob_y_zero = (average((v == 0).mean(axis=1)) for v in (x, y))
        self.mean_x, self.mean_y = average(x.mean(axis=1)), average(y.mean(axis=1))

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            "x": self._x,
            "y": self._y,
            "phase": self._phase,
            "phases": self.phases,
            "capacities": self._capacities,
            "has_y": self.has_y,
        }
        return reduced(("Averages", state))

    def estimate(self, function: Callable[[Array, Array, Array], Any]) -> Estimate:
        """The stationary mean of ``function(x, y, phase)``, which gets arrays and phase indices.

        The standard error comes from the spread between the paths, so it allows for the
        correlation along each.
        """
        # The function gets copies, since it may change its arguments.
        phase = phase_array(self._phase.copy(), self.phases)
        values = function(self._x.copy(), self._y.copy(), phase)
        return average(np.broadcast_to(values, self._x.shape).mean(axis=1))

    def _law(self, name: str, values: Array) -> Distribution:
        return empirical_distribution(
            name=name,
            phases=self.phases,
            values=values.ravel(),
            phase=self._phase.ravel(),
            draws=values.size,
            capacity=self._capacities[name == "Y"],
        )

    @cached_property
    def x(self) -> Distribution:
        return self._law("X", self._x)

    @cached_property
    def y(self) -> Distribution:
        return self._law("Y", self._y)


@builds("States")
@dataclass(frozen=True, repr=False, eq=False)
class States(Shown):
    """The states at the time `t`, an entry for each path.

    Attributes
    ----------
    x, y, phase : ndarray
        The phase is an index.
    x_law, y_law : Distribution
    phases : tuple
        The model's labels.
    """

    t: float
    x: Array
    y: Array
    phase: Array
    phases: tuple[Hashable, ...]
    capacities: tuple[float, float]

    def __post_init__(self) -> None:
        vars(self)["phase"] = phase_array(self.phase, self.phases)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("States", _fields(self)))

    def _law(self, name: str, values: Array, capacity: float) -> Distribution:
        sample = {"values": values, "phase": np.asarray(self.phase), "draws": values.size}
        return empirical_distribution(name=name, phases=self.phases, capacity=capacity, **sample)

    @cached_property
    def x_law(self) -> Distribution:
        return self._law("X", self.x, self.capacities[0])

    @cached_property
    def y_law(self) -> Distribution:
        return self._law("Y", self.y, self.capacities[1])


@builds("Path")
@dataclass(frozen=True, repr=False, eq=False)
class Path(Shown):
    """One path, at its events: straight lines between them draw it.

    Attributes
    ----------
    time, x, y, phase : ndarray
        The phase, an index, holds from its time until the next. Where r is a function, Y is
        curved, and there are extra points between the events.
    phases : tuple
        The model's labels.
    has_y : bool
        False for a model with one buffer.
    """

    time: Array
    x: Array
    y: Array
    phase: Array
    phases: tuple[Hashable, ...]
    has_y: bool = True

    def __post_init__(self) -> None:
        vars(self)["phase"] = phase_array(self.phase, self.phases)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Path", _fields(self)))

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw φ, X and Y above each other, on a new figure or an empty one, and return it."""
        return draw(self, figure)

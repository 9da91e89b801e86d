"""A gallery of ready-made models."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from . import chains
from ._long_run.solution import Solution, solve
from ._model.model import Model
from ._model.piecewise import Piecewise
from ._support.errors import ModelError, require_memory
from ._support.inputs import Array, count, positive, real_array
from ._support.markov import mean_rate
from ._support.storage import builds, reduced

__all__ = ["bandwidth_sharing", "coral_reef", "production_line", "tandem"]


def _on_off(alpha: float, beta: float, sources: int) -> Array:
    """The generator of the number of sources that are on, from all of them down to none."""
    return chains.on_off(sources, beta, alpha).T[::-1, ::-1]


def _all_positive(**parameters: float) -> None:
    for name, value in parameters.items():
        positive(value, name)


def bandwidth_sharing(
    *,
    alpha1: float = 11,
    beta1: float = 1,
    lambda1: float = 12.48,
    theta1: float = 1.6,
    kappa: float = 2.6,
    alpha2: float = 22,
    beta2: float = 1,
    lambda2: float = 16.25,
    x_star: float = 1.6,
    capacity: float = math.inf,
    y_capacity: float = math.inf,
    level_dependent: bool = False,
    sources1: int = 1,
    sources2: int = 1,
) -> Model:
    """Two buffers with on-off inputs that share one link: the paper's §4.1, with its values.

    Y is served at rate κ while X is empty, at κ - θ₁ while X is below x*, and not at all above.
    The label of a phase gives how many sources of each buffer are on, as in ``"10"``; with ten
    or more sources, as in ``"12,3"``.

    Parameters
    ----------
    alpha1, beta1, lambda1 : float
        A source of X turns off at rate α₁, turns on at rate β₁, and sends at rate λ₁.
    alpha2, beta2, lambda2 : float
        The same for a source of Y.
    theta1, kappa : float
        X's share of the link, and the whole link. If X's input is below θ₁ while X is empty,
        that input passes straight through and Y gets the rest of the link.
    x_star : float
        The threshold, from 0 to infinity.
    capacity, y_capacity : float
        The sizes of the two buffers.
    level_dependent : bool
        With True, X gets the whole link above x*: the original model, the paper's Table 1.
        With False it keeps θ₁: the paper's modification, Table 2.
    sources1, sources2 : int
        The numbers of independent, identical sources.

    Examples
    --------
    >>> fl.models.bandwidth_sharing()
    <Model. 4 phases: '11', '10', '01', '00'; X unbounded>
    """
    _all_positive(alpha1=alpha1, beta1=beta1, alpha2=alpha2, beta2=beta2, kappa=kappa)
    for name, value in {"lambda1": lambda1, "lambda2": lambda2, "theta1": theta1}.items():
        positive(value, name, or_zero=True)
    x_star = positive(x_star, "x_star", or_zero=True, finite=False)
    if theta1 > kappa:
        raise ModelError(f"theta1 = {theta1:g} is X's share of kappa = {kappa:g}. Keep it below.")
    n1, n2 = count(sources1, "sources1", 1), count(sources2, "sources2", 1)
    size = (n1 + 1) * (n2 + 1)
    require_memory(6 * size**2, f"A model of {size:,} phases", "Use fewer sources")
    T = np.kron(_on_off(alpha1, beta1, n1), np.eye(n2 + 1))
    T += np.kron(np.eye(n1 + 1), _on_off(alpha2, beta2, n2))

    def by_level(below: float, above: float, at_zero: float | None = None) -> Piecewise:
        if 0 < x_star < math.inf:
            return Piecewise([x_star], [below, above], at_zero)
        return Piecewise([], [below if x_star else above], at_zero)

    c, r, labels = [], [], []
    for on1, on2 in product(range(n1, -1, -1), range(n2, -1, -1)):
        in1, in2 = on1 * lambda1, on2 * lambda2
        c.append(by_level(in1 - theta1, in1 - kappa) if level_dependent else in1 - theta1)
        share = kappa if level_dependent and not x_star else theta1
        passing = in1 if in1 <= share * (1 + 1e-14) else 0
        r.append(by_level(in2 - (kappa - theta1), in2, in2 - (kappa - passing)))
        labels.append(f"{on1}{',' * (max(n1, n2) > 9)}{on2}")
    return Model(T, c, r, labels, capacity, y_capacity=y_capacity)


def tandem(
    *,
    alpha: float = 2,
    beta: float = 1,
    peak: float = 3,
    mu1: float = 2,
    mu2: float = 1.4,
    sources: int = 1,
    capacity: float = math.inf,
    y_capacity: float = math.inf,
) -> Model:
    """Two buffers in series: on-off sources fill X, and what leaves X fills Y.

    If μ₂ < μ₁ and X is unbounded, X + Y is the single fluid queue that is served at rate μ₂.

    Parameters
    ----------
    alpha, beta, peak : float
        A source turns off at rate α, turns on at rate β, and sends at the rate `peak`.
    mu1, mu2 : float
        The service rates of X and Y.
    sources : int
        The number of sources. The label of a phase is, as text, the number that are on.
    capacity, y_capacity : float
        The sizes of the two buffers. What overflows them is lost.

    Examples
    --------
    >>> fl.models.tandem(sources=2, peak=1.5)
    <Model. 3 phases: '2', '1', '0'; X unbounded>
    """
    _all_positive(alpha=alpha, beta=beta, peak=peak, mu1=mu1, mu2=mu2)
    sources = count(sources, "sources", 1)
    T, on = _on_off(alpha, beta, sources), np.arange(sources, -1, -1)
    r = [Piecewise([], [mu1 - mu2], at_zero=min(k * peak, mu1) - mu2) for k in on]
    return Model(T, on * peak - mu1, r, map(str, on), capacity, y_capacity=y_capacity)


def coral_reef(
    *,
    heatwaves: float = 1.2,
    cooling: float = 2.0,
    growth: float = 0.6,
    bleaching: float = 1.5,
    threshold: float = 0.6,
    photosynthesis: float = 2.5,
    y_capacity: float = math.inf,
) -> Model:
    """The coral of the paper's introduction. The parameters are illustrative, not measured.

    X is the density of symbiotic algae, as a share of its maximum, and Y the coral's store of
    lipids. Time is in years. The algae grow in the phase "normal" and are expelled in the phase
    "heatwave". The store changes at the rate photosynthesis * (X - threshold).

    Parameters
    ----------
    heatwaves, cooling : float
        The rates at which a heatwave begins and ends.
    growth, bleaching : float
        How fast the density rises in normal times, and falls in a heatwave.
    threshold : float
        The density that just feeds the coral.
    photosynthesis : float
        The lipids that a unit of density makes in a year.
    y_capacity : float
        The most that the store can hold.

    Examples
    --------
    >>> fl.models.coral_reef()
    <Model. 2 phases: 'normal', 'heatwave'; capacity 1>
    """
    _all_positive(heatwaves=heatwaves, cooling=cooling, growth=growth, bleaching=bleaching)
    _all_positive(threshold=threshold, photosynthesis=photosynthesis)

    def surplus(x: Array) -> Array:
        return photosynthesis * (x - threshold)

    T = [[-heatwaves, heatwaves], [cooling, -cooling]]
    return Model(
        T,
        [growth, -bleaching],
        [surplus, surplus],
        ["normal", "heatwave"],
        capacity=1,
        y_capacity=y_capacity,
    )


class ProductionLine(Model):
    """The `Model` that `production_line` gives. It also knows its throughput."""

    _parameters: dict[str, Any]
    _offered: float

    def throughput(self, solution: Solution | None = None) -> float:
        """The long-run output in a unit of time. Pass this line's solution, if you have it."""
        solution = solve(self) if solution is None else solution
        if getattr(solution.model, "_parameters", None) != self._parameters:
            raise ModelError("That is not this line's solution. Pass fl.solve(line), or nothing.")
        # A full buffer slows what feeds it. The first machine feeds Y only if there is no X.
        is_coupled = self._parameters["buffers"][0] == 0
        return self._offered - (solution.overflow.y if is_coupled else solution.overflow.x)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("ProductionLine", self._parameters))


@builds("ProductionLine")
def production_line(
    *,
    speeds: Sequence[float] = (1, 1, 1),
    failures: Sequence[float] = (0.1, 0.1, 0.1),
    repairs: Sequence[float] = (0.5, 0.5, 0.5),
    buffers: Sequence[float] = (4, 4),
    y_capacity: float | None = None,
) -> ProductionLine:
    """Three machines in a line, with the buffers X and Y between them.

    The middle machine is slowed to its supplier's speed while X is empty, and to its customer's
    while Y is full. The first is slowed while X is full. A label says which machines are up, as in
    ``"101"``. The model has the method ``throughput(solution=None)``.

    Parameters
    ----------
    speeds, failures, repairs : three floats each
        A machine fails at its rate whether it is idle or not.
    buffers : two floats
        The capacities of X and Y. With zero, two machines run as one, and that buffer stays empty.
    y_capacity : float, optional
        Takes the place of the second of the buffers.

    Examples
    --------
    >>> print(f"{fl.models.production_line().throughput():.4f}")
    0.7333
    """
    given = {"speeds": speeds, "failures": failures, "repairs": repairs, "buffers": buffers}
    for name, values in given.items():
        wanted = 2 if name == "buffers" else 3
        if real_array(values, name, finite=False).shape != (wanted,):
            raise ModelError(f"{name} must be a list of {wanted} numbers; got {values!r:.60}.")
        for value in values:
            can_be_zero = name in ("failures", "buffers")
            positive(value, f"Each of the {name}", or_zero=can_be_zero, finite=name != "buffers")
    room = buffers[0]
    top = buffers[1] if y_capacity is None else y_capacity
    top = positive(top, "y_capacity", or_zero=True, finite=False)
    machines = (
        [[-fail, fail], [repair, -repair]] for fail, repair in zip(failures, repairs, strict=True)
    )
    labels = ["".join(ups) for ups in product("10", repeat=3)]
    first, middle, last = (np.multiply([[int(up) for up in label] for label in labels], speeds)).T
    if not top:
        middle = last = np.minimum(middle, last)
    if not room:
        first = middle = np.minimum(first, middle)
    if not room and not top:
        last = first
    r = [
        Piecewise([], [b - c], at_zero=min(a, b) - c if top else 0)
        for a, b, c in zip(first, middle, last, strict=True)
    ]
    blocked = {"c": first - np.minimum(middle, last)} if room and 0 < top < math.inf else None
    T = chains.product(*machines).T
    line = ProductionLine(
        T, first - middle, r, labels, room or None, y_capacity=top or None, while_y_full=blocked
    )
    parameters = {
        name: [*map(float, values)] for name, values in (given | {"buffers": (room, top)}).items()
    }
    vars(line).update(_parameters=parameters, _offered=mean_rate(T, first))
    return line

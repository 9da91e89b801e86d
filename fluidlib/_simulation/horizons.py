"""How long to simulate, from the model's own time scales, and whether that was long enough."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._laws.exact import Problem
from .._laws.measure import Measure
from .._model.derived import difference, ignores_x, without_x, y_between
from .._model.model import Model, every_generator, r_rates, rules_from, without_y
from .._model.piecewise import SAME_LEVEL, Piecewise
from .._support.errors import ConvergenceError, ModelError, warn
from .._support.inputs import Array
from .._support.markov import mean_rate, phase_shares
from .._support.running import announce_if_slow
from .samples import average

# Default horizons are so many of the slowest time scale, within these numbers of jumps.
_STATIONARY = 30, (1e4, 5e4)
_CERTAIN_RETURN = 1000, (1e4, 2e5)  # paths stop as they return, so a long horizon costs little
_DOUBTFUL_RETURN = 20, (1e3, 2e4)
_WITHOUT_JUMPS = 1e4
_STEP, _EVENT = 6e-5, 6e-8  # seconds: for one step of a batch, and for each path in it
_FALSE_ALARMS = 1e-5  # for each test of a bias


class Scales(NamedTuple):
    """Rough times on which things forget their start."""

    jump: float
    phase: float
    x: float
    y: float

    def horizon(self, multiple: float, jumps: tuple[float, float], extra: float = 0) -> float:
        wanted = multiple * (max(self) + extra)
        if not self.jump:  # There is one phase, so a path has few events, however long it is.
            return max(wanted, _WITHOUT_JUMPS)
        return float(np.clip(wanted, jumps[0] * self.jump, jumps[1] * self.jump))


def time_scales(model: Model, problem: Problem | None) -> Scales:
    """Without a problem, X is unstable and has none."""
    T = every_generator(model).mean(axis=0)
    jump_rate = -mean_rate(T, np.diag(T))
    gaps = np.sort(-np.linalg.eigvals(T).real)[len(phase_shares(T)) :]
    jump = 1 / (jump_rate or gaps[-1]) if gaps.size else 0.0
    phase = 1 / max(gaps[0], 1e-15 * gaps[-1]) if gaps.size else 0.0
    if problem is None:
        return Scales(jump, phase, 0.0, 0.0)
    # X forgets once it has crossed its usual range, by its drift or by wandering.
    c, exact = problem.partition.c[-1], problem.exact
    usual = max(exact.mean() + 3 * math.sqrt(max(exact.variance(), 0)), *problem.starts)
    wandering = 2 * mean_rate(T, c**2) * jump / usual if usual else 0.0
    speed = max(abs(mean_rate(T, c)), wandering)
    x = usual / speed if speed else 0.0
    y = max(phase, x) * (problem.speed / problem.drift) ** 2 if problem.drift else 0.0
    if math.isfinite(model.y_capacity) and problem.speed:
        filling = model.y_capacity / problem.speed
        y = min(y or math.inf, filling * max(1, filling / (max(phase, x) or math.inf)))
    return Scales(jump, phase, x, y)


def for_stationary(scales: Scales) -> float:
    return scales.horizon(*_STATIONARY)


class ReturnTimes:
    """Roughly, how long Y takes to get to zero. With `has_top`, its capacity stops it too.

    Attributes
    ----------
    drift : negative if it is certain to get there; NaN if X is unstable
    """

    def __init__(self, model: Model, x: float, y: float, phase: int, has_top: bool = False) -> None:
        self._model, self._y, self._has_top = model, y, has_top
        self._problem, self.drift = None, math.nan
        with suppress(ModelError, ConvergenceError):  # X need not be stable
            self._problem = problem = Problem(model, [x], np.arange(len(model.phases)) == phase, y)
            self.drift = problem.drift
            if math.isfinite(model.y_capacity):  # then Y comes back, whatever its drift
                self.drift = -max(abs(problem.drift), 1e-3 * problem.speed)

    def horizon(self) -> float:
        drift, scales = self.drift, time_scales(self._model, self._problem)
        descent = self._y / abs(drift) if drift and not math.isnan(drift) else 0.0
        descent = max(descent, self.life(math.inf)) if drift < 0 else descent
        return scales.horizon(*(_CERTAIN_RETURN if drift < 0 else _DOUBTFUL_RETURN), descent)

    def life(self, horizon: float) -> float:
        """On the low side, how long a path runs on average."""
        model, problem = self._model, self._problem
        if problem is None or not problem.speed or self._has_top:
            return 0.0
        if problem.drift <= 0:
            return min(horizon, self._y / (-problem.drift or problem.speed))
        # Against its drift, a diffusion takes a time that is exponential in the distance.
        scales = time_scales(model, problem)
        wandering = 2 * problem.speed**2 * max(scales.phase, scales.x)
        exponent = problem.drift * model.y_capacity / wandering if wandering else math.inf
        trapped = min(horizon, scales.jump * math.exp(min(exponent, 600)))
        return trapped * problem.drift / problem.speed  # the other paths return soon


def for_exit(model: Model, x: float, y: float, phase: int, low: float, high: float) -> ReturnTimes:
    """An exit of Y is a return to zero, of Y less `low`, or else of what it lacks of `high`."""
    if ignores_x(model):  # Then the time scale of X is no guide.
        model, x = without_x(model), 0.0
    if low < 0:
        rules, zero = rules_from(model, high * (1 - SAME_LEVEL)), Piecewise([], [0])
        falls = [difference(zero, r, model.capacity) for r in r_rates(rules)]
        return ReturnTimes(without_y(rules, r=falls, y_capacity=high), x, high - y, phase)
    if low == model.y_capacity:  # There is no room above it, so every path ends at once.
        return ReturnTimes(model, x, 0.0, phase)
    has_top = high <= model.y_capacity and math.isfinite(high)
    return ReturnTimes(y_between(model, low, high), x, y - low, phase, has_top)


def require_time(model: Model, paths: int, batch: int, duration: float) -> None:
    """Refuse a simulation that would never end, or say that it will be slow."""
    T = every_generator(model).mean(axis=0)
    events = -duration * mean_rate(T, np.diag(T))
    seconds = events * (_STEP * math.ceil(paths / batch) + _EVENT * paths)
    what = f"Simulating {paths:,} path{'s' * (paths > 1)} of about {events:.0e} events"
    announce_if_slow(seconds, what, "use a shorter horizon or fewer paths")


def pending_returns(time: Array, returned: Array, horizon: float, drift: float) -> int:
    """About how many of the paths that were cut would still have returned."""
    cut = int(np.count_nonzero(~returned))
    return cut if drift <= 0 else min(cut, int(np.count_nonzero(time[returned] > horizon / 2)))


def warn_of_bias(x: Array, y: Array, exact: Measure | None, scales: Scales, horizon: float) -> None:
    """x and y have a row of readings for each path."""
    if (
        cause := _growth("X", x)
        or _growth("Y", y)
        or _off_exact(x, exact)
        or _slow(scales, horizon)
    ):
        warn(f"{cause}, so the estimates may be biased. Use a horizon well above {horizon:.4g}.")


def _significant(paths: int) -> float:
    return float(stdtrit(paths - 1, 1 - _FALSE_ALARMS))


def _growth(name: str, values: Array) -> str:
    early, late = np.array_split(values, [max(1, values.shape[1] // 4)], axis=1)
    growth = average(late.mean(axis=1) - early.mean(axis=1))
    if growth.value > _significant(len(values)) * growth.stderr + 1e-12 * values.max():
        return f"{name} is still growing after the burn-in (by {growth})"
    return ""


def _off_exact(x: Array, exact: Measure | None) -> str:
    """Y depends on X, so paths that miss the known law of X cannot be trusted for Y either."""
    if exact is None:
        return ""
    mean = exact.mean()
    truths = {"E[X]": (x, mean), "P(X = 0)": (x == 0, float(exact.atom_at(0).sum()))}
    for name, (values, truth) in truths.items():
        estimate = average(values.mean(axis=1))
        if abs(estimate.value - truth) > _significant(len(x)) * estimate.stderr + 1e-9 * truth:
            return f"The paths give {name} = {estimate}, where it is exactly {truth:.6g}"
    return ""


def _slow(scales: Scales, horizon: float) -> str:
    if horizon < scales.phase:
        return f"The phase takes a time of about {scales.phase:.3g} to forget its start"
    return ""

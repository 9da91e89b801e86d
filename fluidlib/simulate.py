"""Exact event-driven simulation: an independent check on every DG result.

Paths run in batches of a fixed size, each with its own stream of random numbers, so a seed gives
the same result on any executor and any number of workers.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ._geometry.partition import declared_breaks, first_phases
from ._laws.distribution import Distribution
from ._laws.empirical import cut_paths, empirical_distribution
from ._laws.exact import Problem, can_be_posed, probes
from ._model.derived import x_as_y, y_between
from ._model.model import (
    Model,
    checked_model,
    every_generator,
    has_functions,
    has_y,
    r_rates,
    ruled_out,
)
from ._model.questions import checked_interval, checked_level, checked_y, require_possible
from ._simulation import horizons
from ._simulation.drops import Drops, read_inflow
from ._simulation.events import Draws, Dynamics, Paths, with_dynamics
from ._simulation.passages import Question, passages, readings
from ._simulation.samples import Averages, Estimate, Exits, Path, Returns, States
from ._support.errors import ModelError, require_memory, warn
from ._support.inputs import Array, buffer_name, count, phase_index, positive
from ._support.markov import phase_shares
from ._support.parallel import finished
from ._support.running import one_thread

__all__ = [
    "Averages",
    "Estimate",
    "Exits",
    "Path",
    "Returns",
    "States",
    "delay",
    "first_exit",
    "first_return",
    "path",
    "stationary",
    "transient",
]

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
_Batch: TypeAlias = Callable[[Dynamics, int, np.random.Generator], tuple[Array, ...]]

_RETURNS_BATCH = 50_000
_AVERAGES_BATCH = 1000
_MOST_EVENTS = 1e4  # on average, after which a drop is taken never to be served


def _seeds(rng: Seed, number: int) -> list[np.random.SeedSequence]:
    try:
        entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    except (TypeError, ValueError):
        raise ModelError(f"rng must be a seed of 0 or more, or a Generator; got {rng!r}.") from None
    return np.random.SeedSequence(entropy).spawn(number)


@one_thread  # as on a worker, so that the copy of a function is the same to the last bit
def _run_batch(
    model: Model,
    marks: list[float],
    batch: _Batch,
    task: tuple[int, np.random.SeedSequence],
    has_others: bool = False,
) -> tuple[Array, ...]:
    size, seed = task
    return with_dynamics(
        model,
        marks,
        lambda tables: batch(tables, size, np.random.default_rng(seed)),
        probes(model),
        has_others,
    )


def _in_batches(
    run: Callable[..., tuple[Array, ...]], n: int, size: int, rng: Seed, executor: Executor | None
) -> list[Array]:
    """The arrays of all the batches, end to end."""
    firsts = range(0, n, size)
    seeds = _seeds(rng, len(firsts))
    tasks = [(min(size, n - k), seed) for k, seed in zip(firsts, seeds, strict=True)]
    arrays: list[Array] = []
    with closing(finished(run, tasks, executor)) as results:
        for k, result in results:
            first, parts = firsts[k], result()
            arrays = arrays or [np.empty((n, *part.shape[1:]), part.dtype) for part in parts]
            for array, part in zip(arrays, parts, strict=True):
                array[first : first + size] = part
    return arrays


def _checked_start(model: Model, x: float, y: float, phase: Hashable) -> tuple[float, float, int]:
    level = checked_level(checked_model(model), x)
    y, index = checked_y(model, y), phase_index(model.phases, phase)
    require_possible(model, level, y, np.arange(len(model.phases)) == index)
    return level, y, index


def first_return(
    model: Model,
    x: float,
    phase: Hashable,
    n: int = 100_000,
    horizon: float | None = None,
    rng: Seed = None,
    *,
    y: float = 0,
    executor: Executor | None = None,
) -> Returns:
    """Run n paths from (x, y, phase) until Y is next at zero, or until the horizon.

    Parameters
    ----------
    model : Model
    x, phase, y
        The start. If y = 0 and Y does not rise at once, the return is at time 0.
    n : int
    horizon : float, optional
        The default is many times the model's slowest time scale. If it cuts off paths that would
        have returned, there is a warning.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        It gets batches of 50,000 paths.

    Examples
    --------
    >>> runs = fl.simulate.first_return(fl.models.bandwidth_sharing(), 5, "01", n=1000, rng=1)
    >>> bool(runs.returned.all())
    True
    """
    start, n = _checked_start(model, x, y, phase), count(n, "n", 1)
    checked_interval(model, "y", 0, math.inf, [])
    model = y_between(model, 0, math.inf)
    asked, times = Question("y", 0.0, math.inf), horizons.ReturnTimes(model, *start)
    fields, _ = _passages(model, start, asked, times, n, horizon, rng, executor)
    return Returns(*fields)


def first_exit(
    model: Model,
    x: float,
    phase: Hashable,
    y: float = 0,
    *,
    buffer: str,
    low: float | None = 0,
    high: float = math.inf,
    n: int = 100_000,
    horizon: float | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> Exits:
    """Run n paths from (x, y, phase) until a buffer is at `low` or `high`, or until the horizon.

    The start and the interval are as for ``fl.first_exit``, and the rest as for `first_return`.
    X may be followed under feedback too.

    Examples
    --------
    >>> queue = fl.Model([[-2, 2], [1, -1]], [1, -1])
    >>> runs = fl.simulate.first_exit(queue, 0, 1, buffer="x", low=None, high=1, n=1000, rng=1)
    >>> runs.prob_high.value
    1.0
    """
    (x, y, index), n = _checked_start(model, x, y, phase), count(n, "n", 1)
    buffer = buffer_name(buffer)
    low, high = checked_interval(model, buffer, low, high, [x if buffer == "x" else y])
    if buffer == "x":
        times = horizons.for_exit(x_as_y(model), x, x, index, low, high)
    else:
        times = horizons.for_exit(model, x, y, index, low, high)
        # The ends become the boundaries of Y, so that a touch of one is a hit.
        model, bottom = y_between(model, low, high), max(low, 0)
        y, low, high = y - bottom, low - bottom, high - bottom
    asked = Question(buffer, low, high)
    fields, at_high = _passages(model, (x, y, index), asked, times, n, horizon, rng, executor)
    return Exits(*fields, at_high=at_high)


def _passages(
    model: Model,
    start: tuple[float, float, int],
    asked: Question,
    times: horizons.ReturnTimes,
    n: int,
    horizon: float | None,
    rng: Seed,
    executor: Executor | None,
) -> tuple[tuple[Any, ...], Array]:
    """The fields of `Returns`, and which paths got to the upper end."""
    require_memory(3.3 * n, f"The results of {n:,} paths", "Use fewer paths at a time")
    is_default = horizon is None
    horizon = positive(times.horizon() if is_default else horizon, "horizon")
    horizons.require_time(model, n, _RETURNS_BATCH, times.life(horizon))
    ends = [end for end in (asked.low, asked.high) if 0 < end < model.capacity]
    marks = [start[0], *ends * (asked.buffer == "x")]
    run = partial(_run_batch, model, marks, partial(_to_an_end, start, asked, horizon))
    time, level, phase, arrived, at_high = _in_batches(run, n, _RETURNS_BATCH, rng, executor)
    pending = horizons.pending_returns(time, arrived, horizon, times.drift)
    if pending and is_default:
        warn(cut_paths(pending, n))
    return (time, level, phase, arrived, model.phases, pending, model.capacity), at_high


def _to_an_end(
    start: tuple[float, float, int],
    asked: Question,
    horizon: float,
    tables: Dynamics,
    n: int,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    x, y, phase = start
    paths = tables.start(x, y, np.full(n, phase), asked.buffer == "x" or asked.low < 0)
    return passages(asked, horizon, tables, paths, Draws(rng))[:-1]


def stationary(
    model: Model,
    n: int = 1000,
    horizon: float | None = None,
    rng: Seed = None,
    *,
    burn_in: float = 0.2,
    samples: int = 1000,
    executor: Executor | None = None,
) -> Averages:
    """Estimate the stationary law from n independent paths.

    Each starts with both buffers empty, in a phase that is drawn from its stationary law.

    Parameters
    ----------
    model : Model
    n : int
    horizon : float, optional
        The length of each path. The default is 30 times the model's slowest time scale, within
        10,000 to 50,000 changes of phase.
    rng : int or numpy.random.Generator, optional
    burn_in : float
        The share of each path that is dropped.
    samples : int
        How many times each path is read after that.
    executor : concurrent.futures.Executor, optional
        It gets batches of 1000 paths.

    Raises
    ------
    UnstableError
        If there is no stationary law.

    Warns
    -----
    AccuracyWarning
        If the horizon is too short: a buffer is still filling, X misses its exact law, or the
        phase mixes more slowly than that.

    Examples
    --------
    >>> runs = fl.simulate.stationary(fl.models.tandem(), n=200, horizon=500, rng=1)
    >>> abs(runs.mean_y.value - 1) < 4 * runs.mean_y.stderr
    True
    """
    problem, scales, times = _long_run(model, n, horizon, burn_in, samples)
    run = partial(_run_batch, model, [0.0], partial(_from_empty, times, _first_shares(model)))
    x, y, phase = _in_batches(run, int(n), _AVERAGES_BATCH, rng, executor)
    horizons.warn_of_bias(x, y, problem.law_of_x if problem else None, scales, times[-1])
    return Averages(x, y, phase, model.phases, (model.capacity, model.y_capacity), has_y(model))


def _long_run(
    model: Model, n: int, horizon: float | None, burn_in: float, samples: int
) -> tuple[Problem | None, horizons.Scales, Array]:
    """Its problem, if that can be posed; its time scales; and the times of its readings."""
    problem = None
    if can_be_posed(checked_model(model)):  # else no one can tell beforehand
        problem = Problem(model)
        problem.require_stable()
    scales = horizons.time_scales(model, problem)
    n, samples = count(n, "n", 2), count(samples, "samples", 2)
    require_memory(6 * n * samples, f"{n * samples:,} samples", "Use fewer paths or samples")
    if horizon is None:
        horizon = horizons.for_stationary(scales)
    if positive(burn_in, "burn_in", or_zero=True) >= 1:
        raise ModelError(f"burn_in is a share of the horizon, so keep it below 1; got {burn_in:g}.")
    times = positive(horizon, "horizon") * np.linspace(burn_in, 1, samples + 1)[1:]
    horizons.require_time(model, n, _AVERAGES_BATCH, times[-1])
    return problem, scales, times


def delay(
    model: Model,
    inflow: Any,
    buffer: str = "y",
    rng: Seed = None,
    *,
    n: int = 1000,
    horizon: float | None = None,
    burn_in: float = 0.2,
    samples: int = 500,
    executor: Executor | None = None,
) -> Distribution:
    """The law of the wait W of a drop of that buffer's fluid, first in first out, for any model.

    Drops count by their volume, and the phase is that on arrival.

    Parameters
    ----------
    model : Model
    inflow, buffer
        As for ``Solution.delay``. The service is the inflow less the net rate that holds then.
    rng, n, horizon, burn_in, samples, executor
        As for `stationary`. There are `samples` drops for each path.

    Examples
    --------
    >>> queue = fl.Model([[-2, 2], [1, -1]], c=[1, -1])
    >>> wait = fl.simulate.delay(queue, [2, 0], "x", rng=1, horizon=500)
    >>> print(f"{wait.mean():.1f}")
    1.0
    """
    buffer, arriving = buffer_name(buffer), read_inflow(checked_model(model), inflow)
    if buffer == "y" and not has_y(model):
        raise ModelError("This model has one buffer, X. For its delay, pass buffer='x'.")
    problem, scales, times = _long_run(model, n, horizon, burn_in, samples)
    marks = [0.0, *declared_breaks(r_rates(arriving), model.capacity)]
    batch = partial(_waits, r_rates(arriving), buffer, times, _first_shares(model))
    run = partial(_run_batch, model, marks, batch, has_others=has_functions(arriving))
    waits, phase, x, y = _in_batches(run, int(n), _AVERAGES_BATCH, rng, executor)
    horizons.warn_of_bias(x, y, problem.law_of_x if problem else None, scales, times[-1])
    if np.isinf(waits).any():
        raise ModelError(
            "Some drops are never served, so their wait is infinite. Check the inflow."
        )
    sample = {"values": waits.ravel(), "phase": phase.ravel(), "draws": waits.size}
    return empirical_distribution(name="W", phases=model.phases, capacity=math.inf, **sample)


def _waits(
    inflow: Any,
    buffer: str,
    times: Array,
    shares: Array,
    tables: Dynamics,
    n: int,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """The waits and the phases of the drops, and the readings of X and Y, each in n rows."""
    drops, (x, y, phase) = Drops(tables, inflow, buffer), _from_empty(times, shares, tables, n, rng)
    ends = drops.served(drops.arriving(x, y, phase, x.size, rng.random()), Draws(rng), _MOST_EVENTS)
    return ends.time.reshape(x.shape), ends.phase.reshape(x.shape), x, y


def _first_shares(model: Model) -> Array:
    """The stationary law of the phase, among those in which empty buffers may start."""
    counts = first_phases(model)
    shares = phase_shares(every_generator(model).mean(axis=0)).mean(axis=0) * counts
    return shares / shares.sum() if shares.any() else counts / counts.sum()


def _from_empty(
    times: Array, shares: Array, tables: Dynamics, n: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    paths = tables.start(0, 0, rng.choice(shares.size, n, p=shares))
    return readings(times, tables, paths, Draws(rng))


def transient(
    model: Model,
    t: Any,
    x: float,
    phase: Hashable,
    y: float = 0,
    n: int = 100_000,
    rng: Seed = None,
    *,
    executor: Executor | None = None,
) -> Any:
    """Run n paths from (x, y, phase), and give their `States` at the time t.

    For a sequence of times it gives a list, which is read on the same paths. The other arguments
    are as for `first_return`.

    Examples
    --------
    >>> now = fl.simulate.transient(fl.models.tandem(), 5, 0, 0, rng=1)
    >>> now.y.shape
    (100000,)
    """
    start, n = _checked_start(model, x, y, phase), count(n, "n", 1)
    is_many = np.iterable(t) and not isinstance(t, str)
    asked = [positive(one, "t", or_zero=True) for one in (t if is_many else [t])]
    times, columns = np.unique(asked or [0.0], return_inverse=True)
    require_memory(6 * n * times.size, f"{n * times.size:,} states", "Use fewer paths or times")
    horizons.require_time(model, n, _RETURNS_BATCH, times[-1])
    run = partial(_run_batch, model, [start[0]], partial(_from_a_start, start, times))
    levels, heights, phases = _in_batches(run, n, _RETURNS_BATCH, rng, executor)
    sizes = model.capacity, model.y_capacity
    states = [
        States(
            one, levels[:, k].copy(), heights[:, k].copy(), phases[:, k].copy(), model.phases, sizes
        )
        for one, k in zip(asked, columns, strict=False)
    ]
    return states if is_many else states[0]


def _from_a_start(
    start: tuple[float, float, int],
    times: Array,
    tables: Dynamics,
    n: int,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    return readings(times, tables, tables.start(*start[:2], np.full(n, start[2])), Draws(rng))


def path(
    model: Model,
    horizon: float,
    x: float = 0,
    phase: Hashable = None,
    y: float = 0,
    rng: Seed = None,
) -> Path:
    """One path of (φ, X, Y) on [0, horizon], to draw. The default phase is the first that can be.

    Examples
    --------
    >>> fl.simulate.path(fl.models.tandem(), horizon=20, rng=1).time[[0, -1]].tolist()
    [0.0, 20.0]
    """
    if phase is None:
        phase = model.phases[
            ruled_out(checked_model(model), checked_level(model, x), checked_y(model, y)).argmin()
        ]
    start = _checked_start(model, x, y, phase)
    horizon = positive(horizon, "horizon")
    jumps = horizon * np.abs(every_generator(model)).max()
    require_memory(100 * jumps, "This path", "Use a shorter horizon")
    horizons.require_time(model, 1, 1, horizon)

    def batch(tables: Dynamics, n: int, rng: np.random.Generator) -> tuple[Array, ...]:
        first = tables.start(*start[:2], np.array([start[2]]))
        points = list(_corners(tables, first, horizon, rng))
        time, x, y, state = np.concatenate([[p.t, p.x, p.y, p.state] for p in points], axis=1)
        return time, x, y, tables.phase[state.astype(int)]

    time, level, height, phases = _run_batch(model, [start[0]], batch, (1, _seeds(rng, 1)[0]))
    return Path(time, level, height, phases, model.phases, has_y(model))


def _corners(
    tables: Dynamics, now: Paths, horizon: float, rng: np.random.Generator
) -> Iterator[Paths]:
    """The events of one path, where Y empties or fills, and points along its curves."""
    while now.t[0] < horizon:
        ahead = tables.advance(now, horizon, Draws(rng))
        span = ahead.t - now.t
        dt = np.linspace(0, span[0], 12 if tables.is_curved[now.state[0]] else 1, endpoint=False)
        # Y may reach a boundary on the way, and stay there.
        end = now.y + tables.moved(now, span)[1]
        bound = np.clip(end[0], 0, tables.ceiling)
        reaches = tables.time_to_reach(now, span, bound) if bound != end[0] else np.array([np.inf])
        dt = np.union1d(dt, reaches[reaches < span])
        same = now[np.zeros(dt.size, dtype=int)]
        x, change = tables.moved(same, dt)
        on_the_way = np.clip(same.y + change, 0, tables.ceiling)
        y = np.where(dt < reaches, on_the_way, bound)
        yield Paths(same.t + dt, x, y, same.state)
        now = Paths(ahead.t, ahead.x, np.maximum(ahead.y, 0), ahead.state)
    yield now

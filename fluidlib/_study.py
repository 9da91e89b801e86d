"""Parameter studies."""

import math
import operator
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._support.errors import ModelError, UnstableError, collect_warnings, require_memory, warn
from ._support.inputs import Array, count, real_array
from ._support.parallel import WINDOW, finished
from ._support.running import is_wanted, progress_bar
from ._support.showing import Shown
from ._support.storage import builds, reduced

_PER_POINT = 150  # floats: what its parameters and its outcome take as Python objects


class _Outcome(NamedTuple):
    values: dict[str | None, Array]  # a measure without a name is under None
    status: str
    reason: str
    is_series: bool = False


@builds("Sweep")
class Sweep(Shown):
    """The results of `sweep`. Axis k of every array belongs to the k-th parameter.

    Attributes
    ----------
    axes : dict
        The values of each parameter.
    grid : dict
        The same, broadcast to the shape of the results, for ``contourf`` or ``pcolormesh``.
    values : ndarray or dict of ndarray
        What the measure returned, with NaN where it failed. ``result[name]`` is ``values[name]``.
    status : ndarray of str
        "ok", "warned" (there is a value, and an AccuracyWarning), "unstable", "failed", or
        "skipped" (the sweep ended before that point did).
    reasons : ndarray of str
        The message of the error or the warning; empty where all was well.
    """

    def __init__(
        self,
        axes: dict[str, Array],
        values: Any,
        status: Array,
        reasons: Array,
        labels: list[Any] | None = None,
    ) -> None:
        self._labels = labels  # along the last axis of the values, if the measure gave a Series
        self.axes, self.values, self.status, self.reasons = axes, values, status, reasons
        self.grid = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        names = ("axes", "values", "status", "reasons")
        state = {name: getattr(self, name) for name in names}
        return reduced(("Sweep", state | {"labels": self._labels}))

    def __getitem__(self, name: str) -> Array:
        if isinstance(self.values, dict):
            return self.values[name]
        if self._labels is not None and name in self._labels:
            return self.values[..., self._labels.index(name)]
        if np.isin(self.status, ["ok", "warned"]).any():
            raise KeyError(name)
        return self.values  # No point gave a value, so no names are known, and all is NaN.

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each point: its parameters, values, status and reason.

        A measure that is an array gets a column for each entry, such as ``tail[0]``.
        """
        import pandas  # It is optional, so this is the only place that needs it.

        names = self.values if isinstance(self.values, dict) else self._labels
        measures = {name: self[name] for name in names} if names else {"value": self.values}
        columns = [(name, axis.ravel()) for name, axis in self.grid.items()]
        for name, table in measures.items():
            for entry in np.ndindex(table.shape[self.status.ndim :]):
                heading = f"{name}{list(entry)}" if entry else name
                columns.append((heading, table[..., *entry].ravel()))
        columns += [("status", self.status.ravel()), ("reason", self.reasons.ravel())]
        table = pandas.DataFrame(dict(enumerate(values for _, values in columns)))
        return table.set_axis([name for name, _ in columns], axis=1)


def _tabulated(axes: dict[str, Array], outcomes: list[_Outcome]) -> Sweep:
    shape = tuple(len(axis) for axis in axes.values())
    layout = next((_layout(o) for o in outcomes if o.values), {})
    odd = _Outcome({}, "failed", "The measure returned other names or shapes than elsewhere.")
    outcomes = [o if not o.values or _layout(o) == layout else odd for o in outcomes]
    tables = {
        name: np.reshape(
            [o.values.get(name, np.full(inner, np.nan)) for o in outcomes], shape + inner
        )
        for name, inner in layout.items()
    }
    values = tables.get(None, tables or np.full(shape, np.nan))
    status = np.reshape([o.status for o in outcomes], shape)
    reasons = np.array([o.reason for o in outcomes], dtype=object).reshape(shape)
    if any(o.is_series for o in outcomes):
        return Sweep(axes, np.stack(list(tables.values()), -1), status, reasons, list(tables))
    return Sweep(axes, values, status, reasons)


def _layout(outcome: _Outcome) -> dict[str | None, tuple[int, ...]]:
    return {name: value.shape for name, value in outcome.values.items()}


def _failure(error: Exception) -> _Outcome:
    status = "unstable" if isinstance(error, UnstableError) else "failed"
    return _Outcome({}, status, f"{type(error).__name__}: {error}")


def _evaluate(measure: Callable[..., Any], point: dict[str, Any]) -> _Outcome:
    with collect_warnings() as messages:
        try:
            result = measure(**point)
            is_series = hasattr(result, "items") and getattr(result, "ndim", 0) == 1
            has_names = is_series or isinstance(result, Mapping)
            named = dict(result.items()) if has_names else {None: result}
            values = {
                k: real_array(v, "The measure's result", finite=False) for k, v in named.items()
            }
        except Exception as error:  # one bad point must not lose the others
            return _failure(error)
    return _Outcome(values, "warned" if messages else "ok", " ".join(messages), is_series)


def sweep(
    measure: Callable[..., Any],
    grid: Mapping[str, ArrayLike],
    *,
    executor: Executor | None = None,
    progress: bool = True,
    window: int = WINDOW,
) -> Sweep:
    """Evaluate a measure at every combination of some parameters.

    A point that is unstable or fails becomes NaN, and its reason is kept. If any point fails or
    warns, one AccuracyWarning says so; unstable points are expected on a map, and are silent.
    Ctrl-C, or the death of a worker, ends the sweep, which then returns what has been finished.

    Parameters
    ----------
    measure : callable
        Takes the parameters by keyword. Returns a number, an array, a Series, or a dict.
        It may be a lambda, or be defined in a notebook.
    grid : dict
        For each parameter, its values.
    executor : concurrent.futures.Executor, optional
        Such as a process pool, or ``client.get_executor()`` of Dask. Workers use one BLAS thread.
    progress : bool, optional
        Whether to show a progress bar.
    window : int, optional
        How many points are handed out at a time. Raise it for a cluster of over 50 workers.

    Examples
    --------
    >>> def empty(alpha2):
    ...     return fl.solve(fl.models.bandwidth_sharing(alpha2=alpha2)).y.prob_zero
    >>> study = fl.sweep(empty, {"alpha2": [11, 16, 22]}, progress=False)
    >>> study.values.round(4).tolist(), study.status.tolist()
    ([nan, 0.1375, 0.2746], ['unstable', 'ok', 'ok'])
    """
    if not callable(measure) or not isinstance(grid, Mapping) or not grid:
        raise ModelError("Call sweep with a function and a dict, as in sweep(f, {'a': [1, 2]}).")
    size = math.prod(operator.length_hint(v, 1) for v in grid.values() if not isinstance(v, str))
    require_memory(_PER_POINT * size, f"A sweep of {size:,} points", "Use a coarser grid")
    lists = {name: _listed(name, values) for name, values in grid.items()}
    axes = {name: _axis(values) for name, values in lists.items()}
    points = [
        {name: lists[name][k] for name, k in zip(lists, index, strict=True)}
        for index in np.ndindex(*map(len, lists.values()))
    ]
    outcomes = _outcomes(measure, points, executor, count(window, "window", 1), progress)
    study = _tabulated(axes, outcomes)
    if (skipped := study.status == "skipped").any():
        warn(
            f"{skipped.sum()} of {skipped.size} points have no value, and the status 'skipped'. "
            f"{study.reasons[skipped][0]}"
        )
    elif (doubtful := np.isin(study.status, ["failed", "warned"])).any():
        warn(
            f"{doubtful.sum()} of {doubtful.size} points failed or warned; see .status and "
            f".reasons. The first: {study.reasons[doubtful][0]}"
        )
    return study


def _outcomes(
    measure: Callable[..., Any],
    points: list[dict[str, Any]],
    executor: Executor | None,
    window: int,
    progress: bool,
) -> list[_Outcome]:
    done: dict[int, _Outcome] = {}
    cause = ""
    with closing(finished(partial(_evaluate, measure), points, executor, window)) as results:
        try:
            for k, result in (
                progress_bar(iterable=results, total=len(points), unit="point")
                if is_wanted(progress)
                else results
            ):
                try:
                    done[k] = result()
                except Exception as error:  # a worker died, or the task could not be sent
                    done[k] = _failure(error)
        except KeyboardInterrupt:
            cause = "The sweep was interrupted."
        except RuntimeError as error:  # which is how an executor refuses more work
            cause = f"The executor broke down ({type(error).__name__}: {error})."
    return [done.get(k, _Outcome({}, "skipped", cause)) for k in range(len(points))]


def _listed(name: str, values: Any) -> list[Any]:
    """The values as the measure gets them: an integer stays one, even among floats."""
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not listed:
        raise ModelError(f"The parameter {name!r} has no values. Give at least one.")
    return [v.item() if isinstance(v, np.number) else v for v in listed]


def _axis(listed: list[Any]) -> Array:
    if all(isinstance(v, int | float | np.number) for v in listed):
        return np.array(listed)
    return np.fromiter(listed, dtype=object)

"""Parameter studies."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError, UnstableError, collect_warnings, warn
from .._support.inputs import Array, real_array
from .._support.parallel import submitted
from .._support.showing import Shown
from .._support.storage import builds, reduced


class _Outcome(NamedTuple):
    values: dict[str | None, Array]  # a measure without a name is under None
    status: str
    reason: str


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
        "ok", "warned" (there is a value, and an AccuracyWarning), "unstable" or "failed".
    reasons : ndarray of str
        The message of the error or the warning; empty where all was well.
    """

    def __init__(self, axes: dict[str, Array], values: Any, status: Array, reasons: Array) -> None:
        self.axes, self.values, self.status, self.reasons = axes, values, status, reasons
        self.grid = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        names = ("axes", "values", "status", "reasons")
        return reduced(("Sweep", {name: getattr(self, name) for name in names}))

    def __getitem__(self, name: str) -> Array:
        if isinstance(self.values, dict):
            return self.values[name]
        if np.isin(self.status, ["ok", "warned"]).any():
            raise KeyError(name)
        return self.values  # No point gave a value, so no names are known, and all is NaN.


def _tabulated(axes: dict[str, Array], outcomes: list[_Outcome]) -> Sweep:
    shape = tuple(len(axis) for axis in axes.values())
    layout = next((_layout(o) for o in outcomes if o.values), {})
    odd = _Outcome({}, "failed", "The measure returned other names or shapes than elsewhere.")
    outcomes = [o if not o.values or _layout(o) == layout else odd for o in outcomes]
    tables = {
        name: np.reshape([o.values.get(name, np.full(own, np.nan)) for o in outcomes], shape + own)
        for name, own in layout.items()
    }
    values = tables.get(None, tables or np.full(shape, np.nan))
    status = np.reshape([o.status for o in outcomes], shape)
    reasons = np.array([o.reason for o in outcomes], dtype=object).reshape(shape)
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
            named = result if isinstance(result, Mapping) else {None: result}
            values = {
                k: real_array(v, "The measure's result", finite=False) for k, v in named.items()
            }
        except Exception as error:  # one bad point must not lose the others
            return _failure(error)
    return _Outcome(values, "warned" if messages else "ok", " ".join(messages))


def sweep(
    measure: Callable[..., Any],
    grid: Mapping[str, ArrayLike],
    *,
    executor: Executor | None = None,
    progress: bool = True,
) -> Sweep:
    """Evaluate a measure at every combination of some parameters.

    A point that is unstable or fails becomes NaN, and its reason is kept. If any point fails or
    warns, one AccuracyWarning says so; unstable points are expected on a map, and are silent.

    Parameters
    ----------
    measure : callable
        Takes the parameters by keyword. Returns a number, an array, or a dict of those.
        It may be a lambda, or be defined in a notebook.
    grid : dict
        For each parameter, its values.
    executor : concurrent.futures.Executor, optional
        Such as a process pool, or ``client.get_executor()`` of Dask. Workers use one BLAS thread.
    progress : bool, optional
        Whether to show a progress bar.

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
    axes = {name: _axis(name, values) for name, values in grid.items()}
    lists = {name: axis.tolist() for name, axis in axes.items()}
    points = [
        {name: lists[name][k] for name, k in zip(lists, index, strict=True)}
        for index in np.ndindex(*map(len, lists.values()))
    ]
    outcomes = []
    with submitted(partial(_evaluate, measure), points, executor) as results:
        for result in _progress_bar(results) if progress else results:
            try:
                outcomes.append(result())
            except Exception as error:  # a worker died, or the task could not be sent
                outcomes.append(_failure(error))
    study = _tabulated(axes, outcomes)
    if (doubtful := np.isin(study.status, ["failed", "warned"])).any():
        warn(
            f"{doubtful.sum()} of {doubtful.size} points failed or warned; see .status and "
            f".reasons. The first: {study.reasons[doubtful][0]}"
        )
    return study


def _axis(name: str, values: Any) -> Array:
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not listed:
        raise ModelError(f"The parameter {name!r} has no values. Give at least one.")
    if all(isinstance(v, int | float | np.number) for v in listed):
        return np.array(listed)
    return np.fromiter(listed, dtype=object)


def _progress_bar(items: list[Any]) -> Any:
    from tqdm.auto import tqdm  # In a notebook, this import loads ipywidgets.

    return tqdm(items, unit="point")

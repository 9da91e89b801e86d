"""Indices of phases that refuse to be compared with a label, which would just give False."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support.errors import ModelError, caller_level
from .._support.inputs import Array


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

"""Helpers that build the generator T, with labels. Pass what they return to `Model` as T."""

from typing import Any

import numpy as np

from ._model.generator import checked_generator, checked_labels, square_matrix
from ._model.tables import Chain

__all__ = ["Chain", "generator"]


def generator(rates: Any) -> Chain:
    """A generator from its rates of jumps. Whatever is on their diagonal is replaced.

    Examples
    --------
    >>> fl.chains.generator([[0, 2], [1, 0]]).T.tolist()
    [[-2.0, 2.0], [1.0, -1.0]]
    """
    matrix, own = square_matrix(rates, "T")
    np.fill_diagonal(matrix, 0)
    labels = checked_labels(own, len(matrix))
    return Chain(checked_generator(matrix - np.diag(matrix.sum(axis=1)), labels), labels)

"""Helpers that build the generator T, with labels. Pass what they return to `Model` as T."""

import itertools
import math
from typing import Any

import numpy as np

from ._model.generator import checked_generator, checked_labels, square_matrix
from ._model.tables import Chain, from_jumps
from ._support.errors import ModelError, require_memory
from ._support.inputs import count, positive

__all__ = ["Chain", "generator", "on_off", "product"]


def generator(rates: Any) -> Chain:
    """A generator from its rates of jumps.

    Give a matrix, whose diagonal is replaced, or a table with a row of from, to and rate for each
    jump. The phases of such a table are in the order in which they first appear. A DataFrame's
    columns go by those names, or by "source" and "target". Three rows of three numbers without
    such names are a matrix.

    Examples
    --------
    >>> fl.chains.generator([[0, 2], [1, 0]]).T.tolist()
    [[-2.0, 2.0], [1.0, -1.0]]
    >>> fl.chains.generator([("up", "down", 0.1), ("down", "up", 2)]).phases
    ('up', 'down')
    """
    matrix, carried = square_matrix(from_jumps(rates) or rates, "T")
    np.fill_diagonal(matrix, 0)
    labels = checked_labels(carried, len(matrix))
    return Chain(checked_generator(matrix - np.diag(matrix.sum(axis=1)), labels), labels)


def on_off(sources: int, on: float, off: float) -> Chain:
    """Independent, identical sources. The label of a phase is the number that are on.

    Parameters
    ----------
    sources : int
    on, off : float
        The rates at which one source turns on and turns off.

    Examples
    --------
    >>> chain = fl.chains.on_off(2, on=1, off=3)
    >>> chain.phases, chain.T.tolist()
    ((0, 1, 2), [[-2.0, 2.0, 0.0], [3.0, -4.0, 1.0], [0.0, 6.0, -6.0]])
    """
    n, on, off = count(sources, "sources", 1), positive(on, "on"), positive(off, "off")
    require_memory(6 * n**2, f"A chain of {n + 1:,} phases", "Use fewer sources")
    active = np.arange(n + 1)
    return generator(np.diag(on * (n - active[:-1]), 1) + np.diag(off * active[1:], -1))


def product(*chains: Any) -> Chain:
    """Independent chains side by side. A label is the tuple of their labels.

    Examples
    --------
    >>> fl.chains.product(fl.chains.on_off(1, 1, 3), {"up": {"down": 1}, "down": {"up": 5}}).phases
    ((0, 'up'), (0, 'down'), (1, 'up'), (1, 'down'))
    """
    if not chains:
        raise ModelError("product needs at least one chain, as in product(first, second).")
    given = [square_matrix(chain, f"Chain {k}") for k, chain in enumerate(chains)]
    size = math.prod(len(matrix) for matrix, _ in given)
    require_memory(6 * size**2, f"A chain of {size:,} phases", "Use fewer or smaller chains")
    T, labels = np.zeros((1, 1)), []
    for k, (matrix, carried) in enumerate(given):
        labels.append(checked_labels(carried, len(matrix)))
        matrix = checked_generator(matrix, labels[-1], f"Chain {k}")
        T = np.kron(T, np.eye(len(matrix))) + np.kron(np.eye(len(T)), matrix)
    return Chain(T, tuple(itertools.product(*labels)))

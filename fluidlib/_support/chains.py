"""Stationary laws of finite Markov chains, with every entry to its own relative accuracy."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .inputs import Array


def closed_classes(rates: Array) -> list[Array]:
    """The sets of states that are never left. The diagonal of the rates is ignored."""
    count, member = connected_components(rates > 0, connection="strong")
    rows, columns = np.nonzero(rates > 0)
    leaky = set(member[rows[member[rows] != member[columns]]].tolist())
    return [np.flatnonzero(member == k) for k in range(count) if k not in leaky]


def stationary_vector(rates: Array) -> Array:
    """For irreducible rates, by the elimination of Grassmann, Taksar and Heyman.

    It takes each diagonal as a sum of rates, and so never subtracts.
    """
    rates = rates.astype(float)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    shares = np.ones(len(rates))
    for k in range(1, len(rates)):
        shares[k] = shares[:k] @ rates[:k, k]
        shares[: k + 1] /= shares[: k + 1].sum()  # so that nothing overflows
    return shares

"""The exact stationary law of (X, φ). It uses no mesh, and nothing from the DG side."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._model.model import Model, c_rates
from .._model.regimes import Partition, declared_breaks, gauss_rule, merged
from .._support.errors import ConvergenceError, UnstableError
from .._support.exponential import Exponential
from .._support.inputs import Array
from .._support.linalg import norm
from .._support.storage import builds
from .distribution import Distribution
from .measure import Measure
from .reader import Reader

ZERO_DRIFT = 1e-12  # of the mean speed
NEVER = 70  # decay lengths beyond the last break: X gets there with probability e^-70


def mean_rate(T: Array, rates: Array) -> float:
    """The long-run average of rates that depend on the phase alone; 0 if it is within rounding."""
    system = np.c_[T[:, 1:] / (norm(T) or 1), np.ones(len(T))]
    shares = np.linalg.solve(system.T, np.eye(len(T))[-1])
    drift = float(shares @ rates)
    return drift if abs(drift) > ZERO_DRIFT * (shares @ np.abs(rates)) else 0.0


@dataclass
class _Modes:
    """Densities b exp(A u) `output` on a stretch, where u is the distance from one of its ends.

    Each group of modes starts from the end where it is largest, so that nothing overflows.
    """

    cell: int
    low: float
    high: float
    from_low: bool
    A: Array
    output: Array

    def __post_init__(self) -> None:
        size, phases = self.output.shape
        self.b = np.zeros(size)
        self._exponential = Exponential(self.A)
        # Extra columns integrate the density, even where zero drift makes A singular.
        self._unit = (norm(self.A) or 1 / (self.high - self.low)) / norm(self.output)
        self._integral = Exponential(
            np.pad(np.c_[self.A, self._unit * self.output], ((0, phases), (0, 0)))
        )

    def at_end(self, low: bool) -> Array:
        """The matrix that takes b to the density at that end."""
        if low == self.from_low:
            return self.output
        length = np.array([self.high - self.low])
        rows = [self._exponential.rows(b, length)[0] for b in np.eye(self.b.size)]
        return np.array(rows) @ self.output

    def _distance(self, x: Array) -> Array:
        x = np.clip(x, self.low, self.high)
        return x - self.low if self.from_low else self.high - x

    def density(self, x: Array, closed: bool) -> Array:
        inside = (x >= self.low) & ((x <= self.high) if closed else (x < self.high))
        values = np.zeros((x.size, self.output.shape[1]))
        values[inside] = self._exponential.rows(self.b, self._distance(x[inside])) @ self.output
        return values

    def tail(self, x: Array) -> Array:
        if math.isinf(self.high):
            total = self._exponential.integral(self.b)
            return self._exponential.rows(total, self._distance(x)) @ self.output
        start = np.pad(self.b, (0, self.output.shape[1]))
        distances = np.r_[self._distance(x), self.high - self.low]
        covered = self._integral.rows(start, distances)[:, self.b.size :] / self._unit
        return covered[-1] - covered[:-1] if self.from_low else covered[:-1]


def _modes(T: Array, c: Array, cell: int, low: float, high: float) -> list[_Modes]:
    """The solutions of f' diag(c) = f T that carry no net flux, as a stationary law must."""
    moves = c != 0
    if not (c > 0).any() or not (c < 0).any():
        return []
    to_density = np.zeros((moves.sum(), c.size))
    to_density[:, moves] = np.diag(1 / c[moves])
    resting = T[np.ix_(~moves, ~moves)]
    to_density[:, ~moves] = np.linalg.solve(-resting.T, (to_density @ T[:, ~moves]).T).T
    balanced = linalg.helmert(moves.sum())  # orthonormal rows that sum to zero
    A = balanced @ to_density @ T[:, moves] @ balanced.T
    slow = 0.01 / (high - low)  # a mode that grows less than this may start from either end
    groups = []
    for from_low in (True, False)[: 1 + math.isfinite(high)]:
        form, vectors, size = linalg.schur(
            A.T, sort=lambda re, im, side=from_low: (re < slow) == side
        )
        if size:
            rates = form[:size, :size].T * (1 if from_low else -1)
            output = vectors[:, :size].T @ balanced @ to_density
            groups.append(_Modes(cell, low, high, from_low, rates, output))
    return groups


class ExactLaw(Measure):
    """Matrix exponentials between the breaks of c, joined by the balance of flux on the breaks.

    If X could be trapped in several ranges, it is the one that it reaches from `start`.
    """

    def __init__(self, model: Model, start: float = 0.0) -> None:
        self.model = model
        breaks = merged([*declared_breaks(c_rates(model), model.capacity), start], model.capacity)
        self._partition = partition = Partition(model, np.r_[0, breaks, model.capacity])
        nodes, (floor, ceiling) = partition.nodes, partition.span(start)
        self.ceiling = float(nodes[ceiling])
        if math.isinf(self.ceiling) and (drift := mean_rate(model.T, partition.c[-1])) >= 0:
            raise UnstableError("X", drift)
        self._groups = [
            group
            for k in range(floor, ceiling)
            for group in _modes(model.T, partition.c[k], k, nodes[k], nodes[k + 1])
        ]
        finite = np.arange(floor, ceiling + math.isfinite(self.ceiling))
        atoms = self._balance(model.T, finite)
        self.phases = model.phases
        spread = self.tail(np.zeros(1))[0]
        total = atoms.sum() + spread.sum()
        for group in self._groups:
            group.b /= total
        real = partition.gathers[finite] | (finite == floor) | (finite == ceiling)
        slowest = min((-np.linalg.eigvals(g.A).real.max() for g in self._groups), default=0.0)
        scale = min(self.ceiling, 1 / slowest) if slowest > 0 else nodes[finite[-1]]
        levels = nodes[finite[real]], atoms[real] / total
        super().__init__(
            "X",
            model.phases,
            spread / total,
            levels,
            scale,
            np.unique(np.r_[0, nodes[: ceiling + 1]]),
        )

    def _balance(self, T: Array, finite: Array) -> Array:
        """Set the coefficients of the modes, up to a factor, and return the atoms."""
        c, direction = self._partition.c, self._partition.direction
        held = direction[finite] == 0
        firsts = np.cumsum([held.sum(), *(group.b.size for group in self._groups)])
        pace = norm(T) or 1.0
        # Each array gives a flux by node and phase as a linear function of the unknowns.
        arriving, upwards, downwards = np.zeros((3, finite.size + 1, len(T), firsts[-1]))
        node, phase = np.nonzero(held)
        arriving[node, :, np.arange(node.size)] = T[phase] / pace
        for group, first, last in zip(self._groups, firsts, firsts[1:], strict=False):
            k, rises = group.cell - finite[0], (c[group.cell] > 0)[:, None]
            at_low = (group.at_end(True) * c[group.cell]).T
            upwards[k, :, first:last] = at_low * rises
            arriving[k, :, first:last] -= at_low * ~rises
            if math.isfinite(group.high):
                at_high = (group.at_end(False) * c[group.cell]).T
                downwards[k + 1, :, first:last] = -at_high * ~rises
                arriving[k + 1, :, first:last] += at_high * rises
        going = direction[finite][..., None]
        equations = np.concatenate(
            [
                upwards[:-1] - arriving[:-1] * (going > 0),
                downwards[:-1] - arriving[:-1] * (going < 0),
                arriving[:-1] * (going == 0),
            ]
        ).reshape(-1, firsts[-1])
        _, singular, vectors = np.linalg.svd(equations, full_matrices=False)
        if singular.size > 1 and singular[-2] < 1e-11 * singular[0]:
            raise ConvergenceError(
                "The law of X is not determined in double precision: it moves between two ranges "
                "of levels too rarely, or never. Solve each range as a model of its own."
            )
        for group, first, last in zip(self._groups, firsts, firsts[1:], strict=False):
            group.b = vectors[-1, first:last].copy()
        atoms = np.zeros(held.shape)
        atoms[held] = vectors[-1, : firsts[0]] / pace
        return atoms

    def tail(self, v: Array) -> Array:
        nothing = np.zeros((v.size, len(self.phases)))
        return sum((group.tail(v) for group in self._groups), nothing)

    def density(self, v: Array) -> Array:
        nothing = np.zeros((v.size, len(self.phases)))
        return sum((g.density(v, g.high == self.ceiling) for g in self._groups), nothing)

    @cached_property
    def decay(self) -> float:
        """The rate at which the density falls above the last break; 0 if it does not."""
        last = self._partition.c.shape[0] - 1
        if mean_rate(self.model.T, self._partition.c[last]) >= 0:
            return 0.0
        rates = [
            np.linalg.eigvals(g.A).real.max() for g in self._groups if g.cell == last and g.from_low
        ]
        return max(0.0, -max(rates, default=0.0))

    def graded_nodes(self, top: float) -> Array:
        """Nodes on [0, top] between which the density is close to a polynomial."""
        parts = [self.edges[self.edges < top], np.array([top])]
        for group in self._groups:
            length = min(group.high, top) - group.low
            if length > 0 and length * norm(group.A) > 1:
                steps = np.arange(math.log(length * norm(group.A), 1.25))
                distances = 1.25**steps / norm(group.A)
                parts.append(group.low + distances if group.from_low else group.high - distances)
        return np.unique(np.minimum(np.concatenate(parts), top))

    def spread_moment(self, order: int, about: float) -> Array:
        top = self.ceiling
        if math.isinf(top):
            top = self.edges[-2] + ((NEVER + 3 * order) / self.decay if self.decay else 0)
        x, weights = (part.ravel() for part in gauss_rule(self.graded_nodes(top), 20 + order // 2))
        return (weights * (x - about) ** order) @ self.density(x)


@builds("exact law")
def exact_distribution(model: Model) -> Distribution:
    return Distribution(Reader(ExactLaw(model)), lambda: ("exact law", {"model": model}))

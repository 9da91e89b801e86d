"""The queries about one law: what to compute from its measure on any solution."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._support.inputs import Array
from .measure import Measure
from .quantiles import quantiles, tails_of
from .query import (
    NUDGE,
    Query,
    Search,
    Values,
    like_a_density,
    like_a_tail,
    within_tol,
)

_TIME_NUDGE = 0.1  # with a nearer neighbour, the error of an inversion would swamp the slope

Pick = Callable[[Any], Measure]  # takes the law from a solution


def pointwise(pick: Pick, base: Measure, kind: str, points: Array, chosen: list[int]) -> Query:
    """The "cdf", "sf" or "pdf" at a flat array of points, summed over the chosen phases."""
    nudge = _TIME_NUDGE if base.is_time else NUDGE
    steps = nudge * base.resolution(np.nan_to_num(points, posinf=0, neginf=0))
    # The neighbour is there to show a slope, so it must be on the same side of every atom.
    steps[(base.has_passed(points + steps) != base.has_passed(points)).any(axis=1)] *= -1
    if kind != "pdf":  # A value that is known exactly has no ripple for a slope to show.
        steps[points <= base.whole.soonest()] = 0
    with_neighbours = np.concatenate([points, points + steps])
    # A small chance of an early passage is a tail too.
    is_density, is_tail = kind == "pdf", kind == "sf" or (kind == "cdf" and base.is_time)

    def functional(solution: Any, rows: Array) -> Values:
        measure, at = pick(solution), with_neighbours[rows]
        values, noise = measure.summed(at, kind, chosen), measure.known_error(at, kind, chosen)
        if is_density:
            return Values(values, size=0.0, noise=noise)
        return Values(values, abs(values) if is_tail else 1.0, noise=noise)

    def tails() -> Array:
        rough, inside = np.ones(points.size), points < base.end
        rough[inside] = base.summed(points[inside], kind, chosen)
        return rough

    for_probabilities = like_a_tail if is_tail else within_tol
    return Query(
        functional,
        like_a_density(base.mass / base.scale) if is_density else for_probabilities,
        lambda row: _name(base, kind, points[row]),
        points.size,
        nudge=nudge,
        tails=tails if kind == "sf" else None,
        until=None if is_density else _horizon(base, kind, points, chosen),
        order=None if is_density else points if kind == "cdf" else -points,
        need=base.need,
        is_counted=not is_density,
        is_positive=True,
        inspect=lambda found: base.whole.inspect_values(base, kind, points, found),
    )


def _horizon(law: Measure, kind: str, points: Array, chosen: list[int]) -> float:
    """A path that is cut at the latest time tells nothing of its phase, or of the end it takes."""
    is_complete = kind == "cdf" or (chosen == law.everything and not law.is_defective)
    if law.is_time and law is law.whole and is_complete:
        return float(np.nanmax(points, initial=0))
    return math.inf


def _name(law: Measure, kind: str, point: float) -> str:
    if kind == "pdf":
        return f"the density of {law.name} at {point:.6g}"
    return f"P({law.name} {'≤' if kind == 'cdf' else '>'} {point:.6g})"


def quantile_search(pick: Pick, base: Measure, q: Array, from_above: bool, by_cdf: bool) -> Search:
    """A quantile is as good as the tail at it, or with `by_cdf` as the distribution function."""
    tails = np.ones(q.size) if by_cdf else q if from_above else 1 - q

    def check(solution: Any, rows: Array, levels: Array) -> Query:
        if by_cdf:
            return pointwise(pick, base, "cdf", levels, base.everything)
        return _tails_at(pick, base, pick(solution), levels, tails[rows])

    return Search(
        lambda solution, rows: quantiles(pick(solution), q[rows], from_above),
        check,
        partial(_name, base, "cdf" if by_cdf else "sf"),
        q.size,
        lambda: np.where(tails > 0, tails, 1),
        base.need,
        lambda levels: base.whole.inspect_quantiles(base, tails_of(base, q, from_above), levels),
    )


def _tails_at(pick: Pick, base: Measure, measure: Measure, levels: Array, tails: Array) -> Query:
    """The tails that must settle, for these levels to be the quantiles of that measure."""
    points, slack = levels.copy(), np.zeros(levels.size)
    # On an atom, it may be the tail just below that decides. Each need only keep to its side.
    is_atom = np.isin(levels, measure.atom_levels)
    if (on_atom := np.flatnonzero(is_atom & (tails > 0))).size:
        sides = np.r_[levels[on_atom] * (1 - 1e-9), levels[on_atom]]
        left, right = np.split(measure.summed(sides, "sf"), 2)
        is_nearer = left * np.abs(right) < tails[on_atom] ** 2  # a negative tail is all error
        is_nearer &= levels[on_atom] > 0
        slack[on_atom] = tails[on_atom] - np.abs(right)
        below = on_atom[is_nearer]
        slack[below] = left[is_nearer] - tails[below]
        points[below] -= 2 * NUDGE * base.resolution(levels[below])  # clear of the jump
    # A quantile on the end of the law comes of mass that is smeared past it, which is an error.
    at_end = (levels == measure.end) & np.isfinite(levels) & ~is_atom & (tails > 0)
    slack[at_end] = tails[at_end]
    query = pointwise(pick, base, "sf", points, base.everything)

    def functional(solution: Any, rows: Array) -> Values:
        found, own = query.functional(solution, rows), rows % levels.size
        if at_end[own].any():
            past_end = abs(pick(solution).summed(np.nextafter([measure.end], 0), "sf")[0])
            found = found._replace(least=np.maximum(found.least, past_end * at_end[own]))
        return found._replace(slack=slack[own])

    return query._replace(functional=functional)

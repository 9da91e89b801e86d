"""What is asked of a result: numbers that can be read from any solution, with their tolerances."""

import math
from collections.abc import Callable
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

from .._support.inputs import Array
from .goal import Goal

NOTICEABLE = 1e-7  # an error that shows in the digits that people print
NUDGE = 0.01  # of the distance that a mesh resolves: how far a point is from its neighbour


class Kind(IntEnum):
    """It tells what paths can say of an answer by DG: they may miss the rare events in a mean."""

    PROBABILITY, MEAN, QUANTILE = range(3)


class Values(NamedTuple):
    """What a functional gives on one solution. Each field has an entry a row, or one for all.

    Attributes
    ----------
    answers
    size : what the rounding of the solution is relative to
    unit : what `tol` is relative to
    noise : an error that every mesh would have, so that comparing them does not show it
    least : an error that this mesh shows by itself, and that a finer one may lessen
    slack : an error that does no harm, whatever the goal
    parts : (rows, any), further numbers that must settle too, such as the shares of the phases
    cause : why the answers may not settle, with the remedy, if the meshes are not the reason
    """

    answers: Any
    size: Any = 1.0
    unit: Any = 1.0
    noise: Any = 0.0
    least: Any = 0.0
    slack: Any = 0.0
    kind: Any = Kind.PROBABILITY
    parts: Array | None = None
    cause: str = ""


def relative(value: float, unit: float, noise: float = 0.0, cause: str = "") -> Values:
    """One number, whose error is measured in that unit."""
    unit = unit if 0 < unit < math.inf else 1.0
    return Values(value, unit, unit, noise, kind=Kind.MEAN, cause=cause)


def total_of(parts: Array, is_tail: bool = False, unit: float = 1.0, noise: Any = 0.0) -> Values:
    """One probability or rate, which is the sum of its parts."""
    total = parts.sum()
    return Values(total, abs(total) if is_tail else unit, unit, noise, parts=parts[None])


Tolerance = Callable[[Goal, Values], Array]


def within_tol(goal: Goal, found: Values) -> Array:
    return goal.tol * found.unit


def like_a_tail(goal: Goal, found: Values) -> Array:
    return goal.for_tails(found.answers / found.unit) * found.unit


def like_a_density(usual_height: float) -> Tolerance:
    return lambda goal, found: goal.for_densities(found.answers, usual_height)


class Need(Enum):
    """Which of a result's sequences of meshes a number needs."""

    USUAL = auto()
    TAIL = auto()  # X is cut far enough out for the smallest tails
    JOINT = auto()  # the mass on all rays is carried exactly
    TIME = auto()  # each value takes dozens of solves


class Query(NamedTuple):
    """Some numbers, a row for each.

    Attributes
    ----------
    functional : from a solution and the rows that are wanted, to their values
    tolerance : the errors that a goal allows in those values
    label : the name of the number in a row, for a message
    nudge : unless it is zero, row k + size is the same number at a point so far from that of row k
    tails : gives a rough tail probability for each row. A tiny one needs X cut further out
    until : how long paths must run to answer it; None if they cannot
    order : keys along which the answers never fall, if they are those of a cdf or a tail
    is_counted : whether its errors count in the result's `.error`
    is_positive : whether an answer below zero is an error that has been estimated, and is clipped
    inspect : warns of what can be seen to be wrong with values whose error is not estimated
    """

    functional: Callable[[Any, Array], Values]
    tolerance: Tolerance
    label: Callable[[int], str]
    size: int = 1
    nudge: float = 0.0
    tails: Callable[[], Array] | None = None
    until: float | None = None
    order: Array | None = None
    need: Need = Need.USUAL
    is_counted: bool = True
    is_positive: bool = False
    inspect: Callable[[Values], object] | None = None


def number(
    name: str, of: Callable[[Any], Values], tolerance: Tolerance = within_tol, **options: Any
) -> Query:
    """The query for one number. The options are those of a `Query`."""
    return Query(lambda solution, rows: of(solution), tolerance, lambda row: name, **options)


def small_number(name: str, parts: Callable[[Any], Array], base: Any, unit: float = 1.0) -> Query:
    """The query for a probability, or for a rate in that unit, that is as accurate as a tail."""
    return number(
        name,
        lambda solution: total_of(parts(solution), True, unit),
        like_a_tail,
        tails=lambda: parts(base).sum(keepdims=True) / unit,
        is_positive=True,
    )


class Search(NamedTuple):
    """Numbers, such as quantiles, that are as good as some other numbers at those points.

    Attributes
    ----------
    find : from a solution and some rows, to their points
    check : from the same and those points, to the query that must settle there
    label, size, tails, need, inspect : as for a `Query`
    """

    find: Callable[[Any, Array], Array]
    check: Callable[[Any, Array, Array], Query]
    label: Callable[[int], str]
    size: int
    tails: Callable[[], Array]
    need: Need
    inspect: Callable[[Array], None]

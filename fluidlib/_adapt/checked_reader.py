"""Answers about one law, each settled on a result's ladder at the points that are asked."""

from collections.abc import Callable
from typing import Generic

import numpy as np

from .._laws.conditional import Conditional
from .._laws.measure import Measure
from .._laws.reader import Reader, is_early, quantiles_of, require_room_for_points
from .._support.inputs import Array
from .checks import ROUNDING, Checks, Number
from .meshes import A, MeshSequence
from .settle import Question, Reading, Settled, Stop, settle

NUDGE = 0.01  # of the distance that a mesh resolves: the step of a difference quotient
NEARLY_ZERO = 1e-3  # of a usual size: a mean this small is not chased to relative accuracy
EYE = 3e-3  # of the height of a plot
FOR_THE_EYE = 250  # unknowns, after which a plot asks for no finer mesh
_SMEARED = "every mesh smears a part of that atom into the density. Accept that error, or raise tol"


class CheckedReader(Reader, Generic[A]):
    """`pick` takes the law from a rung.

    A law that is costly to evaluate has a `lean` ladder of its own, and starts from its bottom.
    The summaries that the result has settled are this law's, unless it is only a part of that.
    """

    def __init__(
        self,
        checks: Checks[A],
        pick: Callable[[A], Measure],
        lean: MeshSequence[A] | None = None,
        has_summaries: bool = True,
    ) -> None:
        super().__init__(pick(checks.base))
        self._checks, self._pick, self._lean = checks, pick, lean
        self._summaries = checks.settled if has_summaries else frozenset()
        self._near, self._far = lean or checks.ladder, lean or checks.far
        self._first = 1 if lean else checks.first

    def _question(
        self, kind: str, points: Array, chosen: list[int], allowed: Callable[[Array], Array]
    ) -> Question:
        nudged = points + NUDGE * self.measure.resolution(np.nan_to_num(points, posinf=0, neginf=0))
        is_tail = kind == "sf" or self.measure.is_costly

        def read(rung: A, rows: Array) -> Reading:
            measure = self._pick(rung)
            both = np.r_[points[rows], nudged[rows]]
            here, beside = np.split(measure.summed(both, kind, chosen), 2)
            noise = measure.known_error(both, kind, chosen)[: rows.size]
            if kind != "pdf":
                noise = noise + max(rung.noise, ROUNDING) * (np.abs(here) if is_tail else 1)
            slopes = np.nan_to_num(beside - here) / NUDGE
            least = 0.0 if kind == "pdf" else measure.smeared(points[rows])
            return Reading(here[:, None], np.nan_to_num(noise), slopes, least)

        return Question(points.size, read, lambda values, rows: allowed(np.nan_to_num(values)))

    def _ladders(self, tails: Array) -> list[tuple[MeshSequence[A], int, Array]]:
        """Which ladder, from which rung, serves each tail probability."""
        far = self._checks.goal.is_far(tails) & (self._far is not self._near)
        options = (self._near, self._first, ~far), (self._far, 1, far)
        return [(ladder, first, np.flatnonzero(own)) for ladder, first, own in options if own.any()]

    def _for_cdf(self, values: Array) -> Array:
        """A small chance of an early passage is a tail too."""
        goal = self._checks.goal
        return goal.for_tails(values) if self.measure.is_costly else goal.for_probabilities(values)

    def _settled(self, kind: str, points: Array, chosen: list[int]) -> Settled:
        goal = self._checks.goal
        if kind == "cdf":
            question = self._question(kind, points, chosen, self._for_cdf)
            return settle(self._near, question, self._first)
        if kind == "pdf":
            height = self.measure.mass / self.measure.scale
            question = self._question(kind, points, chosen, lambda v: goal.for_densities(v, height))
            return settle(self._near, question, self._first)
        # One rough value of each tail says how far out the cut in X must be.
        rough = np.ones(points.size)
        if self._far is not self._near:
            inside = points < self.measure.end
            rough[inside] = self.measure.summed(points[inside], kind, chosen)
        answer = Settled.of_size(points.size)
        for ladder, first, rows in self._ladders(rough):
            part = settle(ladder, self._question(kind, points[rows], chosen, goal.for_tails), first)
            answer.put(rows, part)
        return answer

    def values(self, kind: str, points: Array, chosen: list[int]) -> Array:
        with self._checks.busy(f"The {kind} of {self.measure.name}"):
            answer = self._settled(kind, points, chosen)
            if kind != "pdf":
                self._checks.note(answer.errors)
        self._checks.warn_if_short(answer, lambda row: self._name(kind, points[row]))
        return answer.values.clip(0, np.inf if kind == "pdf" else 1)

    def require_room(self, points: int, repeats: int = 1) -> None:
        size = self._checks.base.space.size
        require_room_for_points(points, len(self.measure.phases), size, repeats)

    def _name(self, kind: str, point: float) -> str:
        name = self.measure.name
        if kind == "pdf":
            return f"the density of {name} at {point:.6g}"
        return f"P({name} {'≤' if kind == 'cdf' else '>'} {point:.6g})"

    def _at_quantiles(self, measure: Measure, levels: Array, tails: Array) -> Question:
        """The tails that must settle for these levels to be the quantiles.

        On an atom it may be the tail just below that decides. That need only stay above its goal.
        A quantile on the end of the law comes of mass that is smeared past it, which is an error.
        """
        for_tails, everything = self._checks.goal.for_tails, list(range(len(measure.phases)))
        points, margins = levels.copy(), np.zeros(levels.size)
        is_atom = np.isin(levels, measure.atom_levels)
        on_atom = np.flatnonzero(is_atom & (levels > 0) & (tails > 0))
        if on_atom.size:
            sides = np.r_[np.nextafter(levels[on_atom], 0), levels[on_atom]]
            left, right = np.split(measure.summed(sides, "sf", everything), 2)
            is_nearer = left * right < tails[on_atom] ** 2
            below = on_atom[is_nearer]
            margins[below] = left[is_nearer] - tails[below]
            points[below] -= 2 * NUDGE * self.measure.resolution(levels[below])  # clear of the jump

        def allowed(values: Array, rows: Array) -> Array:
            return np.maximum(for_tails(np.nan_to_num(values)), margins[rows])

        question = self._question("sf", points, everything, for_tails)
        at_end = (levels == measure.end) & np.isfinite(levels) & ~is_atom & (tails > 0)
        margins[at_end] = tails[at_end]

        def read(rung: A, rows: Array) -> Reading:
            reading = question.read(rung, rows)
            if not at_end[rows].any():
                return reading
            last = np.nextafter([measure.end], 0)
            past_end = abs(self._pick(rung).summed(last, "sf", everything)[0])
            return reading._replace(least=np.maximum(reading.least, past_end * at_end[rows]))

        return question._replace(read=read, allowed=allowed)

    def quantiles(self, q: Array, from_above: bool) -> Array:
        """Each is taken from a mesh on which the probability at that quantile has settled."""
        result, early = np.empty(q.size), is_early(self.measure, q, from_above)
        # A quantile is as good as the smaller of the tail and `tol` allow, from either side.
        kind = "sf" if from_above or not self.measure.is_defective else "cdf"
        result[~early] = self._quantiles(q[~early], from_above, kind)
        result[early] = self._quantiles(q[early], from_above, "cdf")
        return result

    def _quantiles(self, q: Array, from_above: bool, kind: str) -> Array:
        everything = list(range(len(self.measure.phases)))
        shares = q if from_above else 1 - q if kind == "sf" else np.ones(q.size)
        result, answer = np.empty(q.size), Settled.of_size(q.size)
        with self._checks.busy(f"Quantiles of {self.measure.name}"):
            for ladder, first, waiting in self._ladders(np.where(shares > 0, shares, 1)):
                rungs = np.full(q.size, first)
                while waiting.size:
                    k = int(rungs[waiting].min())
                    rows = waiting[rungs[waiting] == k]
                    measure = self._pick(ladder.rung(k) or self._checks.base)
                    result[rows] = quantiles_of(measure, q[rows], from_above)
                    if kind == "sf":
                        question = self._at_quantiles(measure, result[rows], shares[rows])
                    else:
                        question = self._question(kind, result[rows], everything, self._for_cdf)
                    part = settle(ladder, question, k)
                    answer.put(rows, part)
                    # On the mesh where the probability settled, the quantile is found again.
                    again = (part.rungs > k) & (part.stops == Stop.SETTLED)
                    for row in rows[(part.rungs > k) & ~again].tolist():
                        last = self._pick(ladder.rung(int(answer.rungs[row])) or self._checks.base)
                        result[row] = quantiles_of(last, q[[row]], from_above)[0]
                    rungs[rows] = part.rungs
                    waiting = np.setdiff1d(waiting, rows[~again])
        self._checks.warn_if_short(answer, lambda row: self._name(kind, result[row]))
        return result

    def _number(
        self, name: str, of: Callable[[Measure], float], order: int, is_noted: bool = True
    ) -> float:
        """A moment, to a relative `tol`, or relative to its floor if it is next to nothing."""
        floor = np.float64(self.measure.floor) ** order

        def with_unit(rung: A) -> Number:
            measure = self._pick(rung)
            value = of(measure)
            unit = abs(value) if abs(value) > NEARLY_ZERO * floor else floor
            return Number(value, unit, unit * measure.moment_error(order))

        # A mean takes few values of a transform, so it can have the whole budget.
        return self._checks.number(name, with_unit, self._lean if order > 1 else None, is_noted)

    def mean(self) -> float:
        name = f"E[{self.measure.name}]"
        if name in self._summaries:
            return super().mean()
        return self._number(name, lambda measure: measure.mean(), 1)

    def variance(self) -> float:
        name = f"the variance of {self.measure.name}"
        return self._number(name, lambda measure: measure.variance(), 2, is_noted=False)

    def moment(self, order: int) -> float:
        name = f"E[{self.measure.name}^{order}]"
        return self._number(name, lambda measure: measure.moment(order), order)

    def atom_at(self, level: float) -> float:
        checks, name = self._checks, f"P({self.measure.name} = {level:g})"

        def of(rung: A) -> Number:
            measure = self._pick(rung)
            smeared = float(measure.smeared(np.array([level]))[0])
            cause = _SMEARED if smeared > checks.goal.tol else ""
            return Number(measure.atom_at(level).sum(), 1, smeared, cause)

        if not of(checks.base).cause:
            if level not in self.measure.atom_levels or (level == 0 and name in self._summaries):
                return super().atom_at(level)
            if level > 0:  # a full buffer, which is a tail
                return min(1.0, checks.small(name, lambda rung: self._pick(rung).atom_at(level)))
        return float(np.clip(checks.number(name, of, self._lean), 0, 1))

    def given(self, chosen: list[int]) -> Reader:
        return CheckedReader(
            self._checks, lambda rung: Conditional(self._pick(rung), chosen), self._lean, False
        )

    def curve(self, kind: str, points: Array, chosen: list[int]) -> Array:
        height = self.measure.mass / self.measure.scale if kind == "pdf" else self.measure.mass

        def allowed(values: Array) -> Array:
            return EYE * np.maximum(np.abs(values), height)

        with self._checks.busy(f"Drawing {self.measure.name}"):
            question = self._question(kind, points, chosen, allowed)._replace(whole=True)
            return settle(self._near, question, self._first, FOR_THE_EYE).values.clip(0)

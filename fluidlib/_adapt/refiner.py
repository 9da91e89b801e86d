"""From a plan to its answers. The refiner answers each query well enough, or warns."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Generic, cast

import numpy as np

from .._dg.mesh import Mesh
from .._laws.distribution import Source
from .._laws.goal import Goal
from .._laws.query import Kind, Need, Query, Search, Tolerance, Values
from .._support.errors import ModelError, is_collecting, warn
from .._support.inputs import Array
from .._support.running import one_thread, working
from .meshes import MeshSequence, S
from .stopping import Answers, Stop, by_row, refine

_FOR_A_PICTURE = 250  # unknowns, after which a picture asks for no finer mesh
_FINEST_CHECK = 1e-3  # the least error that paths can vouch for
_DOUBT = 3  # times: the error of an unsettled mesh is less certain than that of paths
_HIDDEN = 10  # times both errors: a mean that paths miss by more is one of events too rare for them

ByMeshes = Callable[[Array, bool], Answers]  # from some rows, and whether only cheap meshes may do
ByPaths = Callable[[Any], Answers]  # from a sample, for all the rows


class Plan(ABC, Generic[S]):
    """How one question is put on meshes, and on paths.

    Attributes
    ----------
    has_quick_paths : whether its paths come before the costly meshes. Others come after them
    prefers_paths : whether they come before all meshes. It then has no summaries
    is_doubted : whether paths check every answer
    smeared : the size of an atom that DG is known to smear. They do so then too
    """

    has_quick_paths, prefers_paths, is_doubted, smeared = False, False, False, 0.0

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    @abstractmethod
    def on_given(self, mesh: Mesh) -> S:
        """The solution on a mesh that is taken as it is."""

    @abstractmethod
    def sequence(self, need: Need) -> MeshSequence[S] | None:
        """A new one; None if the usual one will do."""

    @abstractmethod
    def summaries(self) -> list[Query]:
        """The numbers that are settled at once, and together."""

    def samples(self, until: float, base: S) -> Iterator[Any]:
        """Ever larger samples of paths up to that time, with the laws that a solution has."""
        return iter(())


def solved(plan: Plan[S], mesh: Mesh | None, error: float | None = None) -> Source[S]:
    """The one way from a question to its answers. A stored result brings a mesh and an error."""
    if plan.goal.refines:
        return Refiner(plan, mesh, error)
    assert mesh is not None
    with working("Solving on the given mesh", plan.goal.progress):
        return Source(plan.on_given(mesh), error)


class Refiner(Source[S]):
    """It owns the lock on the meshes of one result, the result's `.error`, and its warnings.

    Its `base` is the solution on which the summaries settled together, and never changes.
    """

    error: float

    def __init__(self, plan: Plan[S], mesh: Mesh | None, error: float | None) -> None:
        self.plan, self.goal, self.tol = plan, plan.goal, plan.goal.tol
        self._lock, self._warned = threading.RLock(), set[tuple[str, str, int]]()
        self._sequences: dict[Need, MeshSequence[S]] = {}
        is_smeared = plan.smeared > self.goal.trusted.tol
        self._is_doubted, self._first = plan.is_doubted or is_smeared, 1
        if plan.prefers_paths:
            super().__init__(next(plan.samples(math.inf, cast(S, None))), 0.0)
            return
        with self._busy("Solving"):
            self._settle(plan.summaries())
            # Another release or computer may have chosen another mesh for a stored result.
            chosen = self.base.space.mesh
            if mesh and (
                mesh.degree != chosen.degree or not np.array_equal(mesh.nodes, chosen.nodes)
            ):
                self.base = self.meshes().solve_with_its_nodes(mesh)
        if is_smeared and (self.tol < _FINEST_CHECK or not plan.has_quick_paths):
            remedy = "Raise tol" if plan.has_quick_paths else "Check it with fl.simulate"
            self._note(plan.smeared)
            warn(
                f"Expect an error of up to {plan.smeared:.0e} beside an atom: rays branch or turn "
                f"too often in this model to be followed to their ends. {remedy}."
            )
        self.error = error or self.error

    def meshes(self, need: Need = Need.USUAL) -> MeshSequence[S]:
        if need not in self._sequences:
            meshes = self.plan.sequence(need) or self.meshes()
            self._sequences[need] = meshes.for_times() if need is Need.TIME else meshes
        return self._sequences[need]

    def _settle(self, summaries: Sequence[Query]) -> None:
        meshes, joined = self.meshes(), _joined(summaries)
        aim = self.goal._replace(tol=self.goal.finest)

        def by_meshes(rows: Array, only_cheap: bool) -> Answers:
            answers = refine(meshes, joined, np.arange(joined.size), 1, aim, only_cheap, True)
            self._first = int(answers.meshes[0])
            self.base = meshes.solved[self._first]
            return answers.at(rows)

        def by_paths(sample: Any) -> Answers:
            answers = Answers.unknown(joined.size)
            for k, summary in enumerate(summaries):
                if summary.until is not None:
                    answers.put(slice(k, k + 1), self._read(summary, sample))
            return answers

        has_paths = any(summary.until is not None for summary in summaries)
        answers = self._best(joined.size, by_meshes, by_paths, math.inf if has_paths else None)
        errors, labels = answers.errors / answers.units, [*map(joined.label, range(joined.size))]
        super().__init__(self.base, float(errors.max()))
        self._unknowns = self.base.space.size
        for k in np.flatnonzero(answers.stops == Stop.PATHS).tolist():
            self.from_paths[labels[k]] = float(answers.values[k])
        if short := np.flatnonzero(answers.errors > answers.limits).tolist():
            self.shortfalls = {labels[k]: float(errors[k]) for k in short}
            self._warned |= {_news(labels[k], answers.values[k]) for k in short}
            sizes = ", ".join(f"{errors[k]:.0e} in {labels[k]}" for k in short)
            cause = self._cause(answers.stops[short].max())
            _warn(f"tol = {self.tol:g}", f"errors are {sizes}", cause)

    @contextmanager
    def _busy(self, title: str) -> Iterator[None]:
        with self._lock, one_thread, working(title, self.goal.progress):
            yield

    def _best(
        self, size: int, by_meshes: ByMeshes, by_paths: ByPaths, until: float | None
    ) -> Answers:
        """Cheap meshes; then paths up to the time `until`; then all meshes, for what is left."""
        rows, is_quick = np.arange(size), self.plan.has_quick_paths and until is not None
        sampled, has_no_cheap_mesh = Answers.unknown(size), is_quick and self.plan.prefers_paths
        answers = Answers.unknown(size) if has_no_cheap_mesh else by_meshes(rows, is_quick)
        is_trusted = answers.errors <= (answers.trusted if is_quick else answers.limits)
        if until is None or (is_trusted.all() and not self._is_doubted):
            return answers
        with suppress(ModelError):  # as when no path has the phase that is given
            for sample in self.plan.samples(until, self.base):
                sampled = by_paths(sample)
                goal = sampled.allowed if sample.is_cheap else sampled.limits
                # Coarse meshes can agree by chance, so the paths must be good enough to tell.
                is_unchecked = ~is_trusted & (sampled.errors > sampled.limits)
                is_unchecked &= sampled.kinds == Kind.PROBABILITY
                is_open = (_better(answers, sampled).errors > goal) | is_unchecked
                if not (is_open & (sampled.errors < math.sqrt(sample.room) * sampled.limits)).any():
                    break
        best = _better(answers, sampled)
        enough = np.where(best.stops == Stop.PATHS, best.limits, best.allowed)
        if is_quick and (rows := rows[best.errors > enough]).size:
            best.put(rows, _better(by_meshes(rows, False), sampled.at(rows)))
        self.has_used_paths |= bool((best.stops == Stop.PATHS).any())
        return best

    def _read(self, query: Query, sample: Any) -> Answers:
        found = by_row(query.functional(sample, np.arange(query.size)), query.size)
        answers = Answers.of(query, self.goal, found, np.zeros(query.size))
        answers.stops[:] = Stop.PATHS
        return answers

    def _on_sequences(
        self,
        settle: Callable[[MeshSequence[S], Array, int, bool], Answers],
        asked: Query | Search,
        rows: Array,
        only_cheap: bool,
    ) -> Answers:
        """Each row goes along the sequence that suits it, from the first mesh that may answer."""
        answers, is_far = Answers.unknown(rows.size), np.zeros(rows.size, dtype=bool)
        usual = self.meshes()
        if asked.tails and asked.need is Need.USUAL and self.meshes(Need.TAIL) is not usual:
            is_far = np.abs(asked.tails()[rows]) < min(self.goal.finest, 1e-3)
        for need, part in ((asked.need, ~is_far), (Need.TAIL, is_far)):
            if part.any() and (meshes := self.meshes(need)) is usual:
                answers.put(part, settle(usual, rows[part], self._first, only_cheap))
            elif part.any() and (not only_cheap or meshes.has_next(0, cheaply=True)):
                answers.put(part, settle(meshes, rows[part], 1, only_cheap))
        return answers

    @property
    def _aim(self) -> Goal:
        return self.goal.trusted if self.plan.has_quick_paths else self.goal

    def _answers(self, query: Query, **options: Any) -> Answers:
        def settle(meshes: MeshSequence[S], rows: Array, first: int, only_cheap: bool) -> Answers:
            return refine(meshes, query, rows, first, self._aim, only_cheap, **options)

        by_meshes = partial(self._on_sequences, settle, query)
        answers = self._best(query.size, by_meshes, partial(self._read, query), query.until)
        return answers if query.order is None else _monotone(answers, query.order)

    def evaluate(self, query: Query) -> Array:
        with self._busy(f"Settling {query.label(0) if query.size == 1 else 'the values'}"):
            answers = self._answers(query)
            if query.is_counted:
                self._note((answers.errors / answers.units).max(initial=0))
            self._warn_if_short(answers, query.label, query.need)
        return answers.values

    def search(self, search: Search) -> Array:
        """Each point is found and checked again, on the mesh where its last check stopped."""

        def settle(meshes: MeshSequence[S], rows: Array, first: int, only_cheap: bool) -> Answers:
            answers, waiting = Answers.unknown(rows.size), np.arange(rows.size)
            answers.meshes[:] = first
            while waiting.size:
                k = int(answers.meshes[waiting].min())
                part, solution = waiting[answers.meshes[waiting] == k], meshes.solution(k)
                points = search.find(solution, rows[part])
                query = search.check(solution, rows[part], points)
                found = refine(meshes, query, np.arange(part.size), k, self._aim, only_cheap)
                answers.put(part, found._replace(values=points))
                waiting = np.setdiff1d(waiting, part[found.meshes == k])
            return answers

        def by_paths(sample: Any) -> Answers:
            points = search.find(sample, rows := np.arange(search.size))
            found = self._read(search.check(sample, rows, points), sample)
            return found._replace(values=points, kinds=np.full(search.size, Kind.QUANTILE))

        with self._busy("Settling the quantiles"):
            by_meshes = partial(self._on_sequences, settle, search)
            answers = self._best(search.size, by_meshes, by_paths, math.inf)
            self._warn_if_short(answers, search.label, search.need)
        return answers.values

    def for_a_picture(self, query: Query, tolerance: Tolerance) -> Array:
        query = query._replace(tolerance=tolerance, tails=None)
        if self.plan.prefers_paths and query.until is not None:
            return super().evaluate(query._replace(inspect=None))
        with self._busy("Drawing"):
            return self._answers(query, together=True, most=_FOR_A_PICTURE).values

    def last_two(self, wants_finer: Callable[[S], bool]) -> tuple[S, S]:
        with self._busy("Drawing"):
            meshes = self.meshes(Need.JOINT)
            k = self._first if meshes is self.meshes() else 1
            meshes.solution(k)
            while wants_finer(last := meshes.solved[k]) and last.space.size < _FOR_A_PICTURE:
                if not meshes.has_next(k) or meshes.solution(k + 1) is None:
                    break
                k += 1
        return last, meshes.solved[k - 1]

    def state(self) -> dict[str, Any]:
        return self.goal._asdict() | super().state()

    def _note(self, error: float) -> None:
        self.error = max(self.error, float(error))

    def _warn_if_short(self, answers: Answers, label: Callable[[int], str], need: Need) -> None:
        """Of the worst number, unless that has had its warning."""
        if not (short := np.flatnonzero(answers.errors > answers.limits)).size:
            return
        row = int(short[np.argmax(answers.errors[short])])
        worst = answers.at(np.array(row))
        news = _news(label(row), worst.values, short.size)
        if not is_collecting():
            if news in self._warned:
                return
            self._warned.add(news)
        is_tol = np.isclose(worst.limits / worst.units, self.tol, atol=0)
        aim = f"tol = {self.tol:g}" if is_tol else "The accuracy aimed at"
        sizes = f"error is {worst.errors / worst.units:.0e} in {label(row)} = {worst.values:.3g}"
        if (count := answers.values.size) > 1:
            sizes += f" ({short.size} of {count} values fall short; this is the worst)"
        _warn(aim, sizes, str(worst.causes) or self._cause(worst.stops, need))

    def _cause(self, stop: Any, need: Need = Need.USUAL) -> str:
        budget, remedy = f"max_unknowns = {self.goal.max_unknowns}", "Raise that, or tol"
        if self.goal.most_work < math.inf:
            budget, remedy = "the default budget", f"Pass more than {budget}, or raise tol"
        if stop == Stop.NOISE:
            is_time = need is Need.TIME
            limit = "a kink of the law, or rounding, allows" if is_time else "rounding errors allow"
            return f"{limit} no more. Trust only the digits above that error"
        if stop == Stop.PATHS:
            return f"it is from paths, as meshes within {budget} do worse. Accept that error"
        if stop == Stop.TOO_SLOW:
            return f"the meshes converge too slowly for {budget}. Accept that error, or raise tol"
        if failure := self.meshes().failure or self.meshes(Need.TAIL).failure:
            return f"finer meshes failed ({failure}) Accept that error, or raise tol"
        return f"a finer mesh would exceed {budget}. {remedy}"


def _news(label: str, value: Any, count: int = 1) -> tuple[str, str, int]:
    """What a warning is about. A label does not tell phases, ends or times apart; a value does."""
    return label, f"{value:.10g}", count


def _warn(aim: str, sizes: str, cause: str) -> None:
    warn(f"{aim} was not reached: the estimated {sizes}, and {cause}.")


def _better(by_meshes: Answers, by_paths: Answers) -> Answers:
    """For each number, the answer with the smaller error. Paths can refute that of a mesh."""
    with np.errstate(invalid="ignore"):
        gap, both = np.abs(by_meshes.values - by_paths.values), by_meshes.errors + by_paths.errors
    is_hidden = (by_paths.kinds == Kind.MEAN) & (gap > _HIDDEN * both)
    # Noise alone may part paths from a mesh by their error, so a trusted mesh takes more to refute.
    margin = np.where(by_meshes.errors <= by_meshes.trusted, 2, 1)
    is_refuted = (gap > margin * both) & ~is_hidden & (by_paths.kinds != Kind.QUANTILE)
    errors = np.where(is_refuted, gap, by_meshes.errors)
    is_doubtful = (errors > by_meshes.trusted) & (by_paths.errors <= by_paths.allowed)
    rows = (by_paths.errors < errors * np.where(is_doubtful, _DOUBT, 1)) & ~is_hidden
    best = by_meshes.at(np.arange(rows.size))
    best.put(rows, by_paths.at(rows))
    return best


def _monotone(answers: Answers, order: Array) -> Answers:
    """With values that never fall along the `order`. The more accurate ones prevail."""
    rows = np.argsort(order)[: np.count_nonzero(~np.isnan(order))]
    values, errors = answers.values[rows], answers.errors[rows]
    highest = np.minimum.accumulate((values + errors)[::-1])[::-1]
    answers.values[rows] = np.maximum.accumulate(np.minimum(values, highest))
    return answers


def _joined(numbers: Sequence[Query]) -> Query:
    """One query with a row for each of these, to be asked for all its rows together."""

    def functional(solution: Any, rows: Array) -> Values:
        found = [by_row(summary.functional(solution, rows[:1]), 1) for summary in numbers]
        *columns, parts, _ = zip(*found, strict=True)
        table = np.zeros((len(found), max(extra.size for extra in parts)))
        for row, extra in zip(table, parts, strict=True):
            row[: extra.size] = extra[0]
        return Values._make([*map(np.concatenate, columns), table, ""])

    def tolerance(goal: Goal, found: Values) -> Array:
        return np.array([summary.tolerance(goal, found)[k] for k, summary in enumerate(numbers)])

    return Query(functional, tolerance, lambda row: numbers[row].label(0), len(numbers))

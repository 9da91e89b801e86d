"""`solve` and its result."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._adapt.refiner import Refiner, solved
from .._dg.mesh import Mesh, aligned, mesh_top
from .._geometry.flows import extent
from .._geometry.partition import partition_of_x
from .._laws.distribution import Distribution, Settled, Source
from .._laws.exact import Problem, can_be_posed, require_room_for
from .._laws.goal import GOAL_KEYS, Goal, checked_goal, stored_goal
from .._laws.query import NOTICEABLE, Values, number, relative, small_number
from .._model.derived import x_alone
from .._model.layers import CEILING, FLOOR
from .._model.model import Model, checked_model, is_curved, rates_at, rules_from, without_y
from .._model.piecewise import SAME_LEVEL
from .._queue.visits import OpenBand
from .._support.errors import ModelError, UnstableError, warn
from .._support.inputs import Array, PhaseChoice, phase_indices, real_array
from .._support.markov import mean_rate
from .._support.running import one_thread
from .._support.showing import Shown
from .._support.storage import FORMAT, Record, builds, part_record, reduced, restore
from .delay import DelayLaw, delay_law
from .expectations import covariance, expectation, terms_of
from .joint import joint_query
from .stationary import Marginals, Stationary, StationaryPlan

_NEAR_CUT, _AT_THE_CUT = 0.8, 1e-5  # of the way to the cut in X, and the most mass beyond that
_SMEARED_TOO_FAR = 0.01  # a mass that DG may put just out of reach, where there is no trap


class NotFormedError(ModelError, AttributeError):
    """A result that this model does not have."""


class Overflow(Shown):
    """The long-run rates at which the capacities cut off `x` and `y`, as accurate as tails."""

    def __init__(self, problem: Problem, source: Source[Stationary], has_exact_x: bool) -> None:
        self._problem, self._source, self._has_exact_x = problem, source, has_exact_x

    def _rate(self, k: int, name: str, speed: float) -> float:
        def parts(law: Stationary) -> Array:
            return np.array([law.marginals.overflows()[k]])

        query = small_number(name, parts, self._source.base, speed)
        return float((self._source.evaluate(query) if speed else parts(self._source.base))[0])

    @property
    def x(self) -> float:
        problem = self._problem
        if math.isinf(problem.model.capacity):
            return 0.0
        if self._has_exact_x:
            return problem.exact.overflow
        if self._source.base.x.end < problem.model.capacity and self._source.base.x.limit:
            return 0.0
        return self._rate(0, "the overflow of X", float(np.abs(problem.partition.c).max()))

    @property
    def y(self) -> float:
        if not self._source.base.y.can_be_full:
            return 0.0
        return self._rate(1, "the overflow of Y", self._problem.speed)


class Solution(Shown):
    """The stationary law of (X, Y, φ), as `solve` returns it.

    Attributes
    ----------
    x, y : Distribution
        The laws of the two buffers, each jointly with the phase.
    error : float or None
        The largest estimated error of any probability or mean that it has given so far.
        None on a mesh that was given.
    overflow : Overflow
        ``overflow.x`` and ``overflow.y`` are the long-run rates of what the capacities cut off.
    drift : float
        The drift of Y, as `fluidlib.drift` gives it.
    model : Model
    mesh : Mesh
        The mesh of P(Y = 0) and E[Y]. Other numbers may come from finer ones.
    psi, xi, p, K : ndarray
        The paper's Ψ, ξ, p and K, on that mesh, in the coordinates of `Operators`. p covers every
        unknown. The others leave out any unknown that X does not visit in the long run.
        With a `y_capacity` or a threshold there is p alone. Each is a new copy.
    """

    def __init__(self, model: Model, problem: Problem, source: Source[Stationary]) -> None:
        self._problem, self._source, self._base = problem, source, source.base
        self.model, self.mesh = model, source.base.space.mesh
        state = {"model": problem.whole, "mesh": self.mesh}
        self._record: Callable[[], Record] = lambda: ("Solution", state | source.state())
        of_x, of_y = (partial(part_record, self._record, name) for name in "xy")
        # On a given mesh, X has the law that DG gives it, as in the paper.
        exact = problem.law_of_x if isinstance(source, Refiner) else None
        if exact is None:
            self.x = Distribution(source, of_x, lambda law: law.x)
        else:
            self.x = Distribution(Source(exact), of_x)
        self.y = Distribution(source, of_y, lambda law: law.y, Settled(mean=True, prob_zero=True))
        self.overflow = Overflow(problem, source, exact is not None)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())

    @property
    def error(self) -> float | None:
        return self._source.error

    @cached_property
    def drift(self) -> float:
        return _drift_of_y(self._problem)

    @cached_property
    def _as_in_the_paper(self) -> Marginals:
        """The law on this mesh with no unknowns for rays, and so with those of `Operators`."""
        if not self._base.marginals.on_rays:
            return self._base.marginals
        with one_thread:
            return Stationary(self._problem, self.mesh).marginals

    def _theorem(self, name: str) -> OpenBand | None:
        if math.isfinite(self.model.y_capacity):
            raise NotFormedError(
                f"This solution has no {name}: with a y_capacity the law comes from adding and "
                "doubling layers. For the Ψ of an unbounded Y, use fl.Operators(model, "
                "solution.mesh).psi()."
            )
        if len(self._problem.layers.bands) > 1:
            raise NotFormedError(f"This solution has no {name}: each band of Y has its own rules.")
        return cast(OpenBand | None, self._as_in_the_paper.bands.get(0))

    @property
    def p(self) -> Array:
        return self._as_in_the_paper.at_zero.copy()

    @property
    def psi(self) -> Array:
        band = self._theorem("Ψ")
        return band.psi.copy() if band else np.zeros((0, self.xi.size))

    @property
    def xi(self) -> Array:
        if band := self._theorem("ξ"):
            return (hitting := band.entering @ band.psi) / hitting.sum()
        law = self._as_in_the_paper
        return np.zeros(np.count_nonzero(law.at_zero[law.parts[FLOOR].pencil.minus]))

    @property
    def K(self) -> Array:
        band = self._theorem("K")
        return band.level_matrices[0].copy() if band else np.zeros((0, 0))

    @one_thread
    def expect(self, f: Callable[..., Any], phase: PhaseChoice = None) -> float:
        """E[f(X, Y); φ in phase], for an f that takes arrays. `tol` is relative to E|f|.

        An f that needs three arguments gets the indices of the phases too: ``f(x, y, phase)``.
        It may have kinks and jumps, as a hinge or an indicator does. One that grows nearly as fast
        as a tail falls warns.
        """
        terms = terms_of(self._base.x, self._base.y, f, phase)
        query = expectation(self._source, terms, self._problem.last_break)
        return float(self._source.evaluate(query)[0])

    @one_thread
    def delay(self, inflow: Any, buffer: str = "y") -> DelayLaw:
        """The law of the wait W of a drop of that buffer's fluid, first in first out.

        Drops count by their volume, and those that overflow have no wait. The phase is that on
        arrival. P(W = 0) and the mean are settled at once, and other numbers when asked for.

        Parameters
        ----------
        inflow : sequence
            The rate at which fluid arrives at the buffer, in any of the forms of r. The buffer is
            served at the rate inflow - r, or for X at inflow - c.
        buffer : {"y", "x"}

        Raises
        ------
        ModelError
            If the inflow or the service is negative, or if later arrivals change the service:
            for Y under any rule but `while_y_empty`, and for X under any feedback. Then use
            ``fl.simulate.delay``.

        Examples
        --------
        >>> wait = fl.solve(fl.models.bandwidth_sharing()).delay([16.25, 0, 16.25, 0])
        >>> print(f"{wait.mean():.4f} {wait.sf(10):.4f}")
        6.7677 0.2198
        """
        return delay_law(self._problem, self._source, inflow, buffer, self._record)

    def cov(self) -> float:
        """The covariance of X and Y."""
        return self._covariance("the covariance", lambda spread: 1.0)

    def corr(self) -> float:
        """Their correlation; NaN if one of them is constant."""
        return self._covariance(
            "the correlation", lambda spread: 1 / spread if spread else math.nan
        )

    @one_thread
    def _covariance(self, name: str, factor: Callable[[float], float]) -> float:
        def of(law: Stationary) -> Values:
            spread = math.sqrt(max(law.x.variance(), 0) * max(law.y.variance(), 0))
            return relative(covariance(law) * factor(spread), spread * factor(spread))

        return float(self._source.evaluate(number(name, of))[0])

    def cdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(X ≤ x, Y ≤ y, φ in phase), with x and y broadcast against each other."""
        return self._joint(x, y, phase, density=False)

    def pdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """The joint density. It leaves out the mass on Y = 0, on the atoms of X and on rays."""
        return self._joint(x, y, phase, density=True)

    @one_thread
    def _joint(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice, density: bool) -> Any:
        chosen = phase_indices(self.model.phases, phase)
        x, y = real_array(x, "x", finite=False), real_array(y, "y", finite=False)
        try:
            x, y = np.broadcast_arrays(x, y)
        except ValueError:
            raise ModelError(
                f"x and y have the shapes {np.shape(x)} and {np.shape(y)}, which do not broadcast. "
                "For a grid, pass x[:, None] and y."
            ) from None
        self._source.require_room(x.size, 1, repeats=0)  # a grid shares its work
        query = joint_query(self._base, x.ravel(), y.ravel(), chosen, density)
        values = self._source.evaluate(query).reshape(x.shape)
        return (values if density else values.clip(0, 1))[()]


def _require_no_tie(problem: Problem) -> None:
    """A Y that moves only as X does keeps its first offset, unless both boundaries push it."""
    if not (any(problem.tied) and problem.is_free):
        return
    if not all(
        reach.touches(FLOOR) and reach.touches(CEILING) for reach in problem.reach.futures()
    ):
        raise ModelError(
            "Y has zero drift and is tied to X: in the long run it is a function of X and the "
            "phase, plus an offset that DG cannot find. Use fl.classical.stationary for X, or "
            "fl.simulate.stationary."
        )


def _require_one_trap(problem: Problem, source: Source[Stationary]) -> None:
    """Wherever empty buffers lead, all the mass of the long run must still be within reach."""
    astray = max(map(source.base.mass_beyond, problem.reach.futures()))
    if astray > _SMEARED_TOO_FAR + (source.error or 0):
        raise ModelError(
            "This feedback can trap the buffers in more than one part of the plane, and DG cannot "
            "tell which of them empty buffers lead to. Let some phase lead out of each trap, or "
            "use fl.simulate.stationary."
        )


def _require_short_tail(problem: Problem, law: Stationary) -> None:
    """Rules that each keep X down may still drive it up, by taking turns."""
    far = problem.last_break + _NEAR_CUT * (law.space.nodes[-1] - problem.last_break)
    if problem.decay and law.x.summed(np.array([far]), "sf")[0] > _AT_THE_CUT:
        raise ModelError(
            "X depends on Y, and goes further than under any one of the rules, so it may be "
            "unstable. Give X a capacity, as large as you like, or simulate."
        )


@one_thread
def solve(
    model: Model,
    mesh: Mesh | None = None,
    tol: float | None = None,
    *,
    max_unknowns: int | None = None,
    progress: bool = True,
) -> Solution:
    """The stationary law of a fluid-fluid process.

    It solves D⁺⁻ + D⁺⁺Ψ + ΨD⁻⁻ + ΨD⁻⁺Ψ = 0 for the DG operators, and then forms
    π(y) = p B⁺ exp(K y) [R⁺, Ψ R⁻] (Bean and O'Reilly, Stochastic Process. Appl. 124, 2014).

    Parameters
    ----------
    model : Model
    mesh : Mesh, optional
        By default meshes are chosen. P(Y = 0) and E[Y] are then settled at once, and any other
        number when it is asked for. The law of X is exact, unless c or T is a function.
    tol : float, optional
        The error allowed on chosen meshes: absolute in probabilities, and relative in means and
        variances. A tail is also right to 1% of itself, and a density to √tol. The default is
        1e-4, and P(Y = 0) and E[Y] then go on to 1e-6 while that is cheap.
    max_unknowns : int, optional
        The budget of the refinement. By default it is 500 for each phase, within 2000 to 5000,
        and no mesh may take more than a set amount of work. A number that you give has no such
        limit. Two meshes are solved whatever it is, since an estimate needs them.
    progress : bool, optional
        Whether a call that takes over two seconds says so, here and in later queries.

    Raises
    ------
    UnstableError
        If X or Y has no stationary law.
    ModelError
        If feedback can trap the buffers elsewhere than where empty ones lead.
    ConvergenceError
        If no result passes the checks.

    Warns
    -----
    AccuracyWarning
        If `tol` is not met, or a density is visibly negative.

    Examples
    --------
    >>> sol = fl.solve(fl.models.bandwidth_sharing())
    >>> print(f"{sol.y.prob_zero:.6f} {sol.y.mean():.5f} {sol.y.sf(5):.5f}")
    0.274602 4.78156 0.29138
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress).on(mesh)
    if goal.refines:
        require_room_for(model)
    problem = _problem(model, goal, mesh)
    problem.require_stable()
    problem = problem.within_reach()
    _require_no_tie(problem)
    source = solved(StationaryPlan(problem, goal), mesh and aligned(mesh, problem.regimes))
    if not goal.refines:
        _inspect(source.base)
    elif not problem.is_free:
        _require_short_tail(problem, source.base)
        _require_one_trap(problem, source)
    return Solution(model, problem, source)


def _problem(model: Model, goal: Goal, mesh: Any) -> Problem:
    return Problem(model, least_top=0 if goal.refines else mesh_top(mesh, model.capacity))


def _inspect(law: Stationary) -> None:
    """A given mesh has no estimate of its error, so warn of what is plainly wrong."""
    if law.noise > NOTICEABLE:
        warn(
            f"Rounding errors reach {law.noise:.0e}, because Y is very near instability or "
            "some cells are very narrow. Trust no more digits than that."
        )
    law.x.check_sign()


@builds("Solution", GOAL_KEYS)
def _restored(model: Model, mesh: Mesh, error: float | None, **state: Any) -> Solution:
    problem = _problem(model, goal := stored_goal(state), mesh).within_reach()
    return Solution(model, problem, solved(StationaryPlan(problem, goal), mesh, error))


@builds("delay")
@one_thread
def _restored_delay(solution: Record, inflow: Any, buffer: str, error: float | None) -> DelayLaw:
    result = restore(FORMAT, *solution)
    return delay_law(result._problem, result._source, inflow, buffer, result._record, error)


@builds("Drift")
class Drift(NamedTuple):
    """The long-run mean rates of the two buffers, ignoring their regulation at zero."""

    x: float
    y: float

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Drift", self._asdict()))


@one_thread
def drift(model: Model) -> Drift:
    """The drifts of X and Y. A buffer without a capacity is stable if its own is negative.

    Returns
    -------
    x : float
        The mean of c over the stationary phase, at the highest levels that matter.
    y : float
        The mean of r over the stationary (X, φ); NaN if X is unstable. Both are for
        the rules of Y's top band, off its boundaries. If feedback can lead to several sets
        of states that those rules never leave, it is the greatest of their drifts.
        It is exact, unless c or T is a function: then it is as accurate as `solve`.

    Examples
    --------
    >>> round(fl.drift(fl.models.bandwidth_sharing(alpha2=11)).y, 4)
    0.1447
    """
    x = _drift_of_x(rules_from(checked_model(model), math.inf))
    try:
        problem = Problem(model if can_be_posed(model) else without_y(rules_from(model, math.inf)))
        if problem.is_free:
            problem.long_run.require_unique()
        return Drift(x, _drift_of_y(problem))
    except UnstableError:
        return Drift(x, math.nan)


def _drift_of_x(model: Model) -> float:
    top = partition_of_x(model).nodes[-2]
    level = extent(model, top).top if is_curved(model) else min(model.capacity, 2 * top + 1)
    return mean_rate(*rates_at(model, level * (1 - SAME_LEVEL)))


def _drift_of_y(problem: Problem) -> float:
    """Where c or T is a function, it takes the law of X from DG."""
    if not (is_curved(problem.model) and problem.drift and problem.long_run.is_unique):
        return problem.drift
    model, r_at = x_alone(without_y(problem.partition.model), "drift"), problem.partition.r_at
    phases = problem.exact.spread + problem.exact.atom_masses.sum(axis=0) > 0
    alone = Problem(model, phases=None if problem.is_free else phases)
    law = Solution(
        model, alone, solved(StationaryPlan(alone, checked_goal(model, None, None, True)), None)
    )
    return law.expect(lambda x, y, i: r_at(x.ravel(), np.ravel(i)).reshape(x.shape))

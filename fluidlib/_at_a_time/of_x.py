"""The law of (X, φ) alone at a given time, the paper's V(t) = exp(B t)."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._adapt.meshes import Domain, MeshSequence, domain
from .._adapt.refiner import Plan
from .._dg.assembly import assemble
from .._dg.copies import with_copies
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, LevelLaw, Space, level_law
from .._dg.system import OnLayer
from .._geometry.partition import Regimes
from .._geometry.rays import Rays, Segment, Start, hit_levels
from .._geometry.soonest import furthest
from .._laws.exact import Problem
from .._laws.goal import (
    BELOW_TOL,
    EXACT_ON_A_MESH,
    SMALLEST_TAIL,
    TAIL_SHARE,
    Goal,
)
from .._laws.query import Need, Query, Values, number, relative, total_of
from .._model.layers import FLOOR, Layers
from .._model.model import Model, every_generator, is_curved, without_y
from .._passages.by_paths import Sample, passage_paths, samples
from .._passages.on_a_mesh import Arrivals, path_of
from .._passages.start import InitialLaw
from .._queue.exponential import evolved
from .._queue.pencil import Pencil
from .._simulation.passages import Question
from .._support.errors import ConvergenceError, ModelError
from .._support.inputs import Array
from ..core._linalg import Matrix, block

_SMOOTHED = 50  # expected jumps, after which the density has no fronts left
_STEP_ROUNDING = 1e-12  # the least change between two sizes of step that can be waited for
_SMALL_MEAN = 1e-3  # of a typical level: a smaller mean is as good as zero
_STEPS = 500  # on each of which a speed that varies is bounded by a constant
_WORK = 5  # multiply-adds for each cube of the unknowns, roughly, while they are few


class Snapshot:
    """The law that some arrivals make up."""

    def __init__(self, arrivals: Arrivals) -> None:
        self.space = space = arrivals.space
        total = arrivals.masses[-1].sum() + sum(atom.masses.sum() for atom in arrivals.x_atoms)
        self.noise = abs(total - 1)
        if not self.noise < 1e-3:
            raise ConvergenceError(
                f"The transient law misses a total of one by {self.noise:.0e}. Use a finer mesh."
            )
        self._masses = arrivals.masses / total
        atoms = [(min(atom.at, space.nodes[-1]), atom.masses / total) for atom in arrivals.x_atoms]
        self._law, self.work = level_law(space, self._masses[-1], atoms), _WORK * space.size**3

    def law(self, name: str) -> LevelLaw:
        """It has that of "X" alone."""
        return self._law

    def error_indicator(self) -> ErrorIndicator:
        return self.space.error_indicator(self._masses)


class TransientPlan(Plan[Snapshot]):
    """X up to the time t and the level `top`, as a passage whose Y is the time that is left."""

    has_quick_paths = True

    def __init__(self, model: Model, initial: InitialLaw, t: float, top: float, goal: Goal) -> None:
        super().__init__(goal)
        self._model, self._initial, self._t = model, initial, t
        self.regimes = Regimes(without_y(model, r=-np.ones(len(model.phases))), top)
        self._starts = [Start(point.x, t, point.phase, point.chance) for point in initial.points]
        self._rays = rays = self._traced(self._starts)
        self._copied, self.smeared = rays.leading_to(rays.ends_in_an_atom), rays.missed

    def _traced(self, starts: list[Start]) -> Rays:
        """X alone matters here, so Y gets no clock for the whole time."""
        return Rays(self.regimes, Layers(self.regimes.model), starts, (FLOOR,), clocks=False)

    def _laid_out(self, mesh: Mesh) -> tuple[Pencil, Arrivals]:
        space = Space(self.regimes.model, mesh, self._initial.levels)
        return assemble(space, for_psi=False), Arrivals(space)

    def on_given(self, mesh: Mesh) -> Snapshot:
        (whole, arrivals), t = self._laid_out(mesh), self._t
        rays = Rays(self.regimes, self._rays.layers, self._starts, (FLOOR,))
        firsts = zip(rays.firsts, self._initial.points, strict=True)
        found = ((point, path_of(rays, first, point, t)) for first, point in firsts)
        arrivals.add_projected(
            self._initial.masses(arrivals.space),
            [(point, path._replace(end=1)) for point, path in found if path],
            lambda masses, allowed: (
                lambda s: _evolution(whole.B, masses, allowed, t, EXACT_ON_A_MESH)
            ),
            whole_image=True,
        )
        return Snapshot(arrivals)

    def _on_chosen(self, tol: float, mesh: Mesh) -> Snapshot:
        """`tol` is for the matrix exponential."""
        snapshot = self._with_copies(mesh, tol) if self._t else self.on_given(mesh)
        law = snapshot.law("X")
        law.end_at(self._furthest)
        law.floor = _SMALL_MEAN * law.scale
        return snapshot

    @cached_property
    def _furthest(self) -> float:
        start = max(self._initial.levels)
        steps = np.linspace(start, self.regimes.top, _STEPS if is_curved(self._model) else 1)
        return furthest(self.regimes.partition(steps), start, self._t)

    def _with_copies(self, mesh: Mesh, tol: float) -> Snapshot:
        whole, arrivals = self._laid_out(mesh)
        space, initial, rays = arrivals.space, self._initial, self._rays
        system = with_copies({0: OnLayer(space, whole)}, rays, self._copied)
        pencil = system.queue.bands[0].pencil
        start = np.zeros(pencil.size)
        start[system.entries[0]] = initial.smooth(space)
        for point, first in zip(initial.points, rays.firsts, strict=True):
            places = system.entries.get(first or 0, system.entries[0])
            start[places] += point.chance * space.point_mass(point.x, point.phase)
        allowed = pencil.graph.reached(np.flatnonzero(start))
        masses = _evolution(pencil.B, start, allowed, self._t, tol)
        arrivals.masses += system.folded(masses, system.owner < 0)
        # What is in a copy is on the path. If DG has let it fall behind, it is taken along at once.
        behind = {
            owner: space.by_phase(system.folded(masses[-1], system.owner == k))
            for k, owner in enumerate(system.owners)
            if isinstance(owner, Segment)
        }
        for segment, end, by_phase in rays.carried(behind, changes_phase=False):
            level = min((segment.low, segment.high)[end], space.nodes[-1])
            if segment.hits[end]:
                arrivals.add_atom(1, self._t, level, by_phase @ rays.after_jumps(level))
            else:
                arrivals.masses[-1] += space.point_masses(level, by_phase)
        return Snapshot(arrivals)

    def sequence(self, need: Need) -> MeshSequence[Snapshot]:
        model, initial = self._model, self._initial
        smallest = SMALLEST_TAIL if need is Need.TAIL else self.goal.tol
        common, marks = Domain(self.regimes), [*initial.levels]
        with suppress(ModelError, ConvergenceError):  # then only the speed of X bounds it
            common = domain(Problem(model, initial.levels, initial.phases(model)), smallest)
        if np.abs(every_generator(model)).max() * self._t < _SMOOTHED:
            # The density jumps where X would be, had it been in one phase throughout.
            levels = {point.x for point in initial.points} or {marks[0], max(marks)}
            starts = [Start(x, self._t, i) for x in levels for i in range(len(model.phases))]
            marks += hit_levels(self._traced(starts).segments)
        regimes = Regimes(model, self.regimes.top)
        common = replace(common, roots=[*regimes.roots()])
        common = replace(common, regimes=regimes, marks=marks, has_rays=True, copied=self._copied)
        # All meshes would share the error of exp(B t), so it must be far below that of any tail.
        tol = max(BELOW_TOL * TAIL_SHARE * min(smallest, 1e-3), _STEP_ROUNDING)
        return MeshSequence(partial(self._on_chosen, tol), common, self.goal)

    def summaries(self) -> list[Query]:
        def empty(snapshot: Snapshot) -> Values:
            law = snapshot.law("X")
            return total_of(law.atom_at(0), noise=law.atom_error(0))

        def mean(snapshot: Snapshot) -> Values:
            law = snapshot.law("X")
            value = law.mean()
            return relative(value, max(abs(value), law.floor), value * law.moment_error(1))

        return [number("P(X = 0)", empty, until=self._t), number("E[X]", mean, until=self._t)]

    def samples(self, until: float, base: Snapshot) -> Iterator[Sample]:
        asked, t = Question("y", 0, math.inf, is_a_clock=True), self._t
        paths = passage_paths(self.regimes, self._initial, t, math.inf, asked, t)
        return samples(paths, self._model)


def _evolution(B: Matrix, start: Array, allowed: Array, t: float, tol: float) -> Array:
    """The masses at t / 2 and at t, of the paths that keep to the allowed unknowns."""
    masses = np.zeros((2, start.size))
    within = B if allowed.size == start.size else block(B, allowed, allowed)
    masses[:, allowed] = evolved(within, start[allowed], t, tol) if t else start[allowed]
    return masses

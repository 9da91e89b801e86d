"""The law of (X, φ) at one time, on one mesh. It is a passage that ends when the time is up."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._dg.assembly import assemble
from .._dg.copies import with_copies
from .._dg.level_law import LevelLaw, level_law
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, Space
from .._model.model import without_y
from .._model.partition import Regimes
from .._model.rays import Rays, Start
from .._model.rules import FLOOR
from .._model.segments import Segment
from .._queues.pencil import Pencil
from .._queues.stepping import evolved
from .._simulation.passages import Question
from .._support.errors import ConvergenceError
from .._support.inputs import Array
from ..core._linalg import Matrix, block
from .arrivals import Arrivals, path_of
from .by_paths import passage_paths
from .initial import InitialLaw

_WORK = 5  # multiply-adds for each cube of the unknowns, roughly, while they are few


class Countdown:
    """The rays of X up to the time t: those of a passage whose Y is the time that is left."""

    def __init__(self, regimes: Regimes, initial: InitialLaw, t: float) -> None:
        model = without_y(regimes.model, r=-np.ones(len(regimes.model.phases)))
        self.regimes, self.initial, self.t = Regimes(model, regimes.top), initial, t
        starts = [Start(point.x, t, point.phase, point.chance) for point in initial.points]
        # X alone matters here, so Y gets no clock for the whole time.
        self.rays = rays = Rays(self.regimes, math.inf, starts, (FLOOR,), clocks=False)
        self.copied = rays.leading_to(rays.ends_in_an_atom)
        asked = Question("y", 0, math.inf, is_a_clock=True)
        self.paths = partial(passage_paths, self.regimes, initial, t, math.inf, asked, t)

    def fronts(self, levels: Iterable[float]) -> list[float]:
        """Where X would be, had it been in one phase throughout. The density jumps there."""
        phases = range(len(self.regimes.model.phases))
        starts = [Start(level, self.t, phase) for level in levels for phase in phases]
        segments = Rays(self.regimes, math.inf, starts, (FLOOR,), clocks=False).segments
        return [level for own in segments for end, level, _ in own.arrivals() if own.hits[end]]


class Snapshot:
    """`tol` is for the matrix exponential. Only a mesh that `is_chosen` has nodes for copies."""

    def __init__(self, countdown: Countdown, mesh: Mesh, tol: float, is_chosen: bool) -> None:
        initial, t = countdown.initial, countdown.t
        self.space = space = Space(countdown.regimes.model, mesh, initial.levels)
        whole, arrivals = assemble(space, countdown.regimes, for_psi=False), Arrivals(space)
        if is_chosen and t:
            _with_copies(arrivals, countdown, whole, tol)
        else:
            rays = Rays(
                countdown.regimes,
                math.inf,
                [Start(p.x, t, p.phase) for p in initial.points],
                (FLOOR,),
            )
            firsts = zip(rays.firsts, initial.points, strict=True)
            found = ((point, path_of(rays, first, point, t)) for first, point in firsts)
            arrivals.add_projected(
                initial.masses(space),
                [(point, path._replace(end=1)) for point, path in found if path],
                lambda masses, allowed: _Evolution(whole.B, masses, allowed, t, tol),
                whole_image=True,
            )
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


def _with_copies(arrivals: Arrivals, countdown: Countdown, whole: Pencil, tol: float) -> None:
    space, initial, rays = arrivals.space, countdown.initial, countdown.rays
    system = with_copies(space, whole, {}, rays, countdown.copied)
    start = np.zeros(system.pencil.size)
    start[system.entries[None]] = initial.smooth(space)
    for point, first in zip(initial.points, rays.firsts, strict=True):
        places = system.entries.get(first, system.entries[None])
        start[places] += point.chance * space.point_mass(point.x, point.phase)
    evolution = _Evolution(
        system.pencil.B, start, system.pencil.graph.reached(np.flatnonzero(start)), countdown.t, tol
    )
    masses = evolution.transform(0)
    arrivals.masses += system.folded(masses, system.owner < 0)
    # What is in a copy is on the path. If DG has let it fall behind, it is taken along at once.
    behind = {
        own: space.by_phase(system.folded(masses[-1], system.owner == k))
        for k, own in enumerate(system.owners)
        if isinstance(own, Segment)
    }
    for segment, end, by_phase in rays.carried(behind, changes_phase=False):
        level = min((segment.low, segment.high)[end], space.nodes[-1])
        if segment.hits[end]:
            arrivals.add_atom(1, countdown.t, level, by_phase @ rays.after_jumps(level))
        else:
            arrivals.masses[-1] += space.point_masses(level, by_phase)


class _Evolution(NamedTuple):
    B: Matrix
    start: Array
    allowed: Array
    t: float
    tol: float

    def transform(self, s: complex) -> Array:
        """The masses at t / 2 and at t, of the paths that keep to the allowed unknowns."""
        B, start, allowed, t, tol = self
        masses = np.zeros((2, start.size))
        own = B if allowed.size == start.size else block(B, allowed, allowed)
        masses[:, allowed] = evolved(own, start[allowed], t, tol) if t else start[allowed]
        return masses

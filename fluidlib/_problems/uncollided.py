"""The uncollided mass: that on rays. DG smears it into ripples, so it is taken out of the DG law
and put back on its curves.

The DG image of the rays is a fluid queue of its own: a copy of the unknowns for each segment,
linked as the segments are, and fed with the point part of the flux p B⁺. Its masses are right in
x, and only their heights are wrong.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._dg.assembly import through_nodes
from .._dg.space import Space
from .._model.rays import Segment
from .._queues.bounded import Crossings
from .._queues.exponential import Profile
from .._queues.pencil import Pencil
from .._queues.unbounded import Excursions
from .._support.errors import ConvergenceError, TooLargeError
from .._support.inputs import Array
from ..core._linalg import Matrix, block
from .marginals import Marginals

_NO_FLUX = 1e-15  # of the whole flux out of Y = 0
_MORE_LOSS = 30  # from one try to the next


class OnSegment(NamedTuple):
    segment: Segment
    masses: Array  # on all unknowns


class Image:
    """The DG image of segments that are linked to each other.

    Attributes
    ----------
    pieces : the masses of the image, summed over y, by segment
    """

    def __init__(
        self, marginals: Marginals, segments: list[Segment], copies: "_Copies", inflow: Array
    ) -> None:
        self._marginals, self._segments, self._copies = marginals, segments, copies
        at_nodes = block(through_nodes(marginals.space), marginals.kept, marginals.kept)
        pencil, is_open = copies.pencil(marginals.pencil, at_nodes), math.isinf(marginals.top)
        self._excursions = (
            _excursions(pencil, marginals) if is_open else Crossings(pencil, marginals.top)
        )
        self._outflow = inflow[self._excursions.ways_in]
        masses = self._excursions.moments(self._outflow, 1)[0]
        self.pieces = [OnSegment(s, self._on_unknowns(masses, [s])) for s in segments]

    def _on_unknowns(self, masses: Array, segments: list[Segment]) -> Array:
        """Masses on the copies, added up over these segments."""
        result = np.zeros((*masses.shape[:-1], self._marginals.pencil.size))
        for segment in segments:
            own = self._copies.owner == self._segments.index(segment)
            result[..., self._copies.unknown[own]] += masses[..., own]
        return self._marginals.embed(result)

    def flat_moment(self, order: int) -> Array:
        """∫ y^order of the image of the flat segments, on all unknowns."""
        masses = self._excursions.moments(self._outflow, order + 1)[-1]
        return self._on_unknowns(masses, [s for s in self._segments if s.is_flat])

    @cached_property
    def _profile(self) -> Profile:
        phase = self._marginals.space.phase[self._marginals.kept][self._copies.unknown]
        return self._marginals.profile_of(self._excursions, self._outflow, phase)

    def profile(self, flat_only: bool = False) -> Profile:
        """The image by height, on all unknowns."""
        segments = [s for s in self._segments if s.is_flat or not flat_only]
        return self._profile.on(self._on_unknowns(self._profile.masses, segments))


def _excursions(pencil: Pencil, marginals: Marginals) -> Excursions:
    """An image that loses mass only at the cut in X may gain a trace there.

    A slight loss everywhere outweighs that, and what is lost just stays with the DG law.
    """
    loss = 0.0  # for each jump of the phase
    while True:
        try:
            return Excursions(pencil.discounted(loss * marginals.jump_rate))
        except ConvergenceError:
            loss = max(marginals.tol, _MORE_LOSS * loss)
            if loss > 1:
                raise


class _Copies(NamedTuple):
    """The unknowns of an image, in the order of their levels."""

    unknown: Array  # of the whole pencil
    owner: Array  # the number of its segment
    phase: Array
    following: Array  # (segments, phases), the number of the next segment, or -1

    def pencil(self, whole: Pencil, at_nodes: Matrix) -> Pencil:
        """Mass goes on to another segment only by `at_nodes`, the fluxes through single points."""

        def copied(matrix: Matrix, onwards: bool = False) -> Matrix:
            entries = sparse.coo_array(block(matrix, self.unknown, self.unknown))
            source, target = self.owner[entries.row], self.owner[entries.col]
            follows = (self.following[source, self.phase[entries.col]] == target) & (
                source != target
            )
            linked = follows if onwards else source == target
            where = entries.row[linked], entries.col[linked]
            return sparse.csr_array((entries.data[linked], where), shape=entries.shape)

        B = copied(whole.B) + copied(at_nodes, onwards=True)
        sign, weights = whole.sign[self.unknown], whole.weights[self.unknown]
        return Pencil(B, copied(whole.C), copied(whole.R), sign, weights, conserves=False)


def images(marginals: Marginals, groups: list[list[Segment]]) -> Iterator[Image]:
    """The image of each group of segments that gets any mass."""
    space, pencil = marginals.space, marginals.pencil
    if marginals.queue is None or not groups:
        return
    phase, from_points = space.phase[marginals.kept], marginals.from_points[marginals.kept]
    for segments in groups:
        covered = [_covers(space, segment)[marginals.kept] for segment in segments]
        inflow = np.zeros((len(segments), pencil.size))
        following = np.full((len(segments), len(space.model.phases)), -1)
        for k, segment in enumerate(segments):
            inflow[k] = from_points * covered[k] * np.isin(phase, [*segment.fed])
            for i, other in segment.following.items():
                following[k, i] = segments.index(other)
        own = [here & s.phases[phase] for here, s in zip(covered, segments, strict=True)]
        unknown, owner = np.nonzero(np.transpose(own))
        fluxes = inflow[owner, unknown]
        if np.abs(fluxes).sum() > _NO_FLUX * np.abs(marginals.outflow).sum():
            copies = _Copies(unknown, owner, phase[unknown], following)
            try:
                yield Image(marginals, segments, copies, fluxes)
            except TooLargeError:  # Its mass stays in the DG law, where the checks see the ripples.
                continue


def linked_groups(segments: list[Segment]) -> list[list[Segment]]:
    links = np.eye(len(segments))
    for k, segment in enumerate(segments):
        links[k, [segments.index(other) for other in segment.following.values()]] = 1
    count, group = connected_components(links, directed=False) if segments else (0, [])
    return [[s for s, g in zip(segments, group, strict=True) if g == k] for k in range(count)]


def _covers(space: Space, segment: Segment) -> Array:
    """A mask of the unknowns at the segment's levels, in any phase."""
    if segment.low == segment.high:
        return ~space.is_density & np.isclose(space.level, segment.low, rtol=1e-9, atol=0)
    middle = space.nodes[:-1] + space.widths / 2
    inside = (middle > segment.low) & (middle < segment.high)
    return space.is_density & inside[np.minimum(space.node, inside.size - 1)]

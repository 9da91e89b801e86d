"""Passages of Y between two levels, with the digits of rare ones."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._queues.layers import crossing
from .._support.chains import LOST, TIME, Graph, absorbed
from .._support.errors import ModelError
from .._support.inputs import Array
from ..core._linalg import Factors, Matrix, block, dense, plus_diagonal
from .pencil import Boundary, Pencil, linked
from .unbounded import work_of

_LONGEST = 1e290  # a longer time comes of chances that have begun to underflow


class Outcome(NamedTuple):
    """How a passage ends, if it is stopped at the rate s."""

    masses: Array  # E[exp(-sτ); the state at τ] on all unknowns, in a row for each end
    lost: complex  # the rest of the mass, to its own relative accuracy
    time: complex  # the mean time until the passage ends or is lost
    longest: float  # the largest such time from any state on the way


class Exit(ABC):
    """A passage that is solved as an absorbing chain.

    Attributes
    ----------
    is_certain : whether an end can be reached from wherever the start leads
    work : the multiply-adds of one layer, if they grow with a mesh
    """

    is_certain: bool
    work = 0.0

    @abstractmethod
    def outcome(self, s: complex) -> Outcome: ...

    @cached_property
    def undiscounted(self) -> Outcome:
        with np.errstate(all="ignore"):
            outcome = self.outcome(0)
        if not outcome.longest < _LONGEST or (self.is_certain and outcome.lost != 0):
            raise ModelError(
                f"This passage takes longer than {_LONGEST:g} on average, which is beyond double "
                "precision: in effect it never happens. Use a smaller buffer or a nearer end."
            )
        return outcome

    def transform(self, s: complex) -> Array:
        return (self.outcome(s) if s else self.undiscounted).masses


class Crossing(Exit):
    """Y goes from y to 0 or to the top. If the top has a `ceiling`, it goes on from there.

    The start may have further entries, for the states of that ceiling.
    Mass is lost if it leaves the unknowns `allowed`, or arrives at an end that `counts` not.
    But if Y `is_driven` to the other end, that mass was only smeared, and counts there.
    """

    def __init__(
        self,
        whole: Pencil,
        start: Array,
        y: float,
        top: float,
        allowed: Array,
        ceiling: Boundary | None,
        counts: tuple[bool, bool] = (True, True),
        is_driven: bool = False,
    ) -> None:
        self._is_driven = is_driven
        self._size, self._heights, self._counts = whole.size, (y, top - y), np.array(counts)
        if ceiling is None:
            nowhere = np.zeros((whole.size, 0))
            ceiling = Boundary(np.zeros(0, dtype=int), nowhere[:0], nowhere, nowhere.T)
        self._reflects = ceiling.held.size > 0
        # One generator of the unknowns off the ceiling, and then of those on it.
        links = linked(whole, {+1: ceiling})
        start = np.pad(start, (0, links.shape[0] - start.size))
        sign = np.r_[whole.sign, np.zeros(ceiling.held.size)]
        ends = self._counts | is_driven
        leads_out = (sign < 0) & ends[0] | (sign > 0) & (ends[1] and not self._reflects)

        among = np.r_[allowed, whole.size + np.arange(ceiling.held.size)]
        between, is_closed = Graph(block(links, among, among)).on_the_way(
            np.flatnonzero(start[among]), np.flatnonzero(leads_out[among])
        )
        live = among[between]
        is_dead = ~np.isin(np.arange(start.size), live) * 1.0
        self._kept, held = live[live < whole.size], live[live >= whole.size] - whole.size
        self._pencil = whole.restricted(self._kept)
        self.work = work_of(self._pencil.sign, 0, is_bounded=True)
        self._ceiling = ceiling.restricted(self._kept, held)
        self._start, self._on_top = start[self._kept], start[whole.size + held]
        self._lost_at_once = start @ is_dead
        self._leaks = (whole.B @ is_dead[: whole.size])[self._kept]
        self._leaks_on_top = (links @ is_dead)[whole.size + held]
        self._leaks_on_arrival = (ceiling.arriving @ is_dead[whole.size :])[
            self._kept[self._pencil.plus]
        ]
        arrives = np.array([(sign[live] < 0).any(), (sign[live] > 0).any() and not self._reflects])
        leaks = np.r_[self._lost_at_once, self._leaks, self._leaks_on_top, self._leaks_on_arrival]
        is_lost = leaks.any() or ((arrives & ~self._counts).any() and not is_driven)
        self.is_certain = is_closed and not is_lost

    def outcome(self, s: complex) -> Outcome:
        """The states of the chain cross y upwards, cross it downwards, or leave the ceiling."""
        masses = np.zeros((2, self._size), dtype=np.result_type(s, float))
        pencil = self._pencil.discounted(s)
        if not pencil.moving.size:
            return Outcome(masses, self._lost_at_once, 0.0, 0.0)
        rising, moving = pencil.plus.size, pencil.moving.size
        per_time = np.c_[self._leaks + s, np.ones(pencil.size)]  # the rates of loss, and of time
        resting = pencil.while_resting(per_time)
        per_height = (pencil.R @ (per_time + pencil.B @ resting))[pencil.moving]
        D = pencil.D()
        layers = {own: crossing(D, rising, own, per_height) for own in set(self._heights)}
        (lower, in_lower), (upper, in_upper) = (layers[own] for own in self._heights)

        states = moving + pencil.minus.size * self._reflects
        up, down, off_top = slice(rising), slice(rising, moving), slice(moving, states)
        to_top, to_zero = slice(states, states + rising), slice(states + rising, LOST)
        chain = np.zeros((states + 1, states + moving + 2), dtype=masses.dtype)
        chain[down, up], chain[down, to_zero] = lower.down_back, lower.down_through
        chain[up, down], chain[up, to_top] = upper.up_back, upper.up_through
        chain[up, LOST:], chain[down, LOST:] = in_upper[up], in_lower[down]
        chain[-1, :moving] = self._start @ pencil.first_motion(np.eye(moving))
        chain[-1, LOST:] = self._start @ resting + [self._lost_at_once, 0]
        if self._reflects:
            chain[off_top, down], chain[off_top, to_top] = upper.down_through, upper.down_back
            chain[off_top, LOST:] = in_upper[down]
            on_top = chain[:, to_top] @ self._ceiling.arriving[pencil.plus]
            on_top[-1] = self._on_top
            after = on_top @ self._stay_on_top(s, self._ceiling.leaving[:, pencil.minus])
            chain[:, off_top] = after[:, :LOST]
            chain[:, LOST:] += after[:, LOST:]
            chain[:, LOST] += chain[:, to_top] @ self._leaks_on_arrival
            chain[:, to_top] = 0

        fates = absorbed(chain[:-1, :states], chain[:-1, states:])
        fate = chain[-1, :states] @ fates + chain[-1, states:]
        masses[0, self._kept[pencil.minus]] = fate[rising:LOST]
        masses[1, self._kept[pencil.plus]] = fate[:rising]
        astray = masses[~self._counts].sum(axis=0)
        masses[~self._counts] = 0
        masses[self._counts] += astray * self._is_driven
        refused = 0.0 if self._is_driven else astray.sum()
        return Outcome(masses, fate[LOST] + refused, fate[TIME], np.abs(fates[:, TIME]).max())

    def _stay_on_top(self, s: complex, leaving: Matrix) -> Array:
        """From each unknown on the ceiling: where it leaves, what is lost, and the time."""
        takes_time = self._ceiling.held >= 0
        rates = np.c_[dense(leaving), self._leaks_on_top + s * takes_time, takes_time]
        return Factors(plus_diagonal(-self._ceiling.B, s * takes_time)).solve(rates)

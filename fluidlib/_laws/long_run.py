"""Where (X, φ) ends up from a start: its closed classes, each with its exact law."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._model.model import Model, every_generator, x_alone, x_rates
from .._model.partition import Partition, declared_breaks, merged
from .._model.regimes import has_functions
from .._model.rules import first_phases
from .._model.scan import PROBES
from .._support.chains import closed_classes
from .._support.errors import ConvergenceError, ModelError, UnstableError
from .._support.inputs import Array
from .._support.storage import builds
from .distribution import Distribution
from .exact import ExactLaw, mean_rate, require_room_for_layers, tail_decay
from .quantiles import even_levels
from .query import Source


class LongRun:
    """For a mask of starting states. Raises if X can grow for ever.

    Attributes
    ----------
    classes : masks of the partition's regions and phases
    laws : one for each. Where X can stop for good anywhere in a cell, its middle stands for all
    decay : the rate at which the chance of ever getting far above the last break falls, or 0
    """

    def __init__(self, partition: Partition, starts: Array) -> None:
        self.partition = partition
        reached, self.classes = partition.fates(starts)
        own = reached[-2]
        T, c = partition.T[-1][np.ix_(own, own)], partition.c[-1, own]
        for phases in closed_classes(T) if own.any() and math.isinf(partition.nodes[-1]) else ():
            drift = mean_rate(T[np.ix_(phases, phases)], c[phases])
            if drift >= 0 and c[phases].any():
                raise UnstableError("X", drift)
        self.laws = [self._law(states) for states in self.classes]
        self.decay = self.laws[0].decay
        if (own != self.classes[0][-2]).any():
            self.decay = tail_decay(T, c)

    def _law(self, states: Array) -> ExactLaw:
        if not _stops_in_a_cell(states):
            return ExactLaw(self.partition, states)
        low, high = self.partition.bounds(states.any(axis=1).argmax())
        middle = min((low + high) / 2, 2 * low + 1)
        return long_run(self.partition.model, [middle], states.any(axis=0)).laws[0]

    @property
    def is_unique(self) -> bool:
        return len(self.classes) == 1 and not _stops_in_a_cell(self.classes[0])

    def require_unique(self) -> None:
        """For a start from empty buffers."""
        partition = self.partition
        jumps = (partition.after_arrival(region) for region in (0, len(partition.steps) - 1))
        if len(closed_classes(every_generator(partition.model).sum(axis=0) + sum(jumps))) > 1:
            raise ModelError(
                "T is reducible, with several closed classes of phases, so the long run depends on "
                "the start. Add the missing rates, model one class at a time, or use fl.transient."
            )
        for states in filter(_stops_in_a_cell, self.classes):
            low, high = partition.bounds(states.any(axis=1).argmax())
            raise ModelError(
                f"X can stop for good anywhere between {low:g} and {high:g}, in phases with c = 0 "
                "that are never left. Add a rate out of them, or use fl.transient."
            )
        if not self.is_unique:
            raise ModelError(
                "X and its phase can end up in separate sets of states that they never leave, so "
                "the long run depends on chance events early on. Let some phase lead from one set "
                "to the other, or use fl.transient."
            )


def _stops_in_a_cell(states: Array) -> bool:
    return not states[::2].any()


def long_run(
    model: Model, starts: Sequence[float] = (0.0,), phases: Array | None = None
) -> LongRun:
    """From between these levels, in a mask of phases; by default, in those of empty buffers."""
    marks = [*declared_breaks(x_rates(model), model.capacity), max(starts)]
    nodes = np.r_[0, merged(marks, model.capacity), model.capacity]
    require_room_for_layers(model, nodes.size)
    partition, phases = Partition(model, nodes), first_phases(model) if phases is None else phases
    return LongRun(partition, partition.states_at(starts, phases))


def probes(model: Model) -> Array:
    """Levels at which to look for narrow features of a function: close together where X stays."""
    with suppress(ModelError, ConvergenceError):
        if has_functions(model):
            return np.concatenate([even_levels(law, PROBES) for law in long_run(model).laws])
    return np.zeros(0)


@builds("exact law")
def exact_distribution(model: Model) -> Distribution:
    model = x_alone(model, "classical.stationary")
    found = long_run(model)
    found.require_unique()
    return Distribution(Source(found.laws[0]), lambda: ("exact law", {"model": model}))

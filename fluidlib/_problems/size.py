"""Refuses a model that is too large for even the coarsest meshes, before any work is done."""

import math

import numpy as np

from .._laws.exact import SMALLER_MODEL
from .._model.model import Model, all_rates
from .._model.partition import Partition, declared_breaks
from .._queues.unbounded import LAYERS_TIME, MULTIPLY_ADDS, solver_costs
from .._support.errors import require_memory
from .._support.running import announce_if_slow

_SMALL = 100  # phases times stretches: no such model is too large
_FUNCTIONS = 5  # on each stretch, at least, in the second of the two meshes that are always solved
_TAIL_CELLS = 2  # more, at least, where X is unbounded
_MESHES = 3  # times the work of that mesh, for both and for the law that follows from Ψ
_LAYERS_FLOATS = 20  # of a finite Y: times the square of its size


def require_room_for(model: Model, is_open: bool = True) -> None:
    """`is_open` is false if the question itself bounds Y."""
    rates, phases = all_rates(model), len(model.phases)
    if phases * (1 + sum(len(rate.breaks) for rate in rates)) < _SMALL:
        return
    breaks = declared_breaks(rates, model.capacity)
    partition = Partition(model, np.r_[0, breaks, model.capacity])
    r = partition.r_on_cells()
    if math.isinf(model.capacity) and partition.c[-1].max() > 0:
        r = np.r_[r, r[[-1] * _TAIL_CELLS]]
    # A function may have either sign. Only a Ψ that is certain to be large counts.
    sign = np.sign(np.nan_to_num(r)).repeat(_FUNCTIONS, axis=0).ravel()
    what = f"A model with {phases:,} phases and {breaks.size:,} breaks"
    if is_open and math.isinf(model.y_capacity):
        costs = solver_costs(sign, phases * _FUNCTIONS).values()
        time, floats = min(cost.time for cost in costs), min(cost.floats for cost in costs)
    else:
        moving = float(np.count_nonzero(r) * _FUNCTIONS)
        time, floats = LAYERS_TIME * moving**3, _LAYERS_FLOATS * moving**2
    require_memory(floats, what, SMALLER_MODEL)
    announce_if_slow(_MESHES * time / MULTIPLY_ADDS, what, SMALLER_MODEL.lower())

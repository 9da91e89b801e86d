"""`hysteresis`: one model with a mode, from two."""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._support.errors import ModelError
from .._support.inputs import buffer_name, positive
from .arguments import value_of
from .derived import by_piece
from .generator import square_matrix
from .model import (
    MODES,
    Model,
    c_rates,
    checked_model,
    generators_of,
    has_y,
    r_rates,
    rules_from,
    rules_on,
    x_jumps,
)


def hysteresis(below: Model, above: Model, buffer: str = "y", *, low: float, high: float) -> Model:
    """A model that follows `above` from when a buffer rises to `high` until it falls to `low`.

    At other times it follows `below`. Its phases are ``("low", i)`` and ``("high", i)``, for each
    phase i of the two, which must have the same phases and capacities. A start in a mode that its
    level rules out is refused.

    Parameters
    ----------
    below, above : Model
    buffer : {"y", "x"}
    low, high : float
        The two marks. They may be 0 and the capacity.

    Examples
    --------
    >>> free = fl.Model([[-1, 1], [2, -2]], [10, -15], capacity=25)
    >>> throttled = fl.Model([[-0.8, 0.8], [5, -5]], [1, -15], capacity=25)
    >>> model = fl.hysteresis(free, throttled, "x", low=5, high=10)
    >>> print(f"{fl.solve(model).x.mean():.4f}")
    8.4496
    """
    both, buffer = (checked_model(below), checked_model(above)), buffer_name(buffer)
    low, high = positive(low, "low", or_zero=True), positive(high, "high")
    if low >= high:
        raise ModelError(f"low = {low:g} must be below high = {high:g}.")
    for name in ("phases", "capacity", "y_capacity"):
        if (first := getattr(below, name)) != (second := getattr(above, name)):
            raise ModelError(f"The two models need the same {name}; got {first} and {second}.")
    if has_y(below) != has_y(above):
        raise ModelError("One of the two models has no r. Give it to both, or to neither.")

    stays = np.eye(len(below.phases))
    jumps = {}
    for name, pair in (("x", [*map(x_jumps, both)]), ("y", [m.on_y or {} for m in both])):
        levels = {*pair[0], *pair[1], *[low, high] * (name == buffer)}
        jumps[name] = {at: block_diag(*(of.get(at, stays) for of in pair)) for at in levels}
    for level, mode in ((low, [1, 0]), (high, [0, 1])):
        jumps[buffer][level] = jumps[buffer][level] @ np.kron([mode, mode], stays)

    def on_boundary(y: float) -> dict[str, Any] | None:
        given = [rules_on(model, y) for model in both]
        rules = [own or rules_from(model, y) for own, model in zip(given, both, strict=True)]
        return _side_by_side(*rules) if any(given) and y < math.inf else None

    thresholds = {level for model in both for level in model.while_y_above or ()}
    return Model(
        **_side_by_side(below, above),
        phases=[(mode, label) for mode in MODES for label in below.phases],
        capacity=below.capacity,
        y_capacity=below.y_capacity,
        on_x=jumps["x"],
        on_y=jumps["y"],
        while_y_empty=on_boundary(0.0),
        while_y_full=on_boundary(below.y_capacity),
        while_y_above={y: _side_by_side(*(rules_from(m, y) for m in both)) for y in thresholds},
    )


def _side_by_side(first: Model, second: Model) -> dict[str, Any]:
    generators = [generators_of(first), generators_of(second)]
    for T in generators:
        for piece, low in zip(T.pieces, (0.0, *T.breaks), strict=True):
            if callable(piece) and square_matrix(value_of(piece, low + 1e-6), "T")[1]:
                raise ModelError("Here a T that is a function must return plain lists or arrays.")
    T = by_piece(_diagonal, generators, first.capacity)
    rates = {"T": T, "c": c_rates(first) + c_rates(second)}
    return rates | ({"r": r_rates(first) + r_rates(second)} if has_y(first) else {})


def _diagonal(*pieces: Any) -> Any:
    def T(x: float) -> Any:  # It may be stored as code, so it uses nothing of ours.
        return block_diag(*(piece(x) if callable(piece) else piece for piece in pieces))

    return T if any(map(callable, pieces)) else T(0.0)

"""Seeded models with round numbers, in which rays end in ties and atoms outlive jumps."""

import math

import numpy as np

import fluidlib as fl

RATES = [0, 0.5, 1, 1, 2]
SPEEDS = [-2, -1, -1, -0.5, 0, 0.5, 1, 1, 2]
LEVELS = [0.5, 1, 1.5, 2]
MORE_PHASES = 6, 8, 8


def _generator(rng, n):
    rates = rng.choice(RATES, (n, n))
    cycle = np.arange(n), np.roll(np.arange(n), 1)
    rates[cycle] = rng.choice(RATES[1:], n)  # so that it is irreducible
    return fl.chains.generator(rates).T


def _candidate(rng, phases):
    n, breaks = rng.choice(phases), sorted(rng.choice(LEVELS[:3], rng.integers(0, 3), False))

    def sometimes(value, chance):
        return value if rng.random() < chance else None

    def speeds():
        return rng.permutation(
            [rng.choice([1, 1, 2]), rng.choice([-1, -1, -2]), *rng.choice(SPEEDS, n - 2)]
        )

    def jumps():
        return (np.eye(n) + np.eye(n)[rng.permutation(n)]) / 2

    capacity, top = sometimes(rng.choice([2, 3, 4]), 0.7), sometimes(rng.choice([1, 2, 3]), 0.5)
    c, r = speeds(), []
    for _ in range(n):
        pieces = rng.choice(SPEEDS, len(breaks) + 1)
        ends = sometimes(rng.choice(SPEEDS), 0.25), capacity and sometimes(rng.choice(SPEEDS), 0.15)
        r.append(fl.Piecewise(breaks, pieces, *ends))

    def rules():
        return capacity and sometimes(
            {"c": np.where(rng.random(n) < 0.5, c, rng.choice(SPEEDS, n))}, 0.3
        )

    return fl.Model(
        _generator(rng, n),
        c,
        r,
        capacity=capacity,
        y_capacity=top,
        on_empty=sometimes(jumps(), 0.2),
        on_full=capacity and sometimes(jumps(), 0.2),
        while_y_empty=rules(),
        while_y_full=top and rules(),
    )


def round_model(seed, phases=(2, 3, 4)):
    """Both buffers move both ways, and are clearly stable or have a capacity."""
    rng = np.random.default_rng(seed)
    while True:
        try:
            model = _candidate(rng, phases)
            fl.simulate.path(model, 1, rng=0)  # refuses rules that chatter
        except fl.ModelError:
            continue
        drift, pieces = fl.drift(model), [v for rate in model.r for v in rate.pieces]
        x_is_stable = drift.x < -0.15 or math.isfinite(model.capacity)
        y_is_stable = drift.y < (0.25 if math.isfinite(model.y_capacity) else -0.15)
        if x_is_stable and y_is_stable and min(pieces) < 0 < max(pieces):
            return model


def _sparse_generator(rng, n):
    """A ring, a chain with a phase that is never left, or any rates with many zeros."""
    kind = rng.choice(["dense", "ring", "absorbing", "any"], p=[0.4, 0.3, 0.15, 0.15])
    if kind == "dense":
        return _generator(rng, n)
    rates = rng.choice([0, 0, 0.5, 1, 2], (n, n)) * (kind != "ring")
    if kind != "any":
        rates[np.arange(n), np.roll(np.arange(n), -1)] = rng.choice(RATES[1:], n)
    if kind == "absorbing":
        rates[rng.integers(n)] = 0
    return fl.chains.generator(rates).T


def _edge_candidate(rng):
    n, speeds = rng.choice([2, 2, 3, 3, 4]), [*SPEEDS, 0, 0, -1]

    def sometimes(value, chance):
        return value if rng.random() < chance else None

    capacity, top = sometimes(rng.choice([1, 2, 3]), 0.7), sometimes(rng.choice([1, 2, 3]), 0.5)
    breaks = sorted(rng.choice(LEVELS, rng.integers(0, 3), False))

    def by_level(draw, changes, on_ends):
        pieces = [draw()]
        for _ in breaks:
            pieces.append(draw() if rng.random() < changes else pieces[-1])
        ends = sometimes(draw(), on_ends), capacity and sometimes(draw(), on_ends)
        return fl.Piecewise(breaks, pieces, *ends)

    def generators():
        return by_level(lambda: _sparse_generator(rng, n), 0.3, 0.1)

    def rates(changes, on_ends):
        return [by_level(lambda: rng.choice(speeds), changes, on_ends) for _ in range(n)]

    def jumps():
        return np.eye(n)[rng.integers(n, size=(rng.integers(1, 3), n))].mean(axis=0)

    def rules():
        both = {"c": rates(0.4, 0.05), "T": generators()}
        return capacity and sometimes(
            {key: both[key] for key in rng.choice(["c", "c", "cT", "T"])}, 0.25
        )

    return fl.Model(
        generators(),
        rates(0.5, 0.08),
        rates(0.7, 0.2),
        capacity=capacity,
        y_capacity=top,
        on_empty=sometimes(jumps(), 0.25),
        on_full=capacity and sometimes(jumps(), 0.25),
        while_y_empty=rules(),
        while_y_full=top and rules(),
    )


def edge_model(seed):
    """With zeros in c, r and T, a c and a T by level, resets, and phases that are never left.

    Either buffer may be unstable, and the long run need not be unique.
    """
    rng = np.random.default_rng([seed, 2])
    while True:
        try:
            model = _edge_candidate(rng)
            fl.simulate.path(model, 1, rng=0)  # refuses rules that chatter
        except fl.ModelError:
            continue
        c, r = ([v for rate in rates for v in rate.pieces] for rates in (model.c, model.r))
        falls = sum(rate.pieces[-1] for rate in model.c) < 0 or math.isfinite(model.capacity)
        if max(c) > 0 and max(r) > 0 and falls:
            return model

"""Seeded random models, for the property tests and the calibration benchmark."""

import math

import numpy as np

import fluidlib as fl

KINDS = ("constant", "steps", "signs", "function")


def _generator(rng, n):
    rates = rng.lognormal(0, 0.8, (n, n)) * (rng.random((n, n)) < 0.7)
    rates[np.arange(n), np.roll(np.arange(n), 1)] += 0.3  # a cycle, so that it is irreducible
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


def _rates(rng, size):
    return rng.choice([-1, 0, 1], size, p=[0.5, 0.15, 0.35]) * rng.uniform(0.3, 3, size)


def _r(rng, kind, breaks):
    """One phase's r: the same everywhere, steps of one sign, steps of any sign, or a curve."""
    if kind == "constant":
        return _rates(rng, 1)[0]
    if kind == "steps":
        return fl.Piecewise(breaks, _rates(rng, 1) * rng.uniform(0.5, 1.5, len(breaks) + 1))
    if kind == "signs":
        return fl.Piecewise(breaks, _rates(rng, len(breaks) + 1), *_rates(rng, 2))
    (a, b), width = _rates(rng, 2), rng.uniform(0.5, 2)
    return lambda x: a + b * np.tanh((x - breaks[0]) / width)


def random_model(seed, kind=None):
    """2 to 6 phases, with every sign of c and r. X and Y both move, and both are stable."""
    rng = np.random.default_rng(seed)
    kind, n = kind or KINDS[seed % len(KINDS)], rng.integers(2, 7)
    while True:
        breaks = np.sort(rng.choice(np.arange(3, 25) / 10, rng.integers(1, 3), replace=False))
        c = list(_rates(rng, n))
        if not min(c) < 0 < max(c):
            continue
        if rng.random() < 0.25:
            c = [fl.Piecewise(breaks[:1], [rate, rate - rng.uniform(0, 1)]) for rate in c]
        capacity = rng.uniform(2.6, 6) if rng.random() < 0.5 else math.inf
        r = [_r(rng, kind, breaks) for _ in range(n)]
        if kind == "signs" and capacity == math.inf:
            r = [fl.Piecewise(rate.breaks, rate.pieces, rate.at_zero) for rate in r]
        model = fl.Model(_generator(rng, n), c, r, capacity=capacity)
        drift = fl.drift(model)
        if (drift.x < -0.1 or capacity < math.inf) and drift.y < -0.05:
            x = np.linspace(0.05, 2.5, 20)
            if max(np.max(rate(x) if callable(rate) else rate) for rate in r) > 0:
                return model


def random_rules(seed):
    """2 to 4 phases and a constant r, with a capacity for Y, feedback and rules on X's boundaries.

    Each feature is there with a chance of a half or more. X has a capacity, and Y is stable.
    """
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)

    def sometimes(value, chance=0.5):
        return value if rng.random() < chance else None

    def speeds():
        return np.r_[rng.uniform(0.5, 2), -rng.uniform(0.5, 2), _rates(rng, n - 2)]

    def rules():
        return sometimes({"T": _generator(rng, n), "c": speeds()})

    while True:
        T, other, at_zero = (_generator(rng, n) for _ in range(3))
        top = sometimes(rng.uniform(1, 3), 0.75)
        model = fl.Model(
            sometimes(fl.Piecewise([rng.uniform(0.5, 2)], [T, other], sometimes(at_zero))) or T,
            speeds(),
            rng.permutation(speeds()),
            capacity=rng.uniform(2.6, 4),
            y_capacity=top,
            on_empty=sometimes(rng.dirichlet(np.ones(n), n)),
            on_full=sometimes(rng.dirichlet(np.ones(n), n)),
            while_y_empty=rules(),
            while_y_full=top and rules(),
        )
        if fl.drift(model).y < (0.3 if top else -0.2):
            return model


def calibration_model(seed):
    """Also a factor, if Y is just X times that, so that the whole joint law has a closed form."""
    if seed % 7 in (5, 6):
        return random_rules(seed), None
    if seed % 7:
        return random_model(seed), None
    while True:
        model, seed = random_model(seed, "constant"), seed + 100_003
        if model.capacity == math.inf and not any(map(callable, model.c)):
            factor = 0.5 + seed % 5 / 2
            return fl.Model(model.T, model.c, np.multiply(model.c, factor)), factor


def two_speed_model(seed):
    """Two independent chains, each with a time scale from 1e-4 to 1e4."""
    rng = np.random.default_rng(seed)
    while True:
        first, second = (_generator(rng, 2) * 10 ** rng.uniform(-4, 4) for _ in range(2))
        T, c = np.kron(first, np.eye(2)) + np.kron(np.eye(2), second), _rates(rng, 4)
        model = fl.Model(T, c, c)
        if c.max() > 0 and fl.drift(model).x < -0.1:
            return model

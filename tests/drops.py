"""Simulated drops of Y's fluid, as an independent check on `Solution.delay`."""

import numpy as np

from fluidlib._geometry.partition import first_phases
from fluidlib._simulation.events import Draws, with_dynamics

BURN_IN, LAST = 0.2, 0.7  # shares of a path: only between them are drops followed


def drops(model, inflow, seed, paths=300, events=2500, step=20):
    """The waits of drops and their volumes, in a row for each path.

    The inflow is a number for each phase. Y is taken to be straight over each step, which ends
    at an event or after the time `step`.
    """
    inflow, top = np.asarray(inflow, dtype=float), model.y_capacity

    def run(tables):
        rng, steps = np.random.default_rng(seed), []
        now = tables.start(0.0, 0.0, rng.choice(np.flatnonzero(first_phases(model)), paths))
        for _ in range(events):
            ahead = tables.advance(now, now.t + step, Draws(rng))
            ahead.y = ahead.y.clip(0)
            span = ahead.t - now.t
            r = tables.r[now.state % tables._size]  # as it would be if no boundary held Y
            r = np.where(tables.varies[now.state], tables.moved(now, span)[1] / span.clip(1e-9), r)
            steps.append([span, now.y, r, tables.phase[now.state]])
            now = ahead
        return np.transpose(steps, (1, 2, 0)), rng.random((paths, events))

    (span, y, r, phase), share = with_dynamics(model, [0.0], run)
    arriving = inflow[phase.astype(int)]
    service = arriving - r
    # One drop in each interval between events. It leaves when those ahead of it have been served.
    ahead = np.clip(y + r * share * span, 0, top)
    volume = np.where((ahead == top) & (r > 0), service, arriving) * span
    time, served = span.cumsum(axis=1), (service * span).cumsum(axis=1)
    goal = served - (1 - share) * span * service + ahead
    k = np.array([np.searchsorted(*row) for row in zip(served, goal - 1e-9, strict=True)])
    at_end, total, rate = (
        np.take_along_axis(own, k.clip(max=events - 1), 1) for own in (time, served, service)
    )
    leaves = at_end - (total - goal) / np.where(rate > 0, rate, np.inf)
    wait = np.where(ahead > 0, leaves - time + (1 - share) * span, 0).round(8)
    kept = slice(int(BURN_IN * events), int(LAST * events))
    return wait[:, kept], volume[:, kept]


def mean_by_volume(values, volume):
    """The mean over the drops, and its standard error from the spread between the paths."""
    totals, volumes = (values * volume).sum(axis=1), volume.sum(axis=1)
    mean = totals.sum() / volumes.sum()
    return mean, (totals - mean * volumes).std() / volumes.mean() / np.sqrt(len(totals))

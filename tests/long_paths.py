"""Long paths from a start, which show whether the reason of a refusal is true."""

import numpy as np

from fluidlib._geometry.partition import first_phases
from fluidlib._model.model import every_generator
from fluidlib._simulation.events import Draws, with_dynamics
from fluidlib._simulation.passages import readings
from fluidlib._support.markov import closed_classes

READINGS = np.linspace(0, 2000, 401)[1:]


class LongPaths:
    """Paths from a trial's start, or from empty buffers in any phase, at the `READINGS`."""

    def __init__(self, trial, from_empty, n):
        self.model = trial.model
        x, y, phases = trial.x, trial.y, np.full(n, trial.phase)
        if from_empty:
            x, y, phases = 0.0, 0.0, np.resize(np.flatnonzero(first_phases(self.model)), n)

        def run(tables):
            rng = np.random.default_rng(trial.seed)
            return readings(READINGS, tables, tables.start(x, y, phases), Draws(rng))

        self.x, self.y, self.phase = with_dynamics(self.model, [x], run)

    def is_reducible(self):
        jumps = [own for own in (self.model.on_empty, self.model.on_full) if own is not None]
        return len(closed_classes(sum(jumps, every_generator(self.model).sum(axis=0)))) > 1

    def grows(self, values):
        return values[:, -100:].max() > 1.5 * values[:, :20].max() + 5

    def stops(self, values):
        return (np.ptp(values[:, -200:], axis=1) == 0).any()

    def differ(self, *arrays):
        """Whether the late average of some path is far from another's, given how they vary."""
        for values in arrays:
            late = values[:, -300:]
            means, noise = late.mean(axis=1), late.std(axis=1) / 3
            if (means - noise).max() > (means + noise).min() + 1e-9:
                return True
        return False

    def are_tied(self):
        """Whether on some path Y stays within a range that is less than its buffer."""
        ranges = np.ptp(self.y[:, -300:], axis=1)
        return ranges.min() < min(self.model.y_capacity, 20)

    def are_fenced_in(self):
        return self.are_tied() or np.ptp(self.x[:, -300:], axis=1).min() < self.model.capacity

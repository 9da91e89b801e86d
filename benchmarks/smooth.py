"""Are the answers right where speeds and rates of jumps are functions of X?

Usage: python -m benchmarks.smooth [NUMBER_OF_MODELS [FIRST_SEED [PART ...]]]

The simulator is the judge. See docs/accuracy.md.
"""

import sys

import numpy as np

from benchmarks import edges
from benchmarks.edges import PARTS, EdgeTrial
from benchmarks.round_numbers import Trial
from tests.smooth_models import smooth_model

FIRST_SEED = 52_000  # lower seeds served to find faults


class SmoothTrial(EdgeTrial):
    draw, paths, horizon = staticmethod(smooth_model), 10_000, 150
    long_paths, long_horizon, step = 200, 200, 0.1

    def __init__(self, seed):
        Trial.__init__(self, seed)

    def among(self, parts):
        """Curved paths are slow, so each model takes the first part and one other, in turn."""
        return [
            *dict.fromkeys([parts[0], parts[1 + self.seed % (len(parts) - 1 or 1) - len(parts)]])
        ]

    def inflow(self):
        """More than any r, as far as X goes."""
        x = np.linspace(0, min(self.model.capacity, 200), 50)
        return np.array([max(0, np.max(r(x) if callable(r) else r)) + 0.5 for r in self.model.r])


if __name__ == "__main__":
    models, first_seed = [*map(int, sys.argv[1:3]), *(200, FIRST_SEED)[len(sys.argv[1:3]) :]]
    sys.exit(edges.main(models, first_seed, sys.argv[3:] or PARTS, SmoothTrial))

"""Are the answers right under thresholds in Y, jumps at a level, and hysteresis?

Usage: python -m benchmarks.control [NUMBER_OF_MODELS [FIRST_SEED [PART ...]]]

The simulator is the judge. See docs/accuracy.md.
"""

import sys

import fluidlib as fl
from benchmarks import edges
from benchmarks.edges import EdgeTrial
from tests.controlled_models import controlled_model

FIRST_SEED = 65_000  # lower seeds served to find faults
PARTS = ("stationary", "first_return", "first_exit", "overflow", "exit_of_x")


class ControlTrial(EdgeTrial):
    draw, horizon, long_horizon = staticmethod(controlled_model), 200, 300

    def __init__(self, seed):
        super().__init__(seed)
        try:
            fl.simulate.path(self.model, 1e-9, self.x, self.model.phases[self.phase], self.y)
        except fl.ModelError:  # Its levels rule out that mode, so it takes the other.
            self.phase = (self.phase + len(self.model.phases) // 2) % len(self.model.phases)

    def exit_of_x(self):
        if not (self.model.on_y or self.model.while_y_above):
            super().exit_of_x()


if __name__ == "__main__":
    models, first_seed = [*map(int, sys.argv[1:3]), *(200, FIRST_SEED)[len(sys.argv[1:3]) :]]
    sys.exit(edges.main(models, first_seed, sys.argv[3:] or PARTS, ControlTrial))

"""Are both buffers at a time t right, and the rewards until an exit?

Usage: python -m benchmarks.later [NUMBER_OF_MODELS [FIRST_SEED [PART ...]]]

The models are those of the other parts, in turn. The simulator is the judge. See docs/accuracy.md.
"""

import math
import sys

import fluidlib as fl
from benchmarks import edges
from benchmarks.calibration import asked
from benchmarks.control import ControlTrial
from benchmarks.round_numbers import mean_of
from tests.controlled_models import controlled_model
from tests.earnings import earnings
from tests.round_models import LEVELS, edge_model, round_model
from tests.smooth_models import smooth_model

FIRST_SEED = 70_000  # lower seeds served to find faults
PARTS = ("at_a_time", "reward")
KINDS = (
    round_model,
    edge_model,
    controlled_model,
    round_model,
    edge_model,
    controlled_model,
    smooth_model,
)


class LaterTrial(ControlTrial):
    """It asks at the defaults."""

    paths = 20_000

    @staticmethod
    def draw(seed):
        return KINDS[seed % len(KINDS)](seed)

    def at_a_time(self):
        t, start = self.rng.choice([*LEVELS, 3, 4, 10, 30]), (self.x, self.model.phases[self.phase])
        now = asked(lambda: fl.transient(self.model, t, *start, y=self.y, progress=False))[0]
        runs = fl.simulate.transient(self.model, t, *start, self.y, self.paths, self.seed)
        for name, law, values in (("Y", now.y, runs.y), ("X", now.x, runs.x)):
            for v in self.rng.choice([0, *LEVELS], 2, replace=False):
                truth = mean_of(values <= v * (1 + 1e-9))
                self.check(
                    "transient", law, f"P({name} ≤ {v})", lambda v=v, law=law: law.cdf(v), truth
                )
        self.check("transient", now.y, "E[Y]", now.y.mean, mean_of(runs.y), runs.y.mean() > 0.1)
        truth = mean_of(1 + runs.x * runs.y)
        self.check(
            "transient", now.y, "E[1 + XY]", lambda: now.expect(lambda x, y: 1 + x * y), truth, True
        )

    def reward(self):
        model, size = self.model, len(self.model.phases)
        rate = [
            fl.Piecewise([1], self.rng.choice([0.5, 1, 2], 2), self.rng.choice([0, 3]))
            for _ in range(size)
        ]
        discount = self.rng.choice([0.1, 0.2, 0.5], size)
        has_feedback = (
            model.while_y_empty or model.while_y_full or model.while_y_above or model.on_y
        )
        buffer = "y" if has_feedback else self.rng.choice(["x", "y", "y"])
        start, top = (self.y, model.y_capacity) if buffer == "y" else (self.x, model.capacity)
        low, high = [(0, math.inf), (0, start + 1), (-math.inf, min(start + 1, top))][
            self.rng.integers(3)
        ]
        begun = model, self.x, model.phases[self.phase], self.y
        out = asked(
            lambda: fl.first_exit(*begun, buffer=buffer, low=low, high=high, progress=False)
        )[0]
        truth = mean_of(earnings(self, rate, discount, buffer, low, high))
        self.check(
            "reward",
            out,
            f"{buffer} in ({low}, {high})",
            lambda: out.reward(rate, discount),
            truth,
            True,
        )


if __name__ == "__main__":
    models, first_seed = [*map(int, sys.argv[1:3]), *(200, FIRST_SEED)[len(sys.argv[1:3]) :]]
    sys.exit(edges.main(models, first_seed, sys.argv[3:] or PARTS, LaterTrial))

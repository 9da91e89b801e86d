"""Are the answers right, and the refusals true, at the edges of the class of models?

Usage: python -m benchmarks.edges [NUMBER_OF_MODELS [FIRST_SEED [PART ...]]]

The simulator is the judge of both. See docs/accuracy.md.
"""

import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import fluidlib as fl
from benchmarks import round_numbers
from benchmarks.round_numbers import AIMS, Trial, measure, tabulate
from tests.long_paths import LongPaths
from tests.round_models import LEVELS, edge_model

FIRST_SEED = 32_000  # lower seeds served to find faults
PARTS = (*round_numbers.PARTS, "exit_of_x")
FROM_EMPTY = ("stationary", "delay")

# By a phrase of its message, what paths must show for a refusal to be true.
REASONS = {
    "X is unstable": lambda paths: paths.grows(paths.x),
    "X has no drift": lambda paths: paths.x.max() > 2 * max(LEVELS) + 1,
    "Y is unstable": lambda paths: paths.grows(paths.y),
    "T is reducible": lambda paths: paths.is_reducible(),
    "X can stop for good": lambda paths: paths.stops(paths.x) and paths.differ(paths.x),
    "Y stops for good": lambda paths: paths.stops(paths.y) and paths.differ(paths.y),
    "separate sets": lambda paths: paths.differ(paths.x, paths.y, paths.phase),
    "can trap the buffers": lambda paths: paths.are_fenced_in(),
    "tied to X": lambda paths: paths.are_tied(),
    "Y ends up on no boundary": lambda paths: paths.are_tied(),
    "Give X a capacity": lambda paths: paths.model.capacity == math.inf,  # It claims no more.
    "No fluid enters": lambda paths: paths.stops(paths.y),
}


class EdgeTrial(Trial):
    """It starts on a break or an end, of X and of Y, more often than not."""

    draw, paths, horizon = staticmethod(edge_model), 10_000, 300
    long_paths, long_horizon, for_solve = 200, 600, AIMS

    def __init__(self, seed):
        super().__init__(seed)
        model = self.model
        self.x = min(
            self.rng.choice([0, self.x, *getattr(model.r[0], "breaks", ()), 3]), model.capacity
        )
        self.y = min(self.rng.choice([0, self.y, self.y, 3]), model.y_capacity)

    def is_true(self, refusal, part):
        if not isinstance(refusal, fl.ModelError):
            return False
        tests = [shown for phrase, shown in REASONS.items() if phrase in str(refusal)]
        samples = (LongPaths(self, part in FROM_EMPTY, n) for n in (100, 5000))  # for a rare fate
        return any(shown(paths) for paths in samples for shown in tests)

    def has_ended(self, result, runs):
        """An end that no path gets to in the second half may yet be certain, after a long time."""
        if (runs.time[runs.returned] > self.horizon / 2).any():
            return False
        if runs.returned.all() or result.probability < 1:
            return True
        mean, stated = round_numbers.asked(result.time.mean)
        if (stated or 0) >= 0.1:  # The small budget may be all that keeps it from settling.
            mean, stated = round_numbers.asked(lambda: self.solve_passage().time.mean())
        is_late = mean * self.paths > self.horizon and (stated or 0) < 0.1
        return not is_late

    def first_exit(self):
        low = self.rng.choice([0, *(level for level in (0, *LEVELS[:2]) if level <= self.y)])
        high = self.y + self.rng.choice([0, 0.5, 0.5, 1, 1, math.inf])
        if low < min(high, self.model.y_capacity):
            self.exit("first_exit", buffer="y", low=low, high=high)

    def overflow(self):
        high = min(self.y + self.rng.choice([0, 0.5, 0.5, 1]) or 0.5, self.model.y_capacity)
        self.exit("overflow", buffer="y", low=None, high=high)

    def exit_of_x(self):
        if self.model.while_y_empty or self.model.while_y_full:
            return
        low = self.rng.choice([None, *(level for level in (0, *LEVELS) if level <= self.x)])
        highs = [level for level in (*LEVELS, 3, 4, math.inf) if level >= self.x and level != low]
        high = self.rng.choice(highs)
        if low is None:
            high = min(high, self.model.capacity, 4)
        self.exit("exit_of_x", buffer="x", low=low, high=high)


def main(models=500, first_seed=FIRST_SEED, parts=PARTS, kind=EdgeTrial):
    seeds, table, refusals = range(first_seed, first_seed + models), [], Counter()
    with ProcessPoolExecutor(2) as pool:
        results = pool.map(partial(measure, parts=parts, kind=kind), seeds)
        for seed, (_, rows, refused) in zip(seeds, results, strict=True):
            table += rows
            refusals.update(phrase for phrase in REASONS for note in refused if phrase in note)
            for row in rows:
                if row.is_a_miss:
                    print(f"model {seed}: {row}", flush=True)
    print(f"{models} models")
    tabulate(table)
    print(f"refusals: {dict(refusals.most_common())}")
    return int(any(row.is_a_miss for row in table))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), parts=sys.argv[3:] or PARTS))

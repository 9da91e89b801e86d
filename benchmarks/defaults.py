"""Do the defaults answer everyday questions: rightly, without a warning, and quickly?

Usage: python -m benchmarks.defaults FOLDER_WITH_THE_RELEASE [NUMBER_OF_MODELS]

Long ordinary simulations are the judge.
"""

import math
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import fluidlib as fl
from tests.round_models import MORE_PHASES, round_model

SEEDS, LARGE_SEEDS = range(46_000, 46_100), range(47_000, 47_014)  # not tuned to
TIMES, PATHS, SURE, ON_IT = np.array([0.5, 1, 2, 4]), 2_000_000, 4, 1 + 1e-9
MOST_ERROR, GAIN = 1e-3, 4
MOST_WARNED = {"Y's curve": 0.05, "the return time": 0.05, "the overflow time": 0.15}


class Answer(NamedTuple):
    values: np.ndarray
    warned: bool
    seconds: float


class Questions:
    """They use the public interface alone, so that a release can answer them too."""

    def __init__(self, seed):
        self.seed = seed
        phases = [MORE_PHASES] if seed in LARGE_SEEDS else []
        self.model = model = round_model(seed, *phases)
        self.levels = np.linspace(0, min(model.y_capacity, 5), 100)
        self.overflow = {"buffer": "y", "low": None, "high": min(model.y_capacity, 2)}

    def answers(self):
        model = self.model
        calls = (
            lambda: fl.solve(model, progress=False).y.cdf(self.levels),
            lambda: fl.first_return(model, 0, 0, y=1, progress=False).time.cdf(TIMES),
            lambda: fl.first_exit(model, 0, 0, **self.overflow, progress=False).time.cdf(TIMES),
        )
        return [*map(timed, calls)]

    def truths(self):
        """For each question, the simulated values and their standard errors."""
        start, sizes = (
            (self.model, 0, 0),
            {"n": PATHS, "horizon": 1.01 * TIMES[-1], "rng": self.seed},
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = fl.simulate.stationary(self.model, 1000, 6000, self.seed, samples=1000)
            back = fl.simulate.first_return(*start, y=1, **sizes)
            full = fl.simulate.first_exit(*start, **self.overflow, **sizes)
        curve = [runs.estimate(lambda x, y, phase, v=v: y <= v * ON_IT) for v in self.levels]
        shares = [np.mean(own.time <= TIMES[:, None] * ON_IT, axis=1) for own in (back, full)]
        return [np.transpose(curve), *((p, np.sqrt(p * (1 - p) / PATHS)) for p in shares)]


def timed(call):
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            values = call()
        except fl.ModelError as refusal:  # It counts as a warning.
            values, seen = np.array(math.nan), [refusal]
    return Answer(values, bool(seen), time.perf_counter() - start)


def judged(seed):
    """The answers, and by how much each is off beyond the noise."""
    with threadpool_limits(1):
        questions = Questions(seed)
        answers, truths = questions.answers(), questions.truths()
    pairs = zip(answers, truths, strict=True)
    gaps = [np.abs(own.values - truth) - SURE * noise for own, (truth, noise) in pairs]
    return answers, [np.nanmax(gap, initial=0) for gap in gaps]


def takes_longer(folder, seed, seconds):
    """Whether the release does, on one core. It is stopped as soon as that is known."""
    code = (
        f"from benchmarks.defaults import *; q = Questions({seed}); print(flush=True); q.answers()"
    )
    paths = f"import sys; sys.path[:0] = {[str(folder), str(Path(__file__).parents[1])]}; "
    one_core = "import threadpoolctl, scipy.linalg; threadpoolctl.threadpool_limits(1); "
    with subprocess.Popen(
        [sys.executable, "-c", paths + one_core + code], stdout=subprocess.PIPE
    ) as run:
        run.stdout.readline()
        try:
            run.wait(seconds)
        except subprocess.TimeoutExpired:
            run.kill()
            return True
    return False


def is_faster(folder, seconds, quantile):
    """Whether the release's quantile is over GAIN times ours. It tries our slowest models first."""
    limit = GAIN * np.quantile(list(seconds.values()), quantile)
    needed, slower = math.floor((1 - quantile) * len(seconds)) + 2, []

    def attempt(seed):
        if len(slower) < needed and takes_longer(folder, seed, limit):
            slower.append(seed)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(attempt, sorted(seconds, key=seconds.get, reverse=True)))
    print(f"the release takes over {limit:.3g} s on {len(slower)} models; {needed} are needed")
    return len(slower) >= needed


def main(release, models=None):
    seeds = [*LARGE_SEEDS, *SEEDS] if models is None else SEEDS[: int(models)]
    with ProcessPoolExecutor(2) as pool:
        results = dict(zip(seeds, pool.map(judged, seeds), strict=True))
    holds = []
    for k, (name, most) in enumerate(MOST_WARNED.items()):
        warned = [seed for seed, (answers, _) in results.items() if answers[k].warned]
        error, seed = max((gaps[k], seed) for seed, (_, gaps) in results.items())
        print(f"{name}: off by {error:.1e} at most ({seed}); {len(warned)} models warn: {warned}")
        holds += [error <= MOST_ERROR, len(warned) <= most * len(seeds)]
    seconds = {seed: sum(own.seconds for own in answers) for seed, (answers, _) in results.items()}
    for own in (seeds,) if models else (SEEDS, LARGE_SEEDS, seeds):
        median, slow, slowest = np.quantile([seconds[seed] for seed in own], [0.5, 0.9, 1])
        print(f"{len(own)} models: median {median:.2g} s, slow tenth {slow:.2g} to {slowest:.2g} s")
    holds += [is_faster(release, seconds, quantile) for quantile in (0.5, 0.9)]
    return int(not all(holds))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

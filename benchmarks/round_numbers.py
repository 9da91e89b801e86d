"""Are the answers right on round numbers? Check them against the simulator.

Usage: python -m benchmarks.round_numbers [NUMBER_OF_MODELS [FIRST_SEED [PART ...]]]

A finer mesh would share the faults that ties cause, so it is no judge. See docs/accuracy.md.
"""

import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import fluidlib as fl
from benchmarks.calibration import asked
from tests.drops import drops, mean_by_volume
from tests.round_models import LEVELS, round_model

FIRST_SEED = 18_000  # lower seeds served to find faults
AIMS = {"tol": 1e-3, "max_unknowns": 600, "progress": False}
LONGER = 20  # times
SURE = 4.5  # standard errors
ON_IT = 1 + 1e-9  # a simulated value this close to a point is on it
PARTS = ("stationary", "first_return", "first_exit", "overflow", "delay", "transient")
MOST_WARNED, MOST_FAR_OFF, FAR_OFF = 0.10, 0.03, 0.01


class Row(NamedTuple):
    solver: str
    query: str
    error: float  # beyond the noise of the simulation; relative for a mean
    claimed: float
    warned: bool

    @property
    def is_a_miss(self):
        return not self.error <= 3 * self.claimed


class Trial:
    draw, paths, horizon = staticmethod(round_model), 40_000, 1000
    long_paths, long_horizon, for_solve = 300, 1500, {"progress": False}
    step = 20  # the longest, of the paths that drops follow

    def __init__(self, seed):
        self.seed, self.model, self.rows = seed, self.draw(seed), []
        self.rng = rng = np.random.default_rng([seed, 1])
        self.x, self.phase = rng.choice([0, *LEVELS]), int(rng.integers(len(self.model.phases)))
        self.y = min(rng.choice(LEVELS), self.model.y_capacity)

    def among(self, parts):
        """Those that this model is asked."""
        return parts

    def is_true(self, refusal, part):
        """These models are ordinary, so only the question can be at fault."""
        return isinstance(refusal, fl.ModelError)

    def check(self, solver, result, query, call, truth, is_mean=False):
        """`truth` is a simulated value and its standard error."""
        value, stated = asked(call)
        unit = abs(truth[0]) or 1 if is_mean else 1
        error = (
            np.maximum(abs(value - truth[0]) - SURE * truth[1] - 10 / self.paths * unit, 0) / unit
        )
        claimed = max(AIMS["tol"], result.error, stated or 0)
        self.rows.append(Row(solver, query, error, claimed, stated is not None))

    def against(self, solver, result, name, law, values, counted, points):
        """A law at some round points, against a sample of which the `counted` paths arrived."""
        for v in self.rng.choice(points, 1 if name == "τ" else 2, replace=False):
            truth = mean_of(counted & (values <= v * ON_IT))
            self.check(solver, result, f"P({name} ≤ {v})", lambda v=v: law.cdf(v), truth)
        # A chance of never that no path shows still makes a mean time infinite.
        if counted.all() and (name != "τ" or result.probability == 1):
            self.check(solver, result, f"E[{name}]", law.mean, mean_of(values), is_mean=name == "τ")

    def stationary(self):
        """Returns whether `solve` warns at the defaults."""
        default, stated = asked(lambda: fl.solve(self.model, **self.for_solve))
        points = self.rng.choice([0, *LEVELS], (2, 2))
        self.in_the_long_run(partial(self.against_paths, default, points))
        return stated is not None

    def in_the_long_run(self, judge):
        """A run from empty buffers is biased if Y mixes slowly, so a longer one decides a miss."""
        earlier = len(self.rows)
        judge(1)
        if any(row.is_a_miss for row in self.rows[earlier:]):
            del self.rows[earlier:]
            judge(LONGER)
        if any(row.is_a_miss for row in self.rows[earlier:]) and self.is_still_moving():
            del self.rows[earlier:]
            print(f"model {self.seed}: it mixes too slowly for the simulator to judge", flush=True)

    def is_still_moving(self):
        """Whether the means of the longest run are still far from those of a quarter of it."""
        horizons = self.long_horizon * LONGER * np.array([0.25, 1])
        early, late = (fl.simulate.stationary(self.model, 3000, h, self.seed) for h in horizons)
        pairs = (early.mean_x, late.mean_x), (early.mean_y, late.mean_y)
        return any(abs(a.value - b.value) > SURE * math.hypot(a.stderr, b.stderr) for a, b in pairs)

    def against_paths(self, default, points, length):
        model = self.model
        runs = fl.simulate.stationary(
            model, self.long_paths, self.long_horizon * length, self.seed, samples=400
        )
        self.check("solve", default, "P(Y = 0)", lambda: default.y.prob_zero, runs.prob_y_zero)
        self.check("solve", default, "E[Y]", default.y.mean, runs.mean_y, is_mean=True)
        sol = asked(lambda: fl.solve(model, **AIMS))[0]
        for a, b in points:
            for query, call, x, y in (
                (f"P(Y ≤ {b})", lambda b=b: sol.y.cdf(b), math.inf, b),
                (f"P(X ≤ {a})", lambda a=a: sol.x.cdf(a), a, math.inf),
                (f"P(X ≤ {a}, Y ≤ {b})", lambda a=a, b=b: sol.cdf(a, b), a, b),
            ):
                truth = runs.estimate(lambda u, v, i, x=x, y=y: (u <= x * ON_IT) & (v <= y * ON_IT))
                self.check("solve", sol, query, call, truth)

    def passage(self, solver, result, runs):
        if self.has_ended(result, runs):
            back = runs.returned
            self.check(solver, result, "P(τ < ∞)", lambda: result.probability, mean_of(back))
            if hasattr(runs, "at_high"):
                self.check(solver, result, "P(high)", lambda: result.prob_high, runs.prob_high)
            self.against(solver, result, "X", result.x, runs.x, back, [0, *LEVELS])
        self.against(solver, result, "τ", result.time, runs.time, runs.returned, [*LEVELS, 3, 4])

    def has_ended(self, result, runs):
        """Whether the paths that were cut would never have arrived."""
        return not runs.pending

    def first_return(self):
        start, sizes = (self.model, self.x, self.phase), (self.paths, self.horizon)
        self.solve_passage = partial(fl.first_return, *start, self.y, progress=False)
        result = asked(lambda: self.solve_passage(**AIMS))[0]
        runs = fl.simulate.first_return(*start, *sizes, self.seed, y=self.y)
        self.passage("first_return", result, runs)

    def exit(self, solver, **interval):
        start, sizes = (
            (self.model, self.x, self.phase, self.y),
            {"n": self.paths, "horizon": self.horizon},
        )
        self.solve_passage = partial(fl.first_exit, *start, **interval, progress=False)
        out = asked(lambda: self.solve_passage(**AIMS))[0]
        self.passage(
            solver, out, fl.simulate.first_exit(*start, **interval, **sizes, rng=self.seed)
        )

    def first_exit(self):
        self.exit("first_exit", buffer="y", high=self.y + self.rng.choice(LEVELS[:2]))

    def overflow(self):
        model, step = self.model, self.rng.choice(LEVELS[:2])
        if self.seed % 3 or model.while_y_empty or model.while_y_full:
            buffer, high = "y", min(self.y + step, model.y_capacity)
        else:
            buffer, high = "x", min(self.x + step, model.capacity)
        self.exit("overflow", buffer=buffer, low=None, high=high)

    def inflow(self):
        rates = [(0, *r.pieces, r.at_zero or 0, r.at_capacity or 0) for r in self.model.r]
        return np.max(rates, axis=1) + self.rng.choice([0, 0.5, 1], len(rates))

    def delay(self):
        model = self.model
        if model.while_y_full:
            return
        inflow = self.inflow()
        law = asked(lambda: fl.solve(model, **AIMS).delay(inflow))[0]
        self.in_the_long_run(partial(self.against_drops, law, inflow, self.rng.choice(LEVELS)))

    def against_drops(self, law, inflow, point, length):
        events = max(5 * self.long_horizon // 3, int(self.long_horizon / self.step)) * length
        waits, volume = drops(self.model, inflow, self.seed, events=events, step=self.step)
        self.check("delay", law, "E[W]", law.mean, mean_by_volume(waits, volume), is_mean=True)
        for v in (0, point):
            truth = mean_by_volume(waits <= v * ON_IT, volume)
            self.check("delay", law, f"P(W ≤ {v})", lambda v=v: law.cdf(v), truth)

    def transient(self):
        model = self.model
        if model.while_y_empty or model.while_y_full:
            return
        t = self.rng.choice([*LEVELS, 3, 4])
        rules = {name: getattr(model, name) for name in ("capacity", "on_empty", "on_full")}
        countdown = fl.Model(model.T, model.c, -np.ones(len(model.phases)), **rules)
        runs = fl.simulate.first_return(
            countdown, self.x, self.phase, self.paths, rng=self.seed, y=t
        )
        law = asked(lambda: fl.transient(self.model, t, self.x, self.phase, **AIMS))[0]
        self.against("transient", law, "X", law, runs.x, runs.returned, [0, *LEVELS])


def mean_of(sample):
    return sample.mean(), sample.std() / math.sqrt(sample.size)


def measure(seed, parts=PARTS, kind=Trial):
    """Whether `solve` warned, the rows, and what was refused."""
    trial, outcomes, refused = kind(seed), {}, []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in trial.among(parts):
            trial.rng = np.random.default_rng([seed, 2, *name.encode()])  # as if it ran alone
            try:
                outcomes[name] = getattr(trial, name)()
            except Exception as error:
                refused.append(f"{name} refused: {error}")
                if not trial.is_true(error, name):
                    trial.rows.append(Row(name, f"raised {error!r}", math.inf, 0, False))
    return outcomes.get("stationary", "stationary" in parts), trial.rows, refused


def tabulate(table):
    print(f"{'':16}checks  warned  misses")
    for solver in dict.fromkeys(row.solver for row in table):
        rows = [row for row in table if row.solver == solver]
        share, misses = np.mean([row.warned for row in rows]), sum(row.is_a_miss for row in rows)
        print(f"{solver:16}{len(rows):<8}{share:<8.1%}{misses}")


def main(models=300, first_seed=FIRST_SEED, parts=PARTS):
    seeds, warned, far_off, table = range(first_seed, first_seed + models), [], [], []
    with ProcessPoolExecutor(2) as pool:
        results = pool.map(partial(measure, parts=parts), seeds)
        for seed, (did_warn, rows, refused) in zip(seeds, results, strict=True):
            passages = [row for row in rows if row.solver.startswith(("first", "overflow"))]
            warned.append(did_warn)
            far_off.append(any(row.error > FAR_OFF for row in passages))
            table += rows
            notes = [str(row) for row in rows if row.is_a_miss or row.error > FAR_OFF]
            for note in [*notes, *refused, *["solve warns"] * did_warn]:
                print(f"model {seed}: {note}", flush=True)
    print(f"{models} models")
    tabulate(table)
    print(f"solve warns or refuses at the defaults: {np.mean(warned):.1%} of the models")
    print(f"a passage is off by over {FAR_OFF}: {np.mean(far_off):.1%} of the models")
    is_honest = not any(row.is_a_miss for row in table)
    return int(not is_honest or np.mean(warned) > MOST_WARNED or np.mean(far_off) > MOST_FAR_OFF)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), parts=sys.argv[3:] or PARTS))

"""Are the answers as accurate as they claim? Check every kind of query on fresh random models.

Usage: python -m benchmarks.calibration [NUMBER_OF_MODELS [FIRST_SEED]]

Each model has its summaries taken at the default tol by all the solvers. One solver, in turn, is
then asked every kind of query, at random points and at kinks. See docs/accuracy.md.
"""

import re
import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import fluidlib as fl
from tests import truths
from tests.random_models import calibration_model
from tests.truths import NEARLY_ZERO, bulk, measure_of

FIRST_SEED = 7000  # lower seeds served to tune the estimate, and to find faults
TOLERANCES = (1e-3, 1e-4, 1e-6, 1e-6)
BUDGET = 600  # for the queries, so that a reference can be twice as fine
SOLVERS = ("solve", "first_return", "transient")
ASKED_LATER = "E[X] and P(X = 0) at a return"
MOST_WARNED = 0.05


def asked(call):
    """The result, and the error that a warning gave for it, if there was one."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", fl.AccuracyWarning)
        result = call()
    sizes = [float(s) for w in seen for s in re.findall(r"(\de[-+]\d+) in ", str(w.message))]
    return result, max(sizes, default=np.inf) if seen else None


class Trial:
    """Compares answers with truths. A row has the error as a multiple of its tolerance."""

    def __init__(self, tol, rng):
        self.tol, self.rng, self.rows = tol, rng, []

    def check(self, query, call, truth_of, allowed, stated=None):
        """`truth_of(answer)` gives by source the answer's error, and how well that is known."""
        answer, warned = asked(call)
        for source, (error, doubt) in truth_of(answer).items():
            if doubt < 10 * allowed and np.isfinite(error):
                excess = max(0, error - doubt)
                self.rows.append((query, source, excess / allowed, bool(warned or stated)))

    def number(self, query, call, values, allowed, stated=None):
        def errors(answer):
            return {source: (abs(answer - v), doubt) for source, (v, doubt) in values.items()}

        self.check(query, call, errors, allowed, stated)

    def law(self, name, law, truth, kinks, stated):
        """Every query of a Distribution. `truth` maps a source to its law."""
        tol, rng, measure = self.tol, self.rng, measure_of(law)
        reach, count = bulk(measure_of(law), 1e-3), 1 if name == "τ" else 4

        def values(method, *arguments):
            found = {source: getattr(t, method)(*arguments) for source, t in truth.items()}
            return {source: pair for source, pair in found.items() if pair is not None}

        def relative(query, call, found, floor, stated=None):
            size = max([0, *(abs(v) for v, _ in found.values())])
            size = size if size > NEARLY_ZERO * floor else floor
            self.number(query, call, found, tol * size or 1, stated)

        if np.isfinite(law.mean()):
            relative("mean", law.mean, values("mean"), measure.floor, stated)
            relative("var", law.var, values("var"), measure.floor**2)
        self.number("prob_zero", lambda: law.prob_zero, values("cdf", 0, None), tol, stated)
        for where, points in (("", reach * rng.random(count) ** 2), (" at a kink", kinks[:count])):
            for v in points:
                phase = rng.choice([None, int(rng.integers(len(measure.phases)))])
                self.number(
                    "cdf" + where, lambda v=v, p=phase: law.cdf(v, p), values("cdf", v, phase), tol
                )
                density = values("pdf", v * 1.003)
                height = max([measure.mass / measure.scale, *(d for d, _ in density.values())])
                self.number(
                    "pdf" + where, lambda v=v: law.pdf(v * 1.003), density, tol**0.5 * height
                )
        levels = set()
        for q in 10.0 ** -rng.uniform(0.3, 2 if name == "τ" else 15, count) * measure.mass:
            allowed = min(tol, 0.01 * q)

            def misses(v, q=q):
                """By how much q is outside the jump of the true tail at v."""
                sides = values("sf", v * (1 - 1e-9)), values("sf", v * (1 + 1e-9))
                return {
                    source: (max(0, sides[1][source][0] - q, (q - left) * (v > 0)), doubt)
                    for source, (left, doubt) in sides[0].items()
                }

            if measure.is_defective or measure.never:
                continue
            self.check("isf", lambda q=q: law.isf(q), misses, allowed)
            if q > 1e-6:
                self.check("ppf", lambda q=q: law.ppf(1 - q), misses, allowed)
            v = 0.97 * asked(lambda q=q: law.isf(q))[0]
            # Quantiles on one atom lead to the same tail, which warns only the first time.
            if f"{v:.6g}" not in levels and (found := values("sf", v)):
                levels.add(f"{v:.6g}")
                tail = max(value for value, _ in found.values())
                self.number("sf", lambda v=v: law.sf(v), found, min(tol, 0.01 * tail) or 1)

    def joint(self, sol, truth):
        width, height = (bulk(measure_of(law), 0.05) for law in (sol.x, sol.y))
        usual = 1 / (measure_of(sol.x).scale * measure_of(sol.y).scale)
        anywhere = self.rng.random((3, 2)) * (width, height)
        for where, points in (("", anywhere), (" at a kink", truths.on_rays(sol, self.rng))):
            for x, y in points:
                found = {source: t.joint(x, y, False) for source, t in truth.items()}
                self.number(
                    "joint cdf" + where,
                    lambda x=x, y=y: sol.cdf(x, y),
                    {s: v for s, v in found.items() if v},
                    self.tol,
                )
                found = {s: v for s, t in truth.items() if (v := t.joint(x, 1.02 * y, True))}
                allowed = self.tol**0.5 * max([usual, *(d for d, _ in found.values())])
                self.number(
                    "joint pdf" + where, lambda x=x, y=y: sol.pdf(x, 1.02 * y), found, allowed
                )


def measure(seed):
    with threadpool_limits(1):
        rng, (model, closed_form) = np.random.default_rng(seed), calibration_model(seed)
        x, phase = float(rng.choice([0, rng.uniform(0, 2.5)])), int(rng.integers(len(model.phases)))
        y, t = (
            min(rng.uniform(0.05, 1.5), 0.9 * model.y_capacity),
            rng.lognormal(0.5, 1),
        )
        calls = {
            "solve": lambda **aims: fl.solve(model, progress=False, **aims),
            "first_return": lambda **aims: fl.first_return(
                model, x, phase, y, progress=False, **aims
            ),
            "transient": lambda **aims: fl.transient(model, t, x, phase, progress=False, **aims),
        }
        if not truths.has_transient(model):
            del calls["transient"]
        results = {name: asked(call) for name, call in calls.items()}
        warned = {name: stated is not None for name, (_, stated) in results.items()}
        if seed % 4 == 0:  # These two wait to be asked, since they are not cheap.
            law = results["first_return"][0].x
            warned[ASKED_LATER] = asked(lambda: (law.mean(), law.prob_zero))[1] is not None

        solver = "solve" if closed_form else list(calls)[seed // 7 % len(calls)]
        tol = TOLERANCES[seed // 21 % len(TOLERANCES)]
        result, stated = asked(lambda: calls[solver](tol=tol, max_unknowns=BUDGET))
        trial = Trial(tol, rng)
        if solver == "solve":
            truth = truths.stationary(result, closed_form, seed)
            trial.law("Y", result.y, truth, truths.heights_of_kinks(result), stated)
            trial.joint(result, truth)
        elif solver == "first_return":
            of_x, of_time = truths.first_return(result, model, x, phase, y, seed)
            trial.law("X", result.x, of_x, truths.levels_of_kinks(result.x), stated)
            if tol >= 1e-4:  # its truth is simulated, which resolves no less
                trial.law("τ", result.time, of_time, truths.levels_of_kinks(result.time), stated)
        else:
            truth = truths.transient(result, model, t, x, phase, seed)
            trial.law("X", result, truth, truths.levels_of_kinks(result), stated)
        return warned, [(solver, *row) for row in trial.rows]


def guarded(seed):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fl.AccuracyWarning)
            return measure(seed)
    except Exception as error:
        print(f"model {seed} failed: {error!r}", flush=True)
        return None


def main(models=315, first_seed=FIRST_SEED):
    seeds, table, warned, honest = (
        range(first_seed, first_seed + models),
        defaultdict(list),
        defaultdict(list),
        True,
    )
    with ProcessPoolExecutor(2) as pool:
        for seed, outcome in zip(seeds, pool.map(guarded, seeds), strict=True):
            honest &= outcome is not None
            summaries, rows = outcome or ({}, [])
            for solver, did in summaries.items():
                warned[solver].append(did)
            for solver, query, source, ratio, did_warn in rows:
                for key in (query, solver, f"against {source}", "all"):
                    table[key].append((ratio, did_warn))
                if ratio > 5 and not did_warn:
                    print(
                        f"model {seed}, {solver}, {query}, {source}: {ratio:.1f} × tol", flush=True
                    )

    print(f"{models} models\n{'':24}checks  warned  silent: within tol  worst / tol")
    for key, rows in sorted(table.items()):
        ratio, did_warn = np.array(rows).T
        silent = ratio[did_warn == 0]
        shares = f"{did_warn.mean():<8.1%}{np.mean(silent <= 1):<20.1%}"
        print(f"{key:24}{ratio.size:<8}{shares}{silent.max(initial=0):.1f}")
        honest &= silent.max(initial=0) < 10
    warned["all"] = sum((warned[solver] for solver in SOLVERS), [])
    for solver, did in warned.items():
        print(f"summaries at the default tol, {solver}: {np.mean(did):.1%} of {len(did)} warned")
    return 0 if honest and np.mean(warned["all"]) <= MOST_WARNED else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

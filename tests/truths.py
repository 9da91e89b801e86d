"""What the calibration compares with: closed forms, simulation, and a mesh twice as fine.

Each method gives a value and how far it may be off, or None if that source cannot tell.
"""

import math
from functools import cached_property

import numpy as np

import fluidlib as fl
from fluidlib._laws.distribution import NEARLY_ZERO, measure_of, source_of
from fluidlib._laws.measure import bulk
from fluidlib._laws.query import Need
from fluidlib._long_run.joint import joint
from fluidlib._model.model import has_feedback, without_y

__all__ = ["NEARLY_ZERO"]  # The calibration reads the inside of the package only through here.
PATHS = 200_000
SURE = 4.5  # standard errors


class Computed:
    """From a measure, which may be left to be solved when it is first needed."""

    def __init__(self, measure, joint_law=None, far=None):
        self._measure, self._far, self.joint = measure, far, joint_law or (lambda *point: None)

    @cached_property
    def law(self):
        return self._measure()

    @cached_property
    def far_law(self):
        return self._far() if self._far else self.law

    def _at(self, law, kind, v, phase=None):
        chosen = list(range(len(law.phases))) if phase is None else [phase]
        return law.summed(np.array([float(v)]), kind, chosen)[0], 0

    def cdf(self, v, phase):
        return self._at(self.law, "cdf", v, phase)

    def pdf(self, v):
        return self._at(self.law, "pdf", v)

    def sf(self, v):
        near = self._at(self.law, "sf", v)
        return near if near[0] > 1e-4 else self._at(self.far_law, "sf", v)

    def mean(self):
        return self.law.mean(), 0

    def var(self):
        return self.law.variance(), 0


class Simulated:
    """`estimate(f)` is the mean of f(value, phase), and its standard error."""

    def __init__(self, estimate, joint_law=None, is_whole=True):
        self._estimate, self._is_whole = estimate, is_whole
        self.joint = joint_law or (lambda *point: None)

    def _share(self, event):
        value, stderr = self._estimate(event)
        return value, SURE * stderr + 10 / PATHS

    def cdf(self, v, phase):
        return self._share(
            lambda value, i: (value <= v * (1 + 1e-12)) & ((phase is None) | (i == phase))
        )

    def sf(self, v):
        return self._share(lambda value, i: value > v)

    def pdf(self, v):
        return None

    def mean(self):
        value, stderr = self._estimate(lambda value, i: value)
        return (value, SURE * stderr) if self._is_whole and stderr else None

    def var(self):
        return None


def of_sample(values, phase, counted):
    def estimate(function):
        sample = np.where(counted, function(values, np.asarray(phase)), 0)
        return sample.mean(), sample.std() / math.sqrt(sample.size)

    return Simulated(estimate, is_whole=counted.all())


class Finer:
    """Paths take over where meshes are rough. The finer one is then as doubtful as it has moved."""

    def __init__(self, fine, coarse, refiner):
        self._fine, self._coarse, self._refiner = fine, coarse, refiner

    def __getattr__(self, query):
        def judged(*arguments):
            value, _ = getattr(self._fine, query)(*arguments)
            if not self._refiner.has_used_paths:
                return value, 0
            return value, 2 * abs(value - getattr(self._coarse, query)(*arguments)[0])

        return judged


def finest(meshes):
    """The solution on the last mesh within the budget."""
    k = 1
    while meshes.has_next(k) and meshes.solution(k + 1) is not None:
        k += 1
    return meshes.solution(k)


def twice_as_fine(meshes):
    """On that mesh with each cell cut in two, off centre."""
    nodes = finest(meshes).space.nodes
    return meshes.solve_on(fl.Mesh(np.union1d(nodes, nodes[:-1] + 0.43 * np.diff(nodes)), 9))


def finer(law):
    refiner, pick = source_of(law), law._pick
    near, far = refiner.meshes(), refiner.meshes(Need.TAIL)

    def computed(solve):
        tails = None if far is near else lambda: pick(solve(far))
        return Computed(lambda: pick(solve(near)), far=tails)

    return Finer(computed(twice_as_fine), computed(finest), refiner)


def stationary(sol, closed_form, seed):
    everything = list(range(len(sol.model.phases)))
    if closed_form:  # Y is a copy of X, this many times as large
        model = sol.model
        exact = fl.classical.fluid_queue(model.T, np.multiply(model.c, closed_form))

        def on_the_line(x, y, density):
            return (0.0 if density else exact.cdf(min(closed_form * x, y))), 0

        return {"a closed form": Computed(lambda: measure_of(exact), on_the_line)}
    refiner = source_of(sol)
    near, tails, of_joint = map(refiner.meshes, (Need.USUAL, Need.TAIL, Need.JOINT))
    fine = twice_as_fine(near)
    with_rays = fine if of_joint is near else twice_as_fine(of_joint)
    far = None if tails is near else lambda: twice_as_fine(tails).y

    def computed(x, y, density):
        return joint(with_rays, np.array([x]), np.array([y]), everything, density)[0], 0

    truth = {"a finer mesh": Computed(lambda: fine.y, computed, far)}
    if refiner.goal.tol >= 1e-4:
        runs = fl.simulate.stationary(sol.model, rng=seed)

        def simulated(a, b, density):
            value, stderr = runs.estimate(lambda x, y, phase: (x <= a) & (y <= b * (1 + 1e-9)))
            return None if density else (value, SURE * stderr + 1e-5)

        def estimate(function):
            return runs.estimate(lambda x, y, phase: function(y, np.asarray(phase)))

        truth["simulation"] = Simulated(estimate, simulated)
    return truth


def first_return(ret, model, x, phase, y, seed):
    runs = fl.simulate.first_return(model, x, phase, PATHS, rng=seed, y=y)
    of_x = {
        "a finer mesh": finer(ret.x),
        "simulation": of_sample(runs.x, runs.phase, runs.returned),
    }
    return of_x, {"simulation": of_sample(runs.time, runs.phase, runs.returned)}


def has_transient(model):
    return not has_feedback(model)


def transient(law, model, t, x, phase, seed):
    rising = without_y(model, r=np.ones(len(model.phases)))
    runs = fl.simulate.first_return(rising, x, phase, PATHS, horizon=t, rng=seed)
    return {"a finer mesh": finer(law), "simulation": of_sample(runs.x, runs.phase, ~runs.returned)}


def segments(sol):
    return source_of(sol).plan.rays.segments


def heights_of_kinks(sol):
    """Where a ray turns, or ends."""
    reach = bulk(measure_of(sol.y), 1e-3)
    return sorted({h for segment in segments(sol) for h in segment.y_ends if 0 < h < reach})


def on_rays(sol, rng):
    points = []
    for segment in segments(sol)[:2]:
        x = np.array([segment.low + rng.random() * min(segment.high - segment.low, 2)])
        points += [(x[0], segment.height(x)[0])] * bool(segment.height(x)[0] > 0)
    return points


def levels_of_kinks(law):
    """Just beside its atoms, where its density jumps."""
    levels = measure_of(law).atom_levels
    return [level * side for level in levels[levels > 0][:2] for side in (0.999, 1.001)]

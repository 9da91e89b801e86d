"""DG against the simulator, and the simulator against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib.models import bandwidth_sharing, coral_reef, tandem

ON_OFF = [[-2, 2], [1, -1]]
THREE = [[-3, 2, 1], [1, -2, 1], [0.5, 0.5, -1]]
MODELS = {
    "paper": bandwidth_sharing(),
    "original": bandwidth_sharing(level_dependent=True),
    "many sources": bandwidth_sharing(sources1=3, sources2=2, lambda1=4, lambda2=6),
    "many, original": bandwidth_sharing(sources1=2, lambda1=6, level_dependent=True),
    "held on the threshold": bandwidth_sharing(
        lambda1=2, alpha1=0.4, alpha2=30, level_dependent=True
    ),
    "tandem": tandem(sources=2, peak=1.6, capacity=2),
    "coral": coral_reef(heatwaves=1.3),
    "overflow": fl.Model(
        THREE, [2, 0, -1], [fl.Piecewise([], [-0.1], at_capacity=r) for r in (2, 0, -1)], capacity=3
    ),
    "scalar function": fl.Model(
        THREE, [1, 0, -1.5], [lambda x: math.sin(2 * x), lambda x: -1 if x < 0.7 else 0.5, -0.5]
    ),
    "held at zero": fl.Model(
        THREE, [2, fl.Piecewise([], [0.5], at_zero=0), -2], [1, fl.Piecewise([], [1], -2), -1]
    ),
    "held at the top of its range": fl.Model(
        THREE,
        [fl.Piecewise([1.5], [1, -2]), fl.Piecewise([1.5], [-1, 0]), -2],
        [fl.Piecewise([1.5], [2, 1]), fl.Piecewise([1.5], [-1, 1]), -2],
    ),
    "repelled from the threshold": fl.Model(
        THREE,
        [fl.Piecewise([1], [2, -1]), fl.Piecewise([1], [-1, 1]), -1],
        [fl.Piecewise([1], [2, -1]), 0.5, -1],
    ),
}


def agrees(estimate, value, slack=0):
    return abs(estimate.value - value) <= 4 * estimate.stderr + slack


@pytest.mark.sample(2)
@pytest.mark.parametrize("name", MODELS)
def test_stationary_law(name):
    model = MODELS[name]
    sol, runs = fl.solve(model, tol=1e-3), fl.simulate.stationary(model, n=500, horizon=2000, rng=1)
    x, y = sol.x.ppf(0.8) + 1e-9, sol.y.mean()
    assert agrees(runs.prob_y_zero, sol.y.prob_zero) and agrees(runs.mean_y, y)
    assert agrees(runs.prob_x_zero, sol.x.prob_zero) and agrees(runs.mean_x, sol.x.mean())
    joint = runs.estimate(lambda X, Y, phase: (x >= X) & (y >= Y) & (phase != 1))
    assert agrees(joint, sol.cdf(x, y, [i for i in range(len(model.T)) if i != 1]))


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "model, x, phase, y",
    [
        (MODELS["paper"], 5, 2, 0),
        (MODELS["paper"], 1, 3, 0.3),
        (MODELS["overflow"], 2.5, 1, 0.2),
        (MODELS["scalar function"], 0.2, 0, 0),
        (MODELS["repelled from the threshold"], 1, 1, 1),
        (coral_reef(heatwaves=0.4), 1, 1, 0.3),
    ],
)
def test_first_return(model, x, phase, y):
    n = 40_000
    ret = fl.first_return(
        model, x, phase, y, tol=1e-2 if model is MODELS["scalar function"] else 1e-3
    )
    horizon = 10_000 if ret.probability == 1 else 250
    runs = fl.simulate.first_return(model, x, phase, n, horizon, rng=2, y=y)
    band = math.sqrt(math.log(2 / 1e-3) / (2 * n))  # Dvoretzky, Kiefer and Wolfowitz's
    levels = np.linspace(0, 3, 200) + 1e-9
    for i in range(len(model.T)):
        assert np.abs(runs.x_law.cdf(levels, i) - ret.x.cdf(levels, i)).max() < band
    t = 2 * np.quantile(runs.time[runs.returned], 0.8)  # clear of the early jumps and kinks
    assert runs.time_law.cdf(t) == approx(ret.time.cdf(t), abs=band)
    assert runs.returned.mean() == approx(ret.probability, abs=band)
    if ret.probability == 1:
        assert runs.time.mean() == approx(ret.time.mean(), abs=4 * runs.time.std() / n**0.5)


@pytest.mark.parametrize(
    "name, t",
    [
        ("original", 0.5),
        ("overflow", 2),
        ("held on the threshold", 3),
        ("held at the top of its range", 3),
    ],
)
def test_transient_law(name, t):
    model, n = MODELS[name], 100_000
    rising = fl.Model(model.T, model.c, np.ones(len(model.T)), capacity=model.capacity)
    runs = fl.simulate.first_return(rising, 1, 1, n, horizon=t, rng=3)
    levels = np.linspace(0, 6, 100) + 1e-9
    simulated = np.searchsorted(np.sort(runs.x), levels) / n
    assert fl.transient(model, t, 1, 1).cdf(levels) == approx(simulated, abs=2 / n**0.5)


def test_return_before_x_can_overflow():
    start = {"x": 1, "phase": 1, "y": 0.05}  # Y falls at 0.1, and X needs a time of 1 to fill
    ret = fl.first_return(MODELS["overflow"], **start, tol=2e-3)
    assert ret.time.mean() == approx(0.5, rel=2e-3)
    assert fl.simulate.first_return(MODELS["overflow"], **start, n=100, rng=1).time == approx(0.5)


def test_simulator_against_closed_forms():
    model = fl.Model(ON_OFF, [1, -1], [2, -2])
    runs = fl.simulate.stationary(model, horizon=500, rng=4)
    assert (
        agrees(runs.mean_x, 2 / 3)
        and agrees(runs.mean_y, 4 / 3)
        and agrees(runs.prob_y_zero, 1 / 3)
    )
    assert runs.y.cdf(1) == approx(1 - 2 / 3 * math.exp(-0.5), abs=0.01)
    assert runs.x.prob_zero == approx(runs.prob_x_zero.value)


def test_standard_errors_are_honest():
    model = fl.Model(ON_OFF, [1, -1], [2, -2])
    runs = [fl.simulate.stationary(model, 100, 150, seed, samples=50).mean_y for seed in range(40)]
    assert 0.7 < np.std([(run.value - 4 / 3) / run.stderr for run in runs]) < 1.35


def test_curved_path_is_exact():
    model = fl.Model(0, 1, lambda x: math.cos(x / 40))  # far beyond the first scan
    runs = fl.simulate.first_return(model, 0, 0, n=2)
    assert runs.time == approx(40 * math.pi, rel=1e-11)


@pytest.mark.parametrize("name", ["paper", "coral"])
def test_path_obeys_the_rates(name):
    model = MODELS[name]
    path = fl.simulate.path(model, 60, rng=5)
    dt, middle = np.diff(path.time), (path.x[1:] + path.x[:-1]) / 2
    r = np.array([model.r[i](x) for i, x in zip(path.phase, middle, strict=False)])
    moved = np.clip(path.x[:-1] + np.take(model.c, path.phase[:-1]) * dt, 0, model.capacity)
    assert path.x[1:] == approx(moved, abs=1e-9)
    assert np.diff(path.y) == approx(np.where(path.y[:-1] > 0, r, np.maximum(r, 0)) * dt, abs=1e-9)


def test_seeds_and_horizon():
    first, again, other = (
        fl.simulate.first_return(MODELS["paper"], 5, "01", 500, 10, seed) for seed in (1, 1, 2)
    )
    assert np.array_equal(first.time, again.time) and not np.array_equal(first.time, other.time)
    assert 0 < first.returned.mean() < 1 and (first.time[~first.returned] == 10).all()


def test_short_runs_and_unstable_models_are_reported():
    with pytest.warns(fl.AccuracyWarning, match="Y is still growing"):
        fl.simulate.stationary(bandwidth_sharing(alpha2=12.6), horizon=200, rng=1)
    with pytest.raises(fl.UnstableError):
        fl.simulate.stationary(bandwidth_sharing(alpha2=11))

"""The time until a buffer first fills, and passages at zero drift."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from tests.ordinary_models import ORDINARY, T2, P

BY_TIME = [0.153303483, 0.702143803, 0.999435479]
SLOW = [[-0.1, 0.1], [0.2, -0.2]]


@pytest.mark.parametrize("high, mean", [(3, 106.513222), (20, 2.91099111e9)])
@pytest.mark.parametrize(
    "model, buffer",
    [
        (fl.Model(T2, [1, -1]), "x"),
        (fl.Model(T2, [1, -1], capacity=20), "x"),
        (fl.Model(T2, [1, -2], [1, -1], capacity=1, y_capacity=20), "y"),
    ],
)
def test_the_mean_time_to_an_overflow(model, buffer, high, mean):
    out = fl.first_exit(model, 0, 1, buffer=buffer, low=None, high=high)
    assert (out.prob_low, out.prob_high) == (0, 1) and out.time.mean() == approx(mean, rel=1e-8)
    assert out.high.time.mean() == approx(mean, rel=1e-8)
    assert pickle.loads(pickle.dumps(out)).time.mean() == approx(mean, rel=1e-8)


@pytest.mark.parametrize("low", [None, -math.inf])
def test_the_law_of_that_time(low):
    out = fl.first_exit(fl.Model(SLOW, [-4, 2]), 0, 0, buffer="x", low=low, high=40, tol=1e-6)
    assert out.time.cdf([100, 600, 3600]) == approx(BY_TIME, abs=1e-6)


def test_a_y_without_drift_that_is_tied_to_x():
    ret = fl.first_return(
        fl.Model(SLOW, [-4, 2], [P([], [4], at_zero=0), -2]), 0, 0, y=40, tol=1e-5
    )
    assert ret.probability == 1 and ret.time.cdf([100, 600]) == approx(BY_TIME[:2], abs=1e-5)


def test_a_y_without_drift_that_wanders():
    """For equal rates and speeds, Ψ(s) = 1 + s - √(s² + 2s)."""
    model = fl.Model([[-1, 1], [1, -1]], [1, -2], [1, -1])
    ret = fl.first_return(model, 0, 0)
    assert ret.probability == 1 and ret.time.mean() == ret.time.var() == math.inf
    assert ret.time.lst(0.5) == approx(1.5 - math.sqrt(1.25))
    assert ret.time.sf(1e4) == approx(math.sqrt(2 / (math.pi * 1e4)), rel=1e-3)
    with pytest.raises(fl.ModelError, match="zero drift"):
        fl.first_return(model, 0, 0, mesh=fl.Mesh([0, 5, 30], 3))


def test_a_time_needs_no_mesh_if_y_takes_no_notice_of_x():
    law = fl.first_return(fl.Model(T2, [1, -1], [1, -1]), 0, 1, y=1, tol=1e-6).time
    assert law.cdf([0.999, 1]) == approx([0, 1 / math.e], abs=1e-12)
    with pytest.warns(fl.AccuracyWarning, match="not reached"):
        value = law.cdf(1.001)
    # Just after the atom, the density is that of one short rise on the way down.
    assert value == approx(1.001 / math.e, abs=law._source.error) and law._source.error < 1e-3


FED_BACK = fl.Model(T2, [1, -1], [1, P([1], [-1, -2])], capacity=2, while_y_empty={"c": [2, -1]})


@pytest.mark.parametrize(
    "model, start, interval",
    [
        (ORDINARY["readme"], (0, 1, 0), {"buffer": "y", "low": None, "high": 2.2}),
        (ORDINARY["readme"], (1, 0, 1), {"buffer": "y", "low": 0.4, "high": 2.2}),
        (ORDINARY["readme"], (1, 0, 0), {"buffer": "x", "low": 0.5, "high": 2}),
        (ORDINARY["readme"], (1, 0, 0), {"buffer": "x", "low": None, "high": 2}),
        (ORDINARY["coral"], (1, 0, 0), {"buffer": "y", "low": None, "high": 2}),
        (FED_BACK, (0, 1, 0), {"buffer": "y", "low": None, "high": 1.3}),
    ],
)
def test_exits_against_the_simulator(model, start, interval):
    out = fl.first_exit(model, *start, **interval, tol=1e-3)
    runs = fl.simulate.first_exit(model, *start, **interval, n=20_000, rng=1)
    assert runs.returned.all() and runs.prob_low.value + runs.prob_high.value == approx(1)
    for ours, sample in (
        (out.prob_high, runs.at_high),
        (out.time.mean(), runs.time),
        (out.x.mean(), runs.x),
        (out.x.cdf(math.inf, 0), np.asarray(runs.phase) == 0),
    ):
        assert ours == approx(sample.mean(), abs=4 * sample.std() / math.sqrt(20_000), rel=2e-3)


@pytest.mark.parametrize("buffer", "xy")
def test_a_simulated_exit_is_at_once_unless_the_buffer_moves_inside(buffer):
    def runs(level, phase):
        interval = {"buffer": buffer, "low": 1, "high": 2, "n": 50, "rng": 1}
        return fl.simulate.first_exit(
            fl.Model(T2, [1, -1], [1, -1]), level, phase, level, **interval
        )

    assert not runs(1, 1).time.any() and not runs(2, 0).time.any() and runs(2, 0).at_high.all()
    assert runs(1, 0).time.all() and runs(2, 1).time.all()
    again = pickle.loads(pickle.dumps(runs(1, 0)))
    assert again.prob_high == runs(1, 0).prob_high and "P(high first)" in repr(again)


def test_a_simulated_overflow_that_would_never_come_says_so():
    queue, interval = fl.Model(T2, [1, -1]), {"buffer": "x", "low": None, "high": 40}
    with pytest.raises(RuntimeWarning, match="Simulating"):
        fl.simulate.first_exit(queue, 0, 1, **interval)
    runs = fl.simulate.first_exit(queue, 0, 1, **interval, n=100, horizon=10, rng=1)
    assert runs.pending == 100 and (runs.time == 10).all()


@pytest.mark.parametrize("call", [fl.first_exit, fl.simulate.first_exit])
@pytest.mark.parametrize(
    "interval, message",
    [
        ({"buffer": "x", "low": None}, "finite high"),
        ({"buffer": "x", "low": None, "high": 4}, "up to its capacity"),
        ({"buffer": "x", "low": 2, "high": 3}, "outside"),
        ({"buffer": "y", "high": 3}, "one buffer"),
    ],
)
def test_an_interval_that_makes_no_sense(call, interval, message):
    with pytest.raises(fl.ModelError, match=message):
        call(fl.Model(T2, [1, -1], capacity=3), 1, 0, **interval)

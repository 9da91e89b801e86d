"""Input that is too large is refused by its cause before any work, or is said to be slow."""

import numpy as np
import pytest

import fluidlib as fl
from tests.ordinary_models import ORDINARY, T2, P

README = ORDINARY["readme"]
BREAKS = np.arange(1, 10_001) / 2500


def sources(n):
    rates = np.arange(n + 1) - 0.6 * n
    return fl.Model(fl.chains.on_off(n, 1, 1), rates, rates)


def table_in_c():
    return fl.Model(T2, [1, P(BREAKS, -1 - np.r_[0, BREAKS])], [1, -1])


REFUSED = {
    "sweep of 100,000,000 points": lambda: fl.sweep(abs, {k: range(100) for k in "abcd"}),
    "chain of 1,073,741,824 phases": lambda: fl.chains.product(*[T2] * 30),
    "2 phases and 10,000 breaks": lambda: fl.solve(
        fl.Model(T2, [1, -1], [1, P(BREAKS, -1 - np.r_[0, BREAKS])])
    ),
    "X with 2 phases and 10,000 breaks": lambda: fl.classical.stationary(table_in_c()),
    "X with 2 phases and 10,000 b": lambda: fl.first_exit(table_in_c(), 1, 0, buffer="x"),
    "X with 2 phases and 10,000 ": lambda: fl.transient(table_in_c(), 1, 0, 0),
    "model with 2,000 phases": lambda: fl.solve(sources(1999)),
    "model with 2,000 ph": lambda: fl.first_return(sources(1999), 0, 0),
    "days.*shorter horizon": lambda: fl.simulate.stationary(README, horizon=1e12),
    "days.*shorter h": lambda: fl.simulate.first_return(
        fl.Model(T2, [1, -1], [3, -1]), 0, 0, horizon=1e12
    ),
    "10,000,000 points": lambda: fl.solve(README).y.sf(np.zeros(10**7)),
    "16,000,000 points": lambda: fl.solve(README).cdf(np.ones((4000, 1)), np.ones(4000)),
    "order 500 overflows": lambda: fl.solve(README).y.moment(500),
    "order 400 overflows": lambda: fl.solve(README).x.moment(400),
    "Moments go up to 1000": lambda: fl.solve(README).x.moment(10**9),
    "t = 1e.12 is too long.*fl.solve": lambda: fl.transient(README, 1e12, 0, 0),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refused_by_its_cause(cause):
    with pytest.raises(fl.ModelError, match=cause):
        REFUSED[cause]()


SLOW = {
    "400 phases": lambda: fl.solve(sources(399)),
    "X with 2,000 phases": lambda: fl.classical.stationary(sources(1999)),
    "1,000 paths": lambda: fl.simulate.stationary(README, horizon=1e7),
    "100,000 paths": lambda: fl.simulate.first_return(
        fl.Model([[-1, 1], [0.2, -0.2]], [0, 0], [110, -10], y_capacity=3000), 0, 0, y=3000
    ),
    "1 path": lambda: fl.simulate.path(README, 2e6),
    "1,000,000 points": lambda: fl.solve(README).y.ppf(np.zeros(10**6)),
}


@pytest.mark.parametrize("cause", SLOW)
def test_work_of_minutes_says_so_at_once(cause):
    with pytest.raises(RuntimeWarning, match=f"{cause}.* will take about"):
        SLOW[cause]()


def test_a_high_moment_that_fits_is_given():
    law = fl.classical.fluid_queue(T2, [1, -1], capacity=1)
    assert law.moment(500) == pytest.approx(law.prob_full, rel=0.01)

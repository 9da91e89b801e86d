"""The wait of a drop of fluid."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from tests.drops import drops, mean_by_volume
from tests.ordinary_models import ORDINARY, T2, P

PAPER, INTO_Y = fl.models.bandwidth_sharing(), [16.25, 0, 16.25, 0]
HIGH, LOW = np.array([0, 0, 3, 3]), np.array([0, 2, 0, 2])
PRIORITY = fl.Model(
    fl.chains.product([[-1, 1], [2, -2]], [[-1, 1], [3, -3]]),
    HIGH - 2,
    [P([], [low], at_zero=low - max(2 - high, 0)) for high, low in zip(HIGH, LOW, strict=True)],
)


def test_the_papers_delay():
    sol = fl.solve(PAPER, tol=1e-6)
    wait = sol.delay(INTO_Y)
    assert wait.mean() == approx(6.7677489, rel=1e-6) and wait.prob_zero == 0
    assert wait.sf([1, 10, 50]) == approx([0.6531513, 0.2197826, 0.0093834], abs=1e-6)
    assert wait.sf(wait.ppf(0.99)) == approx(0.01, abs=1e-6) and wait.error < 1e-6
    # The mean comes from Little's law, so the transform's own slope is a check on both.
    assert -wait.lst(1e-6j).imag / 1e-6 == approx(sol.y.mean() / (16.25 / 23), rel=1e-5)
    assert wait.cdf(math.inf, ["10", "00"]) == 0
    assert pickle.loads(pickle.dumps(wait)).sf(10) == approx(wait.sf(10))


def test_on_a_given_mesh():
    wait = fl.solve(PAPER, fl.Mesh([0, 1.6, 4, 10, 22, 40, 62], 6)).delay(INTO_Y)
    assert wait.error is None and wait.sf(10) == approx(0.2197826, abs=1e-6)


def test_a_priority_queue():
    """The moments are those of BuTools' FluidPrioQueue."""
    sol = fl.solve(PRIORITY)
    wait = sol.delay(LOW)
    assert (wait.mean(), wait.moment(2)) == approx((11 / 6, 10.055556), rel=2e-6)
    assert wait.prob_zero == approx(1 / 4, abs=1e-6)
    assert wait.sf([5, 10]) == approx([0.102648, 0.018529], abs=2e-6)
    assert wait.sf(1) == approx(0.4678, abs=1e-4)
    first = sol.delay(HIGH, buffer="x")
    assert first.sf([1, 10]) == approx(np.exp([-3, -30]), rel=1e-3)


def test_one_buffer_with_a_capacity_and_steady_service():
    """A drop that finds the buffer full waits for the capacity over the service rate."""
    sol = fl.solve(fl.Model(T2, [1, -2], capacity=3))
    wait, admitted = sol.delay([3, 0], "x"), 1 - sol.overflow.x
    assert wait.mean() == approx(sol.x.mean() / admitted, rel=1e-6)
    assert wait.sf(1.5 - 1e-6) == approx(2 * sol.x.prob_full / admitted, rel=1e-3)
    assert wait.sf(1.5) == 0 and wait.ppf(1) == 1.5
    above = sol.x.sf(1, 0) - sol.x.prob_full
    assert wait.sf(0.5) == approx((3 * above + 2 * sol.x.prob_full) / admitted, abs=1e-6)
    assert wait.pdf(0.5) == approx(2 * 3 * sol.x.pdf(1, 0) / admitted, rel=1e-3)


def test_functions_as_rates():
    """Y is served at 1 + x in both phases, and the inflow depends on x too."""
    inflow = [lambda x: 3 + x / 2, 0]
    sol = fl.solve(fl.Model(T2, [1, -1], [lambda x: 2 - x / 2, lambda x: -1 - x], capacity=2))
    wait, rate = sol.delay(inflow), sol.expect(lambda x, y, phase: (3 + x / 2) * (phase == 0))
    assert -wait.lst(1e-6j).imag / 1e-6 == approx(sol.y.mean() / rate, rel=1e-5)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "model, inflow",
    [
        (ORDINARY["readme"], [2, 0]),
        (fl.Model(T2, [1, -1], [1, P([1], [-1, -0.5])], capacity=2, y_capacity=2), [2, 0.5]),
        (fl.Model(T2, [1, -1], [1, -1], capacity=2, while_y_empty={"c": [1, -2]}), [1.5, 0]),
    ],
)
def test_against_simulated_drops(model, inflow):
    wait, (waits, volume) = fl.solve(model, tol=1e-3).delay(inflow), drops(model, inflow, 1)
    for ours, sample in ((wait.mean(), waits), (wait.sf(0.7), waits > 0.7)):
        value, stderr = mean_by_volume(sample, volume)
        assert ours == approx(value, abs=4 * stderr) and stderr < 0.04 * value


def test_the_atoms_of_drops_that_find_the_buffer_full():
    """They are served at the rate 1 for as long as the source stays on."""
    sol = fl.solve(fl.Model(T2, [0, 0], [1, -2], y_capacity=1), tol=1e-4)
    wait, admitted = sol.delay([2, 0]), 2 / 3 - sol.overflow.y
    assert wait.prob_full == 0 and wait.ppf(1) == 1
    assert 1 - wait.cdf(1) == approx(0, abs=1e-12)
    assert wait.lst(-0.0 + 400j * math.pi).real == approx(
        sol.y.prob_full * math.exp(-2) / admitted, abs=1e-3
    )


@pytest.mark.parametrize(
    "model, inflow, buffer, message",
    [
        (ORDINARY["readme"], [0.5, 0], "y", "below the buffer's net rate in phase 0"),
        (ORDINARY["readme"], [2, -0.1], "y", "is negative in phase 1"),
        (ORDINARY["readme"], [2, 0, 0], "y", "takes the forms of r"),
        (ORDINARY["readme"], [2, 0], "z", "'x' or 'y'"),
        (fl.Model(T2, [1, -1], [-1, -1]), [0, 0], "y", "No fluid enters"),
        (fl.Model(T2, [1, -1]), [2, 0], "y", "pass buffer='x'"),
        (fl.Model(T2, [1, P([1], [1, -1])]), [2, 2], "x", "never rests at zero"),
        (fl.models.production_line(), [1] * 8, "y", "while_y_full"),
        (fl.models.production_line(), [1] * 8, "x", "X depends on Y"),
    ],
)
def test_what_has_no_such_law_is_refused(model, inflow, buffer, message):
    with pytest.raises(fl.ModelError, match=message):
        fl.solve(model, tol=1e-2).delay(inflow, buffer)

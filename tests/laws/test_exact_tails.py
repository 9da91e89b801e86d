"""The exact law of one buffer keeps its relative accuracy, however small the probability."""

import math

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from tests.ordinary_models import T2, P


def test_atom_at_a_far_capacity():
    law = fl.classical.fluid_queue(T2, [1, -1], capacity=50)
    assert law.sf(50 - 1e-9) == approx(math.exp(-50) / 6, rel=1e-8, abs=0)


def test_a_hundred_sources():
    """The values are from the closed form of Anick, Mitra and Sondhi."""
    on = np.arange(101)
    T = fl.chains.generator(np.diag(0.4 * (100 - on[:-1]), 1) + np.diag(1.0 * on[1:], -1))
    law = fl.classical.fluid_queue(T, on - 50.5)
    assert law.sf(5) == approx(7.3109e-12, rel=1e-5, abs=0)
    assert law.sf(20) == approx(3.83e-21, rel=1e-3, abs=0)


def test_ranges_that_exchange_no_mass_in_double_precision():
    c = [P([1, 2, 3], [1, 1e-4, 1, 1]), P([1, 2, 3], [-1, -1, -1e-4, -1])]
    with pytest.raises(fl.ConvergenceError, match="too rarely"):
        fl.classical.fluid_queue(T2, c, capacity=4)

"""Layers between two levels, in both formats, against the closed form of an on-off queue."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, sparse

from fluidlib._queue.layers import Doublings, Fluxes
from fluidlib.core._linalg import flush_in_place

ON_OFF = np.array([[-2.0, 2.0], [1.0, -1.0]])


def with_rates(D, loss=0):
    return np.c_[D, np.tile([loss, 1], (len(D), 1))]


def upward_flux(y, top):
    """Of a unit flux from the bottom. The downward one is less by what gets through."""
    return (2 * np.exp(top - y) - 1) / (2 * np.exp(top) - 1)


@pytest.mark.parametrize("copies", [1, 100])  # Many queues side by side have a sparse D.
@pytest.mark.parametrize("top", [0.3, 7, 200])
def test_a_slab_of_on_off_queues(copies, top):
    slab = Doublings(with_rates(np.kron(ON_OFF, np.eye(copies))), copies, top)
    assert sparse.issparse(slab.A) == (copies > 1)
    assert slab.fates(keeps_middles=True)[0, 0] == approx(upward_flux(top, top), rel=1e-12, abs=0)

    fluxes, levels = Fluxes(slab, np.eye(2 * copies)[0]), top * np.array([0, 0.01, 0.37, 1])
    assert fluxes.at(levels)[:, 0] == approx(upward_flux(levels, top), rel=1e-12, abs=0)
    for found, weight in (
        (fluxes.moments(2)[1, 0], lambda y: y),
        (fluxes.against(np.array([[-3.0]]))[0, 0], lambda y: np.exp(-3 * y)),
        (fluxes.moments(3)[2, 0], lambda y: y**2),
    ):
        truth = integrate.quad(lambda y, w=weight: w(y) * upward_flux(y, top), 0, top)[0]
        assert found == approx(truth, rel=1e-9)
    above = [integrate.quad(upward_flux, y, top, args=top, epsabs=0)[0] for y in levels]
    assert fluxes.at(levels, above=True)[:, 0] == approx(above, rel=1e-9, abs=0)


def test_a_sparse_crossing_at_a_complex_rate_of_loss():
    def crossed(copies, s=0.4 + 2j):
        D = np.kron(ON_OFF - s * np.eye(2), np.eye(copies))
        return Doublings(with_rates(D, s), copies, 5.0).fates()[0, [0, copies, -2, -1]]

    assert crossed(100) == approx(crossed(1), rel=1e-12)


def test_a_large_slab_is_the_same_with_its_bands_as_without():
    """Its phases also wander along a line, so that a thin layer links only near ones."""
    count = 260
    wandering = np.eye(count, k=1) + 0.5 * np.eye(count, k=-1)
    wandering -= np.diag(wandering.sum(axis=1))
    D = np.kron(ON_OFF, np.eye(count)) + np.kron(np.eye(2), 30 * wandering)
    entering, levels = np.eye(2 * count)[100], np.array([0.003, 1.7, 9.1, 20])
    banded, whole = (Doublings(with_rates(D), count, 20.0, is_exact) for is_exact in (False, True))
    banded.fates(keeps_middles=True), whole.fates(keeps_middles=True)
    assert not isinstance(banded.middles[-1].to_top, np.ndarray)
    found, truth = (Fluxes(slab, entering).at(levels) for slab in (banded, whole))
    assert (np.abs(found - truth).sum(axis=1) < 1e-14 * truth.sum(axis=1)).all()


def test_only_tiny_entries_are_flushed():
    row = [1 / 3, -1e-60j, 1e-120 + 1e-130j, 0]
    assert flush_in_place(np.array([row])).tolist() == [[1 / 3, -1e-60j, 0, 0]]
    small = 2.0**-500 * np.array([row])
    assert (2.0**500 * flush_in_place(small, relative=True)).tolist() == [[1 / 3, -1e-60j, 0, 0]]

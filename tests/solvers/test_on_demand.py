"""Each number is checked when it is asked for: it is right, or it comes with a warning."""

import math
import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special

import fluidlib as fl
from fluidlib._long_run import stationary
from fluidlib._long_run.sketch import sketch
from fluidlib._queue import layers
from fluidlib._support import errors
from tests.ordinary_models import ORDINARY, T2, P
from tests.random_models import calibration_model

COPY = fl.Model(T2, [1, -1], [1, -1])  # Y = X
ESCAPING = fl.Model([[-1, 1], [2, -2]], [-1, 0.8], [1, -1])


def stated_error(seen, of=""):
    return float(re.search(rf"(\de-\d+) in {of}", str(seen[0].message))[1])


def meshes_solved(result):
    return len(result._source.meshes().solved)


@pytest.mark.sample(2)
@pytest.mark.parametrize("name", [name for name in ORDINARY if name != "many"])
def test_ordinary_models_settle_without_a_warning(name):
    sol = fl.solve(ORDINARY[name], tol=1e-6)
    runs = fl.simulate.stationary(sol.model, n=400, rng=1)
    assert sol.error <= 1e-6
    assert sol.y.prob_zero == approx(runs.prob_y_zero.value, abs=4 * runs.prob_y_zero.stderr)
    assert sol.y.mean() == approx(runs.mean_y.value, abs=4 * runs.mean_y.stderr)


def test_an_answer_does_not_depend_on_earlier_queries():
    fresh, used = (fl.solve(ORDINARY["readme"], tol=1e-6) for _ in range(2))
    mesh, psi, before, error = used.mesh, used.psi.copy(), meshes_solved(used), used.error
    used.y.cdf(0.6), used.y.sf(120), used.pdf(0.5, 2)
    assert meshes_solved(used) > before and used.error >= error
    assert used.mesh is mesh and np.array_equal(used.psi, psi) and len(used.K) == len(psi)
    for ask in (
        lambda s: s.y.sf(3),
        lambda s: s.y.isf(0.01),
        lambda s: s.y.var(),
        lambda s: s.cdf(1, 4),
    ):
        assert ask(used) == ask(fresh)


def test_error_covers_what_has_been_given_out():
    sol = fl.solve(ORDINARY["signs"], tol=1e-6, max_unknowns=700)
    assert sol.error < 1e-6
    with pytest.warns(fl.AccuracyWarning, match=r"not reached.* in P\(Y ≤ 0.99\)") as seen:
        sol.y.cdf(0.99)
    assert sol.error == approx(stated_error(seen), rel=0.5) and sol.error > 1e-5
    assert seen[0].filename == __file__


def test_showing_a_result_asks_for_little():
    sol = fl.solve(ORDINARY["signs"], tol=1e-4)
    error = sol.error
    repr(sol), sol._repr_html_(), sol.y.plot(), fl.plotting.joint_density(sol)
    assert sol.error == error and sol._source.meshes().solved[-1].space.size < 600


def test_y_that_is_a_copy_of_x():
    sol = fl.solve(COPY, tol=1e-5)
    for x, y in ((1, 1), (1, 0.7), (0.7, 3)):
        assert sol.cdf(x, y) == approx(1 - 2 / 3 * math.exp(-min(x, y)), abs=1e-5)
    assert sol.pdf([1, 1], [0.7, 1.3]).tolist() == [0, 0]


def test_a_copy_whose_image_gains_mass_at_the_cut():
    model, factor = calibration_model(105)
    sol, exact = fl.solve(model, tol=1e-4, max_unknowns=600), fl.classical.stationary(model)
    assert sol.cdf(9, 2 * factor) == approx(exact.cdf(2), abs=1e-4)


def ray_mass(sol):
    return sum(mass for *_, mass in sketch(sol, np.ones(1), np.ones(1), [0, 1]).rays)


def test_mass_on_a_ray_counts_in_the_cdf_and_not_in_the_density():
    sol = fl.solve(ORDINARY["readme"], tol=1e-4)
    assert sol.pdf(0.5, [0.42, 0.46, 0.49]).tolist() == [0, 0, 0]
    runs = fl.simulate.stationary(sol.model, n=400, rng=1)
    on_line = runs.estimate(lambda x, y, phase: (abs(y - x) < 1e-9) & (x > 0))
    assert ray_mass(sol) == approx(on_line.value, abs=4 * on_line.stderr)
    below = runs.estimate(lambda x, y, phase: (x <= 2) & (y <= 0.8))
    assert sol.cdf(2, 0.8) == approx(below.value, abs=4 * below.stderr)


@pytest.mark.sample(0)
def test_joint_density_of_the_tandem():
    sol, v = fl.solve(ORDINARY["tandem"], tol=1e-6), np.linspace(0.01, 3, 40)
    with pytest.warns(fl.AccuracyWarning, match="the density at"):  # it jumps across the ray
        density = sol.pdf(v[:, None], v)
    assert not density[v < 0.599 * v[:, None]].any()
    # It is highest in the corner, and falls from there at a steady rate.
    assert density.max() == approx(density[0, 1] ** 2 / density[0, 2], rel=0.05)
    assert ray_mass(sol) == approx(1 / 7, abs=1e-6)


def test_atom_of_y_above_zero():
    model = fl.Model(T2, [1, -1], [P([1], [1, 0]), -2], capacity=3)
    sol, runs = fl.solve(model, tol=1e-4), fl.simulate.stationary(model, n=400, rng=1)
    atom = runs.estimate(lambda x, y, phase: abs(y - 1) < 1e-9)
    levels, masses = sol.y.plot(upto=2).lines[1].get_data()
    assert levels.tolist() == [0, 1] and masses[1] == approx(atom.value, abs=4 * atom.stderr)


def test_far_tails_have_relative_accuracy():
    sol, y = fl.solve(COPY), np.array([10, 25, 34])
    assert sol.y.sf(y) == approx(2 / 3 * np.exp(-y), rel=1e-2, abs=0)
    assert sol.y.isf(1e-15) == approx(math.log(2e15 / 3), abs=1e-2)
    assert sol.x.isf([1e-15, 1e-20]) == approx([34.1333, 45.6462], abs=1e-4)
    assert sol.x.ppf(1) == sol.y.ppf(1) == np.inf


def test_far_tails_below_a_capacity():
    sol = fl.solve(fl.Model(T2, [1, -1], [1, -1], capacity=60))  # Y = X until X is first full
    assert sol.y.sf([20, 30]) == approx(2 / 3 * np.exp([-20, -30]), rel=1e-2, abs=0)


def test_the_end_of_the_mesh_is_not_an_answer():
    law = fl.first_return(fl.Model(T2, [1, -1], [-1, 0.2]), 0, 0, 1, tol=1e-3, max_unknowns=300).x
    assert law.ppf(1) == np.inf
    with pytest.warns(fl.AccuracyWarning, match=r"P\(X > 500\)"):
        law.sf(500)


def test_a_bounded_y_has_an_end():
    sol = fl.solve(ORDINARY["signs"], tol=1e-3)
    assert (sol.y.ppf(1), sol.y.sf(1.5), sol.y.cdf(1.5)) == approx((1, 0, 1), abs=1e-12)


def test_rare_return():
    ret = fl.first_return(ESCAPING, 0, 1, y=30)
    tilted = fl.Model(T2, [-1, 0.8], [1, -1])  # the chain given that Y returns
    runs = fl.simulate.first_return(tilted, 0, 1, 40_000, y=30, rng=1)
    assert ret.probability == approx(math.exp(-30), rel=1e-6, abs=0)
    assert ret.x.mean() == approx(runs.x.mean(), abs=4 * runs.x.std() / 200)
    assert (ret.x.mean(), ret.x.var()) == approx((18.83, 4.22), abs=0.005)


def test_tail_of_a_time_includes_never():
    ret = fl.first_return(ESCAPING, 0, 1, y=2, tol=1e-4)
    assert ret.time.sf([1, np.inf]) == approx([1, 1 - math.exp(-2)])
    assert ret.time.sf(5) + ret.time.cdf(5) == approx(1, abs=1e-4)
    assert ret.time.isf(0.5) == np.inf and ret.time.sf(ret.time.isf(0.9)) == approx(0.9, abs=1e-4)
    runs = fl.simulate.first_return(ESCAPING, 0, 1, 1000, y=2, rng=1)
    assert runs.time_law.sf(1) == 1


def busy_period_tail(t):
    def density(u):
        return 2**0.5 * np.exp((2**0.5 - 1.5) * u) * special.i1e(2**0.5 * u) / u

    return integrate.quad(density, t, t + 1000, epsabs=0)[0]


@pytest.mark.parametrize("mesh", [None, fl.Mesh([0, 1], 3)])
def test_rounding_noise_in_the_tail_of_a_time_is_reported(mesh):
    time = fl.first_return(
        fl.Model(T2, [-1, 3], [1, -1], capacity=1), 0, 0, mesh=mesh, max_unknowns=400
    ).time
    assert time.sf(100) == approx(busy_period_tail(100), rel=1e-2)
    for t in (300, 1000):
        with pytest.warns(fl.AccuracyWarning, match="rounding|exceed") as seen:
            value = time.sf(t)
        size = float(re.search(r"(\de-\d+)", str(seen[0].message))[1])
        assert abs(value - busy_period_tail(t)) < 3 * size < 1e-9


def test_a_mean_of_zero_is_not_chased():
    ret = fl.first_return(fl.Model(T2, [1, -3], [1, -1], capacity=1), 0, 0, tol=1e-6)
    assert (ret.x.mean(), ret.time.mean(), ret.time.var()) == approx((0, 2, 12), abs=1e-6)
    assert ret.error < 1e-6


def test_a_time_cannot_come_before_x_gets_there():
    time = fl.first_return(fl.models.bandwidth_sharing(), 5, "01").time
    assert time.cdf([1, 2.1]).tolist() == [0, 0]


def test_transform_is_checked_too():
    time = fl.first_return(fl.models.bandwidth_sharing(), 5, "01", max_unknowns=300).time
    with pytest.warns(fl.AccuracyWarning, match=r"exp\(-sτ\)"):
        time.lst(8j)


def test_variance_and_atoms_are_checked_too():
    with pytest.warns(fl.AccuracyWarning, match="not reached"):
        ret = fl.first_return(ORDINARY["three"], 0.7, 2, 0.3, tol=1e-9, max_unknowns=100)
    with pytest.warns(fl.AccuracyWarning, match="the variance of X"):
        ret.x.var()
    with pytest.warns(fl.AccuracyWarning, match=r"P\(X = 0\)"):
        assert 0 < ret.x.prob_zero < 1


def test_a_tol_below_rounding_stops_at_once():
    with pytest.warns(fl.AccuracyWarning, match="rounding errors allow no more"):
        sol = fl.solve(fl.Model(T2, [1, -2], [1, -1], capacity=1), tol=1e-16)
    assert meshes_solved(sol) <= 3


def test_meshes_that_fail_are_skipped_and_reported(monkeypatch):
    right = stationary.Stationary

    def failing(fails):
        def approximate(problem, mesh, *rest):
            if fails(mesh):
                raise fl.ConvergenceError("No luck.")
            return right(problem, mesh, *rest)

        monkeypatch.setattr(stationary, "Stationary", approximate)

    failing(lambda mesh: mesh.degree == 7)
    assert fl.solve(ORDINARY["tandem"]).y.mean() == approx(1)
    failing(lambda mesh: mesh.degree == 9)
    with pytest.warns(fl.AccuracyWarning, match=r"finer meshes failed \(No luck"):
        fl.solve(ORDINARY["readme"], tol=1e-6)
    failing(lambda mesh: True)
    with pytest.raises(fl.ConvergenceError, match="No luck"):
        fl.solve(ORDINARY["readme"], tol=1e-6)


PAPER = fl.models.bandwidth_sharing()
SHARED = {
    "given mesh": lambda: fl.solve(PAPER, fl.Mesh([0, 1.6, 4, 10, 22], 6)).y,
    "sparse": lambda: fl.solve(PAPER, fl.Mesh.stencil(123, 0.2, 0.001, 1)).y,
    "chosen mesh": lambda: fl.solve(ORDINARY["readme"], tol=1e-4).y,
    "exact": lambda: fl.classical.stationary(PAPER),
    "time": lambda: fl.first_return(COPY, 0, 0, mesh=fl.Mesh([0, 9], 2)).time,
}


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", SHARED)
def test_eight_threads_share_a_fresh_result(name):
    points = [np.geomspace(0.5, 4.0 * k, 20) for k in range(1, 9)]
    alone = SHARED[name]()
    right = [alone.sf(v) for v in points]
    for _ in range(3):
        law, start = SHARED[name](), threading.Barrier(8)

        def ask(v, law=law, start=start):
            start.wait()
            return [law.sf(v) for _ in range(3)]

        with ThreadPoolExecutor(8) as pool:
            for answers, expected in zip(pool.map(ask, points), right, strict=True):
                assert np.allclose(answers, expected, rtol=1e-10, atol=0)


def test_a_ray_whose_image_gains_mass_on_a_coarse_mesh():
    T, c = [[-3.4547, 3.1547, 0.3], [0.5204, -0.5204, 0], [0, 0.3, -0.3]], [0.7958, -0.7113, 1.07]
    sol = fl.solve(fl.Model(T, c, c), tol=1e-4, max_unknowns=600)  # Y = X
    assert sol.cdf(3, 2) == approx(sol.x.cdf(2), abs=1e-4)


def test_a_quantile_on_a_tiny_atom_is_checked_against_that_atom():
    T = [
        [-1.838, 1.034, 0.504, 0.3],
        [0.3, -2.258, 1.958, 0],
        [0.788, 0.642, -2.398, 0.968],
        [2.134, 1.024, 1, -4.158],
    ]
    model = fl.Model(T, [-1.676, -0.389, 0, 0.587], [-0.869, -2.806, 2.883, -0.533], capacity=5.2)
    law = fl.first_return(model, 2.241, 3, y=1.457, tol=1e-3, max_unknowns=600).x
    with pytest.warns(fl.AccuracyWarning):
        law.isf(4.5e-10)  # Coarse meshes put more than that on the capacity; the truth is 3.5e-10.


def test_a_layer_that_is_too_large_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(errors, "MEMORY_LIMIT", 1000)
    monkeypatch.delattr(layers, "thin_layer")
    with pytest.raises(fl.ModelError, match="memory"):
        layers.Doublings(np.eye(10, 12), 5, 1.0).fates()


def test_a_quantile_at_the_end_of_a_bounded_y_is_checked_below_it():
    model = fl.Model(T2, [1, -1], [lambda x: 0.5 - x, -1], capacity=3)  # Y is at most 1 / 8
    law = fl.solve(model, tol=1e-3, max_unknowns=300).y
    with pytest.warns(fl.AccuracyWarning):
        law.isf(1e-6)


def test_a_far_quantile_on_the_last_atom():
    """X at this return ends with an atom, where the ray from the full corner hits zero."""
    model = calibration_model(6102)[0]
    law = fl.first_return(
        model, 1.599971079432525, 1, 0.8431676363025633, tol=1e-6, max_unknowns=600
    ).x
    last = model.capacity - model.y_capacity * model.c[1] / model.r[1]
    # Meshes smear mass past the atom, and paths cannot rule out a chance of 1e-9 above it.
    with pytest.warns(fl.AccuracyWarning, match="from paths"):
        assert law.isf(1e-9) == approx(last, rel=1e-9)
    assert law.isf(1e-3) == approx(last, rel=1e-9)


def test_the_default_budget_counts_work_and_max_unknowns_lifts_it(monkeypatch):
    monkeypatch.setattr("fluidlib._laws.goal._MOST_WORK", 1e7)
    with pytest.warns(fl.AccuracyWarning, match="default budget. Pass more than max_unknowns"):
        short = fl.solve(ORDINARY["readme"], tol=1e-6)
    assert fl.solve(ORDINARY["readme"], tol=1e-6, max_unknowns=2001).error < 1e-6 < short.error
    assert pickle.loads(pickle.dumps(short)).error == short.error


@pytest.mark.sample(0)
def test_a_ripple_in_a_density_shows_in_its_slope():
    """Meshes of 362 and 502 unknowns both give 0.230 here. Those of 900 to 1600 give 0.2275."""
    assert fl.solve(ORDINARY["signs"], tol=1e-6).y.pdf(0.83) == approx(0.2275, abs=1e-3)


def test_many_narrow_stretches_get_a_higher_degree_and_not_twice_the_cells():
    breaks = np.arange(1, 31) / 7.5
    sol = fl.solve(fl.Model(T2, [1, -1], [1, P(breaks, -1 - np.r_[0, breaks] / 4)]))
    assert sol.mesh.nodes.size < 60
    halved = np.union1d(sol.mesh.nodes, (sol.mesh.nodes[1:] + sol.mesh.nodes[:-1]) / 2)
    assert sol.y.mean() == approx(fl.solve(sol.model, fl.Mesh(halved, 6)).y.mean(), rel=1e-6)

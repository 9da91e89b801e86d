"""Models whose answers are known without DG."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, linalg, special

import fluidlib as fl
from fluidlib._laws.distribution import measure_of

ON_OFF = [[-2, 2], [1, -1]]
THREE = [[-3, 2, 1], [1, -2, 1], [0.5, 0.5, -1]]


def test_exact_on_off_queue():
    law, x = fl.classical.fluid_queue(ON_OFF, [1, -1]), np.array([0, 0.5, 3, 50])
    assert law.sf(x) == approx(2 / 3 * np.exp(-x), rel=1e-12, abs=0)
    assert law.pdf(x, phase=0) == approx(np.exp(-x) / 3, rel=1e-12, abs=0)
    assert (law.mean(), law.var(), law.isf(1e-12)) == approx((2 / 3, 8 / 9, math.log(2e12 / 3)))


@pytest.mark.parametrize("alpha", [2, 1, 0.5])  # drifts below, at and above zero
@pytest.mark.parametrize("capacity", [3, 300])
def test_exact_bounded_queue(alpha, capacity):
    law = fl.classical.fluid_queue([[-alpha, alpha], [1, -1]], [1, -1], capacity=capacity)
    rate = alpha - 1
    full, area = math.exp(-rate * capacity) / alpha, capacity * special.exprel(-rate * capacity)
    total = 1 + full + 2 * area
    assert law.prob_zero == approx(1 / total, abs=1e-12)
    assert law.sf(np.nextafter(capacity, 0)) == approx(full / total, abs=1e-12)
    assert law.pdf(capacity - 1) == approx(2 * math.exp(-rate * (capacity - 1)) / total, abs=1e-12)


@pytest.mark.parametrize("mesh", [None, fl.Mesh([0, 5], 0), fl.Mesh.stencil(13, 0.5, 0.01, 1)])
@pytest.mark.parametrize("c, r", [([1, 0, -2], [2, 0.5, -3]), ([-1, 2, -1], [1, 0, -1])])
def test_r_that_ignores_x(c, r, mesh):
    sol, exact = fl.solve(fl.Model(THREE, c, r), mesh), fl.classical.fluid_queue(THREE, r)
    y = np.array([0, 0.01, 0.3, 2, 10])
    for phase in range(3):
        assert sol.y.cdf(y, phase) == approx(exact.cdf(y, phase), abs=1e-11)
        assert sol.y.pdf(y, phase) == approx(exact.pdf(y, phase), abs=1e-11)
    assert (sol.y.mean(), sol.y.var()) == approx((exact.mean(), exact.var()), rel=1e-10)
    assert sol.y.isf(1e-9) == approx(exact.isf(1e-9), rel=1e-9)


@pytest.mark.parametrize("sources, peak", [(1, 3), (3, 1.1)])
def test_tandem_adds_up_to_one_queue(sources, peak):
    model = fl.models.tandem(sources=sources, peak=peak)
    both = fl.classical.fluid_queue(model.T, np.array(model.c) + 2 - 1.4)
    sol = fl.solve(model, tol=1e-4)
    assert sol.x.mean() + sol.y.mean() == approx(both.mean(), rel=1e-6)
    assert sol.y.prob_zero == approx(both.prob_zero, abs=1e-6)


@pytest.mark.parametrize("sources, lambda1", [(1, 12.48), (3, 1.5)])
def test_strict_priority_adds_up_to_one_queue(sources, lambda1):
    model = fl.models.bandwidth_sharing(
        x_star=0, level_dependent=True, sources1=sources, lambda1=lambda1
    )
    net = [int(a) * lambda1 + int(b) * 16.25 - 2.6 for a, b in model.phases]
    sol = fl.solve(model, tol=1e-4)
    total = fl.classical.fluid_queue(model.T, net).mean()
    assert sol.x.mean() + sol.y.mean() == approx(total, rel=1e-6)


@pytest.mark.parametrize("speed, c", [(1e5, 1), (1, 1.999)])  # a stiff T; X nearly unstable
def test_widely_different_time_scales(speed, c):
    T = np.kron(ON_OFF, np.eye(2)) + speed * np.kron(np.eye(2), ON_OFF)
    sol = fl.solve(fl.Model(T, [c, c, -1, -1], [1, -1, 1, -1]))
    assert (sol.y.prob_zero, sol.y.mean() * speed) == approx((1 / 3, 2 / 3), rel=1e-6)
    assert sol.x.mean() == approx((c + 1) / 3 / (2 / c - 1), rel=1e-6)


def test_rate_that_is_a_function_has_the_exact_drift():
    model = fl.Model(ON_OFF, [1, -1], [lambda x: x - 2, lambda x: math.exp(-x) - 1])
    assert fl.drift(model).y == approx((1 / 3 - 2 / 3) + (1 / 6 - 1 / 3), abs=1e-12)


@pytest.mark.parametrize("alpha", [2, 0.5])
@pytest.mark.parametrize("y", [0, 1.5])
def test_transform_of_the_busy_period(alpha, y):
    model = fl.Model([[-alpha, alpha], [1, -1]], [1, -1], [1, -1], capacity=2)
    mesh = fl.Mesh([0, 1, 2], 3)
    s = np.array([0, 1e-9, 0.4, 30, 0.2 + 3j, 5j])
    total = alpha + 1 + 2 * s
    psi = (total - np.sqrt(total - 2 * alpha**0.5) * np.sqrt(total + 2 * alpha**0.5)) / 2
    ret = fl.first_return(model, 1, 0, y=y, mesh=mesh)
    assert ret.time.lst(s) == approx(psi * np.exp((psi - 1 - s) * y), abs=1e-11)


def test_law_of_the_busy_period():
    time = fl.first_return(fl.Model(ON_OFF, [-1, -1], [1, -1]), 0, 0, tol=1e-6).time

    def density(t):
        return 2**0.5 * np.exp(-1.5 * t) * special.i1(2**0.5 * t) / t

    t = np.array([0.05, 0.7, 3, 20])
    assert time.cdf(t) == approx([integrate.quad(density, 0, v)[0] for v in t], abs=1e-6)
    assert time.pdf(t) == approx(density(t), abs=1e-5)
    assert (time.mean(), time.var()) == approx((2, 12), rel=1e-6)
    assert time.cdf([-1, 0, np.inf]) == approx([0, 0, 1])
    assert time.cdf(time.ppf(0.9)) == approx(0.9)


def test_return_without_a_jump_is_an_atom():
    ret = fl.first_return(fl.Model(ON_OFF, [1, -1], [1.5, -1]), 3, 1, y=2, tol=1e-2)
    assert measure_of(ret.x).atom_at(1).sum() == approx(math.exp(-2), abs=1e-6)
    assert np.diff(ret.x.cdf([1 - 1e-9, 1 + 1e-9]))[0] == approx(math.exp(-2), abs=1e-3)
    assert ret.time.cdf(1) == approx(0, abs=1e-3)


def test_atom_that_survives_jumps_is_counted_at_its_point():
    model = fl.Model(ON_OFF, [1, -1], [1, -1])  # X - Y is constant, so every path ends at X = 1
    ret = fl.first_return(model, 3, 1, y=2, tol=1e-4)
    assert (ret.x.cdf(1 - 1e-9), ret.x.cdf(1), ret.x.mean()) == approx((0, 1, 1), abs=1e-4)


def test_y_never_rises():
    for r in ([-1, -2], [0, -1], [0, 0]):
        sol = fl.solve(fl.Model(ON_OFF, [1, -1], r))
        assert (sol.y.prob_zero, sol.y.mean(), sol.y.cdf(3), sol.y.ppf(1)) == approx((1, 0, 1, 0))
        assert (sol.x.mean(), sol.cdf(1, 0), sol.pdf(1, 1)) == approx(
            (2 / 3, 1 - 2 / 3 / math.e, 0)
        )
    assert fl.first_return(
        fl.Model(ON_OFF, [1, -1], [0, -1]), 1, 0, y=1, tol=1e-2
    ).time.mean() == approx(2)


@pytest.mark.parametrize("capacity", [math.inf, 2])
@pytest.mark.parametrize("c", [[-1, -2], [0, -1], [0, 0]])
def test_x_never_rises(c, capacity):
    r = [fl.Piecewise([], [5], at_zero=1), fl.Piecewise([], [5], at_zero=-1)]
    sol = fl.solve(fl.Model(ON_OFF, c, r, capacity=capacity))
    assert (sol.x.prob_zero, sol.x.mean(), sol.x.ppf(0.99)) == approx((1, 0, 0))
    assert (sol.y.prob_zero, sol.y.mean()) == approx((1 / 3, 2 / 3))


def test_x_never_falls():
    r = [fl.Piecewise([], [5], at_capacity=1), fl.Piecewise([], [5], at_capacity=-1)]
    sol = fl.solve(fl.Model(ON_OFF, [1, 0], r, capacity=2))
    assert (sol.x.mean(), sol.x.ppf(0.1), sol.y.mean()) == approx((2, 2, 2 / 3))


def test_x_never_moves():
    model = fl.Model(ON_OFF, [0, 0], [lambda x: x / 3, -1])
    for mesh in (None, fl.Mesh([0, 5], 2)):
        ret = fl.first_return(model, 3, 0, mesh=mesh)
        assert (ret.x.cdf(2.999), ret.x.cdf(3), ret.time.mean()) == approx((0, 1, 2))


def test_one_phase():
    model = fl.Model([[0]], [-1], [fl.Piecewise([1], [-2, 1])])
    sol = fl.solve(model)
    assert (sol.x.prob_zero, sol.y.prob_zero) == approx((1, 1))
    ret = fl.first_return(model, 1.5, 0)
    assert (ret.probability, ret.time.mean(), ret.time.var(), ret.x.mean()) == approx(
        (1, 0.75, 0, 0.75)
    )
    assert ret.time.cdf([0.74, 0.76]) == approx([0, 1])
    assert fl.transient(model, 1, 1.5, 0).cdf([0.49, 0.51]) == approx([0, 1])
    assert fl.solve(fl.Model(0, 1, -1, capacity=2)).x.mean() == approx(2)
    assert fl.first_return(fl.Model(0, -1, 1), 1, 0).probability == 0


def test_return_that_is_all_but_certain():
    model = fl.Model([[-0.5, 0.5], [1e-7, -1e-7]], [-1, -1], [2e7, -1])
    ret = fl.first_return(model, 0, 1, y=0.5)
    assert 1 - ret.probability == approx(0.75 * 0.5e-7, rel=1e-4)
    with pytest.warns(fl.AccuracyWarning, match="cannot be told from one"):
        assert ret.time.mean() < np.inf


def test_chance_of_never_that_is_only_the_error_of_the_mesh():
    """Y + X / 2 never rises, so X fills only as Y empties. A mesh lets a little into the trap."""
    r = [fl.Piecewise([0.5, 1], [-2, -0.5, 0.5]), fl.Piecewise([], [-1], at_capacity=1)]
    sizes = {"capacity": 2, "y_capacity": 1}
    model = fl.Model([[-1, 1], [1, -1]], [-1, 2], r, **sizes, while_y_full={"c": [2, 2]})
    ret = fl.first_return(model, 0, 1, y=1)
    assert ret.probability == 1
    mean = ret.time.mean()
    runs = fl.simulate.first_return(model, 0, 1, 100_000, rng=1, y=1)
    assert mean == approx(runs.time.mean(), rel=0.01)


def test_a_small_real_chance_of_never_is_judged_by_its_own_error():
    """The third phase holds Y for good. Only the chances of the two ends are in doubt."""
    T, r = [[-2, 2, 0], [1, -1, 0], [0, 0, 0]], [fl.Piecewise([1], [-1, 1])] * 2 + [0]
    start = fl.Model(T, [1, -1, -1], r), 0.7, {0: 1 - 1e-5, 2: 1e-5}, 0.9
    with pytest.warns(fl.AccuracyWarning, match="in the probability"):
        out = fl.first_exit(*start, buffer="y", high=1.9, tol=1e-6, max_unknowns=300)
    assert out.error > 1e-5 and out.time.mean() == np.inf


def test_return_that_is_certain_although_y_is_transient():
    falling = [fl.Piecewise([1], [1, rate]) for rate in (-1, -2)]
    model = fl.Model(ON_OFF, [-1, -1], falling)
    ret = fl.first_return(model, 9, 0, y=0.5, tol=1e-2)
    generator = np.array(ON_OFF) / [[1], [2]]  # with the fall of Y as the clock
    mean = integrate.quad(lambda v: linalg.expm(generator * v)[0] @ [1, 0.5], 0, 0.5)[0]
    assert (ret.probability, ret.time.mean()) == approx((1, mean), rel=1e-5)


@pytest.mark.parametrize("phase", ["00", "10"])
def test_start_where_y_does_not_rise(phase):
    model = fl.models.bandwidth_sharing()
    for x in (0, 1, 5):
        ret = fl.first_return(model, x, phase)
        assert (ret.time.cdf(0), ret.time.mean(), ret.x.cdf(x, phase), ret.x.mean()) == (1, 0, 1, x)
        assert not fl.simulate.first_return(model, x, phase, n=5).time.any()


def test_transient_law_of_the_telegraph_process():
    model = fl.Model([[-1, 1], [1, -1]], [1, -1], [0, 0])  # X has zero drift, so it is unstable
    law = fl.transient(model, 1, 5, 0)
    u = np.array([-0.6, 0, 0.5])
    assert law.cdf(np.inf, 1) == approx((1 - math.exp(-2)) / 2)
    assert fl.transient(model, 1, 5, 0, tol=1e-6).mean() == approx(5 + (1 - math.exp(-2)) / 2)
    assert measure_of(law).atom_at(6).sum() == approx(math.exp(-1), abs=1e-8)
    assert law.sf(6 - 1e-9) - law.sf(6 + 1e-9) == approx(math.exp(-1), abs=1e-3)
    assert law.sf(6 + 1e-9) <= 3 * law.error
    turned = [
        integrate.quad(lambda v: special.i0((1 - v * v) ** 0.5) / 2 / math.e, -1, w)[0] for w in u
    ]
    assert law.cdf(5 + u, 1) == approx(turned, abs=1e-4)
    assert fl.transient(model, 0, 5, 1).cdf([4.99, 5], 1) == approx([0, 1])


@pytest.mark.parametrize("mesh", [None, fl.Mesh.stencil(403, 0.1, 1e-6, 1)])
def test_transient_law_tends_to_the_stationary_one(mesh):
    model, x = fl.models.bandwidth_sharing(), np.array([0, 1, 5])
    law = fl.transient(model, 1e4, 5, "01", mesh, tol=1e-6)
    assert law.cdf(x) == approx(fl.classical.stationary(model).cdf(x), abs=1e-5 if mesh else 1e-6)

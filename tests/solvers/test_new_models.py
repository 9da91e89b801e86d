"""A capacity for Y, feedback, a T that depends on the level, and jumps on a boundary."""

import pickle
import re
import warnings

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib.models import bandwidth_sharing, production_line
from tests.ordinary_models import T2, P
from tests.random_models import random_rules

UNEVEN = {"speeds": [1.2, 1.5, 1], "failures": [0.1, 0.3, 0.05], "repairs": [0.5, 0.6, 0.4]}
REFLECTED = fl.Model(
    [[-1.1, 1.1], [1, -1]],
    [1, -1],
    [1, -2],
    ["up", "down"],
    10,
    on_empty=[[1, 0], [1, 0]],
    on_full=[[0, 1], [0, 1]],
)
BY_LEVEL = fl.Model(
    P([1], [T2, [[-3, 3], [2, -2]]]), [P([1], [1, 0.5]), P([1], [-1, -2])], [1, -1], capacity=3
)
SLEEPY = fl.Model(
    P([], [T2], at_zero=[[-2, 2], [0.25, -0.25]]),
    [1, -1],
    [1, P([], [-0.8], at_zero=-1)],
    capacity=3,
)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.AccuracyWarning)
        return function(*arguments, **options)


@pytest.mark.parametrize(
    "model, expected, digits",
    [
        (bandwidth_sharing(y_capacity=10), [0.30395809, 0.05625685, 2.60217319, 0.05377222], 8),
        (
            bandwidth_sharing(alpha2=11, y_capacity=10),
            [0.1121358, 0.15131373, 5.3666304, 0.35292769],
            8,
        ),
        (
            fl.Model(T2, [1, -1], [1, P([], [1], at_zero=-3)], y_capacity=2),
            [0.231933, 0.362466, 1.080796, 0.362466],
            6,
        ),
        (
            fl.Model([[-1, 1], [1, -1]], [1, -2], [1, -1], capacity=1, y_capacity=3),
            [1 / 8, 1 / 8, 3 / 2, 1 / 8],
            11,
        ),
    ],
)
def test_a_capacity_for_y(model, expected, digits):
    sol = fl.solve(model, tol=10.0 ** -min(digits, 9))
    assert [sol.y.prob_zero, sol.y.prob_full, sol.y.mean(), sol.overflow.y] == approx(
        expected, abs=10**-digits
    )
    assert sol.y.ppf(1) == model.y_capacity and sol.cdf(np.inf, model.y_capacity) == approx(1)


def test_a_line_of_equal_machines():
    sol = fl.solve(production_line())
    assert (sol.y.prob_zero, sol.y.mean(), sol.x.mean()) == approx(
        (0.3136152, 1.6328445, 4 - 1.6328445), abs=3e-7
    )
    # A ray from (4, 0) ends in the corner (0, 4), where X is empty and Y is full. DG alone counts
    # half of its mass, and gives 0.1668506. With a larger Y all of it counts as X = 0, so the limit
    # of P(X = 0) from there is the truth; by symmetry it is P(Y full) too.
    extra, mesh = np.linspace(0.2, 1.2, 6), fl.Mesh(np.linspace(0, 4, 11), 6)
    larger = [fl.solve(production_line(y_capacity=4 + more), mesh) for more in extra]
    limit = np.polynomial.Polynomial.fit(extra, [own.x.prob_zero for own in larger], 5)(0)
    assert [sol.y.prob_full, limit] == approx([0.1668528, 0.1668528], abs=3e-7)
    # Nothing overflows from that corner. DG alone blocks half of the ray, and gives 0.0500139.
    limit = np.polynomial.Polynomial.fit(extra, [own.overflow.y for own in larger], 5)(0)
    assert [sol.overflow.y, limit] == approx([0.0500122, 0.0500122], abs=2e-7)


def test_a_transient_whose_front_is_just_short_of_a_reflecting_boundary():
    T, reflect = [[-2, 2], [1.2, -1.2]], [[0, 1], [1, 0]]
    start = {"t": 1.4, "x": 0.16, "phase": 0}
    law = fl.transient(fl.Model(T, [1.75, -0.5], [1, -1], capacity=2.7, on_full=reflect), **start)
    unbounded = fl.transient(fl.Model(T, [1.75, -0.5], [1, -1]), **start, tol=1e-4)
    assert (law.mean(), law.cdf(2)) == approx((unbounded.mean(), unbounded.cdf(2)), abs=1.5e-3)


@pytest.mark.parametrize("last_slope", [2, 1])
def test_a_ray_branches_at_a_boundary_and_not_on_the_way(last_slope):
    T = [[-1, 0.5, 0.5], [1, -2, 1], [1, 1, -2]]
    jumps = {"on_full": [[0, 1, 0]] * 3, "on_empty": [[0.5, 0.5, 0]] * 3}
    model = fl.Model(T, [1, -1, -1], [1, -1.5, -last_slope], capacity=1.5, **jumps)
    sol = fl.solve(model, tol=1e-3)
    assert sol.cdf(np.inf, [0.3, 0.8]) == approx(sol.y.cdf([0.3, 0.8]), abs=1e-3)


def test_a_line_of_different_machines():
    sol = fl.solve(production_line(**UNEVEN, buffers=[3, 2]), tol=1e-5)
    found = sol.y.prob_zero, sol.y.prob_full, sol.y.mean(), sol.x.mean()
    assert found == approx((0.168226, 0.29792, 1.10895, 2.09519), abs=1e-5)


@pytest.mark.sample(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_line_is_its_own_reverse(seed):
    """Holes flow backwards through a line just as material flows forwards."""
    rng = np.random.default_rng(seed)
    ranges = {
        "speeds": (1, 1.5, 3),
        "failures": (0.05, 0.3, 3),
        "repairs": (0.4, 1, 3),
        "buffers": (1, 3, 2),
    }
    line = {name: rng.uniform(*own) for name, own in ranges.items()}
    reverse = {name: values[::-1] for name, values in line.items()}
    one, other = (fl.solve(production_line(**own), tol=1e-3) for own in (line, reverse))
    assert (one.y.prob_zero, one.y.prob_full) == approx(
        (other.x.prob_full, other.x.prob_zero), abs=2e-3
    )
    assert one.y.mean() + other.x.mean() == approx(line["buffers"][1], rel=2e-3)
    alone = line["speeds"] * line["repairs"] / (line["repairs"] + line["failures"])
    assert alone[0] - one.overflow.x == approx(alone[2] - other.overflow.x, rel=2e-3)


def test_t_that_depends_on_the_level():
    exact, sol = fl.classical.stationary(BY_LEVEL), fl.solve(BY_LEVEL)
    assert (exact.mean(), exact.prob_zero) == approx((0.3060234437, 0.40846702), abs=5e-9)
    assert sol.y.mean() == approx(0.4911, abs=4e-4)
    assert fl.solve(BY_LEVEL, sol.mesh).x.mean() == approx(exact.mean(), abs=1e-9)


def test_t_on_a_boundary():
    sol = fl.solve(SLEEPY)
    assert (sol.x.prob_zero, sol.y.prob_zero, sol.y.mean()) == approx(
        (0.6751, 0.6388, 0.4243), abs=1e-4
    )
    on_stencil = fl.solve(SLEEPY, fl.Mesh.stencil(33, 0.1, 1e-6, 1))
    assert on_stencil.y.prob_zero == approx(sol.y.prob_zero, abs=1e-3)


def test_reflection():
    sol = fl.solve(REFLECTED)
    assert (sol.y.prob_zero, sol.x.prob_zero, sol.overflow.x) == approx((0.25, 0, 0), abs=1e-6)
    assert sol.y.mean() == approx(1.0526, abs=4e-4)
    assert fl.transient(REFLECTED, 2.1, 0, "up").cdf(1) == approx(0.5263, abs=1e-3)


def test_a_reducible_chain():
    law, x = (
        fl.transient(fl.Model([[0, 0], [1, -1]], [1, 0], [0, 0]), 4, 0, 1),
        np.array([0, 1, 3.5]),
    )
    assert law.cdf(x) == approx(np.exp(x - 4), abs=1e-4)
    warming_up = fl.Model([[-1, 1, 0], [0, -2, 2], [0, 1, -1]], [3, 1, -1], [2, 2, -2])
    assert fl.solve(warming_up).y.mean() == approx(4 / 3)
    two_fates = fl.Model([[-3, 1, 2], [0, 0, 0], [0, 0, 0]], [1, -1, -1], [1, -1, 1])
    assert fl.first_return(two_fates, 0, 0).probability == approx(1 / 3)


def test_results_tend_to_those_of_an_unbounded_y():
    unbounded = fl.solve(bandwidth_sharing()).y
    gaps = [
        abs(fl.solve(bandwidth_sharing(y_capacity=top)).y.mean() / unbounded.mean() - 1)
        for top in (30, 100, 1000)
    ]
    assert gaps[0] > 100 * gaps[1] and gaps[2] < 1e-6
    assert fl.solve(bandwidth_sharing(y_capacity=1e6)).y.sf(5) == approx(unbounded.sf(5), abs=1e-6)


@pytest.mark.parametrize("top", [3, 30])
def test_a_rare_loss_has_relative_accuracy(top):
    sol = fl.solve(fl.Model(T2, [1, -2], [1, -1], y_capacity=top))
    exact = fl.classical.fluid_queue(T2, [1, -1], capacity=top)
    assert (sol.y.prob_full, sol.overflow.y) == approx([exact.prob_full] * 2, rel=1e-6, abs=0)
    assert sol.y.sf(top - 1) == approx(exact.sf(top - 1), rel=1e-6, abs=0)


def test_y_that_only_rises_or_only_falls():
    full, empty = (fl.solve(fl.Model(T2, [1, -1], [r, 0], y_capacity=2)) for r in (3, -3))
    assert (full.y.prob_full, full.y.mean(), full.overflow.y, full.cdf(1, 1)) == approx(
        (1, 2, 1, 0)
    )
    assert (empty.y.prob_zero, empty.overflow.y, empty.expect(lambda x, y: x + y)) == approx(
        (1, 0, 2 / 3)
    )


@pytest.fixture(scope="module", params=range(12))
def sol(request):
    return quietly(fl.solve, random_rules(request.param), tol=1e-4, max_unknowns=600)


@pytest.mark.sample(4)
def test_conservation_and_balance(sol):
    """Whatever Y's rates add up to is what its two boundaries cut off."""
    model, slack = sol.model, 1e-4 + 10 * sol.error
    shares = np.array([quietly(sol.y.cdf, np.inf, i) for i in model.phases])
    assert shares.sum() == approx(1) and shares == approx(
        [quietly(sol.x.cdf, np.inf, i) for i in model.phases], abs=slack
    )
    wasted = -np.dot(model.r, [quietly(sol.y.cdf, 0, i) for i in model.phases])
    assert shares @ model.r == approx(quietly(lambda: sol.overflow.y) - wasted, abs=slack)


@pytest.mark.sample(3)
def test_against_the_simulator(sol):
    runs = fl.simulate.stationary(sol.model, n=300, horizon=600, rng=1)
    x, top = quietly(sol.x.mean), sol.model.y_capacity
    pairs = [
        (runs.mean_x, x),
        (runs.mean_y, sol.y.mean()),
        (runs.prob_y_zero, sol.y.prob_zero),
        (runs.estimate(lambda X, Y, phase: top == Y), quietly(lambda: sol.y.prob_full)),
        (runs.estimate(lambda X, Y, phase: X * Y), quietly(sol.expect, np.multiply)),
        (runs.estimate(lambda X, Y, phase: (x >= X) & (Y <= 0.4)), quietly(sol.cdf, x, 0.4)),
    ]
    for estimate, value in pairs:
        assert value == approx(estimate.value, abs=4.5 * estimate.stderr + 3 * sol.error)


@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", range(8))
def test_first_return_against_the_simulator(seed):
    model, n = random_rules(seed), 20_000
    y = min(model.y_capacity, 1.0)
    ret = quietly(fl.first_return, model, 0.6, 1, y, tol=1e-3, max_unknowns=600)
    runs = fl.simulate.first_return(model, 0.6, 1, n, rng=1, y=y)
    for sample, law in ((runs.time, ret.time), (runs.x, ret.x)):
        assert quietly(law.mean) == approx(
            sample.mean(), abs=4.5 * sample.std() / n**0.5 + 1e-3 * sample.mean()
        )


def test_overflow_of_x_balances_its_flows():
    sol = fl.solve(fl.Model(T2, [3, -1], [1, -1], capacity=2))
    assert sol.overflow.x == approx(3 / 3 - 2 / 3 + sol.x.prob_zero) and sol.overflow.y == 0
    assert fl.solve(sol.model, sol.mesh).overflow.x == approx(sol.overflow.x)
    assert "of X" in repr(sol.overflow)


def test_a_path_keeps_to_the_rules_of_a_line():
    path = fl.simulate.path(production_line(**UNEVEN, buffers=[3, 2]), 300, rng=1)
    assert (path.y.min(), path.y.max(), path.x.max()) == (0, 2, 3)
    dt, up = np.diff(path.time), np.asarray(path.phase)[:-1] == 0
    blocked = up & (path.y[:-1] == 2) & (path.x[:-1] < 3) & (dt > 1e-9)
    assert blocked.any() and np.diff(path.x)[blocked] / dt[blocked] == approx(0.2)


def test_new_models_are_stored_whole_and_drawn():
    for model in (production_line(), REFLECTED, SLEEPY):
        copy = pickle.loads(pickle.dumps(model))
        assert repr(copy) == repr(model) and copy._repr_html_() == model._repr_html_()
        sol = fl.solve(model, tol=1e-3)
        assert pickle.loads(pickle.dumps(sol)).y.mean() == approx(sol.y.mean())
    legend = fl.plotting.joint_density(fl.solve(production_line())).get_legend()
    assert {"at (4, 4): 0.070", "along Y = 4: 0.097"} <= {text.get_text() for text in legend.texts}


def test_chains():
    both = fl.chains.product(fl.chains.on_off(1, on=1, off=11), fl.chains.on_off(1, 1, 22))
    assert both.phases == ((0, 0), (0, 1), (1, 0), (1, 1))
    assert np.array_equal(both.T[::-1, ::-1], bandwidth_sharing().T)
    c = {(a, b): 12.48 * a - 1.6 for a, b in both.phases}
    assert fl.classical.fluid_queue(both, c).cdf(0, [(0, 0), (0, 1)]) == approx(0.35)


def queue(**options):
    return fl.Model(T2, [1, -1], [1, -1], **options)


CHATTERING = fl.Model(
    T2, [-1, -1], [P([], [1], at_zero=-1), -1], capacity=2, while_y_empty={"c": [1, -1]}
)
FEEDBACK = queue(capacity=2, while_y_empty={"c": [1, -2]})
BAD = [
    (lambda: queue(y_capacity=0), "y_capacity must be positive"),
    (lambda: queue(on_empty=[[1, 1], [0, 1]]), "on_empty is no stochastic matrix"),
    (lambda: queue(on_empty=[[1]]), "on_empty has 1 rows"),
    (lambda: queue(on_full=np.eye(2)), "Pass capacity="),
    (lambda: queue(while_y_full={"c": [0, 0]}), "Pass y_capacity="),
    (lambda: queue(while_y_empty={"s": [0, 0]}), "any of the keys 'T', 'c' and 'r'"),
    (lambda: queue(while_y_empty={"c": [0]}), "In while_y_empty: T has 2 phases"),
    (
        lambda: fl.Model(P([1], [T2, [[1, 1], [1, 1]]]), [1, -1], [1, -1]),
        "Piece 1 of T is no generator",
    ),
    (lambda: fl.Model(T2, [P([], [T2]), -1], [1, -1]), "Only T takes matrices"),
    (lambda: fl.solve(queue(while_y_empty={"c": [3, -1]})), "cannot be settled"),
    (lambda: fl.solve(CHATTERING), "would chatter at x = 0"),
    (lambda: fl.simulate.path(CHATTERING, 1), "would chatter"),
    (lambda: fl.solve(FEEDBACK, fl.Mesh.stencil(7, 0.5, 0.01, 1)), "need true atoms"),
    (lambda: fl.classical.stationary(FEEDBACK), "no exact law"),
    (lambda: fl.first_exit(FEEDBACK, 0, 0, buffer="x"), "cannot follow X alone"),
    (lambda: fl.solve(fl.Model(np.zeros((2, 2)), [-1, -1], [-1, -1])), "reducible"),
    (
        lambda: fl.solve(
            fl.Model([[-1, 1, 0], [1, -2, 1], [0, 0, 0]], [1, -1, 0], [1, -1, -1], capacity=1)
        ),
        "stop for good",
    ),
    (lambda: fl.solve(queue(y_capacity=1), tol=1e-2).psi, "has no Ψ"),
    (lambda: fl.first_return(queue(y_capacity=1), 0, 0, y=2), "above y_capacity"),
    (lambda: production_line(speeds=[1, 1]), "list of 3 numbers"),
    (lambda: fl.chains.product(), "at least one chain"),
]


@pytest.mark.parametrize("call, message", BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fl.ModelError, match=re.escape(message)):
        call()

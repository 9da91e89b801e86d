"""Input as people type it, and input that is wrong."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import fluidlib as fl

T, C, R = [[-3, 2, 1], [1, -2, 1], [1, 1, -2]], [1, 0, -2], [2, 1, -4]
MODEL = fl.Model(T, C, R, phases=["a", "b", "c"])
PAPER = fl.models.bandwidth_sharing()
MESH = fl.Mesh([0, 1, 3, 9], 4)
old_matrix = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@old_matrix
@pytest.mark.parametrize(
    "form",
    [
        lambda T: tuple(map(tuple, T)),
        np.array,
        np.matrix,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda T: np.array(T, dtype=np.float32),
        lambda T: np.array(T) + 3e-13 * np.eye(3),
    ],
)
def test_forms_of_t(form):
    assert np.array_equal(fl.Model(form(T), C, R).T, MODEL.T)


@old_matrix
@pytest.mark.parametrize(
    "form",
    [
        tuple,
        iter,
        np.array,
        np.diag,
        np.matrix,
        lambda v: np.matrix(np.diag(v)),
        lambda v: np.diag(v).tolist(),
        lambda v: sparse.csr_array(np.diag(v)),
        lambda v: np.array(v)[:, None],
        lambda v: [[x] for x in v],
    ],
)
def test_forms_of_rates(form):
    model = fl.Model(T, form(C), form(R))
    assert (model.c, model.r) == (MODEL.c, MODEL.r)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 2 if x < 1.3 else -1,
        lambda x: np.where(x < 1.3, 2, -1),
        lambda x: 2.0 if np.all(x < 1.3) else -1.0,
        fl.Piecewise([1.3], [lambda x: 2, np.poly1d([-1])]),
    ],
)
def test_forms_of_a_function(function):
    mesh = fl.Mesh([0, 1.3, 3, 9], 6)
    sol, same = (
        fl.solve(fl.Model(T, C, [r, 1, -4]), mesh) for r in (function, fl.Piecewise([1.3], [2, -1]))
    )
    assert sol.y.mean() == approx(same.y.mean(), rel=1e-9)


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: math.cos(x), [math.pi / 2, 1.5 * math.pi, 2.5 * math.pi]),
        (lambda x: (x - 2) ** 2 - 1e-8, [1.9999, 2.0001]),
        (lambda x: 1 + abs(x - 4.5), [4.5]),
        (lambda x: 1 + (x > 2), [2]),
        (lambda x: max(0, x - 2), [2]),
        (lambda x: math.exp(-x), []),
    ],
)
def test_special_points_of_a_function_become_nodes(function, expected):
    nodes = fl.Operators(fl.Model(T, C, [function, 1, -4]), MESH).mesh.nodes
    assert np.setdiff1d(nodes, MESH.nodes) == approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "nodes", [np.arange(101) * 0.1 * (1 + 1e-15), np.float32(np.arange(101) / 10)]
)
def test_nodes_that_miss_by_rounding(nodes):
    model = fl.models.bandwidth_sharing(capacity=10)
    sol, exact = (fl.solve(model, fl.Mesh(x, 1)) for x in (nodes, np.arange(101) / 10))
    assert 1.6 in sol.mesh.nodes and sol.y.mean() == approx(exact.y.mean(), rel=1e-9)


def test_breaks_that_differ_by_rounding():
    def model(level):
        return fl.Model(T, C, [fl.Piecewise([0.3], [2, 1]), fl.Piecewise([level], [1, 2]), -4])

    assert fl.solve(model(0.1 + 0.2), tol=1e-4).y.mean() == approx(
        fl.solve(model(0.3), tol=1e-4).y.mean()
    )


def test_rates_that_are_zero_but_for_rounding():
    noise = 0.1 + 0.2 - 0.3
    sol, exact = (fl.solve(fl.Model(T, [1, v, -2], [2, v, -4])) for v in (noise, 0))
    assert (sol.x.prob_zero, sol.y.prob_zero) == (exact.x.prob_zero, exact.y.prob_zero)


def test_a_vast_capacity_is_as_good_as_none():
    assert fl.solve(fl.models.bandwidth_sharing(capacity=1e9)).y.mean() == approx(4.78156172)


def test_phases_by_label_index_and_list():
    law = fl.solve(MODEL, MESH).y
    assert law.cdf(1, "b") == law.cdf(1, 1) == law.cdf(1, np.int64(1)) == law.cdf(1, ["b"])
    assert law.cdf(1, ["a", 2]) + law.cdf(1, "b") == approx(law.cdf(1))
    for labels in ([3, 2, 1], [(0, 1), (1, 0), (1, 1)]):
        assert fl.solve(fl.Model(T, C, R, labels), MESH).y.cdf(1, labels[2]) == law.cdf(1, "c")


def test_model_is_immutable_and_picklable():
    source = np.array(T, dtype=float)
    model = fl.Model(source, C, [lambda x: 1 - x, fl.Piecewise([1], [math.cos, 1]), -4])
    source[:] = 0
    with pytest.raises(AttributeError):
        model.capacity = 3
    for copy in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError):
            copy.T[0, 0] = 1
        assert np.array_equal(copy.T, T) and fl.drift(copy) == fl.drift(model)
    error = pickle.loads(pickle.dumps(fl.UnstableError("Y", 0.5)))
    assert error.drift == 0.5 and "+0.5" in str(error)


def test_solution_is_picklable():
    sol = fl.solve(PAPER)
    assert pickle.loads(pickle.dumps(sol)).cdf(1, 2) == approx(sol.cdf(1, 2))


BAD = [
    (lambda: fl.Model([[-1, 1]], [1], [1]), "square"),
    (lambda: fl.Model([], [], []), "square"),
    (lambda: fl.Model([[-1, 1], [1]], C, R), "equal length"),
    (lambda: fl.Model("T", C, R), "real numbers"),
    (lambda: fl.Model(np.array(T) * 1j, C, R), "real numbers"),
    (lambda: fl.Model([[-1, 1], [np.nan, 0]], [1, -1], [1, -1]), r"NaN.*\[1, 0\]"),
    (lambda: fl.Model([[-1, 1], [-1, 1]], [1, -1], [1, -1]), "negative off-diagonal.*row 1"),
    (lambda: fl.Model([[-1, 1], [1, -3]], [1, -1], [1, -1]), "row 1 .* sums to -2"),
    (lambda: fl.Model(np.transpose(T), C, R), "transposed"),
    (lambda: fl.Model([[0.9, 0.1], [0.5, 0.5]], [1, -1], [1, -1]), "stochastic"),
    (lambda: fl.Model(T, [1, 2], R), "c has length 2"),
    (lambda: fl.Model(T, np.ones((3, 3)), R), "diagonal"),
    (lambda: fl.Model(T, C, [1, np.inf, 1]), "r of phase 1.*infinity"),
    (lambda: fl.Model(T, C, [1, None, 1]), "r of phase 1"),
    (lambda: fl.Model(T, {"a": 1, "b": 2, "c": 3}, R, "xyz"), "do not match"),
    (lambda: fl.Model(T, {1, 2, 3}, R), "list"),
    (lambda: fl.Model(T, C, R, {"a", "b", "c"}), "phases must be a list"),
    (lambda: fl.Model(T, C, R, ["a", None, "c"]), "cannot label"),
    (lambda: fl.Mesh([[0, 1], [2, 3]], 1), "flat list"),
    (lambda: fl.solve(MODEL, tol=2), "below 1"),
    (lambda: fl.Operators(MODEL, MESH).psi(method="newton"), "method must be"),
    (lambda: fl.Operators(MODEL, MESH).block("+", 0, 0), "signs must be"),
    (lambda: fl.solve(MODEL, MESH).x.plot(kind="bars"), "kind must be"),
    (lambda: fl.simulate.stationary(MODEL, burn_in=1), "share of the horizon"),
    (lambda: fl.simulate.stationary(MODEL, executor=2), "concurrent.futures"),
    (lambda: fl.sweep(len, [1, 2]), "a function and a dict"),
    (lambda: fl.sweep(len, {"a": []}), "has no values"),
    (lambda: fl.models.bandwidth_sharing(theta1=3), "share of kappa"),
    (
        lambda: fl.classical.star_seminorm(*map(fl.classical.stationary, (MODEL, PAPER)), MESH),
        "different phases",
    ),
    (lambda: fl.Model(T, C, R, ["a", "b", "a"]), "'a' is repeated"),
    (lambda: fl.Model(T, C, R, ["a"]), "1 labels"),
    (lambda: fl.Model(T, C, R, capacity=0), "positive"),
    (lambda: fl.Model(T, C, R, capacity=np.nan), "NaN"),
    (lambda: fl.Piecewise([2, 1], [1, 2, 3]), "increasing"),
    (lambda: fl.Piecewise([1], [1]), "needs 2 pieces"),
    (lambda: fl.Piecewise([0], [1, 2]), "at_zero"),
    (lambda: fl.Mesh([0, 2, 1], 1), "Sort"),
    (lambda: fl.Mesh([1, 2], 1), "first node 0"),
    (lambda: fl.Mesh([0], 1), "at least 2"),
    (lambda: fl.Mesh([0, np.inf], 1), "infinity"),
    (lambda: fl.Mesh([0, 1], 1.5), "whole number"),
    (lambda: fl.Mesh.stencil(10, 0.1, 0.2, 1), "delta"),
    (lambda: fl.solve(PAPER, MESH), "no node at the breakpoint x = 1.6"),
    (lambda: fl.solve(fl.Model(T, C, R, capacity=2), MESH), "above the capacity"),
    (lambda: fl.solve(MODEL, [0, 1]), "fl.Mesh"),
    (lambda: fl.solve(T), "fl.Model"),
    (lambda: fl.solve(MODEL, tol=0), "positive"),
    (lambda: fl.solve(fl.Model(T, [1, 1, -1], R)), r"X is unstable \(drift \+0.3333"),
    (lambda: fl.solve(fl.Model(T, [1, 1, -2], R)), "X is unstable.*zero drift"),
    (lambda: fl.solve(fl.Model(T, C, [1, 1, -2])), "Y is unstable.*zero drift"),
    (lambda: fl.solve(fl.Model(T, C, [lambda x: math.log(x - 1), 1, -4])), "failed at x"),
    (lambda: fl.solve(fl.Model(T, C, [lambda x: np.sqrt(1 - x), 1, -4])), "NaN or infinite"),
    (lambda: fl.solve(fl.Model(T, C, [lambda x: np.sin(1e12 * x), 1, -4])), "not piecewise smooth"),
    (lambda: fl.first_return(fl.Model(T, C, [1, 1, -2]), 1, 0, mesh=MESH), "zero drift"),
    (lambda: fl.first_return(MODEL, -1, "a"), "outside the domain"),
    (lambda: fl.first_return(MODEL, 10, "a", mesh=MESH), "outside the mesh"),
    (lambda: fl.first_return(MODEL, 1, "a", y=-1), "zero or positive"),
    (lambda: fl.first_return(MODEL, 1, "z"), "Unknown phase 'z'.*'a', 'b', 'c'"),
    (lambda: fl.first_return(MODEL, 1, 3), "index from 0 to 2"),
    (lambda: fl.first_return(MODEL, 1, "a", mesh=MESH).time.lst(-1), "real part"),
    (lambda: fl.transient(MODEL, -1, 1, "a"), "zero or positive"),
    (lambda: fl.transient(MODEL, 1, 10, "a", MESH), "outside the mesh"),
    (lambda: fl.solve(MODEL, MESH).x.cdf(1, ["a", 0]), "repeated"),
    (lambda: fl.solve(MODEL, MESH).x.ppf(99), "between 0 and 1"),
    (lambda: fl.solve(MODEL, MESH).cdf([1, 2], [1, 2, 3]), "broadcast"),
    (lambda: fl.simulate.first_return(MODEL, 1, "a", n=0), "1 or more"),
    (lambda: fl.simulate.first_return(MODEL, 1, "a", rng="seed"), "rng"),
    (lambda: fl.simulate.path(fl.models.coral_reef(), 5, x=2), "outside the domain"),
    (lambda: fl.models.bandwidth_sharing(alpha2=-1), "alpha2 must be positive"),
]


@pytest.mark.parametrize("call, message", BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fl.ModelError, match=message):
        call()


def test_x_that_can_be_trapped_in_two_ranges():
    c = [fl.Piecewise([1, 2], [-1, 1, 1]), fl.Piecewise([1, 2], [-1, -1, 1])]
    model = fl.Model([[-1, 1], [1, -1]], c, [1, -2], capacity=3)
    ret = fl.first_return(model, 1.5, 0, tol=1e-3)
    runs = fl.simulate.first_return(model, 1.5, 0, 20_000, 500, rng=1)
    assert ret.x.cdf(1.5) == approx(np.mean(runs.x <= 1.5), abs=0.012)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fl.solve(MODEL, fl.Mesh([0, 1], 10**6)),
        lambda: fl.solve(MODEL, fl.Mesh(np.linspace(0, 9, 10**6), 7)),
        lambda: fl.solve(MODEL, fl.Mesh(np.linspace(0, 9, 30_000), 7)),
        lambda: fl.Mesh.stencil(10**10, 0.1, 0.01, 1),
        lambda: fl.simulate.first_return(MODEL, 1, 0, n=10**11),
        lambda: fl.models.bandwidth_sharing(sources1=1000, sources2=1000),
    ],
)
def test_too_large_is_refused_before_it_is_allocated(call):
    tracemalloc.start()
    try:
        with pytest.raises(fl.ModelError, match=r"needs about [\d,.]+ GB.*limit of 4 GB"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()

"""The one reading of a model, which the solvers and the simulator share, and so cannot check.

It is checked against values that are worked out, and on pairs of models that mean the same.
"""

import math

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib._geometry.partition import Partition, first_phases
from fluidlib._laws.exact import Problem
from fluidlib._model.layers import CEILING, FLOOR
from tests.round_models import edge_model

M, P = fl.Model, fl.Piecewise
A, B = np.array([[-1.0, 1], [1, -1]]), np.array([[-5.0, 5], [2, -2]])


@pytest.mark.parametrize("nodes", [[0, 1], [0, 1, 2], [0, 0.5, 1, math.inf]])
def test_a_break_is_read_alike_wherever_the_partition_ends(nodes):
    """In the first phase, X keeps still by spending 3/4 of its time below the break."""
    model = M(P([1], [A, B]), [P([1], [1, -3]), P([1], [1, 0])], [P([1], [4, 8])] * 2)
    partition = Partition(model, np.array(nodes, dtype=float))
    k = partition.node_at(1)
    assert partition.direction[k].tolist() == [0, 0]
    assert partition.r_on_node(k) == approx([5, 8])
    assert partition.T_on_node(k) == approx(np.array([[-2, 2], [2, -2]]))


def test_which_phases_may_start_the_long_run():
    T = [[-1, 1], [0, 0]]
    assert first_phases(M(T, [1, -1], on_empty=[[1, 0], [1, 0]])).tolist() == [True, False]
    assert first_phases(M(T, [1, -1])).all() and first_phases(M(T, [0, 0])).all()


def test_reach_follows_the_order_of_the_phases():
    """X crosses [0, 1] once. Y could gain 2 if the fall came first, and its floor stopped it."""
    c, r = [P([1], [1, 0])] * 2, [P([1], [2, 0]), P([1], [-1, 0])]
    problem = Problem(M([[-1, 1], [0, 0]], c, r, y_capacity=9), [0.0], np.array([True, False]), 3)
    assert problem.reach.heights() == approx((2, 5), abs=1e-5)
    assert not problem.reach.touches(FLOOR) and not problem.reach.touches(CEILING)


def test_reach_finds_a_cycle_that_spans_several_cells():
    """X bounces between its ends, and Y gains on each way up."""
    flips = {"on_empty": [[1, 0], [1, 0]], "on_full": [[0, 1], [0, 1]]}
    model = M(np.zeros((2, 2)), [1, -1], [P([1], [0, 1]), 0], capacity=2, **flips)
    assert Problem(model, [0.5], np.array([True, False]), 1).reach.heights() == (1, math.inf)


def mapped(rate, convert):
    ends = (None if own is None else convert(own) for own in (rate.at_zero, rate.at_capacity))
    return P(rate.breaks, [*map(convert, rate.pieces)], *ends)


def split(model):
    """With the first phase in two halves, which also change into each other."""
    n = len(model.phases)
    copied, halves = [*range(n), 0], np.c_[np.eye(n), np.eye(n)[0]] / np.r_[2, np.ones(n - 1), 2]

    def generator(T):
        rates = (T - np.diag(np.diag(T)))[copied] @ halves
        rates[0, n] = rates[n, 0] = 1
        return fl.chains.generator(rates).T

    def converted(name, value):
        if name == "T":
            return mapped(value, generator)
        if name in ("c", "r"):
            return [value[i] for i in copied]
        if name.startswith("on"):
            return value[copied] @ halves
        return {key: converted(key, own) for key, own in value.items()}

    names = "T", "c", "r", "on_empty", "on_full", "while_y_empty", "while_y_full"
    given = {name: own for name in names if (own := getattr(model, name)) is not None}
    sizes = {"capacity": model.capacity, "y_capacity": model.y_capacity}
    return M(**{name: converted(name, own) for name, own in given.items()}, **sizes)


def long_run_of(model):
    try:
        sol = fl.solve(model, tol=1e-4, max_unknowns=500)
    except fl.ModelError as refusal:
        return [float(isinstance(refusal, fl.UnstableError))]
    return [sol.x.mean(), sol.x.prob_zero, sol.y.prob_zero, sol.y.mean()]


@pytest.mark.filterwarnings("ignore::fluidlib.AccuracyWarning")
@pytest.mark.parametrize("seed", range(20))
def test_a_phase_that_is_split_in_two(seed):
    model = edge_model(seed)
    assert long_run_of(split(model)) == approx(long_run_of(model), rel=2e-3, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_capacity_against_a_break_where_c_stops(seed):
    rng = np.random.default_rng(seed)
    T, full = (fl.chains.generator(rng.choice([0.5, 1, 2], (3, 3))).T for _ in range(2))
    c, r, held = [1, rng.choice([0, 2]), -1], [1, -1, -2], rng.choice([-1, 0, 1], 3)
    capped = M(
        P([], [T], at_capacity=full),
        c,
        [P([], [a], at_capacity=b) for a, b in zip(r, held, strict=True)],
        capacity=2,
        y_capacity=3,
    )
    stops = [P([2], [a, min(a, 0)]) for a in c]
    rates = [P([2], own) for own in zip(r, held, strict=True)]
    open_above = M(P([2], [T, full]), stops, rates, y_capacity=3)
    assert long_run_of(open_above) == approx(long_run_of(capped), rel=1e-3)


@pytest.mark.sample(1)
@pytest.mark.parametrize("seed", range(6))
def test_a_mirror_image(seed):
    """c is never zero beside the break, nor leads away on both sides: there the upper one wins."""
    rng = np.random.default_rng(seed)
    T = [fl.chains.generator(rng.choice([0.5, 1, 2], (3, 3))).T for _ in range(2)]
    c, r = rng.choice([-2, -1, 1, 2], (2, 3, 2))
    c = -np.sort(-c)
    jumps = np.eye(3)[rng.permutation(3)]

    def model(order, way, **rules):
        speeds, rates = ([P([1], own[::order]) for own in rows] for rows in (way * c, r))
        return M(P([1], T[::order]), speeds, rates, capacity=2, y_capacity=2, **rules)

    start = {"buffer": "y", "high": 1.75, "y": 0.8, "tol": 1e-3}
    out = fl.first_exit(model(1, 1, on_empty=jumps), 0.5, 0, **start)
    image = fl.first_exit(model(-1, -1, on_full=jumps), 1.5, 0, **start)
    assert out.prob_high == approx(image.prob_high, abs=2e-3)
    assert out.x.mean() == approx(2 - image.x.mean(), abs=5e-3)

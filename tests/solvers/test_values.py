"""A result is a value: nothing that the user does after a call changes it."""

import copy
import gc
import importlib
import math
import pickle
import sys
import types
import weakref

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import fluidlib as fl
from fluidlib._laws.distribution import source_of
from tests.ordinary_models import T2, P

PAPER = fl.models.bandwidth_sharing()


def test_models_solved_in_a_loop_keep_their_own_rates():
    solutions = [
        fl.solve(fl.Model(T2, [1, -1], [1, lambda x: -mu * (1 + x / 10)]))  # noqa: B023
        for mu in (1, 2)
    ]
    assert [sol.y.isf(1e-7) for sol in solutions] == approx([11.0186, 9.0466], abs=2e-3)


def test_a_model_that_is_solved_again_sees_its_functions_as_they_are_then():
    rates = {"mu": 1}
    model = fl.Model(T2, [1, -1], [1, lambda x: -rates["mu"]])
    first = fl.solve(model)
    rates["mu"] = 2
    assert first.model is model and fl.solve(model).y.mean() < 0.6 * first.y.mean()
    assert fl.solve(copy.copy(first).model).y.mean() == approx(2 / 3)


def test_a_stored_result_needs_none_of_the_users_modules(tmp_path, monkeypatch):
    (tmp_path / "own_rates.py").write_text("def drain(x):\n    return -1 - x / 10\n")
    monkeypatch.syspath_prepend(tmp_path)
    model = fl.Model(T2, [1, -1], [1, importlib.import_module("own_rates").drain])
    mesh = fl.Mesh([0, 1, 4, 12], 4)
    results = {
        "o.y.sf(3)": fl.solve(model),
        "o.sf(3)": fl.solve(model, mesh).y,
        "o.mean()": fl.classical.stationary(model),
        "o.time.mean()": fl.first_return(model, 1, 0, tol=1e-3),
        "o.time.lst(1)": fl.first_return(model, 1, 0, mesh=mesh),
        "o.prob_high": fl.first_exit(model, 1, 0, buffer="x", high=2),
        "o.psi()[3, 3]": fl.Operators(model, mesh),
    }
    stored = {reading: pickle.dumps(result) for reading, result in results.items()}
    stored_model = pickle.dumps(model)
    (tmp_path / "own_rates.py").unlink()
    del sys.modules["own_rates"]
    importlib.invalidate_caches()
    for reading, result in results.items():
        assert eval(reading, {"o": pickle.loads(stored[reading])}) == eval(reading, {"o": result})
    with pytest.raises(fl.ModelError, match="stored as code.*own_rates"):
        pickle.loads(stored_model)


def test_the_model_of_a_stored_result_answers_other_questions_or_says_why_not():
    model = fl.Model(T2, [1, -1], [1, lambda x: -1 - x / 10])
    stored = pickle.loads(pickle.dumps(fl.solve(model))).model
    means = [fl.first_return(own, 5, 0, tol=1e-4).time.mean() for own in (model, stored)]
    assert means[0] == approx(means[1], rel=1e-6)
    with pytest.raises(
        fl.ModelError, match="holds its rates only up to x = 140.*build the model again"
    ):
        fl.first_return(stored, 100, 0)


def test_a_function_need_not_be_defined_where_x_never_goes():
    sol = fl.solve(fl.Model(T2, [1, -1], [1, lambda x: -np.sqrt(1 - x / 100)]), tol=1e-3)
    assert sol.y.mean() == approx(2 / 3, rel=0.05)


def test_the_papers_arrays_are_the_users_own():
    mesh = fl.Mesh.stencil(83, 0.2, 0.001, 1)
    sol, fresh, ops = fl.solve(PAPER, mesh), fl.solve(PAPER, mesh), fl.Operators(PAPER, mesh)
    psi, mass, block = ops.psi(), ops.M, ops.block("+-", "11", "10")
    for array in (sol.p, sol.psi, sol.K, sol.xi, ops.B.data, ops.R.data, ops.sign, ops.eta):
        array *= 3
    assert sol.expect(np.add) == fresh.expect(np.add) and sol.y.sf(3) == fresh.y.sf(3)
    assert np.array_equal(sol.p, fresh.p) and np.array_equal(ops.psi(), psi)
    assert np.array_equal(ops.M, mass) and np.array_equal(ops.block("+-", "11", "10"), block)


def test_an_estimate_cannot_spoil_the_sample():
    runs = fl.simulate.stationary(fl.models.tandem(), 50, 300, rng=1)
    runs.estimate(lambda x, y, phase: np.subtract(y, 1, out=y))
    assert runs.y.mean() == approx(runs.mean_y.value)


def test_the_chances_of_the_first_phase_are_fixed_at_the_call():
    chances = {"01": 0.9, "11": 0.1}
    ret = fl.first_return(PAPER, 5, chances)
    chances.update({"01": 0.1, "11": 0.9})
    assert pickle.loads(pickle.dumps(ret)).time.mean() == approx(19.92, abs=0.005)


class Arguments:
    """Random arguments for every call, each of which can be changed in place."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        up, down = rng.uniform(1.8, 3), rng.uniform(0.5, 1)
        self.T, self.c = np.array([[-up, up], [down, -down]]), [1.0, -rng.uniform(1, 2)]
        self.slopes, self.jumps = rng.uniform(0.05, 0.2, 2), np.array([[1, 0], [0.2, 0.8]])
        self.settings = settings = types.SimpleNamespace(drain=rng.uniform(1.5, 2))
        r = [lambda x: 1 + self.slopes[0] * x, lambda x: -settings.drain - self.slopes[1] * x]
        self.model = fl.Model(self.T, self.c, r, on_empty=self.jumps)
        self.law = stats.uniform(loc=0.5, scale=rng.uniform(0.5, 1))
        self.level, self.height = np.array([rng.uniform(0.5, 1)]), np.array([0.4])
        self.x = self.law if seed % 2 else self.level
        self.phase = pd.Series([0.7, 0.3]) if seed % 2 else {0: 0.7, 1: 0.3}
        self.nodes, self.times = np.array([0.0, 1, 3, 9]), [1.5]

    def change(self):
        for array in (self.T, self.slopes, self.level, self.height, self.nodes):
            array *= 1.5
        self.jumps[:], self.c[0], self.times[0] = np.eye(2), 0.5, 4
        self.settings.drain, self.law.kwds["loc"] = 5, 0.1
        self.phase[0], self.phase[1] = 0.1, 0.9


AIMS = {"tol": 1e-3, "max_unknowns": 250}
CALLS = {
    "solve": (
        lambda a: fl.solve(a.model, **AIMS),
        lambda o: [o.y.sf(9), o.cdf(1, 2), o.expect(np.multiply), o.x.mean()],
    ),
    "solve on a mesh": (lambda a: fl.solve(a.model, fl.Mesh(a.nodes, 4)), lambda o: [o.y.sf(2)]),
    "operators": (lambda a: fl.Operators(a.model, fl.Mesh(a.nodes, 2)), lambda o: [*o.psi(1)[0]]),
    "return": (
        lambda a: fl.first_return(a.model, a.x, a.phase, a.height, **AIMS),
        lambda o: [o.time.lst(0.3), o.x.sf(3), o.time.mean()],
    ),
    "exit of X": (
        lambda a: fl.first_exit(a.model, a.x, a.phase, buffer="x", high=3, **AIMS),
        lambda o: [o.prob_high, o.time.cdf(2), o.high.time.mean()],
    ),
    "exit of Y": (
        lambda a: fl.first_exit(a.model, a.x, a.phase, a.height, buffer="y", high=2, **AIMS),
        lambda o: [o.prob_high, o.x.mean(), o.time.mean()],
    ),
    "transient": (
        lambda a: fl.transient(a.model, a.times, a.x, a.phase, **AIMS)[0],
        lambda o: [o.sf(2.4), o.var()],
    ),
}


@pytest.mark.sample(7)
@pytest.mark.filterwarnings("ignore::fluidlib.AccuracyWarning")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("seed", range(2))
def test_changing_every_argument_after_the_call_changes_no_answer(name, seed):
    call, read = CALLS[name]
    right, arguments = read(call(Arguments(seed))), Arguments(seed)
    result = call(arguments)
    before = pickle.dumps(result)
    arguments.change()
    assert pickle.dumps(result) == before
    for own in (copy.deepcopy(result), pickle.loads(before), result):
        assert read(own) == approx(right, rel=1e-12, abs=0)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * (x - 1)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (lambda: stats.Uniform(a=1, b=2), 1.5),
        (lambda: stats.Binomial(n=2, p=0.25), 0.5),
        (lambda: stats.rv_discrete(values=([1, 2], [0.5, 0.5]))(loc=2), 3.5),
        (lambda: stats.rv_discrete(values=([0.1, 0.7], [0.5, 0.5])), 0.4),
        (lambda: stats.poisson(2, loc=0.5), 2.5),
        (lambda: stats.beta(0.5, 0.5), 0.5),
        (lambda: stats.rv_histogram(([1, 3], [0, 1, 2])), 1.25),
        (lambda: Ramp(a=1, b=2), 5 / 3),
    ],
)
def test_kinds_of_random_start(law, mean):
    try:
        start = law()
    except AttributeError:
        pytest.skip("this SciPy lacks that law")
    rising = fl.Model([[0]], [1], [0])
    assert fl.transient(rising, 1, start, 0).mean() == approx(mean + 1, rel=1e-3)


def test_piecewise_generators_compare_by_value():
    first, second = (P([1], [np.array(T2), k * np.array(T2)]) for k in (2, 3))
    assert first == P([1], [T2, 2 * np.array(T2)]) and first != second != 1
    assert len({P([1], [1, 2]), P([1.0], [1.0, 2.0]), P([1], [1, 2], 0), first}) == 3


@pytest.mark.parametrize("top", [math.inf, 3])
def test_a_result_frees_its_meshes_as_soon_as_it_is_dropped(top):
    """The collector of cycles comes too seldom for a sweep over large models."""
    model = fl.Model([[-2, 2], [1, -1]], [1, -1], [1, -2], y_capacity=top)
    gc.disable()
    try:
        sol, ret, law = fl.solve(model), fl.first_return(model, 0, 0), fl.transient(model, 1, 0, 0)
        sol.y.cdf(1), ret.time.cdf(1), law.cdf(0.5)
        solutions = [weakref.ref(source_of(result).base) for result in (sol, ret, law)]
        del sol, ret, law
        assert [solution() for solution in solutions] == [None] * 3
    finally:
        gc.enable()

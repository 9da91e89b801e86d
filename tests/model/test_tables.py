"""Labelled input means what its labels say."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sympy
import xarray as xr
from pytest import approx

import fluidlib as fl

PHASES = ["on", "mid", "off"]
T = pd.DataFrame([[-3, 2, 1], [1, -2, 1], [0.5, 1, -1.5]], PHASES, PHASES)
C, R = pd.Series([2, -0.5, -1.5], PHASES), pd.Series([1, -1, -0.6], PHASES)
CLEAN = fl.Model(T.to_numpy(), C.tolist(), R.tolist(), PHASES)


def assert_clean(model):
    order = [model.phases.index(label) for label in PHASES]
    assert model.T[np.ix_(order, order)] == approx(CLEAN.T)
    assert [(model.c[i], model.r[i]) for i in order] == list(zip(CLEAN.c, CLEAN.r, strict=True))


def test_the_result_of_a_sorted_series():
    model = fl.Model(T, C, R.sort_index(), phases=PHASES)
    assert fl.solve(model).y.mean() == approx(0.217462, abs=1e-6)


@pytest.mark.parametrize("phases", [None, PHASES, sorted(PHASES)])
@pytest.mark.parametrize(
    "matrix",
    [
        T,
        T.sort_index(),
        T.sort_index(axis=1),
        T.reset_index(),
        T.where(~np.eye(3, dtype=bool)),
        xr.DataArray(T.sort_index(axis=1), dims=["from", "to"]),
        T.T.to_dict(),
        {"on": {"mid": 2, "off": 1}, "mid": {"on": 1, "off": 1}, "off": {"on": 0.5, "mid": 1}},
        fl.chains.generator(T.clip(lower=0)),
    ],
)
def test_forms_of_a_labelled_t(matrix, phases):
    model = fl.Model(matrix, C, R.sort_index(), phases)
    assert_clean(model)
    assert phases is None or list(model.phases) == phases


@pytest.mark.parametrize(
    "form",
    [
        lambda v: v.to_dict(),
        lambda v: v.to_frame(),
        lambda v: v.to_frame().T,
        lambda v: v.reset_index(),
        lambda v: xr.DataArray(v, dims="phase"),
        lambda v: pd.DataFrame(np.diag(v), v.index, v.index),
    ],
)
def test_forms_of_labelled_rates(form):
    assert_clean(fl.Model(T, form(C.sort_index()), form(R.sort_values())))


def test_rates_supply_the_labels_and_default_indices_do_not():
    assert fl.Model(CLEAN.T, C, R.tolist()).phases == tuple(PHASES)
    assert_clean(fl.Model(pd.DataFrame(CLEAN.T), pd.Series(CLEAN.c), pd.DataFrame(CLEAN.r), PHASES))
    assert fl.Model(CLEAN.T, CLEAN.c, pd.Series(CLEAN.r).sort_values(), [0, 1, 2]).r == CLEAN.r
    assert_clean(fl.Model(pickle.loads(pickle.dumps(fl.chains.generator(T))), C, R))


@pytest.mark.parametrize("options", [{}, {"index_col": 0}])
@pytest.mark.parametrize(
    "text",
    [
        T.to_csv(),
        ",on,mid,off\non,,2,1\nmid,1,,1\noff,0.5,1,\n",
        "from, on, mid, off,\non,-3,2,1,\nmid,1,-2,1,\noff,0.5,1,-1.5,\n,,,,\n",
    ],
)
def test_csv_files(text, options):
    assert_clean(fl.Model(pd.read_csv(io.StringIO(text), **options), C, R, PHASES))


def test_excel_file(tmp_path):
    T.where(~np.eye(3, dtype=bool)).to_excel(tmp_path / "T.xlsx")
    assert_clean(fl.Model(pd.read_excel(tmp_path / "T.xlsx"), C, R))


@pytest.mark.parametrize("labels", [["10", "01", "00"], [2, 0, 1]])
def test_labels_that_a_file_turns_into_numbers(labels):
    text = pd.DataFrame(CLEAN.T, labels, labels).to_csv()
    model = fl.Model(pd.read_csv(io.StringIO(text), index_col=0), CLEAN.c, CLEAN.r)
    assert model.phases == tuple(labels) and np.array_equal(model.T, CLEAN.T)


def test_rounded_rates_are_refused_with_the_remedy():
    rounded = (T / 7).round(3)
    with pytest.raises(fl.ModelError, match=r"look rounded.*fl.chains.generator\(T\)"):
        fl.Model(rounded.mask(np.eye(3, dtype=bool), rounded - 0.001), C, R)
    assert approx(CLEAN.T / 7, abs=1e-3) == fl.Model(fl.chains.generator(rounded), C, R).T


x, a = sympy.symbols("x a")
BAD = [
    (
        lambda: fl.Model(T, C, R.rename({"mid": "low"})),
        "missing: ['mid']; unknown or repeated: ['low']",
    ),
    (lambda: fl.Model(T.rename(columns={"on": "up"}), C, R), "columns of T do not match its rows"),
    (lambda: fl.Model(T, C, R, ["a", "b", "c"]), "labels of T do not match"),
    (lambda: fl.Model(T, C.tolist(), R, sorted(PHASES)), "order of c, which has none, is unclear"),
    (lambda: fl.Model(CLEAN.T, C, R.sort_index()), "order of T, which has none, is unclear"),
    (lambda: fl.Model(T.clip(lower=0), C, R), "fl.chains.generator(T)"),
    (lambda: fl.Model(T.replace(2, np.nan), C, R), "fillna(0)"),
    (lambda: fl.Model(T.assign(note=1, more=2), C, R), "Keep the labels and the rates"),
    (lambda: fl.Model(pd.read_csv(io.StringIO(T.to_csv(sep=";"))), C, R), "sep="),
    (lambda: fl.Model(pd.read_csv(io.StringIO("a;b\n-1,5;1,5\n2;-2\n1,5;2,5")), C, R), "decimal="),
    (lambda: fl.Model(T, C.where(C < 0).to_frame(), R), "finite"),
    (lambda: fl.Model(T, pd.concat([C, R], axis=1), R), "just one of them"),
    (lambda: fl.Model({"on": 1}, [1], [1]), "{from: {to: rate}}"),
    (lambda: fl.Model({"on": {"of": 1}}, [1], [1]), "to 'of', which is not one of its phases"),
    (lambda: fl.Model(T, C, R, capacity="5"), "without quotes"),
    (lambda: fl.Model(T, C, [a * x, -1, -1]), "Substitute numbers for all but x"),
    (lambda: fl.solve(CLEAN, 1e-8), "write tol=1e-08"),
    (lambda: fl.classical.stationary(CLEAN).cdf(1, np.array([True])), "needs 3 entries"),
]


@pytest.mark.parametrize("call, message", BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fl.ModelError, match=re.escape(message)):
        call()


def test_phases_chosen_by_pandas():
    law = fl.classical.stationary(CLEAN)
    for phase in (T.index[1:], pd.Series(["mid", "off"]), (C < 0).sort_index(), C.to_numpy() < 0):
        assert law.cdf(1, phase) == approx(law.cdf(1, ["mid", "off"]))


def test_sympy_and_a_capacity_of_none():
    model = fl.Model(T, C, [1 - sympy.exp(-x), sympy.Rational(-1, 2), -1], capacity=None)
    same = fl.Model(T, C, [lambda v: 1 - np.exp(-v), -0.5, -1])
    assert fl.drift(pickle.loads(pickle.dumps(model))) == approx(fl.drift(same))


def test_at_capacity_without_a_capacity():
    with pytest.warns(UserWarning, match="at_capacity has no effect.*capacity="):
        fl.Model(T, C, [fl.Piecewise([], [1], at_capacity=2), -1, -1])


def read(text, index_col=0, **options):
    return pd.read_csv(io.StringIO(text), index_col=index_col, **options)


def test_numbered_states_keep_their_labels():
    model = fl.Model(read("up,1,0\n1,-1,1\n0,3,-3"), read("up,c\n0,-2\n1,1").c, [1, -1])
    assert (model.phases, model.c) == ((1, 0), (1, -2))
    three = read("s,2,0,1\n2,-1,1,0\n0,0,-1,1\n1,1,0,-1")
    assert fl.Model(three, read("s,c\n0,5\n1,6\n2,7", None), [1, 2, 3]).c == (7, 5, 6)


@pytest.mark.parametrize("index_col", [0, None])
@pytest.mark.parametrize(
    "text",
    [
        "up,1,0\n0,3,0\n1,0,1",
        "s,0,1\n0,-6/2,3\n1,2/2,-1",
        "s,0,1\n0,-3,3\n,,\n1,1,-1",
        "s,0,1\n0,-,3\n1,1,–",
        "s,1,0\n0,3, - \n1,-,1",
    ],
)
def test_tables_as_people_type_them(text, index_col):
    chain = fl.chains.generator(read(text, index_col))
    assert [int(label) for label in chain.phases] == [0, 1]
    assert chain.T.tolist() == [[-3, 3], [1, -1]]


def test_a_state_that_is_called_all():
    assert fl.Model(read("s,none,all\nnone,-1,1\nall,2,-2"), [1, -1]).phases == ("none", "all")


@pytest.mark.parametrize("index_col", [0, None])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s,a,b\na,-1,1\nb,2,-2\nTotal,1,-1", "totals"),
        ("s,a,b,Sum\na,0,1,1\nb,2,0,2\nSum,2,1,3", "totals under 'Sum'"),
        ("-1,1\n2,-2", "header=None"),
        ("s;a;b\na;-1;1\nb;2;-2", "sep="),
        ("a,-1,1\nb,2,-2", "header=None"),
        ("-2,1,1\n1,-2,1\n1,1,-2", "header=None"),
        ("s,a,b\na,-1,1\nb,two,-2", "'two' from 'b' to 'a'"),
        ("s,a,b\na,-1,-\nb,2,-2", "'-' from 'a' to 'b'.*0 for no jump"),
    ],
)
def test_a_table_that_cannot_be_read_names_the_real_cause(text, cause, index_col):
    with pytest.raises(fl.ModelError, match=cause):
        fl.chains.generator(read(text, index_col))


def test_rows_that_may_be_states_or_positions_are_refused():
    numbered = pd.DataFrame([[-1, 1], [3, -3]], [1, 0], [1, 0])
    with pytest.raises(fl.ModelError, match=r"unclear.*c.to_dict\(\)"):
        fl.Model(numbered, pd.DataFrame({"c": [-2, 1]}).c, [1, -1])
    for table in (read(",1,0\n0,3,0\n1,0,1"), read("1,0\n0,1\n3,0", None)):
        with pytest.raises(fl.ModelError, match="unclear which row is which state"):
            fl.chains.generator(table)


@pytest.mark.parametrize("slip", ["DOWN", "down.", "ｄｏｗｎ"])
def test_a_slip_in_the_name_of_a_state_warns(slip):
    with pytest.warns(fl.AccuracyWarning, match="taken as two states"):
        fl.chains.generator([("up", "down", 0.1), (slip, "up", 2)])


def test_jumps_that_were_read_with_the_wrong_separator():
    table = pd.read_csv(io.StringIO("from;to;rate\nup;down;0,1\ndown;up;2"))
    with pytest.raises(fl.ModelError, match="sep"):
        fl.chains.generator(table)

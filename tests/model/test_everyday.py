"""Models with one buffer, tables of jumps, and the production line."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib.models import production_line
from tests.ordinary_models import T2


def test_one_buffer():
    model = pickle.loads(pickle.dumps(fl.Model(T2, [1, -1], capacity=2)))
    sol, runs = fl.solve(model), fl.simulate.stationary(model, 20, 200, rng=1)
    assert sol.x.mean() == approx(fl.classical.fluid_queue(T2, [1, -1], capacity=2).mean())
    assert sol.y.prob_zero == approx(1)
    for text in (repr(sol), repr(pickle.loads(pickle.dumps(runs))), model._repr_html_()):
        assert "X" in text and "Y" not in text
    assert "P(X full)" in repr(sol) and "Y" not in repr(pickle.loads(pickle.dumps(sol)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: fl.Model(T2, [1, -1], y_capacity=1),
        lambda: fl.first_return(fl.Model(T2, [1, -1]), 0, 0),
        lambda: fl.simulate.first_return(fl.Model(T2, [1, -1]), 0, 0),
    ],
)
def test_one_buffer_has_no_y(call):
    with pytest.raises(fl.ModelError, match="no buffer Y|one buffer"):
        call()


def test_an_expectation_that_depends_on_the_phase():
    sol = fl.solve(fl.models.bandwidth_sharing())
    by_phase = [sol.expect(lambda x, y: x * y, k) for k in range(4)]
    assert sol.expect(lambda x, y, phase: x * y * phase) == approx(by_phase @ np.arange(4))
    assert sol.expect(lambda x, y, power=2: y**power) == approx(sol.y.moment(2))
    with pytest.raises(fl.ModelError):
        sol.expect(lambda x, y, phase: phase == "01")


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    "table, phases",
    [
        ([("on", "off", 2), ("off", "on", 1)], ("on", "off")),
        (np.array([[5, 3, 2], [3, 5, 1]]), (5, 3)),
        (read("from,to,rate\non,off,2\noff,on,1"), ("on", "off")),
        (read("Rate, From, To,note\n4/2, on, off,a\n,,,\n1, off, on,b"), ("on", "off")),
        (read("from,to,rate\n1,0,2\n,,\n0,1,1"), (1, 0)),
        (read("target,source,rate\noff,on,2\non,off,1"), ("on", "off")),
        (read("To state,From state,Rate (1/h)\noff,on,2\non,off,1"), ("on", "off")),
        (read("from,to,rate\non,off,2\n,,\noff,on,1").convert_dtypes(), ("on", "off")),
        ([("on", "off", 2), (pd.NA,) * 3, ("off", "on", 1)], ("on", "off")),
    ],
)
def test_a_table_of_jumps(table, phases):
    chain = fl.chains.generator(table)
    assert chain.T.tolist() == T2 and chain.phases == phases


def test_three_rows_of_three_numbers_are_a_matrix_unless_named():
    rows = [[0, 1, 2], [1, 2, 3], [2, 0, 4]]
    assert fl.chains.generator(rows).T[1].tolist() == [1, -4, 3]
    named = pd.DataFrame(rows, columns=["from", "to", "rate"])
    assert fl.chains.generator(named).T[1].tolist() == [0, -3, 3]
    named.columns = ["source", "target", "rate"]
    assert fl.chains.generator(named).T[1].tolist() == [0, -3, 3]
    assert fl.chains.generator(read("from,a,b\na,0,2\nb,1,0")).T.tolist() == T2


@pytest.mark.parametrize(
    "text, message",
    [
        ("from,to,rate\na,b,1\na,b,2", "listed twice"),
        ("from,to,rate\na,b,-1", "not negative"),
        ("from,to,rate\na,b,fast", "'fast'"),
        ("from,to,rate\na,,1", "lacks a state"),
        ("from,to,speed,note\na,b,1,c", "column for 'rate'"),
        ("source,target,per hour\na,b,2\nb,a,1", "column for 'rate'"),
        ("a,b,2\nb,c,1\nc,a,3\na,c,1\nb,a,5", "no header, read it with names="),
        ("i,j,rate\n0,1,2\n1,2,3\n2,0,4", "column for 'from' and 'to'"),
    ],
)
def test_a_bad_table_of_jumps(text, message):
    with pytest.raises(fl.ModelError, match=message):
        fl.chains.generator(read(text))


def test_the_throughput_is_what_the_last_machine_makes():
    line = pickle.loads(pickle.dumps(production_line()))
    sol = fl.solve(line)
    starved = sol.y.cdf(0, ["101", "001"]) + sol.cdf(0, 0, "011")
    assert line.throughput() == line.throughput(sol) == approx(5 / 6 - starved, abs=1e-5)
    assert line.throughput(pickle.loads(pickle.dumps(sol))) == approx(line.throughput(sol))
    with pytest.raises(fl.ModelError, match="not this line's"):
        production_line(buffers=(3, 4)).throughput(sol)


def test_a_buffer_of_zero():
    speeds, failures = (1, 1.5, 2), (0.1, 0.2, 0.3)
    rigid = production_line(speeds=speeds, failures=failures, buffers=(0, 0))
    assert rigid.throughput() == approx(5 / 6 * 5 / 7 * 5 / 8)
    line = production_line(speeds=speeds, failures=failures, buffers=(0, 3))
    mirrored = production_line(speeds=speeds[::-1], failures=failures[::-1], buffers=(3, 0))
    assert line.throughput() == approx(mirrored.throughput(), abs=1e-6)
    nearly = production_line(speeds=speeds, failures=failures, buffers=(1e-3, 3))
    assert line.throughput() == approx(nearly.throughput(fl.solve(nearly, tol=1e-4)), abs=5e-4)

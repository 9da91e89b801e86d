"""Sweeps, and the same results on any executor."""

import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from threadpoolctl import threadpool_info

import fluidlib as fl
from fluidlib.models import bandwidth_sharing


def law_of_y(x_star, alpha2):
    law = fl.solve(bandwidth_sharing(x_star=x_star, alpha2=alpha2)).y
    return {"mean": law.mean(), "tail": law.sf([1, 5, 10])}


def test_sweep_keeps_every_point_and_its_reason():
    with pytest.warns(fl.AccuracyWarning, match="2 of 6 points.*alpha2 must be positive"):
        study = fl.sweep(law_of_y, {"x_star": [1.6, 2], "alpha2": [-1, 11, 22]}, progress=False)
    assert study.status.tolist() == [["failed", "unstable", "ok"]] * 2
    assert "+0.1447" in study.reasons[0, 1] and study.reasons[0, 2] == ""
    assert study["tail"].shape == (2, 3, 3) and np.isnan(study["mean"][:, :2]).all()
    assert (study["mean"][0, 2], study["tail"][0, 2, 1]) == approx((4.78156172, 0.29137876))
    assert study.grid["alpha2"][1].tolist() == [-1, 11, 22]


def test_sweep_records_warnings_and_odd_results():
    def measure(kind):
        rough = fl.solve(fl.models.tandem(), tol=1e-9 if kind == "rough" else 0.1, max_unknowns=99)
        return {"rough": rough.y.mean(), "fine": 2, "list": [1, 2], "nothing": None}[kind]

    with pytest.warns(fl.AccuracyWarning, match="3 of 4"):
        study = fl.sweep(measure, {"kind": ["rough", "fine", "list", "nothing"]}, progress=False)
    assert study.status.tolist() == ["warned", "ok", "failed", "failed"]
    assert study.values[:2] == approx([1, 2], rel=1e-3) and "not reached" in study.reasons[0]


def test_sweep_with_no_stable_point_and_its_progress_bar(capsys, monkeypatch):
    monkeypatch.delenv("FLUIDLIB_PROGRESS")
    study = fl.sweep(law_of_y, {"x_star": 1.6, "alpha2": range(5, 8)})
    assert study["mean"].shape == (1, 3) and np.isnan(study["mean"]).all()
    assert "3/3" in capsys.readouterr().err


def test_sweep_survives_the_death_of_a_worker():
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(fl.AccuracyWarning, match="BrokenProcessPool"),
    ):
        study = fl.sweep(lambda k: k or os._exit(1), {"k": [1, 0]}, executor=pool, progress=False)
    assert study.values[0] == 1 and study.status[1] == "failed"


def test_threads_leave_blas_as_it_was():
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        grid = {"x_star": [1.6], "alpha2": [11, 16, 22, 30]}
        study = fl.sweep(law_of_y, grid, executor=pool, progress=False)
    assert study["mean"][0, 1:3] == approx([13.84004749, 4.78156172])
    assert threadpool_info() == before


POOLS = {
    "processes": """
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
owner = executor = ProcessPoolExecutor(2, get_context("spawn"))
""",
    "dask": """
from distributed import Client, LocalCluster
owner = LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
executor = Client(owner).get_executor()
""",
}
STUDY = """
import numpy as np
import fluidlib as fl
from threadpoolctl import threadpool_info

def build(drain):
    return fl.Model([[-2, 2], [1, -1]], [1, -1], [1, lambda x: -drain - x], capacity=2)

def measure(drain):
    threads = max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
    return {"mean": fl.solve(build(drain), tol=1e-3).y.mean(), "threads": threads}

def results(**where):
    study = fl.sweep(measure, {"drain": [0.01, 1, 2]}, progress=False, **where)
    returns = fl.simulate.first_return(build(2), 1, 0, n=110_000, rng=7, **where)
    averages = fl.simulate.stationary(build(2), n=2100, horizon=50, samples=9, rng=7, **where)
    return study, returns, averages

with owner:
    here, there = results(), results(executor=executor)
assert there[0].status.tolist() == ["unstable", "ok", "ok"], there[0].reasons
assert np.allclose(here[0]["mean"], there[0]["mean"], rtol=1e-10, equal_nan=True)
assert there[0]["threads"][1:].tolist() == [1, 1]
assert np.array_equal(here[1].time, there[1].time)
assert here[2].mean_y == there[2].mean_y
"""


@pytest.mark.sample(1)
@pytest.mark.parametrize("pool", POOLS)
def test_functions_from_a_notebook_give_the_same_on_workers(pool, tmp_path):
    if pool == "dask":
        pytest.importorskip("distributed")
    import nbformat
    from nbclient import NotebookClient

    cells = [nbformat.v4.new_code_cell(code) for code in (POOLS[pool], STUDY, "print('same')")]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    assert notebook.cells[-1].outputs[-1].text == "same\n"


def test_an_interrupt_keeps_the_finished_points():
    def measure(k):
        if k == 3:
            raise KeyboardInterrupt
        return k

    with pytest.warns(fl.AccuracyWarning, match="2 of 5 points have no value.*interrupted"):
        study = fl.sweep(measure, {"k": range(5)}, progress=False)
    assert study.values[:3].tolist() == [0, 1, 2] and study.status[3:].tolist() == ["skipped"] * 2


def test_a_worker_that_dies_early_in_a_long_sweep():
    def measure(k):
        return k if k != 50 else os._exit(1)

    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(fl.AccuracyWarning, match="skipped.*BrokenProcessPool"),
    ):
        study = fl.sweep(measure, {"k": range(20_000)}, executor=pool, progress=False)
    assert study.values[:50].tolist() == list(range(50))
    assert set(study.status[50:]) == {"failed", "skipped"} and np.isnan(study.values[50:]).all()


def test_lambdas_and_results_cross_to_workers():
    ret = fl.first_return(bandwidth_sharing(), 5, "01")
    grid = {"ask": [lambda r: r.time.mean(), lambda r: r.x.cdf(1, "00")], "result": [ret]}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        study = fl.sweep(lambda ask, result: ask(result), grid, executor=pool, progress=False)
        back = pool.submit(fl.first_return, bandwidth_sharing(), 5, "01").result()
    assert study.values.ravel() == approx([19.4724, 0.909932], abs=5e-5)
    assert back.time.mean() == approx(ret.time.mean())


def test_replicates_on_dask_are_distinct():
    distributed = pytest.importorskip("distributed")

    def measure(horizon):
        return fl.simulate.path(fl.models.tandem(), horizon).time[1]

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
    }
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        study = fl.sweep(
            measure, {"horizon": [50] * 4}, executor=client.get_executor(), progress=False
        )
    assert len(set(study.values)) == 4


def test_a_tidy_table():
    study = fl.sweep(law_of_y, {"x_star": [1.6], "alpha2": [11, 22]}, progress=False)
    table = study.to_dataframe()
    tails = ["tail[0]", "tail[1]", "tail[2]"]
    assert list(table) == ["x_star", "alpha2", "mean", *tails, "status", "reason"]
    assert table["status"].tolist() == ["unstable", "ok"] and "+0.1447" in table["reason"][0]
    assert table.loc[1, ["alpha2", "tail[1]"]].tolist() == approx([22, 0.29137876])


def test_a_measure_that_returns_a_series():
    def measure(k):
        return pd.Series({"same": k, "twice": 2 * k}).sort_values()

    study = fl.sweep(measure, {"k": [1, -1]}, progress=False)
    assert study["twice"].tolist() == [2, -2] and study.values.tolist() == [[1, 2], [-1, -2]]
    assert list(study.to_dataframe()) == ["k", "same", "twice", "status", "reason"]
    with pytest.raises(KeyError):
        study["thrice"]


def test_integers_stay_integers_beside_infinity():
    study = fl.sweep(lambda n: isinstance(n, int), {"n": [1, np.int64(2), np.inf]}, progress=False)
    assert study.values.tolist() == [1, 1, 0] and study.axes["n"].tolist() == [1, 2, np.inf]


def test_a_dask_client_serves_as_an_executor():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        study = fl.sweep(lambda k: 2 * k, {"k": [1, 2]}, executor=client, progress=False)
    assert study.values.tolist() == [2, 4]

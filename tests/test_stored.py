"""What users stored keeps opening. Each folder of stored/ was written by the release it names."""

import json
import pickle
import pickletools
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib._support import storage
from fluidlib._support.storage import PYTHON

FOLDERS = sorted((Path(__file__).parent / "stored").iterdir())
CASES = [
    pytest.param(folder / f"{name}.pkl", case, id=f"{folder.name}-{name}")
    for folder in FOLDERS
    for name, case in json.loads((folder / "expected.json").read_text()).items()
]


def read(thing, case):
    return eval(case["reading"], {"fl": fl, "o": thing})


@pytest.mark.parametrize("path, case", CASES)
def test_stored_objects_give_their_values_and_can_be_stored_again(path, case):
    if b"CodeType" in path.read_bytes() and PYTHON != "3.11":  # the samples' own Python
        with pytest.raises(fl.ModelError, match=f"by Python 3.11.* on Python {PYTHON}"):
            pickle.loads(path.read_bytes())
        return
    thing = pickle.loads(path.read_bytes())
    # The line's stored values had its atoms smeared. They open corrected, as the next test shows.
    correction = thing.error if path.stem == "line" else None
    assert read(thing, case) == approx(case["values"], rel=1e-8, abs=correction)
    again = pickle.dumps(thing)
    assert read(pickle.loads(again), case) == approx(read(thing, case), rel=1e-8)
    texts = [text for _, text, _ in pickletools.genops(again) if isinstance(text, str)]
    assert not [
        text for text in texts if re.match(r"fluidlib\.|_(?!_|reconstruct|frombuffer)", text)
    ]


def test_a_stored_result_with_a_smeared_atom_opens_corrected():
    line = pickle.loads((FOLDERS[0].parent / "5694f48" / "line.pkl").read_bytes())
    assert line.error < 1e-5
    assert line.y.prob_full == approx(0.0705807, abs=1e-7)  # as on a mesh of 4000 unknowns


def test_old_results_come_back_as_the_public_classes():
    def load(name):
        return pickle.loads((FOLDERS[0].parent / "be4366f" / f"{name}.pkl").read_bytes())

    assert type(load("solution")) is fl.Solution and 0 < load("solution").error < 1e-4
    assert type(load("first_return_on_a_mesh")) is fl.FirstReturn
    assert isinstance(load("law_of_y"), fl.Distribution) and "error" in repr(load("transient"))


def test_results_are_stored_small_and_whole():
    model = fl.models.bandwidth_sharing()
    sol, ret = fl.solve(model), fl.first_return(model, 5, "01")
    sol.y.sf(5)
    assert max(len(pickle.dumps(thing)) for thing in (sol, sol.y, ret, ret.time)) < 3000
    copy = pickle.loads(pickle.dumps(sol))
    assert copy.psi == approx(sol.psi) and np.array_equal(copy.mesh.nodes, sol.mesh.nodes)
    assert (copy.error, copy.y.sf(7)) == approx((sol.error, sol.y.sf(7)))
    assert pickle.loads(pickle.dumps(ret.time)).lst(0.1) == approx(ret.time.lst(0.1))


def test_a_function_from_another_python_is_refused(monkeypatch):
    stored = pickle.dumps(fl.Model([[0]], [-1], [lambda x: -x]))
    imported = pickle.dumps(fl.Model([[0]], [-1], [np.cos]))
    monkeypatch.setattr(storage, "PYTHON", "3.99")
    with pytest.raises(fl.ModelError, match=f"by Python {PYTHON}, and cannot run on Python 3.99"):
        pickle.loads(stored)
    assert pickle.loads(imported).r[0](0.0) == 1


@pytest.mark.parametrize(
    ("versions", "bytecode"),
    [  # of lambda x: 1 if x > 1 else 2, and lastly of lambda x: -x
        ("3.11", "97007c0064016b0400000000720264016e0164025300"),
        ("3.12", "97007c0064016b44000072026401530064025300"),
        ("3.13", "9500550053013a940000610200005301240053022400"),
        ("3.14", "800056005e0138940000640300001c005e0123005e022300"),
        ("3.11 3.12", "97007c000b005300"),
    ],
)
def test_the_python_of_an_old_function_is_told_from_its_bytecode(versions, bytecode):
    assert storage._versions_of(bytes.fromhex(bytecode)) == versions.split()


def test_a_later_format_is_refused():
    with pytest.raises(fl.ModelError, match="later fluidlib.*Upgrade"):
        fl.restore(99, "Model", {})


@pytest.mark.parametrize("name", ["model", "solution", "first_exit", "random_start", "mesh"])
def test_a_part_that_is_not_known_is_refused(name):
    thing = pickle.loads((FOLDERS[0].parent / "5694f48" / f"{name}.pkl").read_bytes())
    _, (version, kind, state) = thing.__reduce__()
    with pytest.raises(fl.ModelError, match="colour.*later fluidlib.*Upgrade"):
        fl.restore(version, kind, state | {"colour": 1})

"""Opens the pickles of release 0.1.0, which hold private classes under their modules of then.

Stand-ins take the names of those classes. One that stands for a model or a result turns its old
attributes into a record of format 1, and becomes the object that `restore` makes of it.
"""

import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import numpy as np

from ._dg.mesh import Mesh
from ._dg.space import Cells
from ._long_run.solution import Drift
from ._model.model import Model
from ._model.piecewise import Piecewise
from ._simulation.samples import Estimate
from ._support import errors
from ._support.storage import Record, load_function, restore


class _Old:
    """Just holds the attributes of a class that no longer exists."""

    def __init__(self, *arguments: object) -> None:
        pass


def _become(old: Any, record: Record) -> None:
    new = restore(1, *record)
    old.__dict__ = vars(new)
    old.__class__ = type(new)


def _migrating(to_record: Any) -> type:
    def load(self: _Old, state: dict[str, Any]) -> None:
        _become(self, to_record(state))

    return type("Migrating", (_Old,), {"__setstate__": load})


def _solution(stationary: Any, error: float | None = None) -> Record:
    space = stationary.space
    return "Solution", {"model": space.model, "mesh": space.mesh, "error": error}


class _Stationary(_Old):
    """It and its law of Y hold each other, so whichever is loaded last converts that law."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(state["y"]):
            _become(state["y"], ("part", {"whole": _solution(self), "name": "y"}))


class _HeightLaw(_Old):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(stationary := state["_stationary"]):
            _become(self, ("part", {"whole": _solution(stationary), "name": "y"}))


def _on_mesh(old: dict[str, Any]) -> dict[str, Any]:
    atoms = old["_atom_levels"], old["_atom_masses"]
    mesh, capacity = old["_space"].mesh, old["_space"].model.capacity
    on_cells = {"mesh": mesh, "masses": old["_cells"]}
    return on_cells | {"phases": old["_phases"], "capacity": capacity, "atoms": atoms}


def _time(old: dict[str, Any]) -> Record:
    """The start was stored as masses alone. Their mean is a level that gives the same masses."""
    passage = vars(old["_finest"])
    stored, masses = passage["space"], passage["_start"]
    on_cells = masses[stored.cell] * stored.polynomial[:, None, None]
    levels, weights = Cells(stored.mesh).quadrature(on_cells, 1)
    x = levels @ weights.sum(axis=1) + (stored.level * masses)[~stored.is_density].sum()
    nearest = stored.nodes[np.argmin(np.abs(stored.nodes - x))]
    state = {
        "model": stored.model,
        "x": float(nearest if abs(nearest - x) < 1e-12 * stored.nodes[-1] else x),
        "phase": stored.model.phases[stored.phase[np.flatnonzero(masses)[0]]],
        "y": passage["_y"],
        "mesh": stored.mesh,
        "path": passage["ballistic"] and tuple(passage["ballistic"]),
    }
    return "part", {"whole": ("FirstReturn", state), "name": "time"}


def _first_return(old: dict[str, Any]) -> Record:
    _, (_, _, part) = old["time"].__reduce__()  # its law of τ has been converted already
    return part["whole"]


def _empirical(old: dict[str, Any]) -> Record:
    counts = np.rint(old["_atom_masses"] * old["_draws"]).astype(int)
    tied = [np.repeat(old["_atom_levels"], column) for column in counts.T]
    by_phase = [np.r_[one, other] for one, other in zip(old["_sorted"], tied, strict=True)]
    phase = np.repeat(np.arange(len(by_phase)), [part.size for part in by_phase])
    sample = {"values": np.concatenate(by_phase), "phase": phase, "draws": old["_draws"]}
    return "empirical law", {"name": old["_name"], "phases": old["_phases"], **sample}


def _picked(kind: str, *names: str) -> type:
    return _migrating(lambda old: (kind, {name.lstrip("_"): old[name] for name in names}))


def _piecewise(breaks: Any, pieces: bytes, *ends: float | None) -> Piecewise:
    return Piecewise(breaks, load_function(pieces), *ends)


_MODULES: dict[str, dict[str, Any]] = {
    "_model": {"Model": Model},
    "_piecewise": {"Piecewise": Piecewise, "_restore": _piecewise},
    "_mesh": {"Mesh": Mesh},
    "_errors": {name: kind for name, kind in vars(errors).items() if isinstance(kind, type)},
    "_problem": {"Drift": Drift},
    "_solve": {"Solution": _migrating(lambda old: _solution(old["_stationary"], old["error"]))},
    "_stationary": {"Stationary": _Stationary, "HeightLaw": _HeightLaw},
    "_level_law": {"LevelLaw": _migrating(lambda old: ("law on a mesh", _on_mesh(old)))},
    "_first_return": {"FirstReturn": _migrating(_first_return)},
    "_time_law": {"TimeLaw": _migrating(_time)},
    "_transient": {
        "TransientLaw": _migrating(
            lambda old: ("transient law on a mesh", _on_mesh(old) | {"error": old.get("error")})
        )
    },
    "_exact": {
        "ExactLaw": _migrating(lambda old: ("exact law", {"model": old["_partition"].model})),
        "_Modes": _Old,
    },
    "_empirical": {"EmpiricalLaw": _migrating(_empirical)},
    "_samples": {
        "Averages": _picked("Averages", "_x", "_y", "_phase", "_phases"),
        "Estimate": Estimate,
        "Path": _picked("Path", "time", "x", "y", "phase", "phases"),
        "Returns": _picked("Returns", "time", "x", "phase", "returned", "phases"),
    },
    "_operators": {"Operators": _picked("Operators", "model", "mesh")},
    "_sweep": {"Sweep": _picked("Sweep", "axes", "values", "status", "reasons")},
    "_ballistic": {"Ballistic": namedtuple("Ballistic", "time x phases")},
    "_exponential": {"Exponential": _Old, "Trajectory": namedtuple("Trajectory", "of start basis")},
    "_passage": {"Passage": _Old, "_Descent": _Old},
    "_basis": {"Basis": _Old},
    "_linalg": {"Factors": _Old},
    "_pencil": {"Pencil": _Old},
    "_regimes": {"Partition": _Old},
    "_space": {"Space": _Old},
}

for _name, _contents in _MODULES.items():
    _path = f"{__package__}.{_name}"
    vars(sys.modules.setdefault(_path, ModuleType(_path))).update(_contents)

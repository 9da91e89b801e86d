"""Stochastic fluid-fluid processes, solved by the discontinuous Galerkin method.

A Markov chain φ drives a buffer X, and both drive a second buffer Y. State a `Model`, then call
`solve`, `first_return`, `first_exit` or `transient`, and check the result with `simulate`.
"""

from importlib import import_module
from types import ModuleType

from . import _migration, _views, chains, classical, core, models, simulate  # noqa: F401 (two register hooks)
from ._at_a_time.results import transient
from ._dg.mesh import Mesh
from ._dg.operators import Operators
from ._laws.distribution import Distribution
from ._long_run.solution import Solution, drift, solve
from ._model.hysteresis import hysteresis
from ._model.model import Model
from ._model.piecewise import Piecewise
from ._passages.results import FirstExit, FirstReturn, first_exit, first_return
from ._study import Sweep, sweep
from ._support.errors import AccuracyWarning, ConvergenceError, ModelError, UnstableError
from ._support.storage import restore

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Distribution",
    "FirstExit",
    "FirstReturn",
    "Mesh",
    "Model",
    "ModelError",
    "Operators",
    "Piecewise",
    "Solution",
    "Sweep",
    "UnstableError",
    "chains",
    "classical",
    "core",
    "drift",
    "first_exit",
    "first_return",
    "hysteresis",
    "models",
    "restore",
    "simulate",
    "solve",
    "sweep",
    "transient",
]


def __getattr__(name: str) -> ModuleType:
    # These two load Matplotlib and ipywidgets, so they wait until they are asked for.
    if name in ("plotting", "widgets"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Sliders for Jupyter: an explorer for any family of models, and a panel for any figure."""

import math
import re
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import ipywidgets
import numpy as np
from matplotlib.figure import Figure

from . import models, simulate
from ._laws.distribution import Distribution
from ._laws.exact import Problem
from ._long_run.solution import Solution, drift, solve
from ._model.model import Model, has_y
from ._simulation.horizons import for_stationary, time_scales
from ._views.meanings import MEANINGS
from ._views.panel import Control, Facts, Panel, control_widget, defaults
from ._views.style import OVERVIEW_SIZE
from ._views.summaries import error_bound, losses, plain
from .plotting import overview

__all__ = ["Explorer", "Panel", "bandwidth_explorer"]

_BUDGETS = [400, 1000, 2500]  # the first keeps an update quick; the estimated error is always shown
_TOLERANCES = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
_HORIZONS = {"default": 1, "5 × default": 5, "25 × default": 25}
_QUANTILE = 0.99
_PATHS = 400


class Explorer(Panel):
    """Sliders for the parameters of a model, with its stationary law.

    It shows the laws of X and Y, the joint law, the main figures and their error, and the code
    that draws the same. A button lays a simulation over the result.

    Parameters
    ----------
    build : callable
        Takes the parameters by keyword, and returns a `Model`.
    controls : dict, optional
        As for `Panel`. By default each parameter with a finite default gets a slider: from a
        quarter to twice that, or from -1 to 1 for a zero. A list gets one for each entry.
    tol : float, optional
        Passed to `solve`.
    meanings : dict, optional
        As for `Panel`. The models of the gallery have their own.

    Attributes
    ----------
    settings : dict of widgets
        For ``tol``, ``max_unknowns`` and the simulation's ``horizon``, which warnings may ask for.

    Examples
    --------
    >>> explorer = fl.widgets.Explorer(fl.models.tandem, {"mu2": (0.8, 2.0)})
    >>> explorer.facts["E[Y]"]
    '1.000'
    """

    def __init__(
        self,
        build: Callable[..., Model],
        controls: Mapping[str, Control] | None = None,
        tol: float = 1e-4,
        *,
        meanings: Mapping[str, str] | None = None,
    ) -> None:
        self._build, self._simulating = build, False
        self._horizon: float | None = None  # of the simulation that is shown
        self._kept_figure: Figure | None = None
        choices: dict[str, list[Any]] = {
            "tol": sorted({*_TOLERANCES, tol}),
            "max_unknowns": _BUDGETS,
            "horizon": [*_HORIZONS],
        }
        self.settings = {
            name: control_widget(name, control, tol) for name, control in choices.items()
        }
        for name, widget in self.settings.items():
            widget.layout.width = "240px"
            widget.observe(
                lambda change, name=name: self.simulate() if name == "horizon" else self._refresh(),
                "value",
            )
        self._button = ipywidgets.Button(
            description="Lay a simulation over it", layout={"width": "15em"}
        )
        self._button.on_click(lambda button: self.simulate())
        self._code = ipywidgets.HTML()
        meanings = meanings or MEANINGS.get(self._name_in_the_gallery, {})
        super().__init__(self._show, controls or _sliders(build), OVERVIEW_SIZE, meanings=meanings)
        row = ipywidgets.Box(
            [*self.settings.values(), self._button], layout={"flex_flow": "row wrap"}
        )
        self.children += (row, self._code)

    def _first_values(self, draw: Callable[..., Facts]) -> dict[str, Any]:
        return defaults(self._build) | _scalars(self._build)

    def _figure(self) -> Figure:
        """Always the same one: an overview takes over its axes, and its canvas knows the texts."""
        self._kept_figure = self._kept_figure or super()._figure()
        return self._kept_figure

    def _arguments(self) -> dict[str, Any]:
        """The values of the controls, with those of a list's entries put back together."""
        arguments: dict[str, Any] = {}
        for name, value in self._values().items():
            if entry := re.fullmatch(r"(\w+)\[(\d+)\]", name):
                whole = arguments.setdefault(entry[1], list(defaults(self._build)[entry[1]]))
                whole[int(entry[2])] = value
            else:
                arguments[name] = value
        return arguments

    @property
    def _name_in_the_gallery(self) -> str:
        name = getattr(self._build, "__name__", "")
        return name if getattr(models, name, None) is self._build else ""

    @property
    def code(self) -> str:
        """Code that gives the solution that is shown, prints its readouts, and draws it."""
        name = getattr(self._build, "__name__", "")
        if self._name_in_the_gallery:
            name = f"fl.models.{name}"
        elif not name.isidentifier():
            name = "build"
        arguments = ", ".join(f"{k}={_as_code(value)}" for k, value in self._arguments().items())
        tol, budget = (self.settings[key].value for key in ("tol", "max_unknowns"))
        lines = [
            "import fluidlib as fl",
            f"model = {name}({arguments})",
            f"sol = fl.solve(model, tol={tol:g}, max_unknowns={budget})",
        ]
        lines.append("print(sol)")
        for fact in (fact for fact in self.facts if "quantile" in fact):
            lines.append(f'print("{fact}:", sol.{fact[-1].lower()}.ppf({_QUANTILE}))')
        if self._horizon is None:
            return "\n".join([*lines, "figure = fl.plotting.overview(sol)"])
        runs = f"runs = fl.simulate.stationary(model, {_PATHS}, {self._horizon:g}, rng=1)"
        return "\n".join([*lines, runs, "print(runs)", "figure = fl.plotting.overview(sol, runs)"])

    def simulate(self) -> None:
        """What the button does. The simulation goes as soon as a control moves."""
        self._simulating = self._button.disabled = True
        try:
            self._refresh()
        finally:
            self._simulating = False

    def _redraw(self) -> None:
        self._horizon = None
        super()._redraw()
        self._button.disabled = not self.facts
        looks = "user-select:all;white-space:pre-wrap;line-height:1.4"  # one click selects it all
        self._code.value = plain(f'<pre style="{looks}">{escape(self.code)}</pre>')

    def _show(self, figure: Figure, /, **values: Any) -> Facts:
        model, runs = self._build(**self._arguments()), None
        tol, budget, horizon = (widget.value for widget in self.settings.values())
        sol = solve(model, tol=tol, max_unknowns=budget)
        name, law = ("Y", sol.y) if has_y(model) else ("X", sol.x)
        facts = _facts(sol, name, law) | {"estimated error": error_bound(sol.error)}
        if self._simulating:
            default = for_stationary(time_scales(model, Problem(model)))
            self._horizon = float(f"{_HORIZONS[horizon] * default:.3g}")
            runs = simulate.stationary(model, _PATHS, self._horizon, rng=1)
            for fact, attribute in ((f"P({name} = 0)", "prob_{}_zero"), (f"E[{name}]", "mean_{}")):
                facts[f"simulated {fact}"] = str(getattr(runs, attribute.format(name.lower())))
        overview(sol, runs, figure)
        return facts


def _facts(sol: Solution, name: str, law: Distribution) -> dict[str, str]:
    """Of the last buffer. If it has a capacity, what it loses says more than its drift."""
    facts = {
        f"P({name} = 0)": f"{law.prob_zero:.4f}",
        f"E[{name}]": f"{law.mean():#.4g}".rstrip("."),
    }
    if math.isfinite(sol.model.y_capacity if name == "Y" else sol.model.capacity):
        facts[f"P({name} full)"] = f"{law.prob_full:.3g}"
    else:
        facts[f"{_QUANTILE:.0%} quantile of {name}"] = f"{law.ppf(_QUANTILE):.3g}"
        facts[f"drift of {name}"] = f"{sol.drift if name == 'Y' else drift(sol.model).x:+.4g}"
    return facts | losses(sol)


def _as_code(value: Any) -> str:
    """Like repr, but it runs with no imports: also for infinity, and for NumPy's types."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        inner = ", ".join(map(_as_code, value))
        return f"[{inner}]" if isinstance(value, list) else f"({inner}{',' * (len(value) == 1)})"
    is_special = isinstance(value, float) and not math.isfinite(value)
    return f'float("{value}")' if is_special else repr(value)


def _scalars(build: Callable[..., Model]) -> dict[str, Any]:
    """The defaults, with each entry of a list under a name of its own."""
    scalars: dict[str, Any] = {}
    for name, value in defaults(build).items():
        is_list = isinstance(value, list | tuple)
        scalars |= {f"{name}[{k}]": v for k, v in enumerate(value)} if is_list else {name: value}
    return scalars


def _sliders(build: Callable[..., Model]) -> dict[str, Control]:
    hints = getattr(build, "__annotations__", {})
    controls: dict[str, Control] = {}
    for name, value in _scalars(build).items():
        if isinstance(value, bool):
            controls[name] = [False, True]
        elif not isinstance(value, int | float) or not math.isfinite(value):
            continue
        elif hints.get(name) in (int, "int"):
            controls[name] = (min(1, 2 * int(value) - 2 * (value < 0)), 2 * abs(int(value)) + 2, 1)
        elif value == 0:
            controls[name] = (-1.0, 1.0, 0.05)
        else:
            controls[name] = (*sorted([value / 4, value * 2.0]), abs(value) / 20)
    return controls


def bandwidth_explorer() -> Explorer:
    """An `Explorer` of the paper's model, with ranges that reach into instability."""
    controls: dict[str, Control] = {
        "alpha1": (6.0, 24.0, 0.5),
        "alpha2": (8.0, 40.0, 0.5),
        "x_star": (0.0, 8.0, 0.1),
        "theta1": (0.8, 2.6, 0.05),
        "kappa": (2.0, 4.0, 0.05),
        "level_dependent": [False, True],
    }
    return Explorer(models.bandwidth_sharing, controls)

"""Sliders for Jupyter: an explorer for any family of models, and a panel for any figure."""

import math
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import ipywidgets
from matplotlib.figure import Figure

from . import models, simulate
from ._laws.distribution import reader_of
from ._model.model import Model
from ._solvers.solve import solve
from ._views.html import plain
from ._views.panel import Control, Facts, Panel, defaults
from ._views.summaries import error_bound
from .plotting import joint_density

__all__ = ["Explorer", "Panel", "bandwidth_explorer"]

_MAX_UNKNOWNS = 400  # keeps an update quick; the estimated error is always shown
_QUANTILE = 0.99
_PATHS = 400


class Explorer(Panel):
    """Sliders for the parameters of a model, with its stationary law.

    It shows the laws of X and Y, the joint density, the main figures and their error, and the
    code that reproduces them. A button lays a simulation over the result.

    Parameters
    ----------
    build : callable
        Takes the parameters by keyword, and returns a `Model`.
    controls : dict, optional
        As for `Panel`. By default each parameter with a finite, positive default gets a slider
        from a quarter to twice that.
    tol : float, optional
        Passed to `solve`.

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
    ) -> None:
        self._build, self._tol, self._simulating = build, tol, False
        self._button = ipywidgets.Button(
            description="Lay a simulation over it", layout={"width": "15em"}
        )
        self._button.on_click(lambda button: self.simulate())
        self._code = ipywidgets.HTML()
        super().__init__(self._show, controls or _sliders(build), (9.6, 3))
        self.children += (self._button, self._code)

    def _first_values(self, draw: Callable[..., Facts]) -> dict[str, Any]:
        return defaults(self._build)

    @property
    def code(self) -> str:
        """Code that gives the solution that is shown."""
        name = getattr(self._build, "__name__", "")
        if getattr(models, name, None) is self._build:
            name = f"fl.models.{name}"
        elif not name.isidentifier():
            name = "build"
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._values().items())
        return (
            f"import fluidlib as fl\nmodel = {name}({arguments})\n"
            f"sol = fl.solve(model, tol={self._tol:g}, max_unknowns={_MAX_UNKNOWNS})"
        )

    def simulate(self) -> None:
        """What the button does. The simulation goes as soon as a control moves."""
        self._simulating = self._button.disabled = True
        try:
            self._refresh()
        finally:
            self._simulating = False

    def _refresh(self) -> None:
        super()._refresh()
        self._button.disabled = not self.facts
        looks = "user-select:all;white-space:pre-wrap;line-height:1.4"  # one click selects it all
        self._code.value = plain(f'<pre style="{looks}">{escape(self.code)}</pre>')

    def _show(self, figure: Figure, /, **values: Any) -> Facts:
        model = self._build(**values)
        sol = solve(model, tol=self._tol, max_unknowns=_MAX_UNKNOWNS)
        facts = {
            "P(Y = 0)": f"{sol.y.prob_zero:.4f}",
            "E[Y]": f"{sol.y.mean():#.4g}".rstrip("."),
            f"{_QUANTILE:.0%} quantile of Y": f"{sol.y.ppf(_QUANTILE):.3g}",
            "drift of Y": f"{sol.drift:+.4g}",
            "estimated error": error_bound(sol.error),
        }
        # Fixed margins save the layout pass, and do not jump about.
        figure.set_layout_engine("none")
        margins = {"left": 0.07, "right": 0.955, "bottom": 0.16, "top": 0.96, "wspace": 0.33}
        left, middle, right = figure.subplots(1, 3, gridspec_kw=margins)
        upto = reader_of(sol.x).bulk(0.02), reader_of(sol.y).bulk(0.02)
        sol.x.plot(left, upto=upto[0], label="DG", zorder=3)
        sol.y.plot(middle, upto=upto[1], label="DG", zorder=3)
        joint_density(sol, right, upto=upto)
        if self._simulating:
            runs = simulate.stationary(model, _PATHS, rng=1)
            for law, ax, end in ((runs.x, left, upto[0]), (runs.y, middle, upto[1])):
                law.plot(ax, upto=end, label="simulated", linestyle="--")
            middle.legend()
            facts["simulated P(Y = 0)"] = str(runs.prob_y_zero)
            facts["simulated E[Y]"] = str(runs.mean_y)
        return facts


def _sliders(build: Callable[..., Model]) -> dict[str, Control]:
    hints = getattr(build, "__annotations__", {})
    controls: dict[str, Control] = {}
    for name, value in defaults(build).items():
        if isinstance(value, bool):
            controls[name] = [False, True]
        elif isinstance(value, int | float) and 0 < value < math.inf:
            whole = hints.get(name) in (int, "int")
            controls[name] = (
                (1, 2 * int(value) + 2, 1) if whole else (value / 4, value * 2.0, value / 20)
            )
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

"""Pictures of solutions. Each distribution also draws itself, with its `plot` method."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from ._laws.distribution import measure_of
from ._laws.quantiles import bulk
from ._results.sketch import Sketch, sketch
from ._results.solution import Solution
from ._simulation.samples import Averages
from ._support.inputs import Array, PhaseChoice, phase_indices
from ._views.style import COLORS, axes, new_figure, style

__all__ = ["COLORS", "joint_density", "overview", "style"]

_WIDEST, _NARROWEST = 1e4, 30  # the ratios that the colours may span
_PIXELS = 160
_LEFT_OUT = 0.02  # of each buffer's mass above zero
_SMALLEST_MASS = 5e-4  # that is drawn as a line
_BLURS = (1.5, 3, 6)  # pixels
_ROUGH = 0.1  # a relative error above which a pixel is blurred


def joint_density(
    solution: Solution,
    ax: Axes | None = None,
    *,
    phase: PhaseChoice = None,
    upto: tuple[float, float] | None = None,
    **options: Any,
) -> Axes:
    """Draw the law of (X, Y), and return the axes.

    The density is on a logarithmic colour scale, and white where (X, Y) cannot be. Mass that has
    no density is drawn as lines, with its amounts in the legend: on Y's boundaries, on the atoms
    of X, and on rays. `upto` gives the largest x and y; by default each leaves out 2% of its
    buffer's mass above zero. `options` go to ``Axes.imshow``.
    """
    chosen = phase_indices(solution.model.phases, phase)
    width, height = upto or _extent(solution)
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    law = sketch(solution, width * centres, height * centres, chosen)
    ax = axes(ax)
    if law.density.max() * width * height < 1e-6:
        ax.text(0.5, 0.5, "no joint density", ha="center", transform=ax.transAxes)
    else:
        _draw_density(ax, law, (0, width, 0, height), options)
    _draw_lines(ax, law, width, height)
    ax.set(xlabel="x", ylabel="y", xlim=(0, width), ylim=(0, height))
    return ax


def overview(
    solution: Solution, runs: Averages | None = None, figure: Figure | None = None
) -> Figure:
    """Draw the laws of X and of Y and their joint law side by side, and return the figure.

    `runs`, from ``simulate.stationary``, are laid over the first two.
    """
    figure = figure or new_figure((9.6, 3))
    # Fixed margins save the layout pass, and do not jump about as a slider moves.
    figure.set_layout_engine("none")
    margins = {"left": 0.07, "right": 0.945, "bottom": 0.16, "top": 0.96, "wspace": 0.33}
    with style():
        left, middle, right = figure.subplots(1, 3, gridspec_kw=margins)
        upto = _extent(solution)
        for name, ax, end in zip("xy", (left, middle), upto, strict=True):
            getattr(solution, name).plot(ax, upto=end, label="solved", zorder=3)
            if runs is not None:
                getattr(runs, name).plot(ax, upto=end, label="simulated", linestyle="--")
        if runs is not None:
            middle.legend(loc="upper center")
        joint_density(solution, right, upto=upto)
    return figure


def _extent(solution: Solution) -> tuple[float, float]:
    return bulk(measure_of(solution.x), _LEFT_OUT), bulk(measure_of(solution.y), _LEFT_OUT)


def _draw_density(
    ax: Axes, law: Sketch, extent: tuple[float, ...], options: dict[str, Any]
) -> None:
    density, error = _without_ripples(law)
    highest = float(np.quantile(density[law.possible], 0.999))
    # The scale stops where what is left of the ripples would start to show.
    unclear = density[law.possible & (error > _ROUGH * density)]
    lowest = max(density[law.possible].min(), np.quantile(unclear, 0.9) if unclear.size else 0)
    lowest = float(np.clip(lowest, highest / _WIDEST, highest / _NARROWEST))
    if "norm" not in options:
        options["norm"] = LogNorm(options.pop("vmin", lowest), options.pop("vmax", highest))
    shown = np.ma.masked_array(np.maximum(density, highest * 1e-30), ~law.possible)
    looks: dict[str, Any] = {
        "cmap": "cividis",
        "origin": "lower",
        "extent": extent,
        "aspect": "auto",
    }
    image = ax.imshow(shown, **(looks | options))
    bar = ax.figure.colorbar(image, ax=ax, label="density of (X, Y)", extend="min")
    bar.ax.tick_params(which="minor", labelright=False)


def _without_ripples(law: Sketch) -> tuple[Array, Array]:
    """The density and its error, averaged over as wide a patch as that error calls for."""
    density, error = law.density, gaussian_filter(np.abs(law.change), 2)
    for blur in _BLURS:
        weight = gaussian_filter(law.possible * 1.0, blur) + 1e-300
        share = gaussian_filter((error > _ROUGH * density) * 1.0, 2).clip(0, 0.5) * 2
        density = density + share * (gaussian_filter(law.density, blur) / weight - density)
        left = gaussian_filter(np.abs(gaussian_filter(law.change, blur)) / weight * law.possible, 2)
        error = error + share * (left - error)
    return density, error


def _draw_lines(ax: Axes, law: Sketch, width: float, height: float) -> None:
    edge: dict[str, Any] = {"linewidth": 3, "solid_capstyle": "butt", "clip_on": False, "zorder": 3}
    for level, mass in law.on_y.items():
        if mass > _SMALLEST_MASS and level <= height:
            label = f"Y = {level:g}: {mass:.3f}"
            ax.plot([0, width], [level, level], color=COLORS["green"], label=label, **edge)
    for level, mass in law.on_levels.items():
        if mass > _SMALLEST_MASS and level <= width:
            label = f"X = {level:g}, Y inside: {mass:.3f}"
            ax.plot([level, level], [0, height], color=COLORS["purple"], label=label, **edge)
    rays = [ray for ray in law.rays if ray[2] > _SMALLEST_MASS]
    for k, (x, y, _) in enumerate(rays):
        label = f"on rays: {sum(ray[2] for ray in law.rays):.3f}" if k == 0 else "_"
        ax.plot(x, y, color=COLORS["red"], linewidth=2, label=label, gid="ray")
    if ax.get_legend_handles_labels()[0]:
        looks: dict[str, Any] = {"frameon": True, "framealpha": 0.85, "edgecolor": "none"}
        ax.legend(loc="upper right", fontsize="x-small", handlelength=1.2, **looks)

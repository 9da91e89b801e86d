"""Pictures of solutions. Each distribution also draws itself, with its `plot` method."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, StrMethodFormatter
from scipy.ndimage import gaussian_filter

from ._laws.distribution import curve_of, measure_of
from ._laws.measure import bulk, first_below
from ._long_run.sketch import Line, Sketch, sketch
from ._long_run.solution import Solution
from ._model.model import has_y
from ._simulation.samples import Averages
from ._support.errors import ModelError
from ._support.inputs import Array, PhaseChoice, buffer_name, phase_indices, real_array
from ._views.style import COLORS, OVERVIEW_SIZE, axes, new_figure, style

__all__ = ["COLORS", "fan_chart", "joint_density", "overview", "style"]

_WIDEST, _NARROWEST = 1e4, 30  # the ratios that the colours may span
_FEW_DECADES = 1e3  # over less than this, powers of ten alone would be too few ticks
_PIXELS = 160
_LEFT_OUT = 0.02  # of each buffer's mass above zero
_BISECTIONS = 4  # place the end of an axis within a pixel
_SMALLEST_MASS = 5e-4  # that is drawn as a line
_THINNEST = 5e-3  # of the densest part of a line: less than this is not drawn
_TWO_PANELS = (0.08, 0.36), (0.6, 0.36)  # the left end and the width of each
_THREE_PANELS = (0.075, 0.185), (0.385, 0.19), (0.695, 0.24)
_TICK_STEPS = 4  # at most, on a small panel; ticks are the slowest part of a drawing
_LEGEND_ROWS = 3
_BLURS = (1.5, 3, 6)  # pixels
_FAN_POINTS = 150  # of each law, between which its quantiles are interpolated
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
    no density is drawn where it is, with its amounts in the legend: as dots, as lines that are
    thicker where there is more, and as rays. `upto` gives the largest x and y; by default each
    leaves out 2% of its buffer's mass above zero. `options` go to ``Axes.imshow``.
    """
    chosen = phase_indices(solution.model.phases, phase)
    width, height = upto or _extent(solution)
    edges = np.linspace(0, 1, _PIXELS + 1)
    law = sketch(solution, width * edges, height * edges, chosen)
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

    `runs`, from ``simulate.stationary``, are laid over the first two. A model with one buffer
    gets the density of X and its tail instead. An earlier overview in that figure is replaced.
    """
    figure = figure or new_figure(OVERVIEW_SIZE)
    # Fixed margins save the layout pass, and do not jump about as a slider moves.
    figure.set_layout_engine("none")
    upto, is_pair = _extent(solution), has_y(solution.model)
    panels = [("x", "pdf", upto[0]), ("y", "pdf", upto[1]) if is_pair else ("x", "sf", upto[0])]
    with style():
        grid = _empty_panels(figure, _THREE_PANELS if is_pair else _TWO_PANELS)
        for (name, kind, end), ax in zip(panels, grid, strict=False):
            getattr(solution, name).plot(ax, kind=kind, upto=end, label="solved", zorder=3)
            if runs is not None:
                getattr(runs, name).plot(ax, kind=kind, upto=end, label="simulated", linestyle="--")
        if runs is not None:
            grid[0].legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.05))
        if is_pair:
            joint_density(solution, grid[2], upto=upto)
    return figure


def fan_chart(
    laws: Sequence[Any],
    ax: Axes | None = None,
    *,
    buffer: str = "y",
    shares: Sequence[float] = (0.5, 0.8, 0.96),
    **options: Any,
) -> Axes:
    """Draw a buffer's quantiles against time, and return the axes.

    `laws` is the list that ``fl.transient`` gives for several times. The line is the median, and
    each band holds one of the `shares` of the mass. `options` go to ``Axes.plot``.
    """
    name, outer = buffer_name(buffer), np.sort(real_array(shares, "shares").ravel())[::-1]
    if not np.iterable(laws) or not all(
        hasattr(law, "expect") and hasattr(law, "t") for law in laws
    ):
        raise ModelError("A fan chart takes the list that fl.transient gives for several times.")
    if ((outer <= 0) | (outer >= 1)).any():
        raise ModelError("The shares must be between 0 and 1.")
    laws, q = sorted(laws, key=lambda law: law.t), np.r_[0.5, (1 - outer) / 2, (1 + outer) / 2]
    times, ax = [law.t for law in laws], axes(ax)
    median, *others = np.reshape(
        [_quantiles(getattr(law, name), q) for law in laws], (-1, q.size)
    ).T
    (line,) = ax.plot(times, median, **{"label": "median", "color": COLORS["blue"], **options})
    for k, share in enumerate(outer):
        band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.12 * (k + 1), "linewidth": 0}
        ax.fill_between(times, others[k], others[outer.size + k], label=f"{share * 100:g}%", **band)
    ax.set(xlabel="time", ylabel=name.upper(), ylim=(0, None))
    ax.legend(ncols=1 + outer.size, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def _quantiles(law: Any, q: Array) -> Array:
    """Only as accurate as the eye can see."""
    measure = measure_of(law)
    tails = np.r_[np.linspace(1, 0, _FAN_POINTS)[1:-1], 1 - q, (1 - q) / 2, 1 - q / 2]
    levels = np.unique(first_below(measure, tails, 2 * _BISECTIONS))
    return np.interp(q, curve_of(law, "cdf", levels, measure.everything), levels)


def _empty_panels(figure: Figure, places: Sequence[tuple[float, float]]) -> list[Axes]:
    """Those of an earlier overview are kept if they fit, as new axes are slow to make and draw."""
    grid = [ax for ax in figure.axes if ax.get_gid() == "overview"]
    if len(grid) == len(places):
        for ax in grid:
            _empty(ax)
        return grid
    for ax in grid:
        for bar in filter(None, [image.colorbar for image in ax.images]):
            bar.remove()
        ax.remove()
    grid = [figure.add_axes((left, 0.14, width, 0.66), gid="overview") for left, width in places]
    for ax in grid:
        ax.locator_params(nbins=_TICK_STEPS)
        ax.xaxis.set_label_coords(0.5, -0.11)
    return grid


def _empty(ax: Axes) -> None:
    """Like `clear`, but it keeps the ticks, and only hides a density and its colour bar."""
    for part in (ax.get_legend(), *ax.lines, *ax.collections, *ax.patches, *ax.texts):
        if part is not None:
            part.remove()
    for image in ax.images:
        image.set(visible=False, gid="spare")
        if image.colorbar:
            image.colorbar.ax.set_visible(False)
    ax.relim()
    ax.set_autoscale_on(True)


def _extent(solution: Solution) -> tuple[float, float]:
    x, y = (bulk(measure_of(law), _LEFT_OUT, _BISECTIONS) for law in (solution.x, solution.y))
    return x, y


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
    image = next((image for image in ax.images if image.get_gid() == "spare"), None)
    if image is not None and (bar := image.colorbar):
        image.set(data=shown, extent=extent, norm=options["norm"], visible=True, gid=None)
        bar.ax.set_visible(True)
    else:
        image = ax.imshow(shown, **(looks | options))
        bar = ax.figure.colorbar(image, ax=ax, label="density of (X, Y)", extend="min")
    if isinstance(image.norm, LogNorm):
        low, high = image.get_clim()
        bar.locator = LogLocator(subs=(1, 3) if high < _FEW_DECADES * low else (1,))
    # Minor ticks and typeset powers would take a quarter of a slider's redraw.
    bar.formatter = StrMethodFormatter("{x:g}")
    bar.minorticks_off()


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
    def is_shown(mass: float, x: float, y: float) -> bool:
        return mass > _SMALLEST_MASS and x <= width and y <= height

    dots = [(place, mass) for place, mass in law.points.items() if is_shown(mass, *place)]
    for ((x, y), mass), marker in zip(dots, cycle("osD^v")):
        looks: dict[str, Any] = {"markersize": 4 + 7 * mass**0.5, "clip_on": False, "zorder": 4}
        label = f"at ({x:.4g}, {y:.4g}): {mass:.3f}"
        ax.plot(x, y, marker, color="white", markeredgecolor="black", label=label, **looks)
    colors = {"Y": cycle(["green", "sky"]), "X": cycle(["purple", "orange", "black"])}
    for line in law.lines:
        is_upright, color = line.buffer == "X", COLORS[next(colors[line.buffer])]
        if is_shown(line.mass, line.level * is_upright, line.level * (not is_upright)):
            _draw_line(ax, line, height if is_upright else width, color)
    rays = [ray for ray in law.rays if ray[2] > _SMALLEST_MASS]
    for k, (xs, ys, _) in enumerate(rays):
        label = f"on rays: {sum(ray[2] for ray in law.rays):.3f}" if k == 0 else "_"
        ax.plot(xs, ys, color=COLORS["red"], linewidth=2, label=label, gid="ray")
    if entries := len(ax.get_legend_handles_labels()[0]):
        looks = {"fontsize": "x-small", "handlelength": 1.2, "columnspacing": 1}
        columns = max(2, math.ceil(entries / _LEGEND_ROWS))
        ax.legend(ncols=columns, loc="lower right", bbox_to_anchor=(1.05, 1.05), **looks)


def _draw_line(ax: Axes, line: Line, length: float, color: str) -> None:
    along = np.linspace(0, length, line.by_pixel.size + 1)
    points = np.c_[along, np.full(along.size, line.level)][:, :: -1 if line.buffer == "X" else 1]
    share = line.by_pixel / max(line.by_pixel.max(), _SMALLEST_MASS / _PIXELS)
    shown = share > _THINNEST
    pieces = list(np.stack([points[:-1], points[1:]], axis=1)[shown])
    looks: dict[str, Any] = {
        "color": color,
        "clip_on": False,
        "zorder": 3,
        "capstyle": "projecting",
    }
    ax.add_collection(LineCollection(pieces, linewidths=6 * share[shown] ** 0.5, **looks), False)
    label = f"along {line.buffer} = {line.level:.4g}: {line.mass:.3f}"
    ax.plot([], [], color=color, linewidth=3, label=label)

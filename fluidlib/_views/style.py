"""The one look of every figure. It knows arrays and axes only, and loads Matplotlib when used."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.inputs import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_SPIKE = 1.6  # times the bulk of a density: the most that its axis shows
_TICK_LENGTH = 0.05  # inches
OVERVIEW_SIZE = (9.6, 3.5)  # inches

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072B2",
    "red": "#D55E00",
    "green": "#009E73",
    "purple": "#CC79A7",
    "orange": "#E69F00",
    "sky": "#56B4E9",
    "black": "#000000",
}


def style() -> AbstractContextManager[None]:
    """A context, or decorator, in which new figures take fluidlib's look.

    Matplotlib's settings are as before once it is left.
    """
    import matplotlib
    from cycler import cycler

    settings: Any = {
        "axes.prop_cycle": cycler(color=list(COLORS.values())),
        "axes.formatter.limits": (-3, 4),  # longer numbers on the ticks would collide
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": "medium",
        "figure.figsize": (5.2, 3.3),
        "figure.constrained_layout.use": True,
        "image.cmap": "cividis",
        "legend.frameon": False,
        "lines.linewidth": 1.6,
    }
    return matplotlib.rc_context(settings)


def new_figure(size: tuple[float, float] = (5.2, 3.3)) -> "Figure":
    import matplotlib.pyplot as plt

    # Not in the style's context: a backend changes settings as it starts, and must keep them.
    return plt.figure(figsize=size, layout="constrained")


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or new ones in fluidlib's look."""
    if ax is not None:
        return ax
    figure = new_figure()
    with style():
        return figure.subplots()


def as_text(label: object) -> str:
    """A user's text, safe from Matplotlib's mathtext and its rule for hiding legend entries."""
    text = str(label).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def draw_curve(ax: "Axes", curve: tuple[Array, Array], options: dict[str, Any]) -> "Line2D":
    """In the next free colour, and broken where it is NaN."""
    if not {"color", "c"} & options.keys():
        drawn = sum(line.get_gid() == "law" for line in ax.lines)
        options["color"] = list(COLORS.values())[drawn % len(COLORS)]
    return ax.plot(*curve, **{"gid": "law", **options})[0]


def draw_atoms(ax: "Axes", atoms: tuple[Array, Array], line: "Line2D") -> None:
    """A stem for each, to go with that curve of the density."""
    if not atoms[0].size:
        return
    solid = line.get_linestyle() == "-"
    looks: dict[str, Any] = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
    ax.vlines(atoms[0], np.zeros(atoms[0].size), atoms[1], linewidth=1, **looks)
    face = {"markersize": 6} if solid else {"markersize": 9, "markerfacecolor": "none"}
    ax.plot(*atoms, "o", clip_on=False, **face, **looks)
    if not any(text.get_gid() == "atom" for text in ax.texts):
        _label_atoms(ax, atoms, np.nanmax(line.get_xdata()), line.get_color())
    _add_scale_for_atoms(ax)


def _add_scale_for_atoms(ax: "Axes") -> None:
    """A probability and a density have no common scale, so atoms get one on the right."""
    from matplotlib.patches import Polygon

    if any(text.get_gid() == "scale" for text in ax.texts):
        return
    # Lines and texts draw several times as fast as a second pair of axes.
    spine, tick = ax.spines["left"], 1 + _TICK_LENGTH * ax.figure.dpi / ax.bbox.width
    outline = [(tick, 0), (1, 0), (1, 0.5), (tick, 0.5), (1, 0.5), (1, 1), (tick, 1)]
    edge = Polygon(outline, closed=False, fill=False, clip_on=False, transform=ax.transAxes)
    edge.set(edgecolor=spine.get_edgecolor(), linewidth=spine.get_linewidth(), gid="scale")
    ax.add_artist(edge)
    beside: dict[str, Any] = {"textcoords": "offset points", "va": "center", "gid": "scale"}
    for height, label in ((0, "0"), (0.5, "½"), (1, "1")):
        ax.annotate(label, (1, height), (7, 0), "axes fraction", **beside)
    title = "● probability of an atom"
    ax.annotate(title, (1, 0.5), (19, 0), "axes fraction", rotation=90, size="small", **beside)


def _label_atoms(ax: "Axes", atoms: tuple[Array, Array], right: float, color: Any) -> None:
    for level, mass in zip(*atoms, strict=True):
        side = -1 if level > 0.8 * right else 1
        ax.annotate(
            f"{mass:.3g}",
            (level, mass),
            xycoords=ax.get_xaxis_transform(),
            xytext=(7 * side, 2),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            color=color,
            fontsize="small",
            gid="atom",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1},
            zorder=4,
        )


def fit_density(ax: "Axes", v: Array, density: Array) -> None:
    """Start the axis at zero, and cut off a narrow spike that would flatten all the rest."""
    known = np.isfinite(density)
    bulk = np.quantile(
        np.interp(np.linspace(0, v[known][-1], 200), v[known], density[known]), 0.985
    )
    top = min(density[known].max(), _SPIKE * bulk or np.inf)
    is_first = sum(line.get_gid() == "law" for line in ax.lines) == 1
    low, high = (0.0, 0.0) if is_first else ax.get_ylim()
    ax.set_ylim(min(low, density[known].min()), max(high, 1.08 * top) or 1)

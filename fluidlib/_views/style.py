"""The one look of every figure. It knows arrays and axes only, and loads Matplotlib when used."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.inputs import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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


def draw_law(
    ax: "Axes", curve: tuple[Array, Array], atoms: tuple[Array, Array], options: dict[str, Any]
) -> None:
    """A curve, broken where it is NaN, and a stem for each atom, in the next free colour."""
    if not {"color", "c"} & options.keys():
        drawn = sum(line.get_gid() == "law" for line in ax.lines)
        options["color"] = list(COLORS.values())[drawn % len(COLORS)]
    (line,) = ax.plot(*curve, **{"gid": "law", **options})
    if atoms[0].size:
        color, solid = line.get_color(), line.get_linestyle() == "-"
        ax.vlines(atoms[0], np.zeros(atoms[0].size), atoms[1], color=color, linewidth=1)
        ax.plot(
            *atoms,
            "o",
            color=color,
            markerfacecolor=color if solid else "none",
            markersize=6 if solid else 9,
        )

"""Pictures of solutions. Each distribution also draws itself, with its `plot` method."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ._laws.distribution import reader_of
from ._solvers.solve import Solution
from ._support.inputs import PhaseChoice
from ._views.style import COLORS, axes, style

__all__ = ["COLORS", "joint_density", "style"]

_RANGES = np.array([1e4, 1e2])  # the most and the least that the colours span
_PIXELS = 120


def joint_density(
    solution: Solution,
    ax: Axes | None = None,
    *,
    phase: PhaseChoice = None,
    upto: tuple[float, float] | None = None,
    **options: Any,
) -> Axes:
    """Draw the density of (X, Y) on a logarithmic colour scale, and return the axes.

    The mass on Y = 0 and on the atoms of X has no density, and is not drawn. Values below the
    scale, negative ones included, are white. `upto` gives the largest x and y; by default each
    leaves out 2% of its buffer's mass above zero. `options` go to ``Axes.imshow``.
    """
    width, height = upto or (reader_of(solution.x).bulk(0.02), reader_of(solution.y).bulk(0.02))
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    density = solution.pdf(width * centres, height * centres[:, None], phase)
    ax = axes(ax)
    ax.set(xlabel="x", ylabel="y", xlim=(0, width), ylim=(0, height))
    if density.max() * width * height < 1e-9:
        ax.text(0.5, 0.5, "no joint density", ha="center", transform=ax.transAxes)
        return ax
    lowest = np.clip(density.min(), *density.max() / _RANGES)
    options = {"norm": LogNorm(lowest, density.max()), "cmap": "cividis", **options}
    shown = np.ma.masked_less(density, lowest)
    image = ax.imshow(shown, origin="lower", extent=(0, width, 0, height), aspect="auto", **options)
    levels = np.geomspace(lowest, density.max(), 12)[1:-1]
    looks: dict[str, Any] = {"colors": "white", "linewidths": 0.4, "alpha": 0.6}
    ax.contour(width * centres, height * centres, density, levels, **looks)
    ax.figure.colorbar(image, ax=ax, label="density of (X, Y)")
    return ax

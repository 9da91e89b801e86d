"""Schematic drawings. Each fills an empty figure."""

import numpy as np
from matplotlib.patches import Circle, Rectangle

import fluidlib as fl

BLUE, RED, GREEN, *_ = fl.plotting.COLORS.values()


def _arrow(ax, start, end, bend=0.0, color="black"):
    looks = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": color}
    ax.annotate("", end, start, arrowprops=looks)


def two_buffers(figure):
    ax = figure.subplots()
    ax.set(xlim=(0, 11), ylim=(-0.7, 3.6), aspect="equal")
    ax.axis("off")
    for centre in ((0.7, 0.8), (2.1, 0.8), (1.4, 1.9)):
        ax.add_patch(Circle(centre, 0.27, facecolor="white", edgecolor="black"))
    for start, end in (
        ((1.0, 0.8), (1.8, 0.8)),
        ((1.95, 1.05), (1.55, 1.65)),
        ((1.25, 1.65), (0.85, 1.05)),
    ):
        _arrow(ax, start, end)
    ax.text(1.4, -0.35, r"the phase $\varphi$", ha="center")
    for left, level, color, name in (
        (4.6, 1.3, BLUE, "first buffer $X$"),
        (8.9, 0.8, RED, "second buffer $Y$"),
    ):
        ax.add_patch(Rectangle((left, 0.2), 1.4, level, color=color, alpha=0.55, linewidth=0))
        ax.plot([left, left, left + 1.4, left + 1.4], [2.3, 0.2, 0.2, 2.3], color="black")
        ax.text(left + 0.7, -0.35, f"the {name}", ha="center")
    _arrow(ax, (2.6, 1.2), (4.45, 1.2))
    ax.text(3.5, 1.35, r"sets $c_\varphi$", ha="center")
    _arrow(ax, (6.15, 1.2), (8.75, 1.2))
    ax.text(7.45, 1.35, r"both set $r_\varphi(X)$", ha="center")
    _arrow(ax, (1.75, 2.2), (8.75, 1.9), bend=-0.27)


def riccati_paths(figure):
    """The four ways in which the state can change within a thin strip."""
    hump = np.array([[0, 1], [1.6, 2.6], [2.2, 2.0], [3.1, 2.9], [5, 1]])
    small = hump * [0.6, 0.6] + [0, 0.4]
    cases = {
        r"1.  $D^{+-}$": ([[3, 0], [3.6, 0.6], [4.2, 0]], [], (3.6, 0.6)),
        r"2.  $D^{++}\Psi$": (
            [[0, 0], [1, 1], [np.nan] * 2, [6, 1], [7, 0]],
            [hump + [1, 0]],
            (0.5, 0.5),
        ),
        r"3.  $\Psi D^{--}$": (
            [[0, 0], [1, 1], [np.nan] * 2, [6, 1], [7, 0]],
            [hump + [1, 0]],
            (6.5, 0.5),
        ),
        r"4.  $\Psi D^{-+}\Psi$": (
            [
                [-1, 0],
                [0, 1],
                [np.nan] * 2,
                [3, 1],
                [3.5, 0.5],
                [4, 1],
                [np.nan] * 2,
                [7, 1],
                [8, 0],
            ],
            [small, small + [4, 0]],
            (3.5, 0.5),
        ),
    }
    for ax, (title, (strip, above, change)) in zip(
        figure.subplots(1, 4, sharey=True), cases.items(), strict=True
    ):
        ax.axhspan(0, 1, color="0.92")
        ax.plot(*np.transpose(strip), color="black")
        for excursion in above:
            ax.plot(*excursion.T, color=BLUE)
            ax.text(excursion[:, 0].mean(), 1.2, r"$\Psi$", color=BLUE, ha="center")
        ax.plot(*change, "o", color=RED)
        ax.set(title=title, xlim=(-1.2, 8.2), ylim=(0, 3.1), xticks=[], xlabel="distance travelled")
        ax.set_yticks([0, 1], ["0", r"$\delta$"])
    figure.axes[0].set(ylabel="Y")

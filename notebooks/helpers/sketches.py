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


def upwind_flux(figure):
    """Two cells whose polynomials disagree on the node between them."""
    axes = figure.subplots(1, 2, sharey=True)
    for ax, way in zip(axes, (1, -1), strict=True):
        ax.plot([0, 1], [0.5, 1.3], [1, 2], [0.8, 0.4], color=BLUE)
        ax.axvline(1, color="0.7", linewidth=0.7, zorder=0)
        used, unused = (1.3, 0.8)[::way]
        ax.plot(1, used, "o", color=RED)
        ax.plot(1, unused, "o", color=BLUE, markerfacecolor="white")
        ax.annotate("this value crosses", (1, used), (8, 2), textcoords="offset points", color=RED)
        _arrow(ax, (1 - 0.35 * way, 0.17), (1 + 0.35 * way, 0.17))
        ax.set_xticks([0, 1, 2], ["$x_{k-1}$", "$x_k$", "$x_{k+1}$"])
        ax.set(title="$c > 0$" if way > 0 else "$c < 0$", ylim=(0, 1.55), yticks=[])
    axes[0].set(ylabel="density f")


def eigenvalues(figure, values, rising):
    """Real eigenvalues in order. The first few are those of K, and the others those of -U."""
    ax = figure.subplots()
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.plot(values[:rising], 0 * values[:rising], "o", markersize=8, label="of K")
    ax.plot(values[rising:], 0 * values[rising:], "s", markersize=8, label="of −U")
    for k, value in enumerate(values):
        text, offset = f"{round(value, 2) + 0:g}", (0, 10 if k % 2 else -18)
        ax.annotate(text, (value, 0), offset, textcoords="offset points", ha="center")
    ax.set(xlabel="eigenvalue of H", yticks=[], ylim=(-1, 1.4))
    ax.spines["left"].set_visible(False)
    ax.legend(ncols=2, loc="upper left")


def two_layers(figure):
    """The ways through two layers, and back out of them."""
    ax = figure.subplots()
    for bottom, color, name in ((0, "0.93", "lower layer"), (1, "0.86", "upper layer")):
        ax.axhspan(bottom, bottom + 1, color=color)
        ax.text(-1.5, bottom + 0.5, name, va="center")
    ax.plot([0.5, 1.5, 2, 3, 4, 5, 5.5], [0, 1, 1.5, 0.5, 1.5, 0.5, 1], color="black")
    for start, end in (((0.2, -0.3), (0.5, 0)), ((5.5, 1), (6.8, 2.3))):
        _arrow(ax, start, end)
    for x, way in ((1.5, 1), (3.5, 1), (2.5, -1), (4.5, -1)):
        _arrow(ax, (x, 1), (x + 1.3, 1 + 1.3 * way), color="0.55")
    _arrow(ax, (1.0, 0.5), (1.8, -0.3), color="0.55")
    ax.plot([1.5, 3.5, 5.5], [1, 1, 1], "o", color=RED, zorder=4)
    ax.set(xlim=(-1.6, 7.2), ylim=(-0.4, 2.4))
    ax.axis("off")


def one_drop(figure):
    """Cumulative input and output, with the backlog and the wait of one drop between them."""
    ax = figure.subplots()
    arrived = [0, 1, 3, 4, 9], [0, 3, 3, 5.5, 5.5]
    served = [0, 2, 4.5, 6, 7.4, 9], [0, 1.6, 1.6, 3.4, 5.5, 5.5]
    ax.plot(*arrived, label="all that has arrived")
    ax.plot(*served, "--", label="all that has been served")
    t = 3.6
    height, gone = np.interp(t, *arrived), np.interp(t, *served)
    leaves = np.interp(height, served[1][2:5], served[0][2:5])
    for end in ((t, gone), (leaves, height)):
        ax.annotate("", end, (t, height), arrowprops={"arrowstyle": "<->"})
    ax.text(t + 0.1, 2.6, "backlog $Y$")
    ax.text((t + leaves) / 2, height + 0.12, "wait $W$", ha="center")
    ax.set(xlabel="time", ylabel="fluid", xticks=[], yticks=[], xlim=(0, 9), ylim=(0, 6))
    ax.legend(loc="lower right")

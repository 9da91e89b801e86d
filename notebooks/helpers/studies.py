"""The figures of chapters 7 to 14, which go beyond the paper. Each fills an empty figure."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

import fluidlib as fl

BLUE, RED, *_ = fl.plotting.COLORS.values()
LINES = ("-", "--", "-.", ":")


def sizing(figure, sol, runs, size, risk):
    ax = figure.subplots()
    sol.y.plot(ax, kind="sf", upto=1.15 * size, label="DG")
    runs.y.plot(ax, kind="sf", upto=runs.y.isf(5e-5) or size, linestyle="--", label="simulated")
    ax.plot([0, size, size], [risk, risk, risk / 10], ":", color="black", linewidth=1)
    ax.set(yscale="log", ylim=(risk / 10, 1), xlim=(0, None))
    ax.legend()


def both_tables(figure, solutions):
    left, right = figure.subplots(1, 2)
    for (name, sol), line in zip(solutions.items(), LINES, strict=False):
        sol.x.plot(left, kind="sf", upto=15, linestyle=line, label=name)
        sol.y.plot(right, kind="sf", upto=40, linestyle=line, label=name)
    for ax in (left, right):
        ax.set(yscale="log", ylim=(1e-6, 1))
    left.legend(loc="lower left")


def mean_by_threshold(figure, study):
    ax = figure.subplots()
    for means, name, line in zip(study.values.T, ("Table 2", "Table 1"), LINES, strict=False):
        ax.plot(study.axes["x_star"], means, line, label=name)
    ax.set(xlabel="x*", ylabel="E[Y]", ylim=(0, None))
    ax.legend()


def until_empty(figure, path):
    path.plot(figure)
    end = path.time[np.flatnonzero(path.y == 0)[0]]
    figure.axes[1].axhline(0.6, color="grey", linestyle="--", linewidth=0.8)
    figure.axes[2].plot(end, 0, "x", color="black", clip_on=False)
    figure.axes[2].set(
        xlim=(0, end), ylim=(0, 1.1 * path.y[path.time <= end].max()), xlabel="years"
    )


def time_to_empty(figure, returns, runs, years):
    ax = figure.subplots()
    for (name, ret), line in zip(returns.items(), LINES, strict=False):
        (curve,) = ax.plot(years, ret.time.cdf(years), line, label=name)
        ax.axhline(ret.probability, color=curve.get_color(), linewidth=0.6)
        ax.plot(years[::6], runs[name].time_law.cdf(years[::6]), "x", color="black", markersize=4)
    ax.plot([], [], "x", color="black", markersize=4, label="simulated")
    ax.set(
        xlabel="t (years)", ylabel="P(the store has run out by t)", xlim=(0, None), ylim=(0, 1.03)
    )
    ax.legend(loc="center right")


def recovery(figure, laws):
    ax = figure.subplots()
    for (t, law), line in zip(laws.items(), LINES, strict=False):
        law.plot(ax, kind="cdf", upto=1.04, linestyle=line, label=f"t = {t:g}")
    ax.set(xlabel="density of algae x", ylabel="P(X(t) ≤ x)")
    ax.legend()


def design_map(figure, study, boundary, goal):
    x_star, alpha2 = study.grid["x_star"], study.grid["alpha2"]
    for ax, name in zip(figure.subplots(1, 2, sharey=True), study.values, strict=True):
        values = study[name]
        norm = LogNorm(np.nanmin(values), np.nanpercentile(values, 97))
        # Unstable points take the top colour, and the exact boundary is painted over them.
        filled = np.nan_to_num(values, nan=np.nanmax(values))
        cells = ax.pcolormesh(x_star, alpha2, filled, norm=norm, shading="gouraud", rasterized=True)
        ticks = LogLocator(subs=(1, 2, 5))
        bar = figure.colorbar(cells, ax=ax, extend="max", ticks=ticks, format="%g")
        bar.minorticks_off()
        limits = {"xlim": (x_star.min(), x_star.max()), "ylim": (alpha2.min(), alpha2.max())}
        ax.fill_between(boundary[0], 0, boundary[1], color="0.88")
        ax.plot(*boundary, color="black")
        ax.text(0.04, 0.04, "unstable", transform=ax.transAxes)
        ax.plot(1.6, 22, "o", color="white", markeredgecolor="black")
        ax.set(xlabel="x*", title=name, **limits)
    line = ax.contour(x_star, alpha2, values, [goal], colors="white", linestyles="--")
    ax.clabel(line, fmt=lambda level: f"{level:.0%}")
    figure.axes[0].set(ylabel=r"$\alpha_2$")


def loss_by_size(figure, sizes, curves, goal):
    ax = figure.subplots()
    for (name, values), line in zip(curves.items(), LINES, strict=False):
        ax.semilogy(sizes, values, line, label=name)
    ax.axhline(goal, color="black", linewidth=0.7, linestyle=":")
    ax.set(xlabel="size of the buffer, b", ylabel="probability, or share lost")
    ax.legend()


def sharing(figure, study):
    first = study.axes["first"]
    for ax, failure, values in zip(
        figure.subplots(1, 2), study.axes["last_failure"], study.values.T, strict=True
    ):
        ax.plot(first, values)
        ax.plot(first[values.argmax()], values.max(), "o", color=RED)
        ax.set(
            xlabel="size of X (Y gets the rest of 8)",
            title=f"the last machine fails at {failure:g}",
        )
    figure.axes[0].set(ylabel="throughput")

"""The figures of notebooks 7 to 10, which go beyond the paper. Each fills an empty figure."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

import fluidlib as fl

BLUE, RED, *_ = fl.plotting.COLORS.values()
LINES = ("-", "--", "-.", ":")


def sizing(figure, sol, runs, size, risk):
    ax = figure.subplots()
    sol.y.plot(ax, kind="sf", upto=1.15 * size, label="DG")
    runs.y.plot(ax, kind="sf", upto=runs.y.isf(2e-5), linestyle="--", label="simulated")
    ax.plot([0, size, size], [risk, risk, risk / 10], ":", color="black", linewidth=1)
    ax.set(yscale="log", ylim=(risk / 10, 1), xlim=(0, None), xlabel="y (Mbit)")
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
        cells = ax.pcolormesh(x_star, alpha2, values, norm=norm, rasterized=True)
        ticks = LogLocator(subs=(1, 2, 5))
        bar = figure.colorbar(cells, ax=ax, label=name, extend="max", ticks=ticks, format="%g")
        bar.minorticks_off()
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.fill_between(boundary[0], 0, boundary[1], color="0.88")
        ax.plot(*boundary, color="black")
        ax.text(0.04, 0.04, "unstable", transform=ax.transAxes)
        ax.plot(1.6, 22, "o", color="white", markeredgecolor="black")
        ax.set(xlabel="x*", **limits)
    line = ax.contour(x_star, alpha2, values, [goal], colors="white", linestyles="--")
    ax.clabel(line, fmt=lambda level: f"{level:.0%}")
    figure.axes[0].set(ylabel=r"$\alpha_2$")

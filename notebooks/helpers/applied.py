"""The figures of chapters 21 and on. Each fills an empty figure."""

import numpy as np

import fluidlib as fl

BLUE, RED, *_ = fl.plotting.COLORS.values()


def staircases(figure, smooth, stairs):
    ax, x = figure.subplots(), np.linspace(0, 0.8, 801)
    ax.plot(x, smooth.cdf(x), label="the dam", zorder=3)
    for (steps, law), line in zip(stairs.items(), ("--", ":"), strict=True):
        ax.plot(x, law.cdf(x), linestyle=line, label=f"{steps} steps")
    ax.set(xlabel="level x", ylabel="P(X ≤ x)")
    ax.legend()


def battery(figure, sizes, empty, target):
    ax = figure.subplots()
    ax.semilogy(sizes, empty, "o-")
    ax.axhline(target, color="0.5", linestyle=":")
    ax.set(xlabel="size of the battery", ylabel="share of the time empty")

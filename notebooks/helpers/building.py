"""The figures of chapters 15 and 21 to 24. Each fills an empty figure."""

import numpy as np

import fluidlib as fl

BLUE, RED, *_ = fl.plotting.COLORS.values()


def trade(figure, thresholds, of_x, of_y):
    left, right = figure.subplots(1, 2, sharex=True)
    for ax, means, name, color in ((left, of_x, "X", BLUE), (right, of_y, "Y", RED)):
        ax.plot(thresholds, means, "o-", color=color, markersize=4)
        ax.axvline(1.6, color="0.6", linestyle=":", zorder=0)
        ax.set(xlabel="threshold x*", ylabel=f"mean wait of {name}'s fluid", ylim=(0, None))


def errors_by_degree(figure, degrees, errors):
    ax = figure.subplots()
    for (name, values), marker in zip(errors.items(), "os", strict=True):
        ax.semilogy(degrees, values, marker=marker, label=name)
    ax.set(xlabel="degree", ylabel="relative error of E[Y]", xticks=degrees)
    ax.legend()


def partial_sums(figure, plain, averaged):
    ax = figure.subplots()
    ax.semilogy(np.arange(plain.size) + 1, plain, ".-", label="partial sums")
    ax.semilogy(
        np.arange(plain.size - averaged.size, plain.size) + 1,
        averaged,
        "s--",
        markersize=3,
        label="averaged ten times",
    )
    ax.set(xlabel="values of the transform", ylabel="error of P(τ > 1)")
    ax.legend(loc="lower left")


def doubling(figure, thickness, through):
    ax = figure.subplots()
    ax.loglog(thickness, through, "o-", markersize=4)
    ax.set(xlabel="thickness of the layer", ylabel="chance of getting through", ylim=(1e-12, 3))


def tails(figure, solutions):
    left, right = figure.subplots(1, 2, sharey=True)
    for (name, sol), line in zip(solutions.items(), ("-", "--"), strict=True):
        sol.x.plot(left, kind="sf", upto=12, linestyle=line, label=name)
        sol.y.plot(right, kind="sf", upto=40, linestyle=line, label=name)
    left.set(yscale="log", ylim=(1e-3, 1))
    left.legend(loc="lower left")


def errors_by_time(figure, times, errors):
    ax = figure.subplots()
    for (name, error), line in zip(errors.items(), ("-", "--"), strict=True):
        ax.loglog(times, error, line, label=name)
    ax.set(xlabel="t", ylabel="relative error of P(τ > t)")
    ax.legend(loc="lower left")

"""The figures of the chapters on smooth rates, control, a time t and a trace."""

import numpy as np
from scipy.linalg import expm, null_space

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


def marks_on_a_path(figure, path, *marks):
    ax, is_throttled = figure.subplots(), np.asarray(path.phase) >= len(path.phases) // 2
    ax.plot(path.time, path.y)
    ax.fill_between(path.time, 0, 20 * is_throttled, step="post", color="0.88", linewidth=0)
    for mark in marks:
        ax.axhline(mark, color="0.5", linestyle=":")
    ax.set(xlabel="time", ylabel="Y", ylim=(0, 20))


def law_by_mode(figure, sol, *marks):
    ax = figure.subplots()
    sol.y.plot(ax, kind="sf", upto=20, label="in all")
    for mode, name, line in (("low", "free", "--"), ("high", "throttled", "-.")):
        phases = [phase for phase in sol.model.phases if phase[0] == mode]
        sol.y.plot(ax, kind="sf", upto=20, phase=phases, label=name, linestyle=line)
    for mark in marks:
        ax.axvline(mark, color="0.5", linestyle=":")
    ax.set(ylabel="P(Y > y)", ylim=(0, 0.6))
    ax.legend()


def forecast(figure, laws):
    fl.plotting.fan_chart(laws, figure.subplots()).set(xlabel="hours from now", ylabel="charge")


def approach(figure, times, curves):
    ax = figure.subplots()
    for (name, shares), line in zip(curves.items(), ("-", "--", "-."), strict=True):
        ax.semilogx(times, shares, linestyle=line, label=name)
    ax.set(xlabel="time", ylabel="E[Y] over its long-run value", ylim=(0, 1.05))
    ax.legend()


def memory(figure, trace, fits, longest):
    ax, lags = figure.subplots(), np.arange(longest + 1)
    ax.plot(lags, [trace.autocorr(lag) for lag in lags], color="black", label="the trace")
    for (name, (chain, means)), line in zip(fits.items(), (":", "--", "-."), strict=True):
        shares = null_space(chain.T.T)[:, 0]
        centred = means.to_numpy() - shares @ means / shares.sum()
        moments = np.array([shares * centred @ expm(lag * chain.T) @ centred for lag in lags])
        ax.plot(lags, moments / moments[0], linestyle=line, label=name)
    ax.set(xlabel="hours later", ylabel="correlation")
    ax.legend()


def rare_risks(figure, sizes, by_model, by_replay):
    ax = figure.subplots()
    ax.semilogy(sizes, by_model, label="the chain")
    ax.semilogy(sizes, np.maximum(by_replay, 1e-9), "o--", markersize=3, label="the replay")
    ax.set(xlabel="size of the battery", ylabel="share unserved", ylim=(min(by_model) / 2, 1))
    ax.legend()

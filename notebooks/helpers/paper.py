"""The figures of chapters 2 to 6, which follow the paper. Each fills an empty figure."""

import numpy as np
from numpy.polynomial import Legendre

import fluidlib as fl

BLUE, RED, GREEN, PURPLE, *_ = fl.plotting.COLORS.values()
ON, OFF = ["11", "10"], ["01", "00"]
DEGREE_NAMES = {0: "piecewise constant", 1: "piecewise linear"}


def _cells(ops, coefficients):
    """For each cell of a mesh with end cells, points and the polynomial's values on them."""
    nodes, size = ops.mesh.nodes, ops.mesh.degree + 1
    cuts = 1 + size * np.arange(nodes.size - 2)
    parts = zip(
        np.split(ops.level[ops.phase == 0], cuts), np.split(coefficients, cuts), strict=True
    )
    for low, high, (points, values) in zip(nodes, nodes[1:], parts, strict=False):
        x = np.linspace(low, high, 40)
        yield x, Legendre.fit(points, values, values.size - 1, domain=(low, high))(x)


def basis_functions(figure, ops):
    ax, nodes = figure.subplots(), ops.mesh.nodes
    names = [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (4, 1)]
    for unit, (cell, n) in zip(np.eye(6), names, strict=True):
        x, values = list(_cells(ops, unit))[cell - 1]
        color = BLUE if n == 1 else RED
        ax.plot(x, values, color=color, linestyle="-" if n == 1 else "--")
        place = x.mean() if cell in (1, 4) else x[5 if n == 1 else -6]
        ax.text(place, 1.05, rf"$\phi_{n}^{cell}$", color=color, ha="center", size="large")
    for k, middle in enumerate((nodes[1:] + nodes[:-1]) / 2):
        ax.text(middle, -0.14, rf"$\mathcal{{D}}_{k + 1}$", ha="center", size="large")
    ax.vlines(nodes, -0.2, 1, color="0.7", linewidth=0.7, zorder=0)
    ax.set(xlabel="x", xticks=nodes, yticks=[0, 1], ylim=(-0.2, 1.22), ylabel="basis function")


def moving_pulse(figure, ops, masses, t):
    ax = figure.subplots()
    integrals = ops.eta[0] / ops.eta[0].sum() * ops.mesh.nodes[-1]
    for k, (x, density) in enumerate(_cells(ops, masses / integrals)):
        ax.plot(x, density, color=BLUE, label="DG" if k == 0 else None)
    edges = [0, 0.25 + t, 1.25 + t, 2.75]
    ax.stairs([0, 1, 0], edges, color=RED, linestyle="--", label="exact")
    ax.set(xlabel="x", ylabel="density", xticks=ops.mesh.nodes, ylim=(-0.4, 1.7))
    ax.legend(ncols=2, loc="upper left")


def first_return(figure, ret, runs):
    titles = {"00": "off-off", "10": "on-off"}
    for ax, phase in zip(figure.subplots(1, 2), titles, strict=True):
        shared = {"kind": "cdf", "phase": phase, "upto": 2}
        ret.x.plot(ax, **shared, color=BLUE, label=f"DG, degree {ret.mesh.degree}")
        runs.x_law.plot(ax, **shared, color=RED, linestyle="--", label=f"{runs.x.size:,} paths")
        atom = ret.x.cdf(0, phase)
        if atom > 1e-3:
            ax.plot(0, atom, "o", color=BLUE)
            ax.annotate(f"atom: {atom:.3f}", (0, atom / 2), (6, 0), textcoords="offset points")
        ax.set_ylim(0, None)
        ax.set(title=titles[phase], ylabel=rf"$P(X_\tau \leq x,\ \varphi_\tau = {phase})$")
    ax.legend(loc="lower right")


def psi_picture(figure, ops, psi):
    """Ψ as a density of X at the end, in phase 00, for each start in the two rising phases."""
    nodes, end = ops.mesh.nodes, (ops.phase == 3)[ops.sign < 0]
    halves = np.sort(np.r_[nodes, (nodes[1:-2] + nodes[2:-1]) / 2])  # a strip for each function
    axes = figure.subplots(1, 2, sharey=True)
    for ax, phase in zip(axes, (2, 0), strict=True):
        masses = psi[(ops.phase == phase)[ops.sign > 0]][:, end][:, 1:]
        columns = halves[1 : masses.shape[1] + 2]
        cells = ax.pcolormesh(columns, halves, masses / np.diff(columns), vmin=0, vmax=0.9)
        ax.set(
            title=f"from phase {ops.model.phases[phase]}", xlabel="X at the return", ylim=(0, 3.2)
        )
    axes[0].set(ylabel="X at the start")
    figure.colorbar(cells, ax=axes, label="density, without the atom", extend="max")


def gaps(figure, x, by_phase, band):
    ax = figure.subplots()
    ax.axhspan(-band, band, color="0.92", label="95% band")
    for (phase, gap), line in zip(by_phase.items(), ("-", "--"), strict=True):
        ax.plot(x, gap, line, label=f"phase {phase}")
    ax.set(xlabel="x", ylabel="DG minus simulation", ylim=(-1.2 * band, 1.6 * band))
    ax.legend(ncols=3, loc="upper center")


def marginals(figure, exact, solutions):
    left, right = figure.subplots(1, 2)
    inset = left.inset_axes([0.5, 0.45, 0.47, 0.42])
    for ax, phases, name in ((left, ON, "on"), (right, OFF, "off")):
        for sol in solutions:
            degree, nodes = sol.mesh.degree, sol.mesh.nodes[1:-1]
            x = (
                nodes[:-1, None]
                + np.diff(nodes)[:, None] * np.r_[np.linspace(1e-9, 1 - 1e-9, 12), np.nan]
            )
            label, color = DEGREE_NAMES.get(degree, f"degree {degree}"), BLUE if degree else GREEN
            ax.plot(x.ravel(), sol.x.pdf(x.ravel(), phases), color=color, label=label)
        x = nodes[:: max(1, nodes.size // 40)]
        ax.plot(x, exact.pdf(x, phases), "x", color=RED, markersize=4.5, label="exact")
        ax.set(xlabel="x", ylabel=rf"$\chi_\mathrm{{{name}}}(x)$")
    right.legend()
    names = [f"deg. {sol.mesh.degree}" for sol in solutions] + ["exact"]
    colors = [BLUE if sol.mesh.degree else GREEN for sol in solutions] + [RED]
    atoms = [sol.x.prob_zero for sol in solutions] + [exact.prob_zero]
    bars = inset.bar(range(len(atoms)), atoms, color=colors, width=0.55, tick_label=names)
    inset.bar_label(bars, fmt="%.4f", size=8)
    inset.set(ylim=(0, 0.5), yticks=[])
    inset.spines["left"].set_visible(False)
    inset.set_title("the atom at 0", size=9)
    inset.tick_params(labelsize=8)


def second_buffer(figure, sol, on_stencil):
    left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 1.1])
    sol.y.plot(left, upto=25)
    for law, line, label in (
        (sol.y, "-", "X unbounded"),
        (on_stencil.y, "--", "the paper's stencil"),
    ):
        law.plot(middle, kind="sf", upto=100, linestyle=line, label=label)
    middle.set(yscale="log")
    middle.legend(loc="lower left", fontsize="small")
    fl.plotting.joint_density(sol, right, upto=(10, 25))


def split_by_y(figure, solutions):
    """χ⁰, χ⁺ and their sum, as averages over bins of width 0.1."""
    edges = np.linspace(0, 6, 61) + 1e-9
    axes = figure.subplots(1, 3, sharey=True)
    for (alpha2, sol), line in zip(solutions.items(), ("-", "--"), strict=False):
        empty, both = (np.diff(sol.cdf(edges, y)) / 0.1 for y in (0, np.inf))
        for ax, density in zip(axes, (empty, both - empty, both), strict=True):
            ax.plot(edges[1:] - 0.05, density, line, label=rf"$\alpha_2 = {alpha2:g}$")
    titles = r"$\chi^0$: Y is empty", r"$\chi^+$: Y is not", r"$\chi^0 + \chi^+$"
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xlabel="x", title=title)
    axes[0].set(ylabel="density of X")
    axes[0].legend()


def towards_instability(figure, study, boundary, printed):
    alpha2 = study.axes["alpha2"]
    left, right = figure.subplots(1, 2)
    left.plot(alpha2, study["empty"], label="DG")
    left.plot(printed.keys(), printed.values(), "x", color=RED, label="the paper's Table 3")
    left.set(ylabel="P(Y = 0)")
    left.legend(loc="lower right")
    right.semilogy(alpha2, study["mean"])
    right.set(ylabel="E[Y]")
    for ax in (left, right):
        ax.axvspan(9.5, boundary, color="0.9", zorder=0)
        ax.text(11, 0.55, "unstable", rotation=90, ha="center", transform=ax.get_xaxis_transform())
        ax.set(xlabel=r"$\alpha_2$", xlim=(9.5, None))


def _fitted(ax, x, y, color, marker, line, label):
    slope, intercept = np.polyfit(np.log(x), np.log(y), 1)
    ax.loglog(x, y, marker, color=color, label=f"{label}: slope {slope:.2f}")
    ax.loglog(x, np.exp(intercept) * np.asarray(x) ** slope, line, color=color, linewidth=1)


def convergence(figure, widths, by_degree, deltas, by_domain):
    left, right = figure.subplots(1, 2)
    looks = (GREEN, "x", "--"), (BLUE, "+", "-")
    for (degree, errors), look in zip(by_degree.items(), looks, strict=True):
        _fitted(left, widths, errors, *look, f"degree {degree}")
    for (top, gaps), color, marker in zip(by_domain.items(), (GREEN, BLUE), "so", strict=True):
        right.loglog(deltas, np.abs(gaps), marker, color=color, markerfacecolor="none")
        right.loglog(deltas[gaps > 0], gaps[gaps > 0], marker, color=color, label=f"on [0, {top}]")
    right.plot([], [], "o", color="0.4", markerfacecolor="none", label="negative")
    left.set(xlabel="h", ylabel="error in the star seminorm")
    right.set(xlabel=r"$\Delta$", ylabel=r"|error less that at $\Delta = 0.005$|")
    left.legend(loc="lower right")
    right.legend(loc="upper left")


def end_cell_order(figure, deltas, errors):
    ax = figure.subplots()
    for (name, values), marker in zip(errors.items(), "os", strict=True):
        ax.loglog(deltas, values, marker=marker, label=name)
    ax.set(xlabel=r"$\Delta$", ylabel="error")
    ax.legend()


def by_degree(figure, degrees, errors):
    ax = figure.subplots()
    for (name, values), marker in zip(errors.items(), "osv", strict=True):
        ax.semilogy(degrees, values, marker=marker, label=name)
    ax.set(xlabel="degree", ylabel="error")
    ax.legend()


def error_profile(figure, sol, exact):
    ax, x = figure.subplots(), np.linspace(1e-3, 12, 1500)
    ax.plot(x, sol.x.pdf(x) - exact.pdf(x), linewidth=1)
    ax.set(xlabel="x", ylabel="DG density minus exact")

"""The figures of chapter 12, on a model that is not smooth. Each fills an empty figure."""

import fluidlib as fl

BLUE, RED, GREEN, *_ = fl.plotting.COLORS.values()


def path_and_law(figure, path, sol):
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.15])
    left.plot(path.x, path.y, linewidth=0.7)
    left.set(xlabel="x", ylabel="y", xlim=(0, 3), ylim=(0, 5))
    fl.plotting.joint_density(sol, right, upto=(3, 5))


def ripples(figure, x, raw, off_the_ray):
    left, right = figure.subplots(1, 2)
    for (name, density), line in zip(raw.items(), ("--", "-"), strict=True):
        left.plot(x, density, line, label=name, linewidth=1.2)
    left.legend(loc="upper left", fontsize="small")
    left.set(xlabel="x", ylabel="joint density at y = 0.5", title="as DG gives it")
    right.plot(x, off_the_ray, color=GREEN)
    right.set(xlabel="x", title="with the ray kept apart")


def errors_by_height(figure, y, gaps):
    ax = figure.subplots()
    for cells, gap in gaps.items():
        ax.semilogy(y, gap, linewidth=1, label=f"{cells}")
    ax.axvline(1, color="0.6", linestyle=":", zorder=0)
    ax.set(xlabel="y", ylabel="error in P(Y ≤ y)", ylim=(1e-10, 1e-2))
    ax.legend(title="cells on [0, 1]", ncols=4, loc="upper right", fontsize="small")

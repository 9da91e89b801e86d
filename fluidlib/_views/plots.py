"""What the `plot` methods of laws and of paths draw."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._laws.distribution import Distribution, curve_of, measure_of
from .._laws.measure import bulk
from .._simulation.samples import Path
from .._support.errors import ModelError
from .._support.inputs import Array, PhaseChoice, phase_indices, positive
from .._support.showing import draw
from .style import COLORS, as_text, axes, draw_atoms, draw_curve, fit_density, new_figure, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 400
_LEFT_OUT = 0.005  # the share of the mass that is beyond the default right end
_SMALLEST_ATOM = 1e-6
_MOST_LABELS = 8  # of phases, on an axis


@draw.register(Distribution)
def _(
    law: Distribution,
    ax: "Axes | None",
    kind: str,
    phase: PhaseChoice,
    upto: float | None,
    options: dict[str, Any],
) -> "Axes":
    if kind not in ("pdf", "cdf", "sf"):
        raise ModelError(f"kind must be 'pdf', 'cdf' or 'sf'; got {kind!r}.")
    measure = measure_of(law)
    name = measure.name
    chosen = phase_indices(measure.phases, phase)
    upto = bulk(measure, _LEFT_OUT) if upto is None else positive(upto, "upto")
    jumps = np.r_[measure.atom_levels, measure.edges if kind == "pdf" else []]
    # A distribution function must be drawn past an atom at the right end, to show its jump.
    v = _broken_grid(jumps, upto * (1 if kind == "pdf" else 1.02))
    masses = measure.atom_masses[:, chosen].sum(axis=1)
    shown = (np.abs(masses) > _SMALLEST_ATOM) & (measure.atom_levels <= upto)
    atoms = measure.atom_levels[shown], masses[shown]
    curve = v, curve_of(law, kind, v, chosen)

    ax = axes(ax)
    line = draw_curve(ax, curve, options)
    if kind == "pdf":
        draw_atoms(ax, atoms, line)
        fit_density(ax, *curve)
    elif shown.any():
        after = curve[1][[np.argmax(v > level) for level in atoms[0]]]
        before = after - atoms[1] if kind == "cdf" else after + atoms[1]
        ax.vlines(atoms[0], before, after, color=line.get_color(), linewidth=1, linestyle=":")
    letter = "t" if name in ("τ", "W") else name[0].lower()
    among = "" if phase is None else ", φ = " + " or ".join(str(measure.phases[i]) for i in chosen)
    labels = {
        "pdf": f"density of {name}{among}",
        "cdf": f"P({name} ≤ {letter}{among})",
        "sf": f"P({name} > {letter}{among})",
    }
    ax.set(xlabel=letter, ylabel=as_text(labels[kind]))
    return ax


def _broken_grid(jumps: Array, upto: float) -> Array:
    """Points on [0, upto] that come close to each jump from both sides, with NaN between."""
    ends = np.unique(np.r_[0, jumps[jumps < upto], upto])
    parts = []
    for low, high in zip(ends, ends[1:], strict=False):
        inside = np.linspace(1e-9, 1 - 1e-9, 2 + int(_POINTS * (high - low) / upto))
        parts += [low + (high - low) * inside, [np.nan]]
    return np.concatenate(parts[:-1])


@draw.register(Path)
def _(path: Path, figure: "Figure | None") -> "Figure":
    figure = figure or new_figure((7.5, 4.6))
    with style():
        top, *lower = figure.subplots(2 + path.has_y, sharex=True)
        top.step(path.time, path.phase, where="post", color="black", linewidth=0.9)
        if len(path.phases) <= _MOST_LABELS:
            top.set_yticks(range(len(path.phases)), [as_text(p) for p in path.phases])
        top.set(ylabel="phase φ", ylim=(len(path.phases) - 0.7, -0.3))
        for ax, name, color in zip(lower, "XY", ("blue", "red"), strict=False):
            ax.plot(path.time, getattr(path, name.lower()), color=COLORS[color])
            ax.set(ylabel=name)
        lower[-1].set(xlabel="time t", xlim=(0, path.time[-1]))
    return figure

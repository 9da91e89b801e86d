"""Exact results for a single fluid queue, and the paper's measure of error against them."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ._dg.mesh import Mesh
from ._laws.distribution import Distribution, measure_of
from ._laws.exact import exact_distribution
from ._laws.measure import ON_AN_ATOM
from ._model.model import Model, checked_model
from ._support.errors import ModelError
from ._support.inputs import Array
from ._support.running import one_thread

__all__ = ["fluid_queue", "star_seminorm", "stationary"]

_SAMPLES = 64  # points of a cell at which to look for changes of sign


@one_thread
def stationary(model: Model) -> Distribution:
    """The exact stationary law of (X, φ), which does not depend on Y.

    Between the breaks of c the density solves f′ diag(c) = f T, so it is a matrix exponential;
    the balance of flux on the breaks and the boundaries fixes its coefficients.

    Examples
    --------
    >>> law = fl.classical.stationary(fl.models.bandwidth_sharing())
    >>> print(f"{law.prob_zero:.10f}")
    0.3500000000
    """
    return exact_distribution(checked_model(model))


def fluid_queue(
    T: Any, c: Any, phases: Iterable[Hashable] | None = None, capacity: float = math.inf
) -> Distribution:
    """The exact stationary law of one buffer with the rates c. The arguments are `Model`'s.

    Examples
    --------
    >>> print(f"{fl.classical.fluid_queue([[-2, 2], [1, -1]], [1, -1]).mean():.6f}")
    0.666667
    """
    return stationary(Model(T, c, c, phases, capacity))


@one_thread
def star_seminorm(first: Distribution, second: Distribution, mesh: Mesh) -> float:
    """The paper's ‖first - second‖⋆ on the mesh's domain, summed over the phases.

    It is the L¹ distance between the laws, except that an end cell that stands for an atom
    counts only by its total mass. Mass beyond the end of the mesh is left out.

    Examples
    --------
    >>> model, mesh = fl.models.bandwidth_sharing(), fl.Mesh.stencil(78, 0.4, 1e-6, 1)
    >>> exact = fl.classical.stationary(model)
    >>> print(f"{fl.classical.star_seminorm(fl.solve(model, mesh).x, exact, mesh):.1e}")
    7.3e-04
    """
    one, other = measure_of(first), measure_of(second)
    if len(one.phases) != len(other.phases):
        raise ModelError("The two laws have different phases. Compare laws of the same model.")
    nodes = mesh.nodes[1:-1] if mesh.end_cells else mesh.nodes

    def gap(x: Array, kind: str) -> Array:
        return one.by_phase(x, kind) - other.by_phase(x, kind)

    # Between changes of sign, the integral of |difference| is a difference of the cdfs.
    shares = np.linspace(1e-9, 1 - 1e-9, _SAMPLES + 8 * mesh.degree)
    x = (nodes[:-1, None] + np.diff(nodes)[:, None] * shares).ravel()
    density = gap(x, "pdf")
    k, phase = np.nonzero(density[:-1] * density[1:] < 0)
    left, right = density[k, phase], density[k + 1, phase]
    roots = x[k] + (x[k + 1] - x[k]) * left / (left - right)
    before_atoms = nodes[1:] * (1 - 10 * ON_AN_ATOM)
    cuts = np.unique(np.r_[-1, nodes, before_atoms, roots, mesh.nodes[-1]])
    return float(np.abs(np.diff(gap(cuts, "cdf"), axis=0)).sum())

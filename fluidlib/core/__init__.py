"""The paper's method by itself: arrays in, and arrays out. It needs only NumPy and SciPy.

`fluidlib.solve` runs through these functions, and you can replace any step by your own.

======  ====================  ===========================================================
Paper   Result                Functions
======  ====================  ===========================================================
§3.1    M, G, F → Q           `basis`, `cell_matrices`, `flux`, `transport`
§3.1    B, R                  `numbering`, `generator`, `rate_matrices`
§2.2    D(s) → Ψ              `fluid_generator`, `solve_riccati`
§2.3    K, ξ, p → π(y)        `level_matrices`, `stationary_law`, `density`, `moments`
======  ====================  ===========================================================

Laws are row vectors of probability masses. `sign` is the sign of r on each unknown, and the
indices + and - mean the unknowns on which Y rises and falls, each in the order of B.

Examples
--------
The paper's model on its stencil, whose two end cells have degree 0 and stand for the atoms of X:

>>> import numpy as np
>>> from fluidlib import core
>>> T = np.kron([[-11, 11], [1, -1]], np.eye(2)) + np.kron(np.eye(2), [[-22, 22], [1, -1]])
>>> nodes = np.r_[0, 0.001, 0.4 * np.arange(1, 40), 15.999, 16]
>>> degrees = np.r_[0, np.ones(40, dtype=int), 0]
>>> c = np.tile([10.88, 10.88, -1.6, -1.6], (42, 1))
>>> served = np.select([nodes[1:] < 0.002, nodes[1:] < 1.61], [2.6, 1.0], 0.0)
>>> r = np.array([16.25, 0, 16.25, 0]) - served[:, None]

>>> M, G = core.cell_matrices(nodes, degrees)
>>> Q = core.transport(c, M, G, core.flux(nodes, degrees, c))
>>> unknowns = core.numbering(degrees, 4)
>>> B = core.generator(Q, T, unknowns)
>>> cell, phase, function = np.nonzero(unknowns >= 0)
>>> rates = np.empty(B.shape[0])
>>> rates[unknowns[cell, phase, function]] = r[cell, phase]
>>> C, R, sign = core.rate_matrices(rates)

>>> psi = core.solve_riccati(core.fluid_generator(B, R, sign), np.sum(sign > 0))
>>> K, A = core.level_matrices(B, R, sign, psi)
>>> xi, p, outflow, moments = core.stationary_law(B, sign, psi, K, A)
>>> print(f"P(Y = 0) = {p.sum():.6f}")
P(Y = 0) = 0.275631
"""

from ._dg import basis, cell_matrices, flux, generator, numbering, rate_matrices, transport
from ._riccati import fluid_generator, solve_riccati
from ._stationary import density, level_matrices, moments, stationary_law

__all__ = [
    "basis",
    "cell_matrices",
    "density",
    "fluid_generator",
    "flux",
    "generator",
    "level_matrices",
    "moments",
    "numbering",
    "rate_matrices",
    "solve_riccati",
    "stationary_law",
    "transport",
]

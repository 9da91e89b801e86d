"""The polynomial basis on the reference cell [0, 1].

The basis functions φ are the Lagrange polynomials of the Gauss-Lobatto points. At degree 1
they are the paper's; at every degree each has a positive integral, and only one of them is
non-zero at either end. Coordinates are probability masses: they multiply φ / ∫φ.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from .._support.inputs import Array


class Basis:
    """The matrices of one degree. Get one from `basis`, which remembers them."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        inner = roots_jacobi(degree - 1, 1, 1)[0] if degree > 1 else []
        self.points = (np.r_[-1, inner, 1] + 1) / 2 if degree else np.array([0.5])
        # Row n holds the Legendre coefficients of φ_n.
        self._series = np.linalg.inv(self._legendre(self.points)).T
        self.weights = self._series[:, 0]
        self.to_legendre = self._series / self.weights[:, None]

        x, w = legendre.leggauss(degree + 2)
        values = self.values((x + 1) / 2)
        slopes = 2 * legendre.legval(x, legendre.legder(self._series.T))
        self.mass = values.T * (w / 2) @ values  # the paper's M
        self.stiffness = values.T * (w / 2) @ slopes.T  # the paper's G
        self._projection = np.linalg.inv(self.mass) * self.weights

        # The motion of mass at unit speed within the cell, with the outflow at the far end.
        self.entry_left, self.entry_right = self.point_mass(np.array([0.0, 1.0]))
        self.rightwards = self.in_masses(self.stiffness)
        self.leftwards = -self.rightwards
        self.rightwards[-1] -= self.entry_right / self.weights[-1]
        self.leftwards[0] -= self.entry_left / self.weights[0]

    def _legendre(self, x: Array) -> Array:
        return legendre.legvander(2 * x - 1, self.degree)

    def values(self, x: Array) -> Array:
        """φ at the points x, with one more axis for the functions."""
        return self._legendre(x) @ self._series.T

    def tails(self, x: Array) -> Array:
        """The integrals of φ / ∫φ from x to 1."""
        series = legendre.legint(self.to_legendre.T, lbnd=1, scl=-0.5)
        return legendre.legvander(2 * x - 1, len(series) - 1) @ series

    def point_mass(self, x: Array) -> Array:
        """The coordinates of the projections of unit masses at the points x."""
        return self.values(x) @ self._projection

    def point_mass_slope(self, x: Array) -> Array:
        """The derivative of that in x."""
        return 2 * legendre.legval(2 * x - 1, legendre.legder(self._series.T)).T @ self._projection

    def in_masses(self, form: Array) -> Array:
        """The operator on row vectors of masses whose weak form is given."""
        return form @ self._projection / self.weights[:, None]


basis = cache(Basis)

"""What happens while Y is held on one of its boundaries."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.inputs import Array
from .._support.linalg import Factors, Matrix, block, dense
from .pencil import Pencil


class Boundary(NamedTuple):
    """The paper's B^⊖⊖ and B^⊖+ at Y = 0, and their mirror images at a capacity.

    Attributes
    ----------
    held : the unknowns on which Y stays
    B : their generator, which loses the mass that leaves
    arriving : (unknowns, held), where mass is put when it gets here
    leaving : (held, unknowns), the rates at which it goes
    """

    held: Array
    B: Matrix
    arriving: Matrix
    leaving: Matrix

    def restricted(self, unknowns: Array, held: Array) -> "Boundary":
        """For a pencil on some of the unknowns, with some of the positions in `held`."""
        parts = (
            (self.B, held, held),
            (self.arriving, unknowns, held),
            (self.leaving, held, unknowns),
        )
        return Boundary(self.held[held], *(block(*part) for part in parts))

    def stays(self, arrivals: Array) -> Array:
        """Rows of arrivals on `held`, as the times that they spend there."""
        return Factors(-self.B).solve_rows(arrivals)

    def departures(self, to: Array) -> Array:
        """From each unknown that is held, the law of the one in `to` on which it leaves."""
        return Factors(-self.B).solve(dense(self.leaving[:, to]))


def boundary(pencil: Pencil, side: int, put: Matrix | None = None) -> Boundary:
    """`side` is the sign of r that keeps Y there. `put` moves arrivals, if they do not stay put."""
    held = np.flatnonzero(pencil.sign != -side)
    rows, goes = pencil.B[held], pencil.sign == -side
    if sparse.issparse(rows):
        leaving = sparse.csr_array(rows @ sparse.diags(goes * 1.0))
        arriving = sparse.csr_array(sparse.identity(pencil.size) if put is None else put)
    else:
        leaving, arriving = rows * goes, np.eye(pencil.size) if put is None else dense(put)
    return Boundary(held, rows[:, held], arriving[:, held], leaving)

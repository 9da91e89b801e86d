"""`Operators`: the DG matrices, laid out for reading beside the paper."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from .. import core
from .._geometry.partition import Regimes
from .._laws.exact import probes
from .._model.derived import between_boundaries
from .._model.model import Model, checked_model
from .._queue.pencil import only_class
from .._queue.psi import verified_psi
from .._support.errors import ModelError, require_memory
from .._support.inputs import Array, laplace_points, phase_index
from .._support.running import one_thread
from .._support.showing import Shown
from .._support.storage import builds, reduced
from ..core._linalg import block, dense
from .assembly import ahead, assemble, passes, transport
from .mesh import Mesh, aligned, mesh_top
from .space import Space

_SIGNS = {"+": 1, "-": -1, "−": -1, "0": 0}


@builds("Operators")
class Operators(Shown):
    """The DG operators of a model on a mesh. They act on row vectors of probability masses.

    `B`, `R`, `D` and `psi` are over the unknowns, which are ordered by level. `M`, `G`, `eta`,
    `F`, `Q` and `block` are the paper's N × N matrices over the basis functions of the cells,
    dense and meant for reading; they leave true atoms out. All are for a Y that is on neither
    boundary, so its capacity and any feedback play no part.

    Attributes
    ----------
    B : sparse array
        The generator of (X, φ).
    R : sparse array
        Division by |r|, and zero where r is.
    sign, phase, level : ndarray
        For each unknown the sign of r, the index of the phase, and the level of X.

    Examples
    --------
    >>> ops = fl.Operators(fl.models.bandwidth_sharing(), fl.Mesh.stencil(43, 0.4, 0.001, 1))
    >>> ops.B.shape, ops.psi().shape
    ((328, 328), (164, 18))
    """

    def __init__(self, model: Model, mesh: Mesh) -> None:
        regimes = Regimes(model, mesh_top(mesh, checked_model(model).capacity), probes(model))
        self.model, self.mesh = model, aligned(mesh, regimes)
        self._frozen = frozen_model = regimes.model
        self._space = space = Space(between_boundaries(frozen_model), self.mesh)
        self._pencil = pencil = assemble(space, for_psi=False)
        self.B, self.R = (sparse.csr_array(m, copy=True) for m in (pencil.B, pencil.R))
        self.sign = pencil.sign.copy()
        self.phase, self.level = space.phase.copy(), space.level.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Operators", {"model": self._frozen, "mesh": self.mesh}))

    def _functions(self, phase: Hashable) -> Array:
        """The unknowns of a phase's basis functions."""
        unknowns = self._space.cell[:, phase_index(self.model.phases, phase)]
        require_memory(4 * unknowns.size**2, f"A dense matrix of size {unknowns.size:,}")
        return unknowns[unknowns >= 0]

    @property
    def eta(self) -> Array:
        """eta[m, n] = ∫φ_n / ∫φ_m, the change from density coefficients to masses.

        It multiplies M, G and F entry by entry. Up to degree 1 it is one within each cell.
        """
        integrals = self._space.weights[self._functions(self.model.phases[0])]
        return integrals / integrals[:, None]

    def _spread_out(self, blocks: Array) -> Array:
        """The N × N matrix that has these blocks (cells, 3, n, n) on its three diagonals."""
        self._functions(self.model.phases[0])  # refuses one that is too large
        unknowns = core.numbering(self._space.degrees, 1)
        return core.generator(blocks[:, None], [[0]], unknowns).toarray()

    def _of_cells(self, k: int) -> Array:
        blocks = core.cell_matrices(self._space.nodes, self._space.degrees)[k]
        return self._spread_out(np.stack([0 * blocks, blocks, 0 * blocks], axis=1))

    @property
    def M(self) -> Array:
        """∫ φ_m φ_n."""
        return self._of_cells(0)

    @property
    def G(self) -> Array:
        """∫ φ_m φ_n′."""
        return self._of_cells(1)

    def F(self, phase: Hashable, regulated: bool = True) -> Array:
        """The upwind flux, so that Q = c (G + F) M⁻¹ wherever c is constant.

        With ``regulated=False`` an end cell keeps its outflow, as the paper prints it.
        """
        space = self._space
        leaves = passes(space) | (ahead(space, space.atom) >= 0) | (not regulated)
        F = core.flux(space.nodes, space.degrees, space.partition.c, leaves, passes(space))
        return self._spread_out(F[:, phase_index(self.model.phases, phase)])

    def Q(self, phase: Hashable) -> Array:
        """The motion of X in one phase, as it is assembled into B."""
        return self._spread_out(transport(self._space)[:, phase_index(self.model.phases, phase)])

    def block(self, signs: str, i: Hashable, j: Hashable) -> Array:
        """The block of B from phase i to phase j for signs like ``"+-"``, padded with zeros."""
        if not isinstance(signs, str) or len(signs) != 2 or not set(signs) <= _SIGNS.keys():
            raise ModelError(f"signs must be two of '+', '-' and '0', as in '+-'; got {signs!r}.")
        rows, columns = self._functions(i), self._functions(j)
        sign = self._pencil.sign
        mask = np.outer(sign[rows] == _SIGNS[signs[0]], sign[columns] == _SIGNS[signs[1]])
        return np.where(mask, dense(block(self._pencil.B, rows, columns)), 0.0)

    def D(self, s: complex = 0) -> tuple[Array, Array, Array, Array]:
        """The dense blocks D⁺⁺, D⁺⁻, D⁻⁺ and D⁻⁻ of R (B - sI + B (sI - B⁰⁰)⁻¹ B)."""
        pencil = self._pencil.discounted(laplace_points(s).item())
        D, n = pencil.D(), pencil.plus.size
        return D[:n, :n], D[:n, n:], D[n:, :n], D[n:, n:]

    @one_thread
    def psi(self, s: complex = 0, method: str = "auto") -> Array:
        """Ψ(s), verified, for real or complex s. Y may be recurrent or transient.

        `method` is "banded", "dense", or "auto" for the faster one with the other behind it.
        """
        whole = self._pencil
        only_class(whole.graph.closed_classes())  # raises if there are several
        live = whole.graph.reached(whole.minus, backwards=True)
        part = verified_psi(whole.restricted(live).discounted(laplace_points(s).item()), method)
        psi = np.zeros((whole.plus.size, whole.minus.size), dtype=part.dtype)
        psi[np.isin(whole.plus, live)] = part
        return psi

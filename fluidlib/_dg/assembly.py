"""Assembly of the DG operators: the generator B of (X, φ), and the rates of Y.

Vectors of masses are rows, so the rows of B sum to zero.
"""

import numpy as np
from scipy import sparse

from .._model.feedback import lets_go
from .._model.model import Model, r_rates
from .._model.regimes import Regimes
from .._riccati.boundary import Boundary, boundary
from .._riccati.pencil import Pencil
from .._riccati.psi import require_room, solver_costs
from .._support.inputs import Array
from .._support.linalg import SMALL, Matrix
from .space import Space

Entries = tuple[Array, Array, Array]  # rows, columns and values, broadcast together

_NEGLIGIBLE = 1e-13  # a function this far below the usual size of r is zero


def assemble(space: Space, regimes: Regimes, for_psi: bool = True) -> Pencil:
    rates, inverses, sign = _rates(space, regimes)
    if for_psi:  # refuse now, before B takes time and memory
        require_room(solver_costs(sign, space.cell[0].size), space.size)
    C, R = to_matrix(space.size, rates), to_matrix(space.size, inverses)
    return Pencil(generator(space), C, R, sign, space.weights)


def generator(space: Space) -> Matrix:
    return to_matrix(space.size, transport(space) + _phase_changes(space) + _from_atoms(space))


def through_nodes(space: Space) -> Matrix:
    """The part of B that is a flux out of a single point."""
    return to_matrix(space.size, transport(space)[1:] + _from_atoms(space))


def held_rules(
    space: Space, regimes: Regimes, model: Model, side: int
) -> tuple[Space, Pencil, Boundary]:
    """The operators while Y is held on that side, where X follows another model.

    Mass on a node goes by that model's rules, unless they take it off the boundary at once.
    """
    held = space.under(model)
    leaves = lets_go(held.partition, space.partition, side)
    held.partition.direction[leaves] = space.partition.direction[leaves]
    pencil = assemble(held, regimes, for_psi=False)
    node, phase = np.nonzero(space.atom >= 0)
    atoms, others = space.atom[node, phase], np.flatnonzero(space.slot > 0)
    sign = np.where(np.isin(np.arange(space.size), atoms[leaves[node, phase]]), -side, pencil.sign)
    pencil = Pencil(pencil.B, pencil.C, pencil.R, sign, pencil.weights)
    put = to_matrix(
        space.size, [(atoms[:, None], *held.entry(node, phase)), (others, others, np.ones(1))]
    )
    return held, pencil, boundary(pencil, side, put)


def to_matrix(size: int, entries: list[Entries]) -> Matrix:
    flat = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
    rows, columns, values = (np.concatenate(parts) for parts in zip(*flat, strict=True))
    keep = (rows >= 0) & (columns >= 0) & (values != 0)
    if size <= SMALL:
        sums = np.bincount(rows[keep] * size + columns[keep], values[keep], size**2)
        return sums.reshape(size, size).astype(float, copy=False)  # integers, if there is no entry
    # Some versions of SciPy's sparse solvers take 32-bit indices only.
    where = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
    return sparse.csr_array((values[keep], where), shape=(size, size))


def _speeds(space: Space) -> Array:
    """c by cell and phase. Nothing leaves an end cell in a phase that holds X on the boundary."""
    c = space.partition.c.copy()
    if space.mesh.end_cells:
        c[[0, -1]] *= space.partition.direction[[0, -1]] != 0
    return c


def transport(space: Space) -> list[Entries]:
    """The paper's Q of every phase: upwind motion within cells, and on across the nodes."""
    c, basis = _speeds(space), space.basis
    cell, phase = np.nonzero(c)
    up, polynomial = c[cell, phase] > 0, space.polynomial[cell]
    rate = np.abs(c[cell, phase]) / space.widths[cell]
    unknowns = space.cell[cell, phase]
    within = np.where(up[:, None, None], basis.rightwards, basis.leftwards)
    within[~polynomial, 0, 0] = -1
    # Only the basis function at the downwind end carries mass out of the cell.
    source = np.where(up & polynomial, unknowns[:, -1], unknowns[:, 0])
    outflow = rate / np.where(polynomial, basis.weights[0], 1)
    entries = [(unknowns[:, :, None], unknowns[:, None, :], rate[:, None, None] * within)]
    node, after = cell + up, np.eye(len(space.model.phases))[phase]
    for end in {0, space.widths.size} - set(space.stops):
        if (jumps := space.partition.jumps_on_arrival(end)) is not None:
            after[node == end] = jumps[phase[node == end]]
    k, arrives_in = np.nonzero(after)
    targets, shares = space.entry(node[k], arrives_in)
    return [
        *entries,
        (source[k, None], targets, (outflow[k] * after[k, arrives_in])[:, None] * shares),
    ]


def _phase_changes(space: Space) -> list[Entries]:
    T = np.array(space.partition.T)
    if space.mesh.end_cells:
        T[[0, -1]] = space.partition.T_on_node(0), space.partition.T_on_node(space.widths.size)
    cell, i, j = np.nonzero(T)
    return [(space.cell[cell, i], space.cell[cell, j], T[cell, i, j][:, None])]


def _from_atoms(space: Space) -> list[Entries]:
    entries: list[Entries] = []
    for node in np.flatnonzero((space.atom >= 0).any(axis=1)).tolist():
        T = space.partition.T_on_node(node) * (space.atom[node] >= 0)[:, None]
        i, j = np.nonzero(T)
        targets, shares = space.entry(np.full(j.size, node), j)
        # An atom that these rules do not use still has its own diagonal.
        targets[i == j], shares[i == j, 0] = -1, 1
        targets[i == j, 0] = space.atom[node, i[i == j]]
        entries.append((space.atom[node, i, None], targets, T[i, j][:, None] * shares))
    return entries


def _rates(space: Space, regimes: Regimes) -> tuple[list[Entries], list[Entries], Array]:
    """Multiplication by r, the inverse of multiplication by |r|, and each unknown's sign."""
    partition = space.partition
    on_cells = partition.r_on_cells()
    if space.mesh.end_cells:
        on_cells[[0, -1]] = partition.r_on_node(0), partition.r_on_node(space.widths.size)
    r = on_cells[np.minimum(space.node, space.widths.size - 1), space.phase]
    for k in np.flatnonzero((space.atom >= 0).any(axis=1)).tolist():
        held = space.atom[k] >= 0
        r[space.atom[k, held]] = partition.r_on_node(k)[held]

    constant = np.flatnonzero(np.nan_to_num(r))
    rates: list[Entries] = [(constant, constant, r[constant])]
    inverses: list[Entries] = [(constant, constant, 1 / np.abs(r[constant]))]
    for phase in np.flatnonzero(np.isnan(on_cells).any(axis=0)).tolist():
        cells = np.flatnonzero(np.isnan(on_cells[:, phase]))
        means, blocks = (part[cells] for part in _galerkin(space, regimes, phase))
        means[np.abs(means) < _NEGLIGIBLE * np.abs(means[: max(3, cells.size // 4)]).max()] = 0
        unknowns = space.cell[cells, phase]
        r[unknowns] = means[:, None]
        unknowns, blocks, means = unknowns[means != 0], blocks[means != 0], means[means != 0]
        where = unknowns[:, :, None], unknowns[:, None, :]
        rates.append((*where, np.sign(means)[:, None, None] * blocks))
        inverses.append((*where, np.linalg.inv(blocks)))
    return rates, inverses, np.sign(r).astype(int)


def _galerkin(space: Space, regimes: Regimes, phase: int) -> tuple[Array, Array]:
    """For each cell the mean of r, and the Galerkin matrix of |r| acting on masses.

    A diagonal of averages would lose the order, where this keeps it and stays regular even
    if r vanishes on a node.
    """
    basis = space.basis
    # The quadrature has a row for each panel: a cell, or a part of it on which r is a polynomial.
    x, weights = regimes.quadrature(phase, space.nodes, 2 * space.mesh.degree)
    first_panels = np.searchsorted(x[:, 0], space.nodes[:-1])
    cell = np.searchsorted(first_panels, np.arange(len(x)), side="right") - 1
    left, width = space.nodes[cell, None], space.widths[cell, None]

    r_dx = r_rates(space.model)[phase](x) * weights / width
    phi = basis.values((x - left) / width)  # by panel, point and function
    by_panel = (phi * np.abs(r_dx)[..., None]).transpose(0, 2, 1) @ phi  # ∫ |r| φ_m φ_n
    forms = np.add.reduceat(by_panel, first_panels)
    means = np.add.reduceat(r_dx.sum(axis=1), first_panels)

    # Where r all but vanishes on part of a cell, the matrix would be singular to rounding.
    forms += _NEGLIGIBLE * forms.sum(axis=(1, 2), keepdims=True) * basis.mass
    return means, basis.in_masses(forms)

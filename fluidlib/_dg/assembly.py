"""The operators of a model on a mesh: the core's, with true atoms."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .. import core
from .._model.model import c_rates, generators_of, r_rates, x_jumps
from .._model.piecewise import Piecewise, panel_edges
from .._model.scan import Generators
from .._queue.pencil import Pencil, stored
from .._queue.psi import require_room, solver_costs
from ..core._dg import OWN, Entries, from_entries
from ..core._linalg import Array, Matrix
from .space import Space

_NEGLIGIBLE = 1e-13  # a function this far below the usual size of r is zero


def assemble(space: Space, for_psi: bool = True) -> Pencil:
    r, galerkin = _rates(space)
    if for_psi:  # refuse now, before the matrices take time and memory
        require_room(solver_costs(r, space.cell[0].size), space.size)
    C, R, sign = core.rate_matrices(r, galerkin)
    return Pencil(generator(space), C, R, sign, space.weights)


def rates_on(space: Space) -> tuple[Matrix, Matrix, Array]:
    """C, R and the sign of r."""
    return core.rate_matrices(*_rates(space))


def generator(space: Space) -> Matrix:
    """B, with the atoms."""
    return _with_atoms(space, transport(space), _on_cells(space))


def generator_parts(space: Space) -> tuple[Matrix, Matrix]:
    """B as a sum: what happens inside the cells, and the fluxes out of single points."""
    Q, T = transport(space), _on_cells(space)
    inside = Q * (np.arange(3) == OWN)[:, None, None]
    within = stored(core.generator(inside, T, space.cell, space.size))
    return within, _with_atoms(space, Q - inside, 0 * T)


def _on_cells(space: Space) -> Array:
    T = np.array(space.partition.T)
    if space.mesh.end_cells:
        T[[0, -1]] = space.partition.T_on_node(0), space.partition.T_on_node(space.widths.size)
    pieces = space.partition.T_pieces[:-1]
    if not any(map(callable, pieces)):
        return T
    blocks = T[..., None, None] * np.eye(space.mesh.degree + 1)
    for piece in {piece for piece in pieces if callable(piece)}:
        cells = np.array([other is piece for other in pieces]) & space.polynomial
        blocks[cells] = _multiplying(space, generators_of(space.model), partial(_within, piece))[
            cells
        ]
    return blocks


def _within(T: Generators, x: Array) -> Array:
    return T(x.clip(T.edges[0], T.edges[-1]))


def _weighted(
    space: Space, rates: Sequence[Piecewise], values: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """M and G with a factor inside their integrals: some function of these rates."""
    return core.cell_matrices(space.nodes, space.degrees, values, panel_edges(rates, space.nodes))


def _multiplying(space: Space, rate: Piecewise, values: Callable[[Array], Array]) -> Array:
    """By cell, the Galerkin matrices of those values, acting on masses."""
    inverse = np.linalg.inv(core.cell_matrices(space.nodes, space.degrees)[0])
    return np.einsum("c...mk,ckn->c...mn", _weighted(space, [rate], values)[0], inverse)


def _with_atoms(space: Space, Q: Array, T: Array) -> Matrix:
    on_cells = core.generator(Q, T, space.cell, space.size)
    of_atoms = from_entries(space.size, [_onto_nodes(space), *_from_atoms(space)])
    return stored(on_cells) + stored(of_atoms)


def _speeds(space: Space) -> Array:
    """c as X leaves each cell. It does not leave an end cell in a phase that holds it there."""
    c = space.partition.exit_speeds.copy()
    if space.mesh.end_cells:
        c[[0, -1]] *= space.partition.direction[[0, -1]] != 0
    return c


def ahead(space: Space, by_node: Array) -> Array:
    """From a table by node and phase, the entries at the downwind end of each cell."""
    return np.where(space.partition.c > 0, by_node[1:], by_node[:-1])


def passes(space: Space) -> Array:
    """By cell and phase, whether X goes straight on at the downwind end."""
    direction = space.partition.direction.copy()
    direction[_with_jumps(space)] = 0
    return ahead(space, direction) == np.sign(space.partition.c)


def _with_jumps(space: Space) -> list[int]:
    nodes = (space.partition.node_at(level) for level in x_jumps(space.model))
    return [k for k in nodes if k is not None and k not in space.stops]


def transport(space: Space) -> Array:
    """The blocks of the paper's Q. What arrives at a node and does not go on is left out."""
    c, (M, G) = _speeds(space), core.cell_matrices(space.nodes, space.degrees)
    if space.partition.c_varies.any():
        rates = c_rates(space.model)
        G = _weighted(space, rates, lambda x: np.transpose([rate(x) for rate in rates]))[1]
    return core.transport(c, M, G, core.flux(space.nodes, space.degrees, c, True, passes(space)))


def _onto_nodes(space: Space) -> Entries:
    """That flux. It is held in an atom, or is sent back, perhaps after a jump of the phase."""
    c = _speeds(space)
    cell, phase = np.nonzero(c * ~passes(space))
    is_up = c[cell, phase] > 0
    # Only the basis function at the downwind end carries mass out of the cell.
    source = space.cell[cell, phase, space.degrees[cell] * is_up]
    outflow = np.abs(c[cell, phase]) / space.weights[source]
    node, after = cell + is_up, np.eye(len(space.model.phases))[phase]
    for at in _with_jumps(space):
        after[node == at] = space.partition.after_arrival(2 * at)[phase[node == at]]
    k, arrives_in = np.nonzero(after)
    targets, shares = space.entry(node[k], arrives_in)
    return source[k, None], targets, (outflow[k] * after[k, arrives_in])[:, None] * shares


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


def _rates(space: Space) -> tuple[Array, list[tuple[Array, Array]]]:
    """The mean of r on each unknown, and the Galerkin matrices of the cells on which it varies."""
    partition = space.partition
    on_cells = partition.r_on_cells()
    if space.mesh.end_cells:
        on_cells[[0, -1]] = partition.r_on_node(0), partition.r_on_node(space.widths.size)
    r = on_cells[np.minimum(space.node, space.widths.size - 1), space.phase]
    for k in np.flatnonzero((space.atom >= 0).any(axis=1)).tolist():
        held = space.atom[k] >= 0
        r[space.atom[k, held]] = partition.r_on_node(k)[held]

    galerkin = []
    for phase in np.flatnonzero(np.isnan(on_cells).any(axis=0)).tolist():
        cells = np.flatnonzero(np.isnan(on_cells[:, phase]))
        means, blocks = (part[cells] for part in _galerkin(space, phase))
        means[np.abs(means) < _NEGLIGIBLE * np.abs(means[: max(3, cells.size // 4)]).max()] = 0
        unknowns = space.cell[cells, phase]
        r[unknowns] = means[:, None]
        galerkin.append((unknowns[means != 0], blocks[means != 0]))
    return r, galerkin


def _galerkin(space: Space, phase: int) -> tuple[Array, Array]:
    """For each cell the mean of r, and the Galerkin matrix of |r| acting on masses.

    A diagonal of averages would lose the order, where this keeps it and stays regular even
    if r vanishes on a node.
    """
    r = r_rates(space.model)[phase]
    both = _multiplying(space, r, lambda x: np.c_[(values := r(x)), np.abs(values)])
    means, sizes = (space.basis.weights @ both).sum(axis=-1).T
    # Where r all but vanishes on part of a cell, the matrix would be singular to rounding.
    return means, both[:, 1] + _NEGLIGIBLE * sizes[:, None, None] * np.eye(both.shape[-1])

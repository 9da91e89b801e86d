"""Ψ, the solution of D⁺⁻ + D⁺⁺Ψ + ΨD⁻⁻ + ΨD⁻⁺Ψ = 0: choose a solver, and verify its result."""

from typing import NamedTuple

import numpy as np

from .._support.errors import MEMORY_LIMIT, ConvergenceError, ModelError, require_memory
from .._support.inputs import Array
from .._support.linalg import row_norms
from .._support.progress import announce_if_slow
from .banded import MIXED_STEPS, RESIDUAL, solve_banded
from .doubling import solve_dense
from .pencil import Pencil

_SOLVERS = {"banded": solve_banded, "dense": solve_dense}
_INVARIANT = 1e-8  # by how much Ψ may fail to conserve probability
_SPARSE_OVERHEAD = 2e8  # what the banded solver's Python costs, in multiply-adds
MULTIPLY_ADDS = 4e10  # in a second, on one ordinary core
_DOUBLINGS = 10  # the usual number


class Cost(NamedTuple):
    time: float  # roughly, in fast multiply-adds
    floats: float


def solve_riccati(pencil: Pencil, method: str = "auto") -> Array:
    """The verified Ψ of a pencil, from its plus unknowns to its minus ones."""
    if method != "auto" and method not in _SOLVERS:
        raise ModelError(f"method must be 'auto', 'banded' or 'dense'; got {method!r}.")
    if not pencil.plus.size or not pencil.minus.size:
        return np.zeros((pencil.plus.size, pencil.minus.size), dtype=pencil.B.dtype)

    costs = solver_costs(pencil.sign, pencil.bandwidth, pencil.B.dtype.kind == "c")
    if method != "auto":
        costs = {method: costs[method]}
    require_room(costs, pencil.size)
    failures = []
    announce_if_slow(
        min(cost.time for cost in costs.values()) / MULTIPLY_ADDS,
        f"Ψ on {pencil.size:,} unknowns",
        "use fewer phases, a coarser mesh or a larger tol",
    )
    for name in sorted(costs, key=costs.__getitem__):
        if 8 * costs[name].floats <= MEMORY_LIMIT:
            try:
                with np.errstate(all="ignore"):  # a diverging iteration is caught by the checks
                    psi, residual = _SOLVERS[name](pencil)
                _verify(pencil, psi, residual)
                return psi
            except (ConvergenceError, np.linalg.LinAlgError) as error:
                failures.append(f"{name} solver: {error}")
    raise ConvergenceError(
        f"No verified Ψ was found ({'; '.join(failures)}). Try another mesh or degree; "
        "very narrow cells and rates of very different sizes are the usual causes."
    )


def solver_costs(sign: Array, band: int, is_complex: bool = False) -> dict[str, Cost]:
    """What each solver would need for unknowns with these signs of r."""
    size, words = sign.size, 1 + is_complex
    thin, wide = sorted((int((sign > 0).sum()), int((sign < 0).sum())))
    moving, entries = thin + wide, thin * (size - thin)  # the entries of V

    # The weights are fitted to timings. They are large where the work is bound by memory.
    sweeps = entries * (2e4 + 500 * band + 80 * thin)
    band_factors, schur_forms = 10 * entries * band**2, 400 * thin**3
    banded_time = _SPARSE_OVERHEAD + sweeps + band_factors + schur_forms
    banded_floats = entries * (3 * band + 2 * MIXED_STEPS + 10)

    forming_D, cayley = 500 * size * moving, 3 * moving**3
    doubling = _DOUBLINGS * (wide**3 + 4 * wide**2 * thin + 6 * wide * thin**2)
    dense_floats = 8 * moving**2 + 3 * size * moving
    return {
        "banded": Cost(banded_time, words * banded_floats),
        "dense": Cost(forming_D + cayley + doubling, words * dense_floats),
    }


def require_room(costs: dict[str, Cost], size: int) -> None:
    """Refuse a Ψ that none of these solvers has the memory for."""
    require_memory(min(cost.floats for cost in costs.values()), f"Ψ on {size:,} unknowns")


def _verify(pencil: Pencil, psi: Array, residual: float) -> None:
    """The solvers have checked the spectra of K and U. Here are the residual and the invariant."""
    if not residual <= RESIDUAL:
        raise ConvergenceError(f"the relative residual is {residual:.1e}")
    if not pencil.conserves:
        return
    if pencil.drift < 0:
        defect = np.max(np.abs(psi.sum(axis=1) - 1) / np.maximum(row_norms(psi), 1))
    else:
        flux = pencil.stationary @ pencil.C
        defect = np.abs(flux[pencil.plus] @ psi + flux[pencil.minus]).sum() / np.abs(flux).sum()
    if not defect <= _INVARIANT:
        raise ConvergenceError(f"Ψ fails to conserve probability, by {defect:.1e}")

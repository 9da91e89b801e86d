"""Ψ, the solution of D⁺⁻ + D⁺⁺Ψ + ΨD⁻⁻ + ΨD⁻⁺Ψ = 0: choose a solver, and verify its result."""

import numpy as np

from .._support.errors import MEMORY_LIMIT, ConvergenceError, ModelError, require_memory
from .._support.inputs import Array
from .._support.linalg import row_norms
from .banded import MEMORY, RESIDUAL, solve_banded
from .doubling import solve_dense
from .pencil import Pencil

_SOLVERS = {"banded": solve_banded, "dense": solve_dense}
_INVARIANT = 1e-8


def solve_riccati(pencil: Pencil, method: str = "auto") -> Array:
    """The verified Ψ of a pencil, from its plus unknowns to its minus ones."""
    if method != "auto" and method not in _SOLVERS:
        raise ModelError(f"method must be 'auto', 'banded' or 'dense'; got {method!r}.")
    if not pencil.plus.size or not pencil.minus.size:
        return np.zeros((pencil.plus.size, pencil.minus.size), dtype=pencil.B.dtype)

    costs = require_room(pencil.sign, pencil.bandwidth, pencil.B.dtype.kind == "c", method)
    failures = []
    for name in sorted(costs, key=costs.__getitem__):
        if 8 * costs[name][1] <= MEMORY_LIMIT:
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


def require_room(
    sign: Array, band: int, is_complex: bool = False, method: str = "auto"
) -> dict[str, tuple[float, float]]:
    """For each solver its rough time, in fast multiply-adds, and its memory, in floats.

    Raises if none of them fits in memory.
    """
    n, words = sign.size, 1 + is_complex
    thin, wide = sorted((int((sign > 0).sum()), int((sign < 0).sum())))
    moving, free = thin + wide, n - thin
    costs: dict[str, tuple[float, float]] = {
        "banded": (
            2e8 + thin * free * (2e4 + 500 * band + 10 * band**2 + 80 * thin) + 400 * thin**3,
            words * thin * free * (3 * band + 2 * MEMORY + 10),
        ),
        "dense": (
            3 * moving**3
            + 10 * (wide**3 + 4 * wide**2 * thin + 6 * wide * thin**2)
            + 500 * n * moving,
            words * (8 * moving**2 + 3 * n * moving),
        ),
    }
    costs = {name: cost for name, cost in costs.items() if method in ("auto", name)}
    require_memory(min(floats for _, floats in costs.values()), f"Ψ on {n:,} unknowns")
    return costs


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

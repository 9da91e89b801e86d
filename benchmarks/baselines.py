"""What fluidlib is timed against."""

import math
import random
from bisect import bisect
from itertools import accumulate

import numpy as np
from scipy import linalg


def newton(pp, pm, mp, mm):
    """(a) Newton's method from zero, with a dense Sylvester solve at each step."""
    psi = np.zeros_like(pm)
    for _ in range(50):
        step = linalg.solve_sylvester(
            pp + psi @ mp, mm + mp @ psi, -(pm + pp @ psi + psi @ (mm + mp @ psi))
        )
        psi += step
        if np.abs(step).max() < 1e-8:  # convergence is quadratic, so the error is now rounding
            return psi
    raise RuntimeError("Newton's method did not converge")


def butools(method):
    """(b) BuTools' Ψ, by "CR", "SDA" or "ADDA"."""
    from line_solver.lib.thirdparty.butools.mam.fluid import FluidFundamentalMatrices

    def solver(*blocks):
        return np.asarray(FluidFundamentalMatrices(*map(np.matrix, blocks), "P", method=method))

    return solver


def mean_y(ops, psi):
    """E[Y] from any Ψ, by the paper's dense formulas. It shares nothing with fluidlib's route."""
    B, R = ops.B.toarray(), ops.R.toarray()
    plus, minus, zero = (ops.sign == sign for sign in (1, -1, 0))
    pp, _, mp, mm = ops.D()
    K, U = pp + psi @ mp, mm + mp @ psi
    rest = np.linalg.solve(-B[zero][:, zero].T, B[:, zero].T).T

    def with_rests(masses):
        masses[zero] = masses @ rest
        return masses

    def mass(flux):
        return with_rests(flux @ R[plus] + flux @ psi @ R[minus]).sum()

    p = with_rests(np.linalg.svd(U.T)[2][-1] @ R[minus])
    first = np.linalg.solve(-K.T, (p @ B)[plus])
    return mass(np.linalg.solve(-K.T, first)) / (p.sum() + mass(first))


def scalar_returns(model, n, seed):
    """Return times of the paper's model from (5, 0, "01"), one event at a time in plain Python."""
    rng, x_star = random.Random(seed), model.r[0].breaks[0]
    leaving = (-np.diag(model.T)).tolist()
    chances = [list(accumulate(np.maximum(row, 0) / -row.min())) for row in model.T]
    chances = [[float(chance) for chance in row] for row in chances]
    rates = [(rate.at_zero, *rate.pieces) for rate in model.r]
    times = []
    for _ in range(n):
        t, x, y, phase = 0.0, 5.0, 0.0, 2
        while True:
            c, dt = model.c[phase], rng.expovariate(leaving[phase])
            if c > 0:
                region, edge = (1, x_star) if x < x_star else (2, math.inf)
            else:
                region, edge = (2, x_star) if x > x_star else (1, 0.0) if x else (0, None)
            to_edge = math.inf if edge is None else (edge - x) / c
            r, step = rates[phase][region], min(dt, to_edge)
            if y + r * step <= 0:
                times.append(t - y / r)
                break
            t, y = t + step, y + r * step
            if to_edge <= dt:
                x = edge
            else:
                x += c * step if region else 0
                phase = bisect(chances[phase], rng.random())
    return np.array(times)

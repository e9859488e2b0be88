"""The LQR by doubling, in typical sizes.

Each round of the structure-preserving doubling algorithm doubles the horizon of the Riccati
recursion. Newton's method then mends its rounding: the cost of a gain is summed by squaring the
closed loop, which ends only if that is stable, and P is accepted once it is its own gain's cost.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import clear, copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel, unchecked
from nnmpc_torch.compiled.lanes import LANES, aligned_zeros, load_part, padded, total, zero
from nnmpc_torch.compiled.matrices import (
    accumulate,
    add_congruent,
    add_symmetric,
    divide,
    product,
    transpose,
)
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.model.point import ModelPoint, linearise, place_under, predict_at
from nnmpc_torch.support.checks import Array

# The horizon is doubled at most this often, so an accepted loop has its modes 1e-8 inside the unit
# circle. Raising it accepts slower loops.
_MOST_DOUBLINGS = 30
# The doubling ends once the closed loop's power is this small. Raising it leaves more to Newton's
# method.
_DOUBLING_TOLERANCE = 1e-6
# The sum of a gain's cost ends once that power is this small. Raising it makes P less exact.
_SUM_TOLERANCE = 1e-7
# Newton's method has this many steps after the doubling. Raising it asks SciPy less often.
_MOST_NEWTON_STEPS = 6
# It has this many steps when it starts from the last gain. Raising it follows larger changes.
_MOST_FROM_A_GAIN = 40
# P is accepted within this share of its gain's cost. Raising it accepts a less exact P.
_TOLERANCE = 1e-10


class Doubling(Struct):
    """Square matrices with room for n or m rows. The doubling has `power`, `reach` and P."""

    model: ModelPoint
    A: Array
    B: Array
    Q: Array
    R: Array
    P: Array
    K: Array
    power: Array
    reach: Array
    first: Array
    second: Array
    third: Array
    spare: Array


def allocate_doubling(model: ModelPoint) -> Doubling:
    n, m, _, _ = model.sizes
    shape = max(n, m), padded(max(n, m))
    matrices = zeros(
        shape, "A", "B", "Q", "R", "P", "K", "power", "reach", "first", "second", "third"
    )
    return Doubling(model, **matrices, spare=aligned_zeros(3, *shape))


@inner
def _total(matrix: Array, size: int) -> float:
    """Return the sum of the entries' magnitudes, which is a norm that keeps a NaN."""
    lanes = zero()
    for i in range(size):
        for j in range(0, size, LANES):
            lanes += abs(load_part(matrix[i], j, size))
    return total(lanes)


@inlined
def _double(work: Doubling, n: int, m: int) -> bool:
    """Run the doubling algorithm into P, and return whether it converged."""
    power, reach, P = work.power, work.reach, work.P
    first, inverse, third = work.first, work.second, work.third
    copy(first, work.R)
    transpose(work.B, n, m, third)
    divide(first, third, m)
    product(work.B, third, n, m, n, reach)
    copy(power, work.A)
    copy(P, work.Q)
    for _ in range(_MOST_DOUBLINGS):
        product(reach, P, n, n, n, first)
        clear(inverse)
        for i in range(n):
            first[i, i] += 1.0
            inverse[i, i] = 1.0
        divide(first, inverse, n)
        product(P, inverse, n, n, n, first)
        transpose(power, n, n, third)
        add_congruent(third, first, n, n, work.spare, P)
        product(power, inverse, n, n, n, first)
        product(first, power, n, n, n, inverse)  # the next power
        if _total(inverse, n) < _DOUBLING_TOLERANCE:
            return True
        product(first, reach, n, n, n, power)
        product(power, third, n, n, n, first)
        add_symmetric(first, n, reach)
        copy(power, inverse)
    return False


@inner
def _set_gain(work: Doubling, n: int, m: int) -> None:
    """Set K = (R + Bᵀ P B)⁻¹ Bᵀ P A, for `u = −K x`."""
    transpose(work.B, n, m, work.first)
    copy(work.second, work.R)
    add_congruent(work.first, work.P, m, n, work.spare, work.second)
    product(work.spare[0], work.A, m, n, n, work.K)
    divide(work.second, work.K, m)


@inner
def _sum_cost(work: Doubling, n: int, m: int) -> bool:
    """Make P the cost of K, or return false if K does not stabilise."""
    power, first = work.power, work.first
    transpose(work.K, m, n, first)
    copy(work.P, work.Q)
    add_congruent(first, work.R, n, m, work.spare, work.P)
    product(work.B, work.K, n, m, n, first)
    for i in range(n):
        accumulate(first[i], -1.0, work.A[i], n)
    transpose(first, n, n, power)
    for _ in range(_MOST_DOUBLINGS):
        add_congruent(power, work.P, n, n, work.spare, work.P)
        product(power, power, n, n, n, first)
        copy(power, first)
        if _total(power, n) < _SUM_TOLERANCE:
            return True
    return False


@inner
def _refine(work: Doubling, n: int, m: int, steps: int) -> bool:
    """Take Newton steps from P, and return whether it became the cost of its own gain."""
    before = work.third
    for _ in range(steps):
        _set_gain(work, n, m)
        copy(before, work.P)
        if not _sum_cost(work, n, m):
            break
        for i in range(n):
            accumulate(before[i], -1.0, work.P[i], n)
        if _total(before, n) <= _TOLERANCE * _total(work.P, n) < np.inf:
            return True
    return False


@kernel
def solve_lqr(
    work: Doubling, z: Array, signals: Array, Q: Array, R: Array, K: Array, P: Array, has_gain: bool
) -> bool:
    """Fill K and P, as `design.lqr` does, on the linearisation at `z`; or return false.

    An empty `z` stands for the model's linear part, A and B.
    Doubling fails where Q does not see an unstable mode. With `has_gain`, Newton's method then
    starts from the K that was given, which works if that still stabilises the model.
    """
    model, m, n = work.model, len(R), len(Q)
    if len(z):
        place_under(model, signals, z)  # any load will do
        predict_at(model, z[:n], z[n:])
        linearise(model)
    slopes = model.jacobian if len(z) else model.transition
    x, u = model.scale, model.scale[n:]
    unit = 0.0
    for i in range(m):
        unit = max(unit, R[i, i] * u[i] * u[i])
    for i in range(m):
        for j in range(m):
            work.R[i, j] = R[i, j] * u[i] * u[j] / unit
    for i in range(n):
        for j in range(n):
            work.A[i, j] = slopes[i, j] * x[j] / x[i]
            work.Q[i, j] = Q[i, j] * x[i] * x[j] / unit
        for j in range(m):
            work.B[i, j] = slopes[i, n + j] * u[j] / x[i]
    if not (_double(work, n, m) and _refine(work, n, m, _MOST_NEWTON_STEPS)):
        for i in range(n):
            for j in range(m):
                work.K[j, i] = -K[j, i] * x[i] / u[j]
        if not (has_gain and _sum_cost(work, n, m) and _refine(work, n, m, _MOST_FROM_A_GAIN)):
            return False
    for i in range(n):
        for j in range(n):
            P[i, j] = unit * work.P[i, j] / (x[i] * x[j])
        for j in range(m):
            K[j, i] = -work.K[j, i] * u[j] / x[i]
    return True


_solve_lqr = unchecked(solve_lqr)


def quick_lqr(
    work: Doubling, z: Array, signals: Array, Q: Array, R: Array
) -> tuple[Array, Array] | None:
    """Return (K, P) as `solve_lqr` finds them, or None where SciPy has to decide."""
    K, P = np.zeros((len(R), len(Q))), np.empty(Q.shape)
    return (K, P) if _solve_lqr(work, z, signals, Q, R, K, P, False) else None

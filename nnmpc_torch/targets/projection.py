"""A small dense QP: the step nearest to a given one, on some equations and within some limits.

    minimise |v|² over step = free + v root,  with  equations step = wanted,  rows step ≤ room

`root` is the inverse square root of the Hessian. The method is Goldfarb and Idnani's, as in
`solvers/qp/active_set.py`, but without stages and with no bound to prove.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import clear, copy, wide_dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.lanes import LANES, load, padded, store
from nnmpc_torch.compiled.matrices import accumulate, transform
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.support.checks import Array

_TOLERANCE = 1e-12  # by which a row may be exceeded
_DEPENDENT = 1e-10  # sine of the angle below which a row lies in the active rows' span
_CANCELLED = 0.1  # with less than this of its length left, a row is projected again
_STEPS_PER_VARIABLE = 20  # beyond these the method is cycling


class Frame(Struct):
    """Rows written as `triangle basis`, where the rows of `basis` are orthonormal."""

    basis: Array
    triangle: Array


class Projection(Struct):
    """`normals` are the active rows in terms of v: first the equations, then the rows in `ids`."""

    frame: Frame
    normals: Array
    ids: NDArray[np.int64]
    multipliers: Array
    rates: Array
    v: Array
    free: Array
    step: Array


def allocate_frame(size: int) -> Frame:
    return Frame(**zeros((size + 1, padded(size + 1)), "basis", "triangle"))


def allocate(size: int) -> Projection:
    return Projection(
        frame=allocate_frame(size),
        **zeros((size + 1, padded(size + 1)), "normals"),
        ids=np.zeros(size + 1, np.int64),
        **zeros(padded(size + 1), "multipliers", "rates", "v", "free", "step"),
    )


@inner
def inner_product(first: Array, second: Array, count: int) -> float:
    """Return `wide_dot`, from code that is compiled once for all its callers."""
    return wide_dot(first, second, count)


@inner
def extend(frame: Frame, place: int, row: Array, size: int) -> float:
    """Make `row` the frame's row at `place`. Returns its distance from the span of those before."""
    rest, along = frame.basis[place], frame.triangle[place]
    for j in range(0, size, LANES):
        store(rest, j, load(row, j))
    clear(along)
    length = np.sqrt(inner_product(rest, rest, size))
    for _ in range(2 if place else 0):  # a second pass restores what cancellation lost
        for i in range(place):
            part = inner_product(frame.basis[i], rest, size)
            accumulate(rest, -part, frame.basis[i], size)
            along[i] += part
        before, length = length, np.sqrt(inner_product(rest, rest, size))
        if length > _CANCELLED * before:
            break
    along[place], inverse = length, 1.0 / length if length > 0.0 else 0.0
    for j in range(0, size, LANES):
        store(rest, j, load(rest, j) * inverse)
    return length


@inlined
def _activate(qp: Projection, fixed: int, count: int, excess: float, size: int) -> int:
    """Make the violated row at `count` hold. Returns how many are then active, or −1."""
    triangle, rates, weights = qp.frame.triangle, qp.rates, qp.multipliers
    least = _DEPENDENT * np.sqrt(inner_product(qp.normals[count], qp.normals[count], size))
    weights[count] = 0.0
    while True:
        length = extend(qp.frame, count, qp.normals[count], size)
        move, blocking = excess / length**2 if length > least and count < size else np.inf, -1
        for i in range(count - 1, fixed - 1, -1):
            rate = triangle[count, i]
            for j in range(i + 1, count):
                rate -= rates[j] * triangle[j, i]
            rates[i] = rate / triangle[i, i]
            if rates[i] > 0.0 and weights[i] < move * rates[i]:
                move, blocking = weights[i] / rates[i], i
        if not move < np.inf:
            return -1
        accumulate(qp.v, -move * length, qp.frame.basis[count], size)
        for i in range(fixed, count):
            weights[i] -= move * rates[i]
        weights[count] += move
        if blocking < 0:
            return count + 1
        excess, count = excess - move * length**2, count - 1
        for i in range(blocking, count + 1):
            qp.ids[i], weights[i] = qp.ids[i + 1], weights[i + 1]
            copy(qp.normals[i], qp.normals[i + 1])
            extend(qp.frame, i, qp.normals[i], size)


@inner
def project(
    qp: Projection, root: Array, equations: Array, wanted: Array, rows: Array, room: Array
) -> bool:
    """Fill `step` from `free`, or return false. The first `len(wanted)` equations count."""
    size, fixed = len(root), len(wanted)
    clear(qp.v)
    for i in range(fixed):
        transform(equations[i], root, size, size, qp.normals[i])
        missing = wanted[i] - inner_product(equations[i], qp.free, size)
        missing -= inner_product(qp.normals[i], qp.v, size)
        length = extend(qp.frame, i, qp.normals[i], size)
        accumulate(qp.v, missing / length, qp.frame.basis[i], size)
    count = fixed
    for _ in range(_STEPS_PER_VARIABLE * size):
        transform(qp.v, root, size, size, qp.step)
        accumulate(qp.step, 1.0, qp.free, size)
        found, worst = -1, _TOLERANCE
        for row in range(len(rows)):
            excess = inner_product(rows[row], qp.step, size) - room[row]
            if excess > worst:
                is_active = False
                for i in range(fixed, count):
                    is_active |= qp.ids[i] == row
                if not is_active:
                    found, worst = row, excess
        if found < 0:
            return inner_product(qp.step, qp.step, size) < np.inf
        qp.ids[count] = found
        transform(rows[found], root, size, size, qp.normals[count])
        count = _activate(qp, fixed, count, worst, size)
        if count < 0:
            break
    return False

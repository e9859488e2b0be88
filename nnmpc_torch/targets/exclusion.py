"""Rule out a steady state on a smooth network, by spatial branch and bound.

A steady state that holds a reference is a zero of the drift `(A − I) x + B u + D f + offset`, with
`C x` fixed. Those equations that f does not enter are solved first, which leaves a few free
entries of [x, u]. Boxes of these are halved until CROWN bounds show, for each box, that some
combination of the other equations cannot be zero in it, or that it lies beyond a limit.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.network.bounds.propagation import array_bounds
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.steady_state import SteadyProblem

_MARGIN = 1e-9  # a box goes only if it misses by this many typical sizes
_RANK = 1e-13  # a singular value below this share of the largest counts as zero
_MOST_BOXES = 100_000  # that are bounded in one search
_MOST_EFFORT = 4e9  # multiplications in one search, which caps the boxes of a large network
_BATCH_ENTRIES = 2**20  # the size of the largest array in one batch of bounds
_MOST_ROUNDS = 400  # of halving, which ends a search that closes in on a single point


def search_boxes(
    hold: SteadyProblem, box: tuple[Array, Array], near: Array
) -> tuple[Array | None, bool]:
    """Return a steady state of `hold` if one turns up, and whether `box` is proved to have none.

    `near` is a point [x, u] that almost holds the reference, where the proof is hardest.
    """
    scale, limits = hold.limits.scale, hold.limits.normalised()
    lower, upper = box[0] / scale, box[1] / scale
    drift, rows, wanted = _equations(hold)
    free, basis, origin = _solutions(rows, wanted)
    # The linear equations may contradict one another, wherever in the box the free entries lie.
    reach = np.maximum(np.abs(lower), np.abs(upper))[free]
    if (np.abs(rows @ origin - wanted) > _MARGIN + np.abs(rows @ basis) @ reach).any():
        return None, True
    sizes = np.maximum(np.abs(limits.H).sum(axis=1), 1e-300)
    H, h = limits.H @ basis / sizes[:, None], (limits.h - limits.H @ origin) / sizes
    if not len(free):
        return hold.solve_from(origin * scale), bool((h < -_MARGIN).any())
    tests = _with_newton_rows(drift.after(basis, origin), (near / scale)[free])

    widest = max(tests.widths)
    batch = max(_BATCH_ENTRIES // widest**2, 1)
    left = min(_MOST_BOXES, _MOST_EFFORT / (len(tests) ** 2 * widest**2 * len(free) + widest**3))
    lower, upper = lower[None, free], upper[None, free]
    for _ in range(_MOST_ROUNDS):
        inside = (lower @ H.clip(min=0).T + upper @ H.clip(max=0).T <= h + _MARGIN).all(axis=1)
        lower, upper = lower[inside], upper[inside]
        left -= len(lower)
        if left < 0:
            break
        stays = np.ones(len(lower), bool)
        for first in range(0, len(lower), batch):
            part = slice(first, first + batch)
            least, most = array_bounds(tests, lower[part], upper[part])[-1]
            stays[part] = ~((least > _MARGIN) | (most < -_MARGIN)).any(axis=1)
        lower, upper = lower[stays], upper[stays]
        if not len(lower):
            return None, True
        centres = (lower + upper) / 2
        likeliest = centres[np.abs(tests(centres)).sum(axis=1).argmin()]
        if (z := hold.solve_from((origin + basis @ likeliest) * scale)) is not None:
            return z, False
        halved = np.eye(len(free), dtype=bool)[(upper - lower).argmax(axis=1)]
        lower = np.vstack([lower, np.where(halved, centres, lower)])
        upper = np.vstack([np.where(halved, centres, upper), upper])
    return None, False


def _equations(hold: SteadyProblem) -> tuple[Chain, Array, Array]:
    """Return the drift and the linear equations `rows z = wanted`, in typical sizes."""
    assert hold.reference is not None
    model, sizes = hold.dynamics.normalised, hold.dynamics.output_scale
    linear, (*hidden, last) = np.hstack([model.A - np.eye(model.n), model.B]), model.chain.layers
    weight, bias = model.D @ last.weight, model.D @ last.bias + model.state_offset
    drift = Chain((*hidden, Layer.uniform(weight, bias))).plus_linear(linear)
    untouched = linalg.null_space(weight.T, _RANK).T
    outputs = np.hstack([model.C, np.zeros((len(sizes), model.m))]) / sizes[:, None]
    wanted = np.r_[-untouched @ bias, (hold.reference - model.output_offset) / sizes]
    return drift, np.vstack([untouched @ linear, outputs]), wanted


def _solutions(rows: Array, wanted: Array) -> tuple[np.ndarray, Array, Array]:
    """Return (free, basis, origin), so that `z = origin + basis z[free]` fits them best."""
    orthogonal, triangle, order = linalg.qr(rows, mode="economic", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank, size = int((pivots > _RANK * pivots.max()).sum()), rows.shape[1]
    bound, free = order[:rank], order[rank:]
    sides = np.c_[-triangle[:rank, rank:], (orthogonal.T @ wanted)[:rank]]
    solved = np.linalg.solve(triangle[:rank, :rank], sides)
    basis, origin = np.eye(size)[:, free], np.zeros(size)
    basis[bound], origin[bound] = solved[:, :-1], solved[:, -1]
    return free, basis, origin


def _with_newton_rows(drift: Chain, near: Array) -> Chain:
    """Add the combinations of the equations that, at `near`, each depend on one free entry."""
    *hidden, last = drift.layers
    inverse = np.linalg.pinv(drift.jacobian(near))
    inverse /= np.maximum(np.abs(inverse).sum(axis=1, keepdims=True), 1e-300)
    mixing = np.vstack([np.eye(len(last.bias)), inverse])
    return Chain((*hidden, Layer.uniform(mixing @ last.weight, mixing @ last.bias)))

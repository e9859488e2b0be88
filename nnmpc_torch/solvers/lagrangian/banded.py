"""Linear equations with a positive definite band matrix."""

from __future__ import annotations

from nnmpc_torch.compiled.dense import add_scaled, dot
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.support.checks import Array


@kernel
def solve_banded(band: Array, x: Array) -> bool:
    """Replace the right side `x` by the solution, and return whether the matrix is definite.

    `band[i, d]` is the entry (i, i + d). Gaussian elimination overwrites it.
    """
    size = len(x)
    for i in range(size):
        if not band[i, 0] > 0.0:
            return False
        inverse, reach = 1.0 / band[i, 0], min(band.shape[1], size - i)
        while reach > 1 and band[i, reach - 1] == 0.0:
            reach -= 1
        for d in range(1, reach):
            factor = band[i, d] * inverse
            add_scaled(band[i + d], -factor, band[i, d:], reach - d)
            x[i + d] -= factor * x[i]
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(band[i, 1:], x[i + 1 :], min(band.shape[1], size - i) - 1)) / band[i, 0]
    return True

"""Cholesky's method, as a test of whether a small matrix is positive definite."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.jit import shared
from nnmpc_torch.support.checks import Array


@shared
def is_definite(matrix: Array, share: float, shift: float, factor: Array) -> bool:
    """Judge the lower triangle, with each diagonal entry d taken as `share · d + shift`.

    `factor` is scratch space. A matrix with NaN or infinity is not definite.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] if j < i else share * matrix[i, i] + shift
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            elif 0.0 < rest < np.inf:
                factor[i, i] = np.sqrt(rest)
            else:
                return False
    return True

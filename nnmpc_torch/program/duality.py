"""Weak duality holds for any multipliers, so a bound made here does not rest on a solver."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nnmpc_torch.support.checks import Array

_ROUNDING = 1e-12  # relative to the terms that are summed


def dual_bound(
    rows: tuple[sparse.csr_array, Array, Array],
    box: tuple[Array, Array],
    costs: Array,
    duals: Array,
    squared: NDArray[np.bool_] | None = None,
) -> float:
    """Return a lower bound on `costs · v + Σ v[squared]²` over the box and the two-sided rows.

    A positive multiplier belongs to a row's lower side. With no costs, a positive result proves
    that no point is feasible.
    """
    matrix, row_lower, row_upper = rows
    if len(duals) != len(row_lower) or not np.isfinite(duals).all():
        duals = np.zeros(len(row_lower))
    side = np.where(duals > 0, row_lower, row_upper)
    usable = np.isfinite(side)
    duals, side = np.where(usable, duals, 0.0), np.where(usable, side, 0.0)
    reduced = costs - matrix.T @ duals
    least = reduced * np.select([reduced > 0, reduced < 0], box)
    if squared is not None:
        least[squared] = -(reduced[squared] ** 2) / 4
    terms = np.r_[duals * side, least]
    return float(terms.sum() - _ROUNDING * (np.abs(terms).sum() + np.abs(duals).sum()))

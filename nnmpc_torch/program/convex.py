"""Convex quadratic programs by Clarabel."""

from __future__ import annotations

import time

import clarabel
import numpy as np
from scipy import sparse

from nnmpc_torch.program.builder import Outcome, Program
from nnmpc_torch.program.duality import dual_bound


def solve(program: Program, deadline: float) -> Outcome:
    """Return the optimum, a proof of infeasibility, or neither. Bounds come from `dual_bound`."""
    count = len(program.lower)
    rows = program.rows()
    matrix = sparse.vstack([rows[0], sparse.eye_array(count)], format="csr")
    lower, upper = np.r_[rows[1], program.lower], np.r_[rows[2], program.upper]
    costs, squared = program.costs(program.linear), np.isin(np.arange(count), program.squared)
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = max(deadline - time.perf_counter(), 0.0)
    solution = clarabel.DefaultSolver(
        sparse.diags(2.0 * squared, format="csc"),
        costs,
        sparse.csc_matrix(sparse.vstack([matrix[equal], matrix[above], -matrix[below]])),
        np.r_[upper[equal], upper[above], -lower[below]],
        [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ],
        settings,
    ).solve()
    duals, found = np.zeros(len(lower)), iter(np.array(solution.z))
    for chosen, sign in ((equal, -1.0), (above, -1.0), (below, 1.0)):
        duals[chosen] += sign * np.fromiter(found, float, chosen.sum())
    duals, box = duals[:-count], (lower[-count:], upper[-count:])
    if solution.status == clarabel.SolverStatus.Solved:
        bound = dual_bound(rows, box, costs, duals, squared) + program.linear.constant[0]
        return Outcome(np.array(solution.x), float(bound))
    # The rows that only name a square can always be met.
    duals[abs(rows[0]) @ squared > 0] = 0.0
    return Outcome(None, np.inf if dual_bound(rows, box, 0 * costs, duals) > 0 else -np.inf)

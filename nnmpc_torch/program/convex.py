"""Convex quadratic programs by Clarabel."""

from __future__ import annotations

import time

import clarabel
import numpy as np
from scipy import sparse

from nnmpc_torch.program.builder import Outcome, Program


def solve(program: Program, deadline: float) -> Outcome:
    """The optimum, a proof of infeasibility, or nothing."""
    count = len(program.lower)
    matrix, lower, upper = program.rows()
    matrix = sparse.vstack([matrix, sparse.eye_array(count)], format="csr")
    lower, upper = np.r_[lower, program.lower], np.r_[upper, program.upper]
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = max(deadline - time.perf_counter(), 0.0)
    solution = clarabel.DefaultSolver(
        sparse.diags(2.0 * np.isin(np.arange(count), program.squared), format="csc"),
        program.costs(program.linear),
        sparse.csc_matrix(sparse.vstack([matrix[equal], matrix[above], -matrix[below]])),
        np.r_[upper[equal], upper[above], -lower[below]],
        [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ],
        settings,
    ).solve()
    if solution.status == clarabel.SolverStatus.Solved:
        return Outcome(np.array(solution.x), solution.obj_val_dual + program.linear.constant[0])
    proved = solution.status == clarabel.SolverStatus.PrimalInfeasible
    return Outcome(None, np.inf if proved else -np.inf)

"""Many linear objectives over one LP or MILP, by HiGHS."""

from __future__ import annotations

import threading
import time

import highspy
import numpy as np

from nnmpc_torch.program.builder import Expression, Outcome, Program
from nnmpc_torch.program.duality import dual_bound
from nnmpc_torch.program.interrupt import run_interruptibly

# What a MILP's bound gives away for the solver's tolerances, relative to the objective's range.
_MARGIN = 2e-8
# An LP with fewer entries ends within a moment, so it is spared the cost of watching for Ctrl-C.
_LONG_LP = 20_000
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    # On these small, dense programs presolve and the sub-MIP heuristics cost more than they save.
    "presolve": "off",
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
}


class LinearSolver:
    """A solver for one program, whose variables must all be bounded."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._matrix, self._row_lower, self._row_upper = program.rows()
        self._lower, self._upper = np.array(program.lower), np.array(program.upper)
        self._columns = np.arange(len(self._lower), dtype=np.int32)
        self._mixed = any(program.binary)
        self._highs = highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        matrix = self._matrix
        highs.addVars(len(self._lower), self._lower, self._upper)
        highs.addRows(
            matrix.shape[0],
            self._row_lower,
            self._row_upper,
            matrix.nnz,
            matrix.indptr[:-1].astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
        )
        for column in np.flatnonzero(program.binary):
            highs.changeColIntegrality(int(column), highspy.HighsVarType.kInteger)

    def minimise(
        self, objective: Expression, seconds: float = np.inf, enough: float = np.inf
    ) -> Outcome:
        """Minimise one objective, with a bound that is sound however the solve ends.

        A MILP may stop once its bound reaches `enough`.
        """
        costs, constant = self._program.costs(objective), float(objective.constant[0])
        size = float(np.abs(costs).max(initial=0.0)) or 1.0
        costs = costs / size
        margin = _MARGIN * float(np.abs(costs) @ (self._upper - self._lower))
        cutoff = (enough - constant) / size + 2 * margin if self._mixed else np.inf
        highs = self._highs
        highs.changeColsCost(len(costs), self._columns, costs)
        highs.setOptionValue("objective_bound", cutoff)
        seconds = max(seconds, 0.0)  # HiGHS would ignore a negative limit
        # An LP's clock runs on from one solve to the next, and a MILP's starts anew.
        highs.setOptionValue("time_limit", seconds + (0 if self._mixed else highs.getRunTime()))
        started = time.perf_counter()
        self._run()
        in_time = time.perf_counter() - started < seconds
        solution, status = highs.getSolution(), highs.getModelStatus()
        ended = highspy.HighsModelStatus
        if not self._mixed:
            rows = self._matrix, self._row_lower, self._row_upper
            bound = dual_bound(rows, (self._lower, self._upper), costs, np.array(solution.row_dual))
        elif status in (ended.kInfeasible, ended.kObjectiveBound) and in_time:
            bound = cutoff - margin
        elif status in (ended.kOptimal, ended.kTimeLimit):
            proved = highs.getInfo().mip_dual_bound
            bound = min(proved, cutoff) - margin if np.isfinite(proved) else -np.inf
        else:
            bound = -np.inf
        feasible = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return Outcome(np.array(solution.col_value) if feasible else None, bound * size + constant)

    def _run(self) -> None:
        highs = self._highs
        if not self._mixed and self._matrix.nnz < _LONG_LP:
            highs.run()
            return
        stopping = threading.Event()
        checkpoint = highs.cbMipInterrupt if self._mixed else highs.cbSimplexInterrupt
        checkpoint.subscribe(lambda event: event.interrupt(stopping.is_set()))
        try:
            run_interruptibly(highs.run, stopping.set)
        finally:
            checkpoint.clear()

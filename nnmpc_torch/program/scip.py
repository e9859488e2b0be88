"""Mixed-integer quadratic programs by SCIP."""

from __future__ import annotations

import time

import numpy as np
import pyscipopt

from nnmpc_torch.program.builder import Outcome, Program
from nnmpc_torch.program.interrupt import run_interruptibly

# The endings whose dual bound is proved.
_BOUNDED = ("optimal", "gaplimit", "timelimit")


def solve(program: Program, gap: float, absolute_gap: float, deadline: float) -> Outcome:
    model = pyscipopt.Model()
    model.hideOutput()
    # Tuned on the big-M problems: heuristics, cuts and strong branching cost more than they save.
    model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setSeparating(pyscipopt.SCIP_PARAMSETTING.FAST)
    model.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
    model.setParams(
        {
            "limits/gap": gap,
            "limits/absgap": absolute_gap,
            "separating/aggregation/freq": -1,
            "separating/maxrounds": 1,
            "branching/pscost/priority": 100_000,
            # Without this it can stall, branching on the squares in place of cutting them.
            "constraints/nonlinear/assumeconvex": True,
            "misc/catchctrlc": False,
            # Tightening it makes the LP solver write to the terminal.
            "constraints/nonlinear/tightenlpfeastol": False,
        }
    )
    variables = [
        model.addVar(vtype="B" if binary else "C", lb=_side(lower), ub=_side(upper))
        for lower, upper, binary in zip(program.lower, program.upper, program.binary, strict=True)
    ]
    terms = [pyscipopt.scip.Term(variable) for variable in variables]
    matrix, row_lower, row_upper = program.rows()
    for row, (lower, upper) in enumerate(zip(row_lower, row_upper, strict=True)):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        entries = zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
        value = pyscipopt.Expr({terms[column]: entry for column, entry in entries})
        if np.isfinite(lower) or np.isfinite(upper):
            model.addCons(pyscipopt.ExprCons(value, lhs=_side(lower), rhs=_side(upper)))
    costs = program.costs(program.linear)
    objective = pyscipopt.quicksum(costs[j] * variables[j] for j in np.flatnonzero(costs))
    for column in program.squared:
        square = model.addVar(lb=0.0)
        model.addCons(variables[column] * variables[column] <= square)
        objective += square
    model.setObjective(objective + float(program.linear.constant[0]))
    if np.isfinite(program.cutoff):
        model.setObjlimit(program.cutoff)
    model.setParam("limits/time", float(np.clip(deadline - time.perf_counter(), 0.0, 1e20)))
    try:
        run_interruptibly(model.optimizeNogil, lambda: _interrupt(model))
    except Exception as error:
        # SCIP reports numerical trouble as a bare Exception. The rest, such as what a signal's
        # handler raises, is for the caller.
        if type(error) is not Exception:
            raise
        return Outcome(None, -np.inf)
    if model.getStatus() == "infeasible":
        return Outcome(None, np.inf)
    best = model.getBestSol() if model.getNSols() else None
    values = None if best is None else np.array([best[variable] for variable in variables])
    bound = model.getDualbound() if model.getStatus() in _BOUNDED else -np.inf
    return Outcome(values, min(bound, program.cutoff) if abs(bound) < model.infinity() else -np.inf)


def _interrupt(model: pyscipopt.Model) -> None:
    # In some of the short stages between these, SCIP prints an error instead.
    if model.getStage() in (pyscipopt.SCIP_STAGE.PRESOLVING, pyscipopt.SCIP_STAGE.SOLVING):
        model.interruptSolve()


def _side(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None

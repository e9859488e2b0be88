"""Mixed-integer quadratic programs by Gurobi."""

from __future__ import annotations

import time

import gurobipy
import numpy as np
from scipy import sparse

from nnmpc_torch.errors import SolverError
from nnmpc_torch.program.builder import Outcome, Program
from nnmpc_torch.program.interrupt import run_interruptibly

# Gurobi's stand-in for infinity, which is a proof only with the status that says so.
_HUGE = gurobipy.GRB.INFINITY


def solve(program: Program, gap: float, absolute_gap: float, deadline: float) -> Outcome:
    try:
        # Only an environment that starts empty can be silenced before its banner.
        with gurobipy.Env(empty=True) as environment:
            environment.setParam("OutputFlag", 0)
            environment.start()
            with gurobipy.Model(env=environment) as model:
                model.Params.MIPGap, model.Params.MIPGapAbs = gap, absolute_gap
                return _solve(model, program, deadline)
    except gurobipy.GurobiError as error:
        raise SolverError(f"Gurobi error {error.errno}: {error.message}") from error


def _solve(model: gurobipy.Model, program: Program, deadline: float) -> Outcome:
    count = len(program.lower)
    kinds = np.where(program.binary, "B", "C")
    variables = model.addMVar(count, np.array(program.lower), np.array(program.upper), vtype=kinds)
    matrix, lower, upper = program.rows()
    equal = lower == upper
    for sense, side, rows in (("=", lower, equal), (">", lower, ~equal), ("<", upper, ~equal)):
        rows = np.flatnonzero(rows & np.isfinite(side))
        model.addMConstr(sparse.csr_matrix(matrix[rows]), variables, sense, side[rows])
    squares = sparse.diags(np.isin(np.arange(count), program.squared).astype(float), format="csr")
    model.setMObjective(squares, program.costs(program.linear), float(program.linear.constant[0]))
    model.Params.DualReductions = 0  # else "infeasible" and "unbounded" share one status
    model.Params.Cutoff = program.cutoff
    model.Params.IntFeasTol = 1e-7
    model.Params.TimeLimit = max(deadline - time.perf_counter(), 0.0)
    run_interruptibly(model.optimize, model.terminate)
    if model.Status in (gurobipy.GRB.INFEASIBLE, gurobipy.GRB.CUTOFF):
        return Outcome(None, np.inf)
    values = np.array(variables.X) if model.SolCount else None
    if any(program.binary) and model.Status in (gurobipy.GRB.OPTIMAL, gurobipy.GRB.TIME_LIMIT):
        bound = getattr(model, "ObjBound", -np.inf)  # absent if time ran out before the root
        return Outcome(values, min(bound, program.cutoff) if abs(bound) < _HUGE else -np.inf)
    return Outcome(values, model.ObjVal if model.Status == gurobipy.GRB.OPTIMAL else -np.inf)

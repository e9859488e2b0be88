"""Skip a test that Gurobi's licence, and nothing else, keeps from running."""

from contextlib import contextmanager

import gurobipy
import pytest

import nnmpc_torch as nm

# An expired licence has the number of an absent one.
EXCUSES = (gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED, gurobipy.GRB.Error.NO_LICENSE)


@contextmanager
def skip_beyond_the_gurobi_licence():
    try:
        yield
    except nm.SolverError as error:
        cause = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, gurobipy.GurobiError) and cause.errno in EXCUSES:
            pytest.skip(f"beyond this Gurobi licence: {cause}")
        raise

"""The choice between Gurobi and SCIP."""

from __future__ import annotations

import logging
from importlib import import_module

import numpy as np

from nnmpc_torch.errors import SolverError
from nnmpc_torch.program.builder import Outcome, Program
from nnmpc_torch.program.licence import has_own_licence
from nnmpc_torch.support.checks import check_choice

_log = logging.getLogger(__name__)
_log.addHandler(logging.NullHandler())  # silent unless the user sets up logging


class MixedSolver:
    """A mixed-integer solver: the named one, or else Gurobi or SCIP.

    Without a name it is Gurobi if the user has a licence of their own, until Gurobi first refuses,
    and otherwise SCIP. The licence that comes with `gurobipy` is not for production, so it is used
    only on request.
    """

    def __init__(self, name: str | None = None) -> None:
        self._named = name is not None
        name = name.lower() if isinstance(name, str) else name
        self._name = None if name is None else check_choice(name, "solver", ("gurobi", "scip"))

    def solve(
        self, program: Program, gap: float, absolute_gap: float, deadline: float = np.inf
    ) -> Outcome:
        """Solve the program. `deadline` is a reading of `time.perf_counter`."""
        # Asked at each solve, since a controller may be copied to a machine without the licence.
        name = self._name or ("gurobi" if has_own_licence() else "scip")
        try:
            backend = import_module(f"nnmpc_torch.program.{name}")
            return backend.solve(program, gap, absolute_gap, deadline)
        except (ImportError, SolverError) as error:
            if name == "scip":
                raise
            if self._named:
                raise SolverError(
                    f'Gurobi cannot be used ({error}). Check its licence, or pass solver="scip".'
                ) from error
            _log.warning("Gurobi cannot be used (%s); using SCIP instead.", error)
            self._name = "scip"
            return self.solve(program, gap, absolute_gap, deadline)

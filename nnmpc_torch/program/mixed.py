"""The choice between Gurobi and SCIP."""

from __future__ import annotations

import logging
from importlib import import_module

import numpy as np

from nnmpc_torch.checks import check_choice
from nnmpc_torch.errors import SolverError
from nnmpc_torch.program.builder import Outcome, Program

_log = logging.getLogger(__name__)
_log.addHandler(logging.NullHandler())  # silent unless the user sets up logging


class MixedSolver:
    """The named solver; with no name, Gurobi until it first refuses, and SCIP from then on."""

    def __init__(self, name: str | None = None) -> None:
        self._named = name is not None
        name = name.lower() if isinstance(name, str) else name
        self._name = "gurobi" if name is None else check_choice(name, "solver", ("gurobi", "scip"))

    def solve(
        self, program: Program, gap: float, absolute_gap: float, deadline: float = np.inf
    ) -> Outcome:
        """`deadline` is a reading of `time.perf_counter`."""
        try:
            backend = import_module(f"nnmpc_torch.program.{self._name}")
            return backend.solve(program, gap, absolute_gap, deadline)
        except (ImportError, SolverError) as error:
            if self._name == "scip":
                raise
            if self._named:
                raise SolverError(
                    f'Gurobi cannot be used ({error}). Check its licence, or pass solver="scip".'
                ) from error
            _log.warning("Gurobi cannot be used (%s); using SCIP instead.", error)
            self._name = "scip"
            return self.solve(program, gap, absolute_gap, deadline)

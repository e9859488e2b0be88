"""The methods by name, and the options that `MPC` and `MPCLayer` have in common."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import packed as network
from nnmpc_torch.network.bounds.neurons import METHODS as BOUND_METHODS
from nnmpc_torch.network.bounds.neurons import Bounds, check_current
from nnmpc_torch.program import MixedSolver
from nnmpc_torch.solvers.base import Setup, Solver
from nnmpc_torch.solvers.branch_and_bound.anytime import AnytimeSolver
from nnmpc_torch.solvers.mip import MipSolver
from nnmpc_torch.solvers.relaxation.relaxed import RelaxedSolver
from nnmpc_torch.solvers.sqp.local import LocalSolver
from nnmpc_torch.support import checks

SOLVERS: dict[str, type[Solver]] = {
    "anytime": AnytimeSolver,
    "local": LocalSolver,
    "mip": MipSolver,
    "lr": RelaxedSolver,
    "elr": RelaxedSolver,
}
RELAXED = ("lr", "elr")
# Neither the replay nor the search can tell costs apart more finely.
_SMALLEST_GAP = 1e-9


@dataclass(frozen=True, eq=False)
class Method:
    """A method with its checked options."""

    name: str
    bounds: str | Bounds
    gap: float
    gap_floor: float
    max_nodes: int | None
    max_iterations: int | None
    mixed: MixedSolver

    @classmethod
    def checked(
        cls,
        name: str,
        bounds: str | Bounds,
        gap: float,
        gap_floor: float,
        max_nodes: int | None,
        solver: str | None,
        max_iterations: int | None = None,
    ) -> Method:
        if max_iterations is not None:
            max_iterations = checks.check_count(max_iterations, "max_iterations")
            if name in RELAXED:
                raise InvalidInputError(
                    f"max_iterations caps a descent, and {name} has none. Use time_limit, or "
                    'method="local".'
                )
        if not isinstance(bounds, Bounds):
            checks.check_choice(bounds, "bounds", (*BOUND_METHODS, "reachable"))
        return cls(
            checks.check_choice(name, "method", SOLVERS),
            bounds,
            max(checks.check_positive(gap, "gap", or_zero=True), _SMALLEST_GAP),
            checks.check_positive(gap_floor, "gap_floor"),
            None if max_nodes is None else checks.check_count(max_nodes, "max_nodes", 0),
            max_iterations,
            MixedSolver(solver),
        )

    def uses_fixed_bounds(self, dynamics: Dynamics, soft: tuple[float, ...] | None) -> bool:
        """Bounds for the whole box hold only while every planned state must lie in it."""
        encodes = self.name in (*RELAXED, "mip")
        signals = dynamics.exogenous_upper - dynamics.exogenous_lower
        covered = soft is None and dynamics.is_bounded and bool(np.isfinite(signals).all())
        return encodes and self.bounds != "reachable" and covered

    def fixed_bounds(self, model: Model) -> Bounds:
        if isinstance(self.bounds, Bounds):
            return self.bounds
        with torch.no_grad():
            return model.network.bounds(model.box, self.bounds.replace("reachable", "crown"))

    def setup(
        self,
        model: Model,
        dynamics: Dynamics,
        soft: tuple[float, ...] | None,
        thorough: bool = False,
        timed: bool = False,
    ) -> Setup:
        if isinstance(self.bounds, Bounds):
            check_current(self.bounds, model.network.folded(), model.box)
        if self.name == "mip":
            remedy = 'Use method="anytime", which proves the optimum too.'
            dynamics.chain.require_piecewise_linear('method="mip"', remedy)
        bounds = self.fixed_bounds(model) if self.uses_fixed_bounds(dynamics, soft) else None
        budget = self.gap, self.gap_floor, self.max_nodes, self.max_iterations
        return Setup(dynamics, network.pack(dynamics), bounds, *budget, self.mixed, thorough, timed)

"""The solver of each method, and what it is built from."""

from __future__ import annotations

import numpy as np
import torch

from nnmpc_torch.model import Model
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network.bounds.neurons import Bounds, check_current
from nnmpc_torch.network.packing import pack_network
from nnmpc_torch.problem.options import RELAXED
from nnmpc_torch.problem.spec import SharedSpec
from nnmpc_torch.program import MixedSolver
from nnmpc_torch.released.imports import released_names
from nnmpc_torch.solvers.base import Setup, Solver
from nnmpc_torch.solvers.branch_and_bound.anytime import AnytimeSolver
from nnmpc_torch.solvers.mip import MipSolver
from nnmpc_torch.solvers.relaxation.relaxed import RelaxedSolver
from nnmpc_torch.solvers.sqp.local import LocalSolver
from nnmpc_torch.support.checks import Array

__getattr__ = released_names(__name__)  # old pickles of layers name a class in this module

SOLVERS: dict[str, type[Solver]] = {
    "anytime": AnytimeSolver,
    "local": LocalSolver,
    "mip": MipSolver,
    "lr": RelaxedSolver,
    "elr": RelaxedSolver,
}


def uses_fixed_bounds(spec: SharedSpec, dynamics: Dynamics) -> bool:
    """Return whether the method uses neuron bounds for the model's whole box.

    Those hold only while every planned state must lie in that box.
    """
    encodes = spec.method in (*RELAXED, "mip")
    signals = dynamics.exogenous_upper - dynamics.exogenous_lower
    covered = spec.soft is None and dynamics.is_bounded and bool(np.isfinite(signals).all())
    return encodes and spec.bounds != "reachable" and covered


def fixed_bounds(spec: SharedSpec, model: Model) -> Bounds:
    if isinstance(spec.bounds, Bounds):
        return spec.bounds
    with torch.no_grad():
        return model.network.bounds(model.box, spec.bounds.replace("reachable", "crown"))


def set_up(
    spec: SharedSpec, model: Model, thorough: bool = False, typical_sizes: Array | None = None
) -> Setup:
    """Read the model as it is now."""
    dynamics = model.snapshot()
    if typical_sizes is not None:
        dynamics = dynamics.with_typical_sizes(typical_sizes)
    if isinstance(spec.bounds, Bounds):
        check_current(spec.bounds, model.network.folded(), model.box)
    if spec.method == "mip":
        remedy = 'Use method="anytime", which proves the optimum too.'
        dynamics.chain.require_piecewise_linear('method="mip"', remedy)
    return Setup(
        dynamics=dynamics,
        network=pack_network(dynamics.chain, dynamics.neuron_scales),
        bounds=fixed_bounds(spec, model) if uses_fixed_bounds(spec, dynamics) else None,
        gap=spec.gap,
        gap_floor=spec.gap_floor,
        max_nodes=spec.max_nodes,
        max_iterations=spec.max_iterations,
        mixed=MixedSolver(spec.solver),
        thorough=thorough,
        timed=spec.time_limit is not None,
    )

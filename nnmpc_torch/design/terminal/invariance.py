"""An exact check of a set's invariance, by MILP on the true network."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from nnmpc_torch.design.terminal.polyhedra import Polyhedron
from nnmpc_torch.design.terminal.remainder import closed_loop_network
from nnmpc_torch.design.tube.spread import check_uncertainty, error_box
from nnmpc_torch.errors import InvalidInputError, SolverError
from nnmpc_torch.model import Model
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.network.bounds.propagation import array_bounds
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.program import LinearSolver, Program
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Array, Numbers
from nnmpc_torch.support.sets import Box, Polytope
from nnmpc_torch.targets.steady_state import Target

# How far a state may land outside, relative to the set's width in that direction.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Invariance:
    """The verdict on a set, which is true if invariance is proved.

    Otherwise `counter_example` (n,) is a state of the set that fails.
    """

    invariant: bool
    counter_example: Array | None
    reason: str

    def __bool__(self) -> bool:
        return self.invariant


def check_invariance(
    model: Model,
    region: Polytope,
    K: Numbers,
    x_target: Numbers,
    u_target: Numbers,
    *,
    time_limit: float | None = None,
    exogenous: Numbers = None,
    uncertainty: Box | str | None = None,
) -> Invariance:
    """Prove that `u = u* + K (x − x*)` keeps every state of `region` in it, within the limits.

    `region` is bounded and in absolute coordinates, and K has shape (m, n). A counter-example has
    been checked on the network. With neither after `time_limit` seconds, this raises.
    The network must be piecewise linear. A model with exogenous signals is checked under the one
    value `exogenous` (q,). With `uncertainty`, a Box (n,) or "model", the set must also withstand
    any error in that box added to x⁺.
    """
    dynamics = model.snapshot()
    dynamics.chain.require_piecewise_linear("check_invariance", "Test the set by sampling.")
    if model.q and exogenous is None:
        raise InvalidInputError(
            "A set is invariant for one value of the exogenous signals only: pass exogenous=d."
        )
    if exogenous is not None:
        if not model.q:
            raise InvalidInputError("This model has no exogenous signals. Leave out exogenous=.")
        dynamics = dynamics.at(checks.as_vector(exogenous, "exogenous", model.q))
    K = checks.to_numpy(K, "K")
    checks.check_shape(K, "K", (model.m, model.n))
    checks.check_finite(K, "K")
    if not isinstance(region, Polytope) or region.H.shape[1] != model.n:
        raise InvalidInputError(f"region must be a Polytope(H, h) over the {model.n} states.")
    x = checks.as_vector(x_target, "x_target", model.n)
    u = checks.as_vector(u_target, "u_target", model.m)
    added = None
    if uncertainty is not None:
        added = error_box(check_uncertainty(uncertainty, "uncertainty", model.n), model)
    worst = 0.0 if added is None else (region.H[:, None] * added).max(axis=1).sum(axis=1)
    safe = region.h - worst
    seconds = np.inf if time_limit is None else checks.check_positive(time_limit, "time_limit")
    deadline = time.perf_counter() + seconds

    limits = Limits.of(dynamics)
    H, h = region.H, region.h - region.H @ x
    errors = Polyhedron(H, h, limits.scale[: model.n])
    lower, upper = errors.box()
    if not np.isfinite([lower, upper]).all():
        raise InvalidInputError("The region is empty or unbounded; give a bounded polytope.")
    for row, bound, name in zip(*limits.under_feedback(K, x, u), limits.names, strict=True):
        if errors.support(row) > bound + _TOLERANCE * np.abs(row) @ (upper - lower):
            return Invariance(False, x + errors.point(), f"This state breaks {name}.")

    padding = 1e-7 * (upper - lower)
    lower, upper = lower - padding, upper + padding
    chain = closed_loop_network(dynamics, Target.at(dynamics, np.r_[x, u]), K)
    program = Program()
    e = program.variables(lower, upper)
    program.require(H @ e, upper=h)
    f = add_network(program, chain, e, array_bounds(chain, lower, upper), exact=True)
    following = dynamics.A @ (e + x) + dynamics.B @ (K @ e + u) + dynamics.D @ f
    room = -(region.H @ (following + dynamics.state_offset)) + safe
    solver = LinearSolver(program)
    for index, allowed in enumerate(_TOLERANCE * np.abs(H) @ (upper - lower)):
        left = max(deadline - time.perf_counter(), 0.0)
        outcome = solver.minimise(room[index : index + 1], left, enough=0.0)
        if outcome.bound >= -allowed:
            continue
        if outcome.values is not None:
            error = e.at(outcome.values)
            if region.H[index] @ dynamics.step(x + error, u + K @ error) > safe[index]:
                cause = "" if added is None else ", under the worst error for that row"
                reason = f"This state leaves the set by row {index}{cause}."
                return Invariance(False, x + error, reason)
        raise SolverError(
            f"Row {index} was neither proved nor refuted. Raise time_limit, or shrink the region."
        )
    return Invariance(True, None, "Every state of the set stays in it, within the limits.")

"""Solve the LQR of each row of a schedule again, for a loop without a terminal set."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import copy, copy_few
from nnmpc_torch.compiled.jit import inner, shared
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.state import Regulators
from nnmpc_torch.design.doubling import Doubling, solve_lqr
from nnmpc_torch.support.checks import Array

# The LQR is on the linearisation at the target, or on A and B. With a given P, it gives only the
# gain, and there is none if the inputs cannot move an unstable mode. If it is the weights that
# leave no gain, the build step must judge the next ones.
UNDECIDED, LOCAL, NOMINAL, GIVEN, GIVEN_WITHOUT_GAIN = range(5)

Transfers = list[tuple[Array, Array]]  # each is an array of the data, and its new content


class Redesign(Struct):
    """New gains `K` and weights `P` for the targets `points` under `signals`, until they are kept.

    Attributes:
        kind: how they are designed.
        first_steps: for each row, the step of a forecast whose signals it is under.
    """

    doubling: Doubling
    kind: int
    K: Array
    P: Array
    points: Array
    signals: Array
    first_steps: NDArray[np.int64]


def allocate_redesign(data: ControllerData) -> tuple[Redesign, Transfers]:
    """Return the struct, and what passes its results on to the designs of `data`."""
    designer, targets, n, m = data.designer, data.targets, data.dynamics.n, data.dynamics.m
    assert targets is not None
    if isinstance(designer.P, str):
        kind = LOCAL if designer.P == "local" else NOMINAL
    elif data.designs[0].K is not None:
        kind = GIVEN
    else:
        kind = GIVEN_WITHOUT_GAIN if designer.has_no_gain else UNDECIDED
    rows = len(data.designs)
    new = Redesign(
        doubling=data.doubling,
        kind=kind,
        K=np.zeros((rows, m, n)),
        P=np.zeros((rows, n, n)),
        points=targets.points.copy(),
        signals=targets.signals.copy(),
        first_steps=targets.schedule.first_steps(data.spec.horizon),
    )
    transfers: Transfers = []
    for row, design in enumerate(data.designs if kind == LOCAL else data.designs[:1]):
        transfers.append((design.P, new.P[row]))
        if design.K is not None:
            transfers.append((design.K, new.K[row]))
    return new, transfers


@shared
def redesign(new: Redesign, points: Array, signals: Array, Q: Array, R: Array, P: Array) -> bool:
    """Fill in `K` and `P`, or return false. The argument `P` is read only if it is given."""
    if new.kind == UNDECIDED:
        return False
    for row in range(len(points)):
        if row and new.kind != LOCAL:
            copy(new.K[row], new.K[0])
            copy(new.P[row], new.P[0])
            continue
        if new.kind != GIVEN_WITHOUT_GAIN:
            z = points[row] if new.kind == LOCAL else points[row, :0]
            if not solve_lqr(new.doubling, z, signals[row], Q, R, new.K[row], new.P[row], False):
                return False
        if new.kind >= GIVEN:
            copy(new.P[row], P)
    return True


@inner
def keep_designs(new: Redesign, points: Array, signals: Array, regulators: Regulators) -> None:
    copy(regulators.K, new.K)
    copy(regulators.P, new.P)
    size = points.shape[1]
    for row in range(len(points)):
        copy_few(regulators.designed_at[row, :size], points[row])
        copy_few(regulators.designed_at[row, size:], signals[row])

"""Lay a controller's data out in the structs that its compiled step reads and fills."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.monitor import allowed_errors
from nnmpc_torch.controller.step import StepData, Workspace
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers.base import PlanBuffers
from nnmpc_torch.solvers.solution import PlanShape
from nnmpc_torch.targets.horizon import PackedSchedule


def pack_step_data(data: ControllerData, schedule: PackedSchedule) -> StepData:
    dynamics, designer = data.dynamics, data.designer
    return StepData(
        schedule=schedule,
        region=data.narrowed_calculator().region,
        Q=designer.Q,
        R=designer.R,
        follows_signals=int(dynamics.q > 0 and designer.untargeted is None),
        tube_gain=np.zeros((0, 0)) if data.tube is None else np.ascontiguousarray(data.tube.K),
        allowed_errors=allowed_errors(data),
        idle_input=np.minimum(np.maximum(0.0, dynamics.u_lower), dynamics.u_upper),
        keeps_failed_plans=int(data.spec.max_iterations is not None),
    )


def allocate_workspace(data: ControllerData, stages: Stages, buffers: PlanBuffers) -> Workspace:
    shape = PlanShape.of(data.problem.layout)
    record, search = np.zeros(shape.size), data.calculator.search
    return Workspace(
        network=data.setup.network,
        stages=stages,
        search=search,
        doubling=data.doubling,
        buffers=buffers,
        pinned_at=np.zeros(len(search.unmovable)),
        start=np.zeros(stages.u),
        record=record,
        **shape.split(record),
        error=np.zeros(shape.n),
    )

"""An unbroken, evenly sampled stretch of a log."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """`inputs` (T, m) and `exogenous` (T, q) are held until the next sample of `outputs` (T, p)."""

    inputs: Array
    outputs: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    sample_time: float | None
    exogenous: Array = field(default_factory=lambda: np.empty((0, 0)))
    exogenous_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.exogenous.shape[1]:
            object.__setattr__(self, "exogenous", np.empty((len(self.inputs), 0)))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice) -> Experiment:
        u, y, d = self.inputs[rows], self.outputs[rows], self.exogenous[rows]
        return replace(self, inputs=u, outputs=y, exogenous=d)

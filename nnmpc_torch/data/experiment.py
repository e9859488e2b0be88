"""An unbroken, evenly sampled stretch of a log."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """Evenly sampled `inputs` (T, m), `outputs` (T, p) and `exogenous` signals (T, q).

    Inputs and exogenous signals are held until the next sample. `sample_time` is in seconds.
    """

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

    @property
    def signals(self) -> Array:
        """The columns [y, u, d], of shape (T, p + m + q)."""
        return np.hstack([self.outputs, self.inputs, self.exogenous])

    @property
    def signal_names(self) -> tuple[str, ...]:
        return self.output_names + self.input_names + self.exogenous_names

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice) -> Experiment:
        u, y, d = self.inputs[rows], self.outputs[rows], self.exogenous[rows]
        return replace(self, inputs=u, outputs=y, exogenous=d)

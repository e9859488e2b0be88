"""The size of a network, and the settings of its training."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.network.activations import Kind
from nnmpc_torch.support import checks

ACTIVATIONS = {
    name: Kind[name.upper()]
    for name in ("relu", "tanh", "sigmoid", "softplus", "elu", "silu", "gelu", "sin", "cos")
}


@dataclass(frozen=True)
class Recipe:
    """The settings of a fit. An epoch is `batches` steps, however much data there is.

    Its `repr` is part of the key of a cached fit.
    """

    hidden: Sequence[int]
    seed: int = 0
    epochs: int = 30
    batches: int = 100
    batch_size: int = 256
    learning_rate: float = 0.01
    weight_decay: float = 0.0
    instability_penalty: float = 0.0
    width_penalty: float = 0.0
    devices: int = 1
    activation: str = field(default="relu", kw_only=True)
    residual: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.hidden, list | tuple) or not self.hidden:
            raise InvalidInputError(
                f"network.hidden must be a list such as [50]; got {self.hidden!r}."
            )
        for width in self.hidden:
            checks.check_count(width, "Each entry of network.hidden")
        checks.check_choice(self.activation, "network.activation", ACTIVATIONS)
        checks.check_count(self.seed, "seed", 0)
        for name in ("epochs", "batches", "batch_size", "devices"):
            checks.check_count(getattr(self, name), f"train.{name}")
        checks.check_positive(self.learning_rate, "train.learning_rate")
        for name in ("weight_decay", "instability_penalty", "width_penalty"):
            checks.check_positive(getattr(self, name), f"train.{name}", or_zero=True)

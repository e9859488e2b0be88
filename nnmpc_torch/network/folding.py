"""Rewrite a chain of affine maps and piecewise-linear activations as plain ReLU layers."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor


class Folder:
    """Takes a chain's operations in order. All of it is differentiable.

    Each affine operation is merged into the pending map, and each activation closes a layer.
    """

    def __init__(self, inputs: int, dtype: torch.dtype, device: torch.device | str = "cpu") -> None:
        self.width = inputs
        self._like = torch.empty(0, dtype=dtype, device=device)
        self._layers: list[tuple[Tensor, Tensor]] = []
        self._pending: tuple[Tensor, Tensor] | None = None  # None is the identity

    def linear(self, weight: Any, bias: Any = None) -> None:
        weight = self._tensor(weight)
        if weight.ndim != 2 or weight.shape[1] != self.width:
            raise ValueError(f"its weight has shape {tuple(weight.shape)} for {self.width} inputs")
        self.width = len(weight)
        bias = self._vector(0.0 if bias is None else bias)
        if self._pending is not None:
            weight, bias = weight @ self._pending[0], weight @ self._pending[1] + bias
        self._pending = weight, bias

    def scale(self, factor: Any = 1.0, shift: Any = 0.0, divisor: Any = 1.0) -> None:
        """`z · factor / divisor + shift`, entry by entry."""
        factor = self._vector(factor) / self._vector(divisor)
        weight, bias = self._current()
        self._pending = factor[:, None] * weight, factor * bias + self._vector(shift)

    def normalise(self, mean: Any, variance: Any, epsilon: float, gain: Any, shift: Any) -> None:
        self.scale(shift=-self._vector(mean))
        spread = (self._vector(variance) + epsilon).sqrt()
        self.scale(1.0 if gain is None else gain, 0.0 if shift is None else shift, spread)

    def relu(self) -> None:
        self._layers.append(self._current())
        self._pending = None

    def leaky_relu(self, slope: Any) -> None:
        """relu(z) − slope · relu(−z)."""
        weight, bias = self._current()
        self._difference((weight, bias), (-weight, -bias), self._vector(slope), 0.0)

    def clip(self, low: Any, high: Any) -> None:
        """low + relu(z − low) − relu(z − high). A limit is a number, or None."""
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        if math.isfinite(low) and math.isfinite(high):
            weight, bias = self._current()
            low = min(low, high)
            self._difference((weight, bias - low), (weight, bias - high), self._vector(1.0), low)
        elif math.isfinite(low) or math.isfinite(high):
            sign, limit = (1.0, low) if math.isfinite(low) else (-1.0, high)
            self.scale(sign, -sign * limit)
            self.relu()
            self.scale(sign, limit)

    def finish(self) -> list[tuple[Tensor, Tensor]]:
        return [*self._layers, self._current()]

    def _difference(
        self,
        first: tuple[Tensor, Tensor],
        second: tuple[Tensor, Tensor],
        gain: Tensor,
        shift: float,
    ) -> None:
        self._layers.append((torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]])))
        identity = torch.diag(self._vector(1.0))
        self._pending = torch.cat([identity, -torch.diag(gain)], dim=1), self._vector(shift)

    def _current(self) -> tuple[Tensor, Tensor]:
        return self._pending or (torch.diag(self._vector(1.0)), self._vector(0.0))

    def _tensor(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value.to(self._like)
        return self._like.new_tensor(value)

    def _vector(self, value: Any) -> Tensor:
        vector = self._tensor(value).reshape(-1)
        if len(vector) not in (1, self.width):
            raise ValueError(f"it has {len(vector)} constants for {self.width} values")
        return vector.expand(self.width)

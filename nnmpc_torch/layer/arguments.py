"""A call's arguments, brought to one form: (samples or 1, steps or 1, ...), in float64."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.sets import Box


class Arguments:
    """A collector of one call's arguments, which then flattens their batch.

    `per_step` names the arguments that have an axis of steps.
    """

    def __init__(self, horizon: int, per_step: Collection[str]) -> None:
        self._horizon, self._per_step = horizon, per_step
        self._parts: dict[str, Tensor] = {}
        self._axes: dict[str, int] = {}  # how many of a part's last axes are not the batch's
        self._need_not_be_finite: set[str] = set()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return checks.common_batch(**{name: self._batch_of(name) for name in self._parts})

    def tensors(self) -> list[Tensor]:
        return list(self._parts.values())

    def with_tensors(self, tensors: Sequence[Tensor]) -> Arguments:
        """Return the same arguments with other numbers, and perhaps another batch."""
        other = copy.copy(self)
        other._parts = dict(zip(self._parts, tensors, strict=True))
        return other

    def aligned(self) -> list[Tensor]:
        """Return `tensors`, with axes of length 1 after the first, so that the first line up."""
        rank = max(len(self._batch_of(name)) for name in self._parts)
        return [
            part.reshape(len(part), *[1] * (rank - len(self._batch_of(name))), *part.shape[1:])
            for name, part in self._parts.items()
        ]

    def add_guess(self, value: Numbers, size: int) -> None:
        self.add_vector("guess", checks.as_tensor(value, "guess").detach(), size, self._horizon)
        self._need_not_be_finite.add("guess")

    def add_vector(self, name: str, value: Numbers, size: int, steps: int | None = None) -> None:
        """Add a vector (..., size), or (..., steps, size) if `steps` is given."""
        part = _vector(value, name, size)
        if steps is not None:
            checks.check_shape(part, name, (*part.shape[:-2], steps, size))
        self._add(name, part if steps else part[..., None, :], 1)

    def add_array(self, name: str, value: Numbers, shape: tuple[int, ...], called: str) -> None:
        """Add an array (..., *shape). `called` is its name in messages."""
        part = checks.as_tensor(value, called).to("cpu", torch.float64)
        rank = part.ndim - len(shape)
        if rank < 0 or part.shape[rank:] != shape:
            expected = ", ".join(["...", *map(str, shape)])
            raise InvalidInputError(
                f"{called} must have shape ({expected}); got {tuple(part.shape)}."
            )
        checks.common_batch(**{"the other arguments": self.shape, called: part.shape[:rank]})
        self._add(name, part.unsqueeze(rank), len(shape))

    def add_weight(self, name: str, value: Numbers, size: int) -> None:
        weight = checks.as_weight(
            value() if isinstance(value, nn.Module) else value, name, size, batched=True
        )
        if name in self._per_step:
            checks.check_shape(weight, name, (*weight.shape[:-3], self._horizon, size, size))
        self._add(name, weight if name in self._per_step else weight[..., None, :, :], 2)

    def add_signal(
        self, name: str, value: Numbers, size: int, rank: int, part_of: str | None = None
    ) -> None:
        """Add a vector that may have a row for each step.

        It has one if `per_step` names it, or if it has more than `rank` axes before its last.

        Only a forecast may have other than N rows: its last is held.
        """
        called = part_of or name
        part = _vector(value, called, size)
        has_steps = part.ndim > 1 and (part.ndim > rank + 1 or called in self._per_step)
        if not has_steps:
            try:
                checks.common_batch(batch=self.shape, own=part.shape[:-1])
            except InvalidInputError:
                raise InvalidInputError(
                    f"{called} has shape {tuple(part.shape)}, and the batch {self.shape}. "
                    f"For one row a step, give it the batch's axes too, as in (1, {self._horizon}, "
                    f"{size}), or name it in per_step."
                ) from None
            part = part[..., None, :]
        elif name == "exogenous" and part.shape[-2]:
            part = part[..., torch.arange(self._horizon + 1).clamp(max=part.shape[-2] - 1), :]
        elif part.shape[-2] != 1:
            checks.check_shape(part, called, (*part.shape[:-2], self._horizon, size))
        self._add(name, part, 1)

    def add_limits(self, name: str, box: object, size: int, rank: int) -> None:
        """Add a box, or one for each step, as `name.lower` and `name.upper`."""
        if isinstance(box, list | tuple) and box and all(isinstance(one, Box) for one in box):
            lower = torch.broadcast_tensors(*(one.lower for one in box))
            upper = torch.broadcast_tensors(*(one.upper for one in box))
            box = Box(torch.stack(lower, dim=-2), torch.stack(upper, dim=-2))
            rank = 0
        if not isinstance(box, Box):
            raise InvalidInputError(f"{name} must be a Box, or a list with one for each step.")
        for side in ("lower", "upper"):
            self._need_not_be_finite.add(f"{name}.{side}")
            self.add_signal(f"{name}.{side}", getattr(box, side), size, rank, name)

    def flattened(self) -> tuple[dict[str, Tensor], Tensor]:
        """Return the samples that hold only finite numbers, and their mask (samples,)."""
        shape = self.shape
        finite = torch.ones(shape, dtype=torch.bool)
        for name, part in self._parts.items():
            if name not in self._need_not_be_finite and not math.isfinite(part.detach().sum()):
                finite &= part.isfinite().flatten(len(self._batch_of(name))).all(dim=-1)
        kept = None if finite.all() else finite.flatten()
        flat = {}
        for name, part in self._parts.items():
            own = part.shape[-self._axes[name] :]
            if name == "x0" or part.numel() > own.numel():
                part = part.expand(*shape, *own).reshape(-1, *own)
                flat[name] = part if kept is None else part[kept]
            else:
                flat[name] = part.reshape(1, *own)
        return flat, finite.flatten()

    def _add(self, name: str, part: Tensor, axes: int) -> None:
        self._parts[name], self._axes[name] = part, 1 + axes

    def _batch_of(self, name: str) -> tuple[int, ...]:
        return tuple(self._parts[name].shape[: -self._axes[name]])


def _vector(value: Numbers, name: str, size: int) -> Tensor:
    part = checks.as_tensor(value, name).to("cpu", torch.float64)
    if part.ndim == 0 and size == 1 and name.endswith("cost"):
        part = part.reshape(1)
    checks.check_last_axis(part, name, size)
    return part

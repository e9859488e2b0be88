"""Boxes and polytopes."""

from __future__ import annotations

import numpy as np
import torch

from nnmpc_torch.errors import InvalidInputError, UnsupportedGradientError
from nnmpc_torch.support.checks import (
    Array,
    Numbers,
    as_tensor,
    check_finite,
    check_shape,
    to_numpy,
)
from nnmpc_torch.support.functorch import plain, transforms
from nnmpc_torch.support.pickling import Pickled, State


class Box(Pickled, name="Box", version=1):
    """The set `lower ≤ z ≤ upper`, held as tensors of shape (..., size).

    Floating tensors are kept as they are, so gradients reach them. An infinite entry is an
    absent limit; functions that need a finite box say so.
    """

    __slots__ = ("lower", "upper")
    _pickle_fields = __slots__

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        low, high = as_tensor(lower, "lower"), as_tensor(upper, "upper")
        self.lower = low if low.ndim else low.reshape(1)
        self.upper = high if high.ndim else high.reshape(1)
        check_shape(self.upper, "upper, like lower,", tuple(self.lower.shape))
        sides = self.lower, self.upper
        _check_sides(*(_aligned(*sides) if transforms() else sides))

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def is_finite(self) -> bool:
        return bool(self.lower.isfinite().all() and self.upper.isfinite().all())

    def numpy(self) -> tuple[Array, Array]:
        """Return float64 copies of (lower, upper)."""
        return to_numpy(self.lower), to_numpy(self.upper)

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"


def _aligned(lower: torch.Tensor, upper: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Return the plain numbers of both sides, with the same leading axes if `vmap` maps either."""
    return plain(torch.stack([lower, upper], dim=-1)).unbind(-1)


def _check_sides(lower: torch.Tensor, upper: torch.Tensor) -> None:
    if lower.isnan().any() or upper.isnan().any():
        raise InvalidInputError("A bound is NaN; write an absent limit as -inf or inf.")
    empty = (lower > upper) | lower.isposinf() | upper.isneginf()
    if empty.any():
        index = tuple(empty.nonzero()[0].tolist())
        raise InvalidInputError(
            f"The bounds cross at index {list(index)}: lower is {lower[index].item():g} "
            f"and upper is {upper[index].item():g}. Swap or widen them."
        )


class HeldBox(Box, name="Box", version=1):
    """A view of a model's limits. Replacing one side of it would never reach the model."""

    __slots__ = ()

    def __setattr__(self, name: str, value: torch.Tensor) -> None:
        if hasattr(self, name):
            raise AttributeError(
                f"Assigning {name} would not change the model. Assign it a whole Box, as in "
                "model.x_bounds = Box(lower, upper)."
            )
        super().__setattr__(name, value)


def check_box(box: object, name: str, size: int, *, finite: bool = False) -> Box:
    if not isinstance(box, Box):
        raise InvalidInputError(f"{name} must be a Box(lower, upper); got {type(box).__name__}.")
    check_shape(box.lower, name, (size,))
    if finite and not box.is_finite:
        raise InvalidInputError(f"{name} has an infinite bound; give finite limits on both sides.")
    return box


class Polytope(Pickled, name="Polytope", version=1):
    """The set `H z ≤ h`, held as read-only arrays of shapes (rows, size) and (rows,)."""

    __slots__ = ("H", "h")
    _pickle_fields = __slots__

    def __init__(self, H: Numbers, h: Numbers) -> None:
        if any(isinstance(part, torch.Tensor) and part.requires_grad for part in (H, h)):
            raise UnsupportedGradientError("A Polytope is a constant; detach H and h.")
        self.H = np.atleast_2d(to_numpy(H, "H"))
        self.h = np.atleast_1d(to_numpy(h, "h"))
        check_shape(self.H, "H", self.H.shape[-2:])
        check_shape(self.h, "h", self.H.shape[:1])
        for name, part in (("H", self.H), ("h", self.h)):
            check_finite(part, name)
            part.flags.writeable = False

    def contains(self, z: Numbers, tolerance: float = 1e-9) -> np.ndarray:
        """Tell whether each point of `z`, shape (..., size), lies in the set."""
        return np.all(to_numpy(z, "z") @ self.H.T <= self.h + tolerance, axis=-1)

    def __repr__(self) -> str:
        return f"Polytope({self.H.shape[0]} rows, {self.H.shape[1]} dimensions)"

    def _from_pickle(self, content: State, version: int) -> None:
        super()._from_pickle(content, version)
        self.H.flags.writeable = self.h.flags.writeable = False

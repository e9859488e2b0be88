"""Turn what users pass into checked tensors and arrays."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.functorch import plain

Array: TypeAlias = NDArray[np.float64]
# A number, a nested list, an array or a tensor.
Numbers: TypeAlias = Any
Built = TypeVar("Built")

_FLOAT = np.dtype(float)


def as_tensor(value: Numbers, name: str) -> torch.Tensor:
    """Return a floating tensor itself, so that it stays shared. Copy all else as float64."""
    if isinstance(value, torch.Tensor) and value.is_floating_point():
        return value
    return torch.from_numpy(to_numpy(value, name))


def to_numpy(value: Numbers, name: str = "value") -> Array:
    """Return a float64 copy, free of any autograd graph."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"{name} must be real numbers in a regular list, array or tensor; got {value!r:.80}."
        ) from error


def check_finite(value: torch.Tensor | Array, name: str) -> None:
    finite = torch.isfinite(plain(value)) if isinstance(value, torch.Tensor) else np.isfinite(value)
    if not finite.all():
        raise InvalidInputError(f"{name} holds NaN or infinity; pass finite numbers.")


def check_shape(value: torch.Tensor | Array, name: str, shape: tuple[int, ...]) -> None:
    if tuple(value.shape) != shape:
        raise InvalidInputError(f"{name} must have shape {shape}; got {tuple(value.shape)}.")


def check_last_axis(value: torch.Tensor | Array, name: str, size: int) -> None:
    if value.ndim == 0 or value.shape[-1] != size:
        raise InvalidInputError(f"{name} must have shape (..., {size}); got {tuple(value.shape)}.")


def plain_vector(value: Numbers, size: int) -> Array | None:
    """Quickly copy `size` finite floats from an array or a list. Return None for all else."""
    if type(value) is np.ndarray:
        is_plain = value.dtype is _FLOAT and value.ndim == 1 and len(value) == size
        return value.copy() if is_plain and math.isfinite(sum(value.tolist())) else None
    if type(value) is not list or len(value) != size:
        return None
    for entry in value:
        if not (isinstance(entry, float) and math.isfinite(entry)):
            return None
    return np.array(value)


def as_vector(value: Numbers, name: str, size: int) -> Array:
    """Return a finite float64 copy of shape (size,). A bare number will do where size is 1."""
    if (vector := plain_vector(value, size)) is not None:
        return vector
    vector = np.atleast_1d(to_numpy(value, name))
    check_shape(vector, name, (size,))
    check_finite(vector, name)
    return vector


def as_weight(
    value: Numbers, name: str, size: int, *, definite: bool = False, batched: bool = False
) -> torch.Tensor:
    """Turn a scalar, a diagonal or a matrix into a symmetric float64 matrix, keeping its graph.

    With `batched`, a stack of matrices (..., size, size) is accepted too.
    """
    weight = as_tensor(value, name).to("cpu", torch.float64)
    if weight.ndim <= 2:  # in a stack, a NaN is only its own sample's fault
        check_finite(weight, name)
    if weight.shape in ((), (1,), (size,)):
        weight = torch.diag(weight.expand(size))
    if weight.shape[-2:] != (size, size) or (weight.ndim > 2 and not batched):
        raise InvalidInputError(
            f"{name} must be a scalar, a diagonal of shape ({size},) or a matrix of shape "
            f"({size}, {size}); got {tuple(weight.shape)}."
        )
    # The quadratic form sees only the symmetric part.
    weight = (weight + weight.mT) / 2
    finite = plain(weight).detach()
    finite = finite[finite.isfinite().all(dim=(-2, -1))]
    eigenvalues = torch.linalg.eigvalsh(finite)
    least, rounding = eigenvalues[..., 0], 1e-12 * eigenvalues[..., -1].abs()
    # Cholesky's test holds in any units; a small eigenvalue may be lost beside a large one.
    if (torch.linalg.cholesky_ex(finite).info > 0 if definite else least < -rounding).any():
        kind = "definite" if definite else "semidefinite"
        raise InvalidInputError(
            f"{name} must be positive {kind}, but it has the eigenvalue {float(least.min()):.3g}. "
            "Raise its diagonal."
        )
    return weight


def check_choice(value: object, name: str, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InvalidInputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.{hint}")


def check_count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InvalidInputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_positive(value: object, name: str, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or above" if or_zero else "above zero"
        raise InvalidInputError(f"{name} must be a finite number, {kind}; got {value!r}.")
    return number


def from_keys(build: Callable[..., Built], value: object, name: str, *keys: str) -> Built | None:
    """Call `build` with these entries of a dict, as a config or a file holds it. None stays."""
    if value is None:
        return None
    if not isinstance(value, dict) or set(value) != set(keys):
        form = ", ".join(f"{key}: [...]" for key in keys)
        raise InvalidInputError(f"{name} must be null or {{{form}}}; got {value!r}.")
    return build(*(value[key] for key in keys))


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the leading shape that all the named batch shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InvalidInputError(f"These batch shapes do not broadcast: {listed}.") from error

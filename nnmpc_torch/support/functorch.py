"""Every use of the private parts of `torch.func`, which has no public way to ask these things."""

from __future__ import annotations

from torch import Tensor
from torch._C import _functorch


def transforms() -> list[str]:
    """Name the transforms that enclose this call, outermost first.

    Each is "Grad", "Vmap", "Jvp" or "Functionalize".
    """
    return [level.key().name for level in _functorch.get_interpreter_stack() or ()]


def is_vectorised(tensor: Tensor) -> bool:
    """Tell whether autograd's `vectorize=True` or `is_grads_batched` has hidden an axis."""
    return _functorch.is_legacy_batchedtensor(tensor) or _functorch.is_batchedtensor(tensor)


def plain(tensor: Tensor) -> Tensor:
    """Return the tensor's numbers, for a check.

    Each axis that `vmap` hides becomes a leading one.
    """
    if not _functorch.is_functorch_wrapped_tensor(tensor):
        return tensor
    inside = _functorch.get_unwrapped(tensor)
    numbers = plain(inside)
    if not _functorch.is_batchedtensor(tensor):
        return numbers
    return numbers.movedim(numbers.ndim - inside.ndim + _functorch.maybe_get_bdim(tensor), 0)


def is_mapped(tensor: Tensor) -> bool:
    """Tell whether `vmap` hides an axis of the tensor."""
    return plain(tensor).ndim > tensor.ndim

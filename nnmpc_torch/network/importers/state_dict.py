"""Read the linear layers out of a state dict, or out of a checkpoint that holds one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from nnmpc_torch.errors import FileFormatError, UnsupportedLayerError

_REMEDY = "Load it into its own module, and pass that to from_module or export it to ONNX."
_WRAPPERS = ("state_dict", "model_state_dict", "model")
# What training keeps in a checkpoint for itself.
_TRAINING_STATE = re.compile(
    r"(.*_)?(optimi[sz]ers?|schedulers?|rng)(_.*)?|(.*_)?loss(es)?|callbacks|loops|epoch"
    r"|(global_)?step"
)
_MOST_LISTED = 8
_MOST_PARTIAL_ORDERS = 10_000  # ends the search for the layers' order in a file that keeps none


@dataclass(frozen=True)
class Weights:
    """The linear layers in order, and the names of the checkpoint's tensors that were left out."""

    weights: list[Tensor]
    biases: list[Tensor | None]
    left_out: list[str]


def read_state_dict(state: Any, *, keeps_order: bool = True) -> Weights:
    """Return the linear layers of a state dict, or of a checkpoint that holds one.

    Without `keeps_order`, only their names and shapes tell the order of the layers.
    """
    left_out: list[str] = []
    for wrapper in _WRAPPERS:
        if isinstance(state, Mapping) and isinstance(state.get(wrapper), Mapping):
            left_out += _tensor_names({key: state[key] for key in state if key != wrapper}, "", {})
            state = state[wrapper]
    if isinstance(state, Mapping) and state.get("format") == "nnmpc_torch.model":
        raise FileFormatError("This is a whole model. Open it with Model.load, or as model.path.")
    if not isinstance(state, Mapping) or not state or not all(isinstance(k, str) for k in state):
        raise FileFormatError("Expected a state dict: a mapping from names to tensors.")
    weights = {
        key.removesuffix("weight"): value
        for key, value in state.items()
        if key.endswith("weight") and isinstance(value, Tensor) and value.ndim == 2
    }
    known = {name + part for name in weights for part in ("weight", "bias")}
    # A module's own tensor, unlike one beside it in a checkpoint, is sure to be there for a use.
    if others := [k for k in state if k not in known or not isinstance(state[k], Tensor)]:
        raise UnsupportedLayerError(
            f"The state dict has entries that are not part of a linear layer ({_listed(others)}), "
            f"and it does not say how they are used. {_REMEDY}"
        )
    names = _in_order(weights, keeps_order)
    biases = [state.get(name + "bias") for name in names]
    return Weights([weights[name] for name in names], biases, left_out)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def _tensor_names(value: object, path: str, seen: dict[int, object]) -> Iterator[str]:
    """Yield the path of each tensor or array in nested containers, but for the training's state."""
    if isinstance(value, Tensor | np.ndarray):
        yield path
    elif isinstance(value, list | tuple | Mapping) and id(value) not in seen:
        seen[id(value)] = value
        entries = value if isinstance(value, Mapping) else dict(enumerate(value))
        if "param_groups" in entries:  # as every optimiser has
            return
        for key, item in entries.items():
            if not _TRAINING_STATE.fullmatch(str(key).lower()):
                yield from _tensor_names(item, f"{path}.{key}" if path else str(key), seen)


def _in_order(weights: Mapping[str, Tensor], keeps_order: bool) -> list[str]:
    """Return the layers' names from input to output, or refuse layers that form no chain."""
    # Names that differ only in their numbers are a group, which runs in the order of those.
    groups: dict[str, list[str]] = {}
    for name in sorted(weights, key=lambda name: [int(n) for n in re.findall(r"\d+", name)]):
        groups.setdefault(re.sub(r"\d+", "#", name), []).append(name)
    runs = [list(weights)] if keeps_order and len(groups) > 1 else list(groups.values())
    layers = ", ".join(
        f"{name.rstrip('.')!r} ({weights[name].shape[1]} to {weights[name].shape[0]})"
        for run in runs
        for name in run
    )
    orders = _chains(runs, weights)
    if orders is None:
        raise UnsupportedLayerError(
            f"The file does not record the order of its layers {layers}, and their names and "
            f"sizes do not settle it. {_REMEDY}"
        )
    if not orders:
        raise UnsupportedLayerError(
            f"The state dict's layers {layers} form no chain, in which each reads the one before. "
            f"It may have two heads or a skip, which a state dict does not record. {_REMEDY}"
        )
    for first, second in pairwise(name.rstrip(".") for name in orders[0]):
        if first.isdigit() and second.isdigit() and int(second) == int(first) + 1:
            raise UnsupportedLayerError(
                f"Layers {first} and {second} of this Sequential have no activation between "
                f"them. {_REMEDY}"
            )
    return orders[0]


def _chains(runs: list[list[str]], weights: Mapping[str, Tensor]) -> list[list[str]] | None:
    """Return the ways to interleave the runs so that each layer fits the one before.

    The result is None unless there is sure to be at most one.
    """
    found: list[list[str]] = []
    pending: list[tuple[list[str], list[list[str]]]] = [([], runs)]
    for _ in range(_MOST_PARTIAL_ORDERS):
        start, remaining = pending.pop()
        if not any(remaining):
            found.append(start)
        for run in filter(None, remaining):
            if not start or weights[start[-1]].shape[0] == weights[run[0]].shape[1]:
                rest = [other[1:] if other is run else other for other in remaining]
                pending.append(([*start, run[0]], rest))
        if len(found) > 1:
            break
        if not pending:
            return found
    return None

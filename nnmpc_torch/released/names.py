"""Every name of ours that a released pickle of a layer, a model or their parts can hold.

The tables describe files that exist, so they stay as they are when modules move.
"""

from __future__ import annotations

from importlib import import_module

# By module, the classes that live on. The package finds each by its name.
_LIVING = {
    "layer.closed_loop": "Rollout",
    "layer.module": "MPCLayer LayerOutput",
    "layer.weights": "PositiveDefinite",
    "model.model": "Model",
    "network.bounds": "Bounds",
    "network.modules": "Network ReLUNetwork",
    "network.stored": "StoredChain",
    "support.sets": "Box HeldBox Polytope",
}
# By module, the classes and functions whose place a `Record` takes.
_INERT = {
    "layer.conic.extension": "Extension",
    "network.activations": "Activations",
    "network.folding": "Folder",
    "network.graph": "Graph Result Step",
    "network.operations": (
        "absolute add celu clip divide elu fill fragment gelu hard_sigmoid leaky_relu log_sigmoid "
        "matrix_product maximum minimum multiply negate selu softplus stretched subtract sums"
    ),
    "network.recording": "_Picked",
    "network.torch_nodes": "Attribute Call _assigned _run_linear",
    "network.torch_operations": "fold_module _activate _clamp_max _hardtanh _reversed_subtract",
    "problem.terms": "Conditions",
    "program.mixed": "MixedSolver",
    "solvers.methods": "Method",
}
# Pickle calls an enumeration with the member's number.
_NUMBERS = {"network.scalar": "Kind"}


class Record:
    """Takes the attributes of an object of a released class, and does nothing."""

    # Steps of a graph refer to these methods of `Folder`.
    concatenate = linear = select = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("This name is kept only to read old pickles. Import it from its new place.")


MODULES = frozenset(f"nnmpc_torch.{module}" for module in (*_LIVING, *_INERT, *_NUMBERS))


def lookup(module: str, name: str) -> type | None:
    """Return what the name stands for today, or None if no released pickle holds it."""

    def listed(table: dict[str, str]) -> bool:
        return name in table.get(module.removeprefix("nnmpc_torch."), "").split()

    if listed(_LIVING):
        return import_module("nnmpc_torch")._pickled_class("Box" if name == "HeldBox" else name)
    if listed(_NUMBERS):
        return int
    return Record if listed(_INERT) else None

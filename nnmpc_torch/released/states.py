"""Turn the attributes in a released pickle into version 1 of the pickled content.

Both ends describe files that exist, so nothing here follows today's classes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from nnmpc_torch.errors import FileFormatError

State = dict[str, Any]
# The activations, by their numbers in 616637a.
_KINDS = (
    *("RELU", "TANH", "SIGMOID", "SOFTPLUS", "ELU", "SILU", "GELU", "GELU_TANH", "SIN", "COS"),
    "IDENTITY",
)


def migrate(name: str, state: State) -> State:
    """Remove the attributes of our class `name` from `state`, and return their content."""
    try:
        return _MIGRATIONS[name](state)
    except KeyError as error:
        raise FileFormatError(
            f"This pickle's {name} is in no format that this release reads (it lacks {error}). "
            "Open it with the release that wrote it, and store it with `save` or as a state dict."
        ) from error


def wiring(graph: Any) -> list[list[Any]]:
    """List what each step reads: the numbers of earlier results, and the entries that it picks."""
    return [
        [x if isinstance(x, list) else getattr(x, "number", None) for x in step.args]
        for step in graph.steps.values()
    ]


def _take(state: State, names: str) -> State:
    return {name: state.pop(name) for name in names.split()}


def _layer(state: State) -> State:
    method, conditions = vars(state.pop("_method")), dict(vars(state.pop("_conditions")))
    extension = state.pop("_extension", None)
    return {
        **_take(state, "horizon backend terminal_set"),
        **{name: method[name] for name in ("bounds", "gap", "gap_floor", "max_nodes")},
        "method": method["name"],
        **_take(conditions, "constraints soft control_horizon"),
        "extend": None if extension is None else (extension._function, extension._sizes),
    }


def _model(state: State) -> State:
    names = "state_names input_names output_names exogenous_names"
    return _take(state, f"{names} sample_time lags scaling error_coverage")


def _network(state: State) -> State:
    """616637a did not keep the sizes of x, u and d. Its graph's wiring tells them apart."""
    graph = state.pop("_graph", None)
    content = _take(state, "in_features out_features")
    return content | {"inputs": None, "wiring": None if graph is None else wiring(graph)}


def _stored_chain(state: State) -> State:
    layers = state.pop("activations")
    kinds = [[(_KINDS[kind], count) for kind, count in layer.runs] for layer in layers]
    return _take(state, "in_features out_features") | {"kinds": kinds}


_MIGRATIONS: dict[str, Callable[[State], State]] = {
    "Bounds": lambda state: _take(state, "input layers output method seconds fingerprint relus"),
    "Box": lambda state: _take(state, "lower upper"),
    "MPCLayer": _layer,
    "Model": _model,
    "Network": _network,
    "Polytope": lambda state: _take(state, "H h"),
    "PositiveDefinite": lambda state: {"is_scalar": state.pop("_is_scalar")},
    "ReLUNetwork": _network,
    "StoredChain": _stored_chain,
}

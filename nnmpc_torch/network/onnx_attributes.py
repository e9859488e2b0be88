"""The ONNX operators and attributes that the importer understands. It refuses all others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import onnx

_ANY = None
RESHAPES = ("Flatten", "Reshape", "Squeeze", "Unsqueeze", "Transpose")
# For each operator that may act on the data, its attributes and the values that they may take.
_UNDERSTOOD: dict[str, dict[str, tuple[Any, ...] | None]] = {
    **{kind: {} for kind in ("MatMul", "Relu", "PRelu", "Max", "Min", "Neg", "Identity")},
    **{kind: {"broadcast": _ANY} for kind in ("Add", "Sub", "Mul", "Div")},
    "Flatten": {"axis": _ANY},
    "Reshape": {"allowzero": _ANY},
    "Squeeze": {"axes": _ANY},
    "Unsqueeze": {"axes": _ANY},
    "Transpose": {"perm": _ANY},
    "Gemm": dict.fromkeys(("alpha", "beta", "transA", "transB", "broadcast"), _ANY),
    "Conv": {
        "auto_pad": (b"NOTSET", b"VALID", b"SAME_UPPER", b"SAME_LOWER"),
        "group": (1,),
        **dict.fromkeys(("dilations", "kernel_shape", "pads", "strides"), _ANY),
    },
    "LeakyRelu": {"alpha": _ANY},
    "Clip": {"min": _ANY, "max": _ANY},
    "BatchNormalization": {
        "epsilon": _ANY,
        "momentum": _ANY,
        "spatial": (1,),
        "is_test": (1,),
        "training_mode": (0,),
    },
    "Dropout": {"ratio": _ANY, "seed": _ANY, "is_test": (1,)},
    "Cast": dict.fromkeys(("to", "saturate", "round_mode"), _ANY),
    "CastLike": dict.fromkeys(("saturate", "round_mode"), _ANY),
    "Scaler": {"offset": _ANY, "scale": _ANY},
}


def check_standard(node: onnx.NodeProto, opsets: Mapping[str, int]) -> None:
    """Refuse an operator or an attribute that the file's own operator set does not define."""
    domain = node.domain
    if domain not in ("", "ai.onnx.ml") or domain not in opsets:
        raise ValueError(f"its domain {domain!r} is not a standard one that the file declares")
    if not onnx.defs.has(node.op_type, opsets[domain], domain):
        raise ValueError("it is not a known operator")
    defined = onnx.defs.get_schema(node.op_type, opsets[domain], domain).attributes
    for entry in node.attribute:
        if entry.name not in defined or entry.type != defined[entry.name].type.value:
            raise ValueError(f"its attribute {entry.name!r} is not understood")


def read_attributes(node: onnx.NodeProto) -> dict[str, Any]:
    """The attributes of a standard node that acts on the data."""
    if node.op_type not in _UNDERSTOOD:
        raise ValueError("it is not piecewise linear, or not a known operator")
    options = {entry.name: onnx.helper.get_attribute_value(entry) for entry in node.attribute}
    for name, value in options.items():
        allowed = _UNDERSTOOD[node.op_type].get(name, ())
        if allowed is not _ANY and value not in allowed:
            raise ValueError(f"its attribute {name!r} = {value!r} is not understood")
    return options

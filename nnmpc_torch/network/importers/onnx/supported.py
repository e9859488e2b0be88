"""The ONNX operators and attributes that the importer understands. It refuses all others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import onnx

_ANY = None
# The operators that only move elements about, with their attributes.
REARRANGING = {
    **dict.fromkeys(("Identity", "Expand", "Tile", "SequenceAt", "SequenceConstruct"), ()),
    **dict.fromkeys(("Flatten", "Gather", "GatherElements", "Concat"), ("axis",)),
    **dict.fromkeys(("Squeeze", "Unsqueeze"), ("axes",)),
    "Reshape": ("allowzero",),
    "Transpose": ("perm",),
    "Slice": ("axes", "starts", "ends"),
    "Split": ("axis", "split", "num_outputs"),
    "SplitToSequence": ("axis", "keepdims"),
    "ConcatFromSequence": ("axis", "new_axis"),
    "GatherND": ("batch_dims",),
}
# These may only be parts of an activation that is written out.
FRAGMENTS = ("Erf", "Pow", "Exp", "Log", "Greater", "Less", "Where")
_PLAIN = (
    *("MatMul", "Relu", "PRelu", "Max", "Min", "Neg", "Abs", "Sum", "Mean"),
    *("Tanh", "Sigmoid", "Softplus", "Sin", "Cos", *FRAGMENTS),
)
# For each operator that may act on the data, its attributes and the values that they may take.
_UNDERSTOOD: dict[str, dict[str, tuple[Any, ...] | None]] = {
    **{kind: {} for kind in _PLAIN},
    **{kind: dict.fromkeys(names, _ANY) for kind, names in REARRANGING.items()},
    **{kind: {"broadcast": _ANY} for kind in ("Add", "Sub", "Mul", "Div")},
    **{kind: {"alpha": _ANY} for kind in ("LeakyRelu", "Elu", "Celu", "Swish")},
    **{
        kind: {"axes": _ANY, "keepdims": _ANY, "noop_with_empty_axes": _ANY}
        for kind in ("ReduceSum", "ReduceMean")
    },
    "Selu": {"alpha": _ANY, "gamma": _ANY},
    "HardSigmoid": {"alpha": _ANY, "beta": _ANY},
    "Gelu": {"approximate": (b"none", b"tanh")},
    "ScatterND": {"reduction": (b"none",)},
    "ScatterElements": {"axis": _ANY, "reduction": (b"none",)},
    "Gemm": dict.fromkeys(("alpha", "beta", "transA", "transB", "broadcast"), _ANY),
    "Conv": {
        "auto_pad": (b"NOTSET", b"VALID", b"SAME_UPPER", b"SAME_LOWER"),
        "group": (1,),
        **dict.fromkeys(("dilations", "kernel_shape", "pads", "strides"), _ANY),
    },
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
    defined: Any = onnx.defs.get_schema(node.op_type, opsets[domain], domain).attributes
    for entry in node.attribute:
        kind: Any = defined[entry.name].type if entry.name in defined else None
        if kind is None or entry.type != int(kind):
            raise ValueError(f"its attribute {entry.name!r} is not understood")


def read_attributes(node: onnx.NodeProto) -> dict[str, Any]:
    """Return the attributes of a standard node that acts on the data."""
    if node.op_type not in _UNDERSTOOD:
        raise ValueError("it is not a known operator")
    options = {entry.name: onnx.helper.get_attribute_value(entry) for entry in node.attribute}
    for name, value in options.items():
        allowed = _UNDERSTOOD[node.op_type].get(name, ())
        if allowed is not _ANY and value not in allowed:
            raise ValueError(f"its attribute {name!r} = {value!r} is not understood")
    return options

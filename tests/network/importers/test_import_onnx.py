"""ONNX graphs written node by node, against the same function in NumPy."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.helper import make_node as node

import nnmpc_torch as nm
from nnmpc_torch.network.importers.folding import Folder
from nnmpc_torch.network.importers.onnx import runner as onnx_runner

RNG = np.random.default_rng(0)
# Sixteenths, which every float type holds exactly.
W, V, B = (RNG.integers(-32, 32, shape) / 16 for shape in ((3, 3), (2, 3), (3,)))
POINTS = RNG.normal(size=(40, 3))
EXPECTED = np.maximum(POINTS @ W.T + B, 0) @ V.T
ROWS = [
    node("Gemm", ["z", "W", "B"], ["a"], transB=1),
    node("Relu", ["a"], ["b"]),
    node("Gemm", ["b", "V"], ["y"], transB=1),
]


def refuse(*_, **__):
    raise RuntimeError("cannot run this")


@pytest.fixture(params=["onnxruntime", "onnx"])
def load(request, tmp_path, monkeypatch):
    """Writes and loads a graph from z to y, with only one evaluator left to check it."""
    if request.param == "onnx":
        monkeypatch.setattr(onnxruntime, "InferenceSession", refuse)
    else:
        monkeypatch.setattr(onnx_runner, "ReferenceEvaluator", refuse)

    def load(nodes, shape=(None, 3), kind=TensorProto.FLOAT, opset=17, **constants):
        dtype = helper.tensor_dtype_to_np_dtype(kind)
        stored = [
            numpy_helper.from_array(value.astype(dtype) if value.dtype == float else value, name)
            for name, value in ({"W": W, "V": V, "B": B} | constants).items()
        ]
        ends = [
            [helper.make_tensor_value_info(*end)] for end in (("z", kind, shape), ("y", kind, None))
        ]
        domains = {"": opset, "ai.onnx.ml": 1, "vendor": 1}
        model = helper.make_model(
            helper.make_graph(nodes, "f", *ends, stored),
            ir_version=8,
            opset_imports=[helper.make_opsetid(*entry) for entry in domains.items()],
        )
        onnx.save(model, tmp_path / "f.onnx")
        return nm.ReLUNetwork.load(tmp_path / "f.onnx")

    return load


def assert_computes(network, expected=EXPECTED, points=POINTS):
    np.testing.assert_allclose(network(points).detach(), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", onnx_runner.FLOATS)
def test_every_float_type_loads(load, kind):
    assert_computes(load(ROWS, kind=kind))
    casts = [node("Cast", ["z"], ["c"], to=kind), node("Gemm", ["c", "W", "B"], ["a"], transB=1)]
    assert_computes(load(casts + ROWS[1:], kind=kind))


@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, None), (3, 3), (3, 5), (4, 3, 1)])
def test_weights_on_the_left(load, shape):
    nodes = [
        node("MatMul", ["W", "z"], ["p"]),
        node("Add", ["B", "p"], ["a"]),
        node("Relu", ["a"], ["b"]),
        node("MatMul", ["V", "b"], ["y"]),
    ]
    assert_computes(load(nodes, shape, B=B if len(shape) == 1 else B[:, None]))


@pytest.mark.parametrize("batch", [None, 2, 3])
def test_rows_that_are_turned_into_columns_and_back(load, batch):
    nodes = [
        node("Gemm", ["W", "z", "B"], ["a"], transA=1, transB=1, alpha=2.0, beta=0.5),
        node("Relu", ["a"], ["b"]),
        node("MatMul", ["V", "b"], ["c"]),
        node("Transpose", ["c"], ["y"]),
    ]
    assert_computes(load(nodes, (batch, 3), W=W.T / 2, B=2 * B[:, None]))


def test_a_reshape_that_reorders_the_values(load):
    order = [0, 3, 1, 4, 2, 5]
    swap = node("Transpose", ["z"], ["t"], perm=[0, 2, 1])
    points, weight = np.c_[POINTS, POINTS**2], np.r_[W, W**2]
    assert_computes(
        load([swap, node("Flatten", ["t"], ["y"])], (2, 2, 3)), points[:, order], points
    )
    nodes = [swap, node("Flatten", ["t"], ["f"]), node("MatMul", ["f", "W"], ["y"])]
    assert_computes(load(nodes, (2, 2, 3), W=weight), points[:, order] @ weight, points)


@pytest.mark.parametrize("offset", [[3.0], [1e5, -2.0, 0.0]])
def test_a_scaler_in_awkward_units(load, offset):
    scale = [2.0**-10, 2.0, 2.0**20]
    nodes = [
        node(
            "Scaler",
            ["z"],
            ["s"],
            domain="ai.onnx.ml",
            offset=offset * (3 // len(offset)),
            scale=scale,
        ),
        node("Gemm", ["s", "W", "B"], ["a"], transB=1),
    ]
    assert_computes(load(nodes + ROWS[1:]), points=POINTS / scale + offset)


@pytest.mark.parametrize("opset", [9, 13, 17])
def test_batch_normalization(load, opset):
    norm = node("BatchNormalization", ["z", "B", "B", "B", "S"], ["y"], momentum=0.9)
    network = load([norm], opset=opset, S=B**2 + 1)
    assert_computes(network, B * (POINTS - B) / np.sqrt(B**2 + 1 + 1e-5) + B)


def convolution(load, **options):
    nodes = [node("Conv", ["z", "W", "B"], ["c"], **options), node("Flatten", ["c"], ["a"])]
    return load(nodes + ROWS[1:], (1, 1, 3), W=W[:, None])


@pytest.mark.parametrize(
    "options",
    [
        {"auto_pad": "VALID", "kernel_shape": [3], "dilations": [1], "group": 1},
        {"auto_pad": "SAME_UPPER", "strides": [3]},
        {"pads": [0, 0], "strides": [2]},
    ],
)
def test_a_convolution_over_the_whole_input_is_dense(load, options):
    assert_computes(convolution(load, **options))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("auto_pad", value) for value in ("SAME_UPPER", "SAME_LOWER", "OTHER")],
        *[("pads", [1, 1]), ("dilations", [2]), ("group", 3), ("kernel_shape", [2]), ("gain", 2.0)],
    ],
)
def test_any_other_convolution_is_refused_by_its_attribute(load, name, value):
    with pytest.raises(nm.UnsupportedLayerError, match=name):
        convolution(load, **{name: value})


@pytest.mark.parametrize(
    ("odd", "opset", "cause"),
    [
        (node("Relu", ["z"], ["y"], threshold=1.0), 17, "threshold"),
        (node("Relu", ["z"], ["y"], domain="vendor"), 17, "vendor"),
        (node("Relu", ["z"], ["y"], domain="ai.onnx.ml"), 17, "not a known"),
        (node("Scaler", ["z"], ["y"], domain="ai.onnx.ml", power=2.0), 17, "power"),
        (node("Clip", ["z"], ["y"], min=0.0), 17, "min"),
        (node("LeakyRelu", ["z"], ["y"], alpha=1), 17, "alpha"),
        (node("Add", ["z", "B"], ["y"], broadcast=1, axis=0), 6, "axis"),
        (node("BatchNormalization", ["z", *"BBBB"], ["y"], training_mode=1), 17, "training_mode"),
        (node("Dropout", ["z", "", "on"], ["y"]), 17, "training mode"),
        (node("Cast", ["z"], ["y"], to=TensorProto.INT32), 17, "not a float"),
        (node("PRelu", ["B", "z"], ["y"]), 17, "place of a constant"),
        (node("Mul", ["z", "z"], ["y"]), 17, r"Mul.*product of two"),
        (node("Div", ["B", "z"], ["y"]), 17, r"Div.*divides"),
        (node("Erf", ["z"], ["y"]), 17, "Erf"),
        (node("Softmax", ["z"], ["y"]), 17, "Softmax"),
        (node("Sigmoid", ["z"], ["y"]), 17, r"Sigmoid.*nm\.Network"),
    ],
)
def test_what_is_not_understood_is_refused(load, odd, opset, cause):
    with pytest.raises(nm.UnsupportedLayerError, match=cause):
        load([odd], opset=opset, on=np.array(True))


@pytest.mark.parametrize("kind", [TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.BFLOAT16])
@pytest.mark.parametrize("column", range(3))
def test_the_check_sees_a_misread_column_of_any_size(load, kind, column, monkeypatch):
    units = np.array([2.0**-20, 1.0, 2.0**20])
    assert_computes(load(ROWS, kind=kind, W=W * units), points=POINTS / units)
    linear, error = Folder.linear, 1 + 1e-3 * np.eye(3)[column]
    monkeypatch.setattr(
        Folder,
        "linear",
        lambda self, value, w, *b: linear(
            self, value, w * error if isinstance(w, np.ndarray) and len(w) == 3 else w, *b
        ),
    )
    with pytest.raises(nm.UnsupportedLayerError, match="differs from its source"):
        load(ROWS, kind=kind, W=W * units)


def test_an_import_that_nothing_can_check_is_refused(load, monkeypatch):
    monkeypatch.setattr(onnxruntime, "InferenceSession", refuse)
    monkeypatch.setattr(onnx_runner, "ReferenceEvaluator", refuse)
    with pytest.raises(nm.FileFormatError, match="cannot be checked"):
        load(ROWS)

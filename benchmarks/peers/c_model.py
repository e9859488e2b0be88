"""A model on the network function in network.h, compiled for its sizes."""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.native import shared_library
from nnmpc_torch.model import Dynamics
from nnmpc_torch.network.activations import Kind
from nnmpc_torch.support.checks import Array


def address(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class CModel:
    """The library also holds `more_source`, which needs the compiler's `flags`."""

    def __init__(self, model: Dynamics, more_source: str = "", flags: Sequence[str] = ()) -> None:
        source = Path(__file__).with_name("network.h").read_text(encoding="utf-8") + more_source
        file = shared_library(source, [*_sizes(model), *flags])
        self.library = ctypes.PyDLL(str(file))  # it keeps the GIL, which makes a call cheaper
        self.library.model_create.restype = ctypes.c_void_p
        self._n = model.n
        inputs_first = np.roll(np.eye(model.n + model.m), model.m, axis=1)
        chain = model.chain.after(inputs_first, np.zeros(len(inputs_first)))
        parts = [np.c_[model.B, model.A], model.D]
        parts += [part for layer in chain for part in (layer.weight, layer.bias)]
        arrays = [np.ascontiguousarray(part, float) for part in parts]
        addresses = (ctypes.c_void_p * len(arrays))(*map(address, arrays))
        self.handle = ctypes.c_void_p(self.library.model_create(addresses))
        weakref.finalize(self, self.library.model_destroy, self.handle)

    def __call__(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Return x⁺ (n,), and its Jacobian (n, n + m) by [x, u]."""
        z, following = np.r_[u, x].astype(float), np.empty(self._n)
        jacobian = np.empty((self._n, self.library.jacobian_stride()))
        self.library.model_evaluate(self.handle, *map(address, (z, following, jacobian)))
        return following, np.roll(jacobian[:, : len(z)], -len(u), axis=1)


def _sizes(model: Dynamics) -> list[str]:
    kinds = [set(layer.activations.kinds) for layer in model.chain.hidden]
    if not kinds or any(kind not in ({Kind.RELU}, {Kind.TANH}) for kind in kinds):
        raise ValueError("The C network needs hidden layers that are each all ReLU or all tanh.")
    if model.state_offset.any():
        raise ValueError("The C network takes no exogenous signals or loads.")
    widths = model.chain.widths
    macros = {
        "NX": model.n,
        "NU": model.m,
        "NF": model.s,
        "WIDTHS": ",".join(map(str, widths)),
        "WIDEST": max(widths),
        "IS_TANH": ",".join(str(int(Kind.TANH in kind)) for kind in kinds),
        "EACH_HIDDEN(F)": " ".join(f"F({index})" for index in range(len(kinds))),
    }
    return [f"-D{name}={value}" for name, value in macros.items()]

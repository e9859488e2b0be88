"""The plant model `x⁺ = A x + B u + D f(x, u)`, `y = C x`, with its limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnmpc_torch import checks
from nnmpc_torch.checks import Array, Numbers, as_tensor, to_numpy
from nnmpc_torch.dynamics import Dynamics
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.files import PathLike, open_versioned, save_versioned
from nnmpc_torch.network import ReLUNetwork
from nnmpc_torch.sets import Box, HeldBox, check_box

_FORMAT_VERSION = 1
_MATRICES = ("A", "B", "D", "C")
_LIMITS = ("x_lower", "x_upper", "u_lower", "u_upper")
_DESCRIPTION = ("sample_time", "state_names", "input_names", "output_names", "lags", "scaling")


class Model(nn.Module):
    """A discrete-time plant whose nonlinear part is a ReLU network.

    Tensors are shared with the caller, so a matrix or a limit may be an `nn.Parameter`.

    Args:
        A, B, D: shapes (n, n), (n, m) and (n, s).
        C: shape (p, n); the identity if absent.
        network: f, with n + m inputs, the state first, and s outputs.
        x_bounds: the state limits, (n,). Entries may be infinite; None is no limits.
        u_bounds: the input limits, (m,), finite.
        sample_time: seconds per step, if known.
        state_names, input_names, output_names: for messages and reports.
        lags: (a, b) if the state is past data, `[y_k, …, y_{k−a+1}, u_{k−1}, …, u_{k−b}]`.
        scaling: the means and spreads that training used, by name. They are a record only:
            the model itself is always in the user's units.
    """

    A: Tensor
    B: Tensor
    D: Tensor
    C: Tensor
    x_lower: Tensor
    x_upper: Tensor
    u_lower: Tensor
    u_upper: Tensor

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        D: Numbers,
        C: Numbers = None,
        *,
        network: nn.Module,
        x_bounds: Box | None = None,
        u_bounds: Box,
        sample_time: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        lags: tuple[int, int] | None = None,
        scaling: Mapping[str, Numbers] | None = None,
    ) -> None:
        super().__init__()
        self.network = _as_network(network)
        self._keep("A", _as_matrix(A, "A"))
        self._keep("B", _as_matrix(B, "B"))
        self._keep("D", _as_matrix(D, "D"))
        self._keep("C", _as_matrix(np.eye(self.n) if C is None else C, "C"))
        if x_bounds is None:
            x_bounds = Box([-np.inf] * self.n, [np.inf] * self.n)
        self._check_matrices()
        self.x_bounds, self.u_bounds = x_bounds, u_bounds
        self.sample_time = (
            None if sample_time is None else checks.check_positive(sample_time, "sample_time")
        )
        self.state_names = _names(state_names, "state_names", "x", self.n)
        self.input_names = _names(input_names, "input_names", "u", self.m)
        self.output_names = _names(output_names, "output_names", "y", self.p)
        self.lags = None if lags is None else self._checked_lags(lags)
        self.scaling = {str(k): to_numpy(v, k).tolist() for k, v in (scaling or {}).items()}

    @classmethod
    def from_network(
        cls, network: nn.Module, *, predicts: str = "next", step: float = 1.0, **options: Any
    ) -> Model:
        """A model whose network is the whole dynamics.

        `predicts="next"` is `x⁺ = f(x, u)`, and `"increment"` is `x⁺ = x + step·f(x, u)`.
        The other options are those of `Model`, from `C` on.
        """
        network = _as_network(network)
        checks.check_choice(predicts, "predicts", ("next", "increment"))
        if predicts == "next" and step != 1.0:
            raise InvalidInputError('step applies only with predicts="increment".')
        n, m = network.out_features, network.in_features - network.out_features
        if m < 1:
            raise InvalidInputError(
                f"The network has {network.in_features} inputs and {n} outputs, which leaves no "
                "control input. It must map [x, u] to one value per state."
            )
        A = np.eye(n) * (predicts == "increment")
        D = np.eye(n) * checks.check_positive(step, "step")
        return cls(A, np.zeros((n, m)), D, network=network, **options)

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def p(self) -> int:
        """The number of outputs."""
        return self.C.shape[0]

    @property
    def x_bounds(self) -> Box:
        return HeldBox(self.x_lower, self.x_upper)

    @x_bounds.setter
    def x_bounds(self, box: Box) -> None:
        self._keep("x_lower", check_box(box, "x_bounds", self.n).lower)
        self._keep("x_upper", box.upper)

    @property
    def u_bounds(self) -> Box:
        return HeldBox(self.u_lower, self.u_upper)

    @u_bounds.setter
    def u_bounds(self, box: Box) -> None:
        self._keep("u_lower", check_box(box, "u_bounds", self.m, finite=True).lower)
        self._keep("u_upper", box.upper)

    @property
    def box(self) -> Box:
        """The limits of the network's input `[x, u]`, shape (n + m,)."""
        return Box(torch.cat([self.x_lower, self.u_lower]), torch.cat([self.x_upper, self.u_upper]))

    def forward(self, x: Numbers, u: Numbers) -> Tensor:
        """The next state (..., n) from x (..., n) and u (..., m), in the dtype of x.

        Lists and arrays give a float64 tensor without a graph.
        """
        tracked = isinstance(x, Tensor) or isinstance(u, Tensor)
        x = as_tensor(x, "x")
        u = as_tensor(u, "u").to(x)
        checks.check_last_axis(x, "x", self.n)
        checks.check_last_axis(u, "u", self.m)
        batch = checks.common_batch(x=x.shape[:-1], u=u.shape[:-1])
        x, u = x.expand(*batch, self.n), u.expand(*batch, self.m)
        with torch.set_grad_enabled(tracked and torch.is_grad_enabled()):
            f = self.network(torch.cat([x, u], dim=-1))
            return x @ self.A.to(x).T + u @ self.B.to(x).T + f @ self.D.to(x).T

    def state_from(self, outputs: Numbers, inputs: Numbers = None) -> Array:
        """The state (n,) of a model with `lags`, from recent measurements, oldest first.

        `outputs`, shape (≥ a, p), ends with the present output. `inputs`, shape (≥ b, m), ends
        with the input that was applied one step before it.
        """
        if self.lags is None:
            raise InvalidInputError("This model's state is not past data: pass the state itself.")
        parts = []
        for name, given, size, count in (
            ("outputs", outputs, self.p, self.lags[0]),
            ("inputs", inputs, self.m, self.lags[1]),
        ):
            rows = np.empty((0, size)) if given is None else to_numpy(given, name)
            rows = rows[:, None] if rows.ndim == 1 and size == 1 else rows
            if rows.ndim != 2 or rows.shape[1] != size or len(rows) < count:
                raise InvalidInputError(
                    f"{name} must have shape ({count} or more, {size}); got {rows.shape}."
                )
            parts.append(rows[::-1][:count].ravel())
            checks.check_finite(parts[-1], name)
        return np.concatenate(parts)

    def snapshot(self) -> Dynamics:
        """The present numbers in NumPy, checked again since training may have changed them."""
        self._check_matrices()
        check_box(self.x_bounds, "x_bounds", self.n)
        check_box(self.u_bounds, "u_bounds", self.m, finite=True)
        layers = tuple((to_numpy(w), to_numpy(b)) for w, b in self.network.affine_layers())
        for index, layer in enumerate(layers):
            for part in layer:
                checks.check_finite(part, f"Layer {index} of the network")
        return Dynamics(
            **{name: to_numpy(getattr(self, name)) for name in _MATRICES + _LIMITS},
            layers=layers,
            state_offset=np.zeros(self.n),
            output_offset=np.zeros(self.p),
            state_names=self.state_names,
            input_names=self.input_names,
        )

    def save(self, path: PathLike) -> None:
        """Write the model to one versioned file, atomically."""
        content: dict[str, Any] = {name: getattr(self, name) for name in _DESCRIPTION}
        for name in _MATRICES + _LIMITS:
            content[name] = torch.from_numpy(to_numpy(getattr(self, name)))
        content["layers"] = [
            [part.detach().clone() for part in layer] for layer in self.network.affine_layers()
        ]
        save_versioned(path, "model", _FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: PathLike) -> Model:
        """Read a file that `save` wrote. The model is float64, on the CPU."""
        with open_versioned(path, "model", _FORMAT_VERSION) as content:
            return cls(
                **{name: content[name] for name in _MATRICES + _DESCRIPTION},
                network=ReLUNetwork.from_weights(*zip(*content["layers"], strict=True)),
                x_bounds=Box(content["x_lower"], content["x_upper"]),
                u_bounds=Box(content["u_lower"], content["u_upper"]),
            )

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _as_network(value) if name == "network" else value)

    def _keep(self, name: str, tensor: Tensor) -> None:
        if hasattr(self, name):
            delattr(self, name)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def _check_matrices(self) -> None:
        n, m = self.n, self.m
        shapes = ((n, n), (n, m), (n, self.network.out_features), (self.p, n))
        for name, shape in zip(_MATRICES, shapes, strict=True):
            checks.check_shape(getattr(self, name), name, shape)
            checks.check_finite(getattr(self, name), name)
        if self.network.in_features != n + m:
            raise InvalidInputError(
                f"The network must take [x, u], {n} + {m} inputs; it takes "
                f"{self.network.in_features}. Give it zero weights for inputs that it ignores."
            )

    def _checked_lags(self, lags: tuple[int, int]) -> tuple[int, int]:
        a, b = checks.check_count(lags[0], "lags[0]"), checks.check_count(lags[1], "lags[1]", 0)
        if a * self.p + b * self.m != self.n:
            raise InvalidInputError(
                f"lags {(a, b)} describe {a * self.p + b * self.m} states, but A has {self.n}."
            )
        return a, b


def _as_network(network: nn.Module) -> ReLUNetwork:
    return network if isinstance(network, ReLUNetwork) else ReLUNetwork.from_module(network)


def _as_matrix(value: Numbers, name: str) -> Tensor:
    matrix = as_tensor(value, name)
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise InvalidInputError(
            f"{name} must be a matrix, such as [[0], [1]]; got shape {tuple(matrix.shape)}."
        )
    return matrix


def _names(given: Sequence[str] | None, name: str, letter: str, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}[{index}]" for index in range(size))
    if isinstance(given, str) or len(given) != size:
        raise InvalidInputError(f"{name} must be a list of {size} names; got {given!r}.")
    return tuple(str(entry) for entry in given)

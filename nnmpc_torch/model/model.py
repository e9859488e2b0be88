"""The plant model `x⁺ = A x + B u + E d + D f(x, u, d)`, `y = C x`, with its limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import storage
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import Network
from nnmpc_torch.network.modules import as_network
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Array, Numbers, as_tensor, to_numpy
from nnmpc_torch.support.files import PathLike, open_versioned, save_versioned
from nnmpc_torch.support.pickling import Pickled
from nnmpc_torch.support.precision import without_autocast
from nnmpc_torch.support.sets import Box, HeldBox, check_box

MATRICES = ("A", "B", "D", "C", "E")
LIMITS = ("x_lower", "x_upper", "u_lower", "u_upper", "exogenous_lower", "exogenous_upper")


class Model(Pickled, nn.Module, name="Model", version=1):
    """A discrete-time plant whose nonlinear part is a neural network.

    Tensors are shared with the caller, so a matrix or a limit may be an `nn.Parameter`.

    Args:
        A, B, D: shapes (n, n), (n, m) and (n, s).
        C: shape (p, n); the identity if absent.
        network: f, from [x, u, d] to s outputs: whatever `Network.from_module` takes.
        x_bounds: the state limits, (n,). Entries may be infinite; None is no limits.
        u_bounds: the input limits, (m,), finite.
        sample_time: seconds per step, if known.
        state_names, input_names, output_names: for messages and reports.
        lags: (a, b) if the state is past data, `[y_k, …, y_{k−a+1}, u_{k−1}, …, u_{k−b}]`;
            (a, b, c) if `d_{k−1}, …, d_{k−c}` follow.
        scaling: the means and spreads that training used, by name. They are a record only:
            the model itself is always in the user's units.
        E: shape (n, q), for q exogenous signals d, which are measured or forecast but never
            chosen. It is zero if absent.
        exogenous_bounds: the range (q,) that neuron bounds cover, and whose middle stands in
            until d is given. A value outside it is still used as it is.
        exogenous_names: any of these three arguments says that there are such signals.
        error_bounds: a Box (n,) for the true x⁺ minus the model's, which `uncertainty="model"`
            plans for. Training estimates it from held-out data.
        error_coverage: the share of fresh steps whose error lay in that box, if it was measured.
    """

    A: Tensor
    B: Tensor
    D: Tensor
    C: Tensor
    x_lower: Tensor
    x_upper: Tensor
    u_lower: Tensor
    u_upper: Tensor
    E: Tensor
    exogenous_lower: Tensor
    exogenous_upper: Tensor
    error_lower: Tensor | None
    error_upper: Tensor | None
    error_coverage: float | None
    network: Network

    # The tensors and the network stay in `nn.Module`'s tables, under their state dict keys.
    _pickle_fields = (
        *("state_names", "input_names", "output_names", "exogenous_names"),
        *("sample_time", "lags", "scaling", "error_coverage"),
    )

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        D: Numbers,
        C: Numbers = None,
        *,
        network: Any,
        x_bounds: Box | None = None,
        u_bounds: Box,
        sample_time: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        lags: tuple[int, ...] | None = None,
        scaling: Mapping[str, Numbers] | None = None,
        E: Numbers = None,
        exogenous_bounds: Box | None = None,
        exogenous_names: Sequence[str] | None = None,
        error_bounds: Box | None = None,
        error_coverage: float | None = None,
    ) -> None:
        super().__init__()
        self._keep("A", _as_matrix(A, "A"))
        self._keep("B", _as_matrix(B, "B"))
        self._keep("D", _as_matrix(D, "D"))
        self._keep("C", _as_matrix(np.eye(self.n) if C is None else C, "C"))
        q = _exogenous_count(E, exogenous_bounds, exogenous_names)
        self._keep("E", _as_matrix(E, "E") if q and E is not None else self.A.new_zeros(self.n, q))
        self.network = network
        self.exogenous_bounds = exogenous_bounds or Box([-np.inf] * q, [np.inf] * q)
        self.exogenous_names = _names(exogenous_names, "exogenous_names", "d", q)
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
        self.error_bounds = error_bounds
        if error_coverage is not None:
            if checks.check_positive(error_coverage, "error_coverage", or_zero=True) > 1:
                raise InvalidInputError(f"error_coverage is a share up to 1; got {error_coverage}.")
            self.error_coverage = float(error_coverage)

    @classmethod
    def from_network(
        cls, network: Any, *, predicts: str = "next", step: float = 1.0, **options: Any
    ) -> Model:
        """Build a model whose network is the whole dynamics.

        `predicts="next"` is `x⁺ = f(x, u)`, and `"increment"` is `x⁺ = x + step·f(x, u)`.
        The other options are those of `Model`, from `C` on.
        """
        q = _exogenous_count(
            options.get("E"), options.get("exogenous_bounds"), options.get("exogenous_names")
        )
        n, m = _size_of(options.get("x_bounds")), _size_of(options.get("u_bounds"))
        network = as_network(network, n, m, q)
        checks.check_choice(predicts, "predicts", ("next", "increment"))
        if predicts == "next" and step != 1.0:
            raise InvalidInputError('step applies only with predicts="increment".')
        n, m = network.out_features, network.in_features - network.out_features - q
        if m < 1:
            raise InvalidInputError(
                f"The network has {network.in_features} inputs and {n} outputs, which leaves no "
                "control input. It must map [x, u] to one value per state."
            )
        A = np.eye(n) if predicts == "increment" else np.zeros((n, n))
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
    def q(self) -> int:
        """The number of exogenous signals."""
        return self.E.shape[1]

    @property
    def exogenous_bounds(self) -> Box:
        """The range (q,) of the exogenous signals."""
        return HeldBox(self.exogenous_lower, self.exogenous_upper)

    @exogenous_bounds.setter
    def exogenous_bounds(self, box: Box) -> None:
        self._keep("exogenous_lower", check_box(box, "exogenous_bounds", self.q).lower)
        self._keep("exogenous_upper", box.upper)

    @property
    def x_bounds(self) -> Box:
        """The state limits, (n,)."""
        return HeldBox(self.x_lower, self.x_upper)

    @x_bounds.setter
    def x_bounds(self, box: Box) -> None:
        self._keep("x_lower", check_box(box, "x_bounds", self.n).lower)
        self._keep("x_upper", box.upper)

    @property
    def u_bounds(self) -> Box:
        """The input limits, (m,)."""
        return HeldBox(self.u_lower, self.u_upper)

    @u_bounds.setter
    def u_bounds(self, box: Box) -> None:
        self._keep("u_lower", check_box(box, "u_bounds", self.m, finite=True).lower)
        self._keep("u_upper", box.upper)

    @property
    def error_bounds(self) -> Box | None:
        """The box (n,) of the model's error in one step, or None.

        Assigning another box clears `error_coverage`, which was measured for this one.
        """
        return None if self.error_lower is None else HeldBox(self.error_lower, self.error_upper)

    @error_bounds.setter
    def error_bounds(self, box: Box | None) -> None:
        if box is not None:
            check_box(box, "error_bounds", self.n, finite=True)
        # They are left out of the state dict, so that one from a model without them loads.
        for name, side in (("error_lower", "lower"), ("error_upper", "upper")):
            tensor = None if box is None else getattr(box, side).detach()
            self.register_buffer(name, tensor, persistent=False)
        self.error_coverage = None

    @property
    def box(self) -> Box:
        """The limits of the network's input `[x, u, d]`, shape (n + m + q,)."""
        boxes = [self.x_bounds, self.u_bounds]
        if self.q:
            boxes.append(self.exogenous_bounds)
        return Box(torch.cat([box.lower for box in boxes]), torch.cat([box.upper for box in boxes]))

    @without_autocast()
    def forward(self, x: Numbers, u: Numbers, d: Numbers = None) -> Tensor:
        """Return the next state (..., n) from x (..., n), u (..., m) and d (..., q).

        It has the dtype of x.

        Lists and arrays give a float64 tensor without a graph.
        """
        tracked = any(isinstance(part, Tensor) for part in (x, u, d))
        x = as_tensor(x, "x")
        if d is None and self.q:
            raise InvalidInputError(f"This model has {self.q} exogenous signals: call it with d.")
        parts = {"x": x, "u": as_tensor(u, "u").to(x)}
        if d is not None:
            parts["d"] = as_tensor(d, "d").to(x)
        for (name, part), size in zip(parts.items(), (self.n, self.m, self.q), strict=False):
            checks.check_last_axis(part, name, size)
        batch = checks.common_batch(**{name: part.shape[:-1] for name, part in parts.items()})
        with torch.set_grad_enabled(tracked and torch.is_grad_enabled()):
            z = torch.cat([part.expand(*batch, -1) for part in parts.values()], dim=-1)
            linear = torch.cat([self.A.to(x), self.B.to(x), self.E.to(x)], dim=1)
            return z @ linear.T + self.network(z) @ self.D.to(x).T

    def state_from(
        self, outputs: Numbers, inputs: Numbers = None, *, exogenous: Numbers = None
    ) -> Array:
        """Return the state (n,) of a model with `lags`, from recent measurements, oldest first.

        `outputs`, shape (≥ a, p), ends with the present output. `inputs`, shape (≥ b, m), ends
        with the input that was applied one step before it, and `exogenous`, shape (≥ c, q), with
        the signals of that same step.
        """
        if self.lags is None:
            raise InvalidInputError("This model's state is not past data: pass the state itself.")
        parts = []
        for name, given, size, count in (
            ("outputs", outputs, self.p, self.lags[0]),
            ("inputs", inputs, self.m, self.lags[1]),
            ("exogenous", exogenous, self.q, self.lags[2] if len(self.lags) > 2 else 0),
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
        """Return the present numbers in NumPy, checked again as training may have changed them."""
        self._check_matrices()
        check_box(self.x_bounds, "x_bounds", self.n)
        check_box(self.u_bounds, "u_bounds", self.m, finite=True)
        chain = self.network.folded().numpy()
        chain.check_finite()
        lower, upper = self.exogenous_bounds.numpy()
        with np.errstate(invalid="ignore"):  # between two infinities
            middle = lower / 2 + upper / 2
        return Dynamics(
            **{name: to_numpy(getattr(self, name)) for name in MATRICES + LIMITS},
            whole=chain,
            exogenous=np.where(np.isfinite(middle), middle, np.clip(0.0, lower, upper)),
            load=np.zeros(self.n),
            output_offset=np.zeros(self.p),
            state_names=self.state_names,
            input_names=self.input_names,
        )

    def save(self, path: PathLike) -> None:
        """Write the model to one versioned file, atomically."""
        save_versioned(path, "model", storage.FORMAT_VERSION, storage.to_content(self))

    @classmethod
    def load(cls, path: PathLike) -> Model:
        """Read a file that `save` wrote. The model is float64, on the CPU."""
        with open_versioned(path, "model", storage.FORMAT_VERSION) as content:
            return cls(**storage.arguments(content))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "network":
            value = as_network(value, self.n, self.m, self.q)
        super().__setattr__(name, value)

    def _keep(self, name: str, tensor: Tensor) -> None:
        if hasattr(self, name):
            delattr(self, name)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:  # a state dict from before there were exogenous signals must still load
            self.register_buffer(name, tensor, persistent=tensor.numel() > 0)

    def _check_matrices(self) -> None:
        n, m, q = self.n, self.m, self.q
        shapes = ((n, n), (n, m), (n, self.network.out_features), (self.p, n), (n, q))
        for name, shape in zip(MATRICES, shapes, strict=True):
            checks.check_shape(getattr(self, name), name, shape)
            checks.check_finite(getattr(self, name), name)
        if self.network.in_features != n + m + q:
            wanted = f"[x, u, d], {n} + {m} + {q}" if q else f"[x, u], {n} + {m}"
            raise InvalidInputError(
                f"The network must take {wanted} inputs; it takes {self.network.in_features}. Give "
                "it zero weights for inputs that it ignores, and declare exogenous signals with "
                "exogenous_bounds."
            )

    def _checked_lags(self, lags: tuple[int, ...]) -> tuple[int, ...]:
        found = tuple(
            checks.check_count(count, f"lags[{index}]", least=1 if index == 0 else 0)
            for index, count in enumerate(lags)
        )
        states = sum(n * size for n, size in zip(found, (self.p, self.m, self.q), strict=False))
        if states != self.n or len(found) not in (2, 3):
            raise InvalidInputError(f"lags {found} describe {states} states, but A has {self.n}.")
        return found


def _exogenous_count(E: Numbers, bounds: Box | None, names: Sequence[str] | None) -> int:
    if E is not None:
        matrix = as_tensor(E, "E")
        return matrix.shape[1] if matrix.ndim == 2 else _as_matrix(matrix, "E").shape[1]
    if isinstance(bounds, Box):
        return bounds.size
    if bounds is not None:
        raise InvalidInputError("exogenous_bounds must be a Box(lower, upper).")
    return 0 if names is None else len(names)


def _size_of(box: object) -> int | None:
    return box.size if isinstance(box, Box) else None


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

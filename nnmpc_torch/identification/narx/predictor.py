"""A one-step predictor on standardised lags, fitted by Levenberg–Marquardt to its free run."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy import linalg

from nnmpc_torch.compiled.structs import zeros
from nnmpc_torch.identification.narx.free_run import Simulator, simulate
from nnmpc_torch.identification.narx.regressors import Regressors
from nnmpc_torch.identification.narx.series import Series, Spans, windows
from nnmpc_torch.identification.transitions.scaling import whitening
from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.network.scalar import Kind
from nnmpc_torch.support.checks import Array

FIRST_DAMPING = 1e-3  # relative to the mean curvature
_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e4
_AFTER_GAIN, _AFTER_LOSS = 0.3, 5.0  # what a step that helps, or does not, multiplies it by
_SETTLED = 1e-5  # the relative gain that ends the iterations
_RUNAWAY = 30.0  # standard deviations at which a diverging prediction is held
_SAMPLE = 20_000  # rows for the whitening and the least-squares start
_AT_ONCE = 2_000_000  # entries of the Jacobian, about


class Predictor:
    """A NARX predictor, which is linear if it has no `hidden` layer.

    `levels` (2, p) are those at which the outputs saturate.
    """

    def __init__(
        self,
        series: Series,
        regressors: Regressors,
        hidden: Sequence[int] = (),
        kind: Kind = Kind.RELU,
        levels: Array | None = None,
    ) -> None:
        self.series, self.regressors, self._kind = series, regressors, kind
        p, count = regressors.outputs, len(regressors.table)
        past, following = self._sample(series.pieces)
        widths = [count, *hidden, p] if hidden else [count]
        self._shapes = [
            (p, count + 1),
            *((after, before + 1) for before, after in pairwise(widths)),
        ]
        self._ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        limits = np.outer([-_RUNAWAY, _RUNAWAY], np.ones(p))
        if levels is not None:
            limits = ((levels - series.mean[:p]) / series.spread[:p]).clip(*limits)
        self._work = Simulator(
            values=series.values,
            table=regressors.table,
            fed_back=p * regressors.output_lags,
            mixing=np.ascontiguousarray(whitening(past)),
            widths=np.array(widths, np.int64),
            begins=self._ends.astype(np.int64),
            kind=int(kind),
            # A step's usual change, so that one penalty means the same at any sample time.
            gain=(following - past[:, :p]).std(axis=0),
            limits=limits,
            regressors=np.zeros(count),
            **zeros((len(widths), max(widths) + 1), "post", "slopes", "adjoints"),
        )
        self._penalised = (np.arange(self._ends[-1]) >= self._ends[0]).astype(float)

    def least_squares(self, spans: Spans) -> Array:
        """Return the parameters of the linear part that predicts one step best."""
        past, following = self._sample(spans)
        design = np.c_[past @ self._work.mixing.T, np.ones(len(past))]
        return np.asarray(np.linalg.lstsq(design, following, rcond=1e-8)[0].T.ravel(), float)

    def initial_parameters(self, linear: Array, seed: int | Sequence[int]) -> Array:
        """Return parameters that predict as `linear` does, with random hidden layers."""
        rng = np.random.default_rng(seed)
        layers = [rng.normal(size=shape) / np.sqrt(shape[1]) for shape in self._shapes[1:]]
        layers[-1][:] = 0.0
        return np.concatenate([linear, *map(np.ravel, layers)])

    def errors(self, theta: Array, spans: Spans) -> Array:
        """Return the free-run errors (steps, p), in standard deviations of each output."""
        errors = np.empty((spans[:, 1].sum(), self.regressors.outputs))
        simulate(self._work, theta, spans, errors, np.empty((0, 0, 0)))
        return errors

    def loss(self, theta: Array, spans: Spans) -> float:
        return float(np.nan_to_num(np.mean(self.errors(theta, spans) ** 2), nan=_RUNAWAY**2))

    def objective(self, theta: Array, spans: Spans, penalty: float) -> float:
        """Return the loss, plus `penalty` times the network's squared weights."""
        return self.loss(theta, spans) + penalty * float(self._penalised @ theta**2)

    def improve(
        self,
        theta: Array,
        spans: Spans,
        steps: int,
        penalty: float = 0.0,
        damping: float = FIRST_DAMPING,
    ) -> tuple[Array, float]:
        """Take Levenberg–Marquardt steps, and return the parameters and the next damping."""
        ridge, identity = penalty * self._penalised, np.eye(len(theta))
        value = self.objective(theta, spans, penalty)
        for _ in range(steps):
            hessian, gradient = self._normal_equations(theta, spans)
            if not np.isfinite(hessian).all():
                break
            hessian, gradient = hessian + np.diag(ridge), gradient + ridge * theta
            before, size = value, np.median(hessian.diagonal()) + 1e-12 * hessian.trace()
            while value == before and damping < _MOST_DAMPING:
                with suppress(linalg.LinAlgError):
                    damped = hessian + damping * size * identity
                    root = linalg.cho_factor(damped, check_finite=False)
                    trial = theta - linalg.cho_solve(root, gradient, check_finite=False)
                    if (reached := self.objective(trial, spans, penalty)) < value:
                        theta, value = trial, reached
                factor = _AFTER_GAIN if value < before else _AFTER_LOSS
                damping = max(damping * factor, _LEAST_DAMPING)
            if before - value <= _SETTLED * before:
                return theta, FIRST_DAMPING
        return theta, damping

    def in_own_units(self, theta: Array) -> tuple[Array, Chain]:
        """Return (slopes, f), such that y⁺ is `slopes @ z + f(z)` for z = [x, u, d]."""
        series, regressors, p = self.series, self.regressors, self.regressors.outputs
        columns, parts = regressors.table[:, 0], np.split(theta, self._ends[:-1])
        linear, *layers = (part.reshape(s) for part, s in zip(parts, self._shapes, strict=True))
        mixing = self._work.mixing / series.spread[columns]
        into, shift = mixing @ regressors.selection(), -mixing @ series.mean[columns]
        spread = series.spread[:p]
        constant = series.mean[:p] + spread * (linear[:, :-1] @ shift + linear[:, -1])
        *hidden, last = layers or [0 * linear]
        last = (spread * self._work.gain)[:, None] * last
        chain = [Layer.uniform(own[:, :-1], own[:, -1], self._kind) for own in hidden]
        chain.append(Layer.uniform(last[:, :-1], last[:, -1] + constant))
        return spread[:, None] * linear[:, :-1] @ into, Chain(tuple(chain)).after(into, shift)

    def _sample(self, spans: Spans) -> tuple[Array, Array]:
        """Return a sample of the regressors' values, and the outputs that follow them."""
        chosen = windows(spans, 64, _SAMPLE)
        rows = np.concatenate([np.arange(start, start + steps) for start, steps in chosen])
        values = self.series.values
        columns, lags = self.regressors.table.T
        return values[rows[:, None] - lags, columns], values[rows + 1, : self.regressors.outputs]

    def _normal_equations(self, theta: Array, spans: Spans) -> tuple[Array, Array]:
        p, size, rows = self.regressors.outputs, len(theta), int(spans[:, 1].sum())
        hessian, gradient = np.zeros((size, size)), np.zeros(size)
        for group in np.array_split(spans, min(len(spans), 1 + rows * p * size // _AT_ONCE)):
            errors = np.empty((group[:, 1].sum(), p))
            jacobian = np.empty((*errors.shape, size))
            simulate(self._work, theta, group, errors, jacobian)
            flat = jacobian.reshape(-1, size)
            with np.errstate(all="ignore"):  # an unstable predictor's derivative overflows
                hessian += flat.T @ flat
                gradient += errors.ravel() @ flat
        return hessian / (rows * p), gradient / (rows * p)

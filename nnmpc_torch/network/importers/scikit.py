"""Read a fitted scikit-learn MLPRegressor and its scalers, without importing scikit-learn."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.errors import InvalidInputError, UnsupportedLayerError
from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.importers import operations
from nnmpc_torch.network.importers.agreement import check_agreement
from nnmpc_torch.network.importers.folding import Folder, SmoothLayerError, Value
from nnmpc_torch.network.importers.graph import smooth_refusal

_ACTIVATIONS = {"relu": Kind.RELU, "tanh": Kind.TANH, "logistic": Kind.SIGMOID, "identity": None}
_SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")


def is_estimator(source: object) -> bool:
    return not isinstance(source, type) and hasattr(source, "get_params") and hasattr(source, "fit")


def read_estimator(estimator: Any, *, smooth: bool) -> Chain:
    """Return a copy of the estimator's layers, checked against its own `predict`."""
    stages = _stages(estimator)
    if [_is(stage, "MLPRegressor") for stage, _ in stages].count(True) != 1:
        raise _refusal(estimator, "it must hold one MLPRegressor")
    first = stages[0][0]
    inputs = len(first.coefs_[0]) if _is(first, "MLPRegressor") else first.n_features_in_
    folder = Folder(inputs, smooth=smooth)
    value = folder.input
    for stage, inverse in stages:
        try:
            if _is(stage, "MLPRegressor"):
                value = _perceptron(folder, value, stage)
            else:
                value = _scaler(folder, value, stage, inverse)
        except SmoothLayerError as error:
            raise smooth_refusal(type(stage).__name__, str(error)) from None
        except ValueError as error:
            raise _refusal(stage, str(error)) from error
    chain = folder.finish(value)

    def predict(points: Tensor) -> Tensor:
        predicted = np.array(_for_arrays(estimator).predict(points.numpy().copy()), float)
        return torch.from_numpy(predicted.reshape(len(points), -1))

    check_agreement(chain, predict, type(estimator).__name__)
    return chain


def _for_arrays(estimator: Any) -> Any:
    """Return a copy that has forgotten its column names, and so takes arrays without a warning."""
    plain = copy.deepcopy(estimator)
    for stage, _ in _stages(plain):
        for name in ("feature_names_in_", "_sklearn_output_config"):
            vars(stage).pop(name, None)
    return plain


def _stages(step: Any, inverse: bool = False) -> list[tuple[Any, bool]]:
    """List the scalers and the regressor in the order that they act.

    Each comes with whether it acts backwards.
    """
    if step is None or (isinstance(step, str) and step == "passthrough"):
        return []
    if _is(step, "Pipeline"):
        parts = [part for _, part in step.steps]
        if inverse:
            parts.reverse()
        return [stage for part in parts for stage in _stages(part, inverse)]
    if _is(step, "FunctionTransformer") and step.func is None and step.inverse_func is None:
        return []
    if _is(step, "TransformedTargetRegressor"):
        _check_fitted(step, "regressor_")
        return _stages(step.regressor_) + _stages(step.transformer_, inverse=True)
    if _is(step, "MLPClassifier"):
        raise _refusal(step, "it is a classifier")
    if not _is(step, "MLPRegressor", *_SCALERS):
        raise _refusal(step, "it is not a known step")
    _check_fitted(step, "coefs_" if _is(step, "MLPRegressor") else "n_features_in_")
    return [(step, inverse)]


def _perceptron(folder: Folder, value: Value, regressor: Any) -> Value:
    hidden = [regressor.activation] * (len(regressor.coefs_) - 1)
    activations = [*hidden, regressor.out_activation_]
    for weight, bias, name in zip(
        regressor.coefs_, regressor.intercepts_, activations, strict=True
    ):
        if name not in _ACTIVATIONS:
            raise ValueError(f"its activation {name!r} is not known")
        value = folder.linear(value, weight.T, bias)
        if (kind := _ACTIVATIONS[name]) is not None:
            value = folder.activate(value, kind)
    return value


def _scaler(folder: Folder, value: Value, scaler: Any, inverse: bool) -> Value:
    """Apply a scaler, which computes (z − centre) / spread and may then clip."""
    centre, spread, limits = 0.0, 1.0, (-1.0, 1.0)
    if _is(scaler, "MinMaxScaler"):
        gain = np.array(scaler.scale_, float)
        centre, spread, limits = -scaler.min_ / gain, 1 / gain, scaler.feature_range
    elif _is(scaler, "StandardScaler"):
        centre = scaler.mean_ if scaler.with_mean else 0.0
        spread = scaler.scale_ if scaler.with_std else 1.0
    elif _is(scaler, "RobustScaler"):
        centre = scaler.center_ if scaler.with_centering else 0.0
        spread = scaler.scale_ if scaler.with_scaling else 1.0
    else:
        spread = scaler.scale_
    if inverse:
        return folder.scale(value, spread, centre)
    value = folder.scale(folder.scale(value, shift=-centre), divisor=spread)
    return operations.clip(folder, value, *limits) if getattr(scaler, "clip", False) else value


def _is(step: object, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(step).__mro__)


def _check_fitted(step: object, attribute: str) -> None:
    if not hasattr(step, attribute):
        raise InvalidInputError(f"This {type(step).__name__} is not fitted. Call its fit first.")


def _refusal(step: object, reason: str) -> UnsupportedLayerError:
    return UnsupportedLayerError(
        f"Cannot import {type(step).__name__}: {reason}. Supported is an MLPRegressor, alone or in "
        f"a Pipeline or a TransformedTargetRegressor with {', '.join(_SCALERS)}."
    )

"""Fitted scikit-learn regressors, against their own `predict`."""

import numpy as np
import pandas as pd
import pytest
from sklearn import preprocessing
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

import nnmpc_torch as nm

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = np.random.default_rng(0).normal(size=(40, 3)) * [1e-3, 1, 50] + [0, 2, 300]
Y = np.c_[np.sin(X[:, 1]), X[:, 2] / 7]
FURTHER = 3 * X - 2 * X.mean(axis=0)
SCALERS = [
    preprocessing.StandardScaler(),
    preprocessing.StandardScaler(with_mean=False),
    preprocessing.MinMaxScaler((-2, 3)),
    preprocessing.MinMaxScaler(clip=True),
    preprocessing.MaxAbsScaler(),
    preprocessing.RobustScaler(),
    preprocessing.RobustScaler(with_scaling=False),
]


def regressor(activation="relu", kind=MLPRegressor):
    return kind(hidden_layer_sizes=(5, 4), activation=activation, max_iter=2, random_state=0)


def assert_predicts(network, estimator):
    expected = estimator.predict(FURTHER).reshape(len(X), -1)
    np.testing.assert_allclose(network(FURTHER).detach(), expected, atol=1e-9)


@pytest.mark.parametrize("activation", ["relu", "tanh", "logistic", "identity"])
def test_a_regressor_alone_and_in_a_model(activation):
    single = regressor(activation).fit(X.astype("f4"), Y[:, 0].astype("f4"))
    assert_predicts(nm.Network.from_module(single), single)
    fitted = regressor(activation).fit(X, Y)
    network = nm.Model.from_network(fitted, u_bounds=nm.Box(-1, 1)).network
    assert_predicts(network, fitted)
    assert isinstance(network, nm.ReLUNetwork) == (activation in ("relu", "identity"))


@pytest.mark.parametrize("scaler", SCALERS, ids=str)
def test_scalers_on_the_inputs_and_on_the_targets(scaler):
    pipeline = make_pipeline(scaler, "passthrough", regressor("tanh"))
    both = make_pipeline(preprocessing.StandardScaler(), scaler)
    for estimator in (
        pipeline,
        TransformedTargetRegressor(pipeline),
        TransformedTargetRegressor(pipeline, transformer=both),
        make_pipeline(scaler, TransformedTargetRegressor(regressor(), transformer=scaler)),
    ):
        assert_predicts(nm.Network.from_module(estimator.fit(X, Y)), estimator)


def test_named_columns_give_no_warning():
    table = pd.DataFrame(X, columns=["level", "flow", "heat"])
    fitted = make_pipeline(preprocessing.StandardScaler(), regressor()).fit(table, Y)
    np.testing.assert_allclose(nm.Network.from_module(fitted)(X).detach(), fitted.predict(table))


class Shifted(MLPRegressor):
    def predict(self, X):
        return super().predict(X) + 0.01


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (regressor(kind=MLPClassifier), "MLPClassifier: it is a classifier"),
        (Ridge(), "Ridge"),
        (make_pipeline(preprocessing.PolynomialFeatures(), regressor()), "PolynomialFeatures"),
        (TransformedTargetRegressor(regressor(), func=np.log1p, inverse_func=np.expm1), "Function"),
        (preprocessing.StandardScaler(), "one MLPRegressor"),
        (regressor(kind=Shifted), "differs from its source"),
        (regressor("tanh"), r"Tanh.*nm\.Network"),
    ],
)
def test_other_estimators_are_refused_by_name(estimator, cause):
    estimator.fit(X, (Y[:, 0] > 0).astype(float))
    with pytest.raises(nm.UnsupportedLayerError, match=cause):
        nm.ReLUNetwork.from_module(estimator)


def test_an_unfitted_regressor_is_refused():
    for estimator in (regressor(), make_pipeline(regressor()), TransformedTargetRegressor()):
        with pytest.raises(nm.InvalidInputError, match="Regressor is not fitted"):
            nm.Network.from_module(estimator)

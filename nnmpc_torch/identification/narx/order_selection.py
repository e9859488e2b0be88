"""Choose dead times, lags and the window, by linear models that are quick to fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import MAX_STATES, Regressors, spanning
from nnmpc_torch.identification.narx.series import Fold, Series, Spans, windows
from nnmpc_torch.support.checks import Array

WINDOWS = (16, 128, 1000)  # steps of each prediction, tried from short to long
_ORDERS = ((1, 0), (1, 1), (2, 1), (2, 2), (3, 2), (4, 4))  # (output lags, earlier input samples)
_LONGEST_DELAY = 60  # samples, and at most a fifth of the longest piece
_CLEAR_DELAY = 0.8  # a dead time must leave no more than this of the loss
_AS_GOOD = 1.1  # a simpler structure wins with up to this much of the best loss
_PER_STATE = 0.01  # what a state adds to a loss, so that a long dead time must earn its place
_EXACT = 1e-12  # losses below this are alike
_ROWS_PER_PARAMETER = 3
_SCAN_ROWS, _FIT_ROWS, _JUDGED_ROWS = 3000, 8000, 30_000  # in one pass, at most
_SCAN_STEPS, _FIT_STEPS = 6, 15


@dataclass(frozen=True)
class FixedOrders:
    """The orders that the user has fixed. Each one that is None is chosen."""

    output_lags: int | None = None
    input_lags: int | None = None
    dead_times: tuple[int, ...] | None = None
    window: int | None = None

    @property
    def windows(self) -> list[int]:
        if self.window is None:
            return list(WINDOWS)
        return [*(length for length in WINDOWS if length < self.window), self.window]


@dataclass(frozen=True, eq=False)
class LinearFit:
    """Each fold's parameters and held-out loss, at the best window."""

    predictor: Predictor
    window: int
    thetas: list[Array]
    losses: Array

    def on_all(self, spans: Spans) -> Array:
        """Return the parameters, fitted once more to all of `spans`."""
        every = windows(spans, self.window, _JUDGED_ROWS)
        start = min(self.thetas, key=lambda theta: self.predictor.loss(theta, every))
        return self.predictor.improve(start, every, 2 * _FIT_STEPS)[0]


def held_out_windows(fold: Fold) -> Spans:
    return windows(fold.held_out, WINDOWS[-1], _JUDGED_ROWS)


def mean_loss(losses: Array) -> float:
    """Return the geometric mean over the folds, which lets no one of them rule."""
    return float(np.exp(np.log(np.asarray(losses) + _EXACT).mean()))


def select_orders(
    series: Series, held_out: float, sizes: tuple[int, int], fixed: FixedOrders
) -> list[LinearFit]:
    """Return the simplest structure that does about the best, and then richer ones.

    `sizes` is the numbers of outputs and of inputs, and `held_out` is as for `Series.folds`.
    """
    candidates = _candidates(series, held_out, sizes, fixed)
    chosen = _compare(series, held_out, candidates, fixed)
    if any(chosen[0].predictor.regressors.dead_times):
        return chosen
    # Without the dead times that lost, the first rows can be used too.
    prompt = [regressors for regressors in candidates if not any(regressors.dead_times)]
    return chosen if prompt == candidates else _compare(series, held_out, prompt, fixed)


def _compare(
    series: Series, held_out: float, candidates: Sequence[Regressors], fixed: FixedOrders
) -> list[LinearFit]:
    """Fit the candidates on the same rows, from which none reads back beyond its piece."""
    series = series.after(max(regressors.first for regressors in candidates))
    folds = series.folds(held_out)
    rows = min(fold.fitted[:, 1].sum() for fold in folds)
    usable = [own for own in candidates if _ROWS_PER_PARAMETER * (len(own.table) + 1) <= rows]
    if not usable or min(fold.held_out[:, 1].sum() for fold in folds) == 0:
        raise InvalidInputError(
            f"{series.rows} training rows are too few for {len(candidates[0].table)} lags. Log "
            "more, or use fewer lags."
        )
    fits = [_fit(Predictor(series, regressors), folds, fixed) for regressors in usable]
    best = min(mean_loss(fit.losses) for fit in fits)
    good = [fit for fit in fits if mean_loss(fit.losses) <= _AS_GOOD * best]
    simplest = min(good, key=_size)
    most = max(len(fit.predictor.regressors.table) for fit in fits)
    rich = [fit for fit in fits if len(fit.predictor.regressors.table) >= 0.75 * most]
    # Where the plant is nonlinear, that error can hide a second state from every linear fit.
    second = [fit for fit in good if fit.predictor.regressors.output_lags >= 2] or [simplest]
    return list(dict.fromkeys([simplest, min(second, key=_size), min(rich, key=_penalised_loss)]))


def _size(fit: LinearFit) -> tuple[int, float]:
    return len(fit.predictor.regressors.table), mean_loss(fit.losses)


def _penalised_loss(fit: LinearFit) -> float:
    return mean_loss(fit.losses) * (1 + _PER_STATE * fit.predictor.regressors.states)


def _candidates(
    series: Series, held_out: float, sizes: tuple[int, int], fixed: FixedOrders
) -> list[Regressors]:
    drivers = series.values.shape[1] - sizes[0]
    stated = [[0]] * drivers
    if fixed.dead_times is not None:
        stated[: sizes[1]] = [[delay] for delay in fixed.dead_times]
    # A number that is given for the input lags is the whole depth.
    is_scanned = fixed.dead_times is None and fixed.input_lags is None
    if is_scanned:
        scans = [_scan_delays(series, held_out, sizes, i) for i in range(sizes[0])]
        pairs, singles = np.transpose(scans, (1, 2, 0))
    found = []
    for output_lags, extra in _ORDERS:
        a = fixed.output_lags or output_lags
        b = extra if fixed.input_lags is None else fixed.input_lags
        choices = [stated]
        if is_scanned:
            choices.append(pairs.tolist())
            if b == 0:  # one sample is read at the better delay of each pair
                choices.append(singles.tolist())
            elif b > 1:  # many samples may also start one before the pair
                choices.append((pairs - 1).tolist())
        found += [spanning(*sizes, a, delays, b) for delays in choices]
    if not (fitting := [own for own in dict.fromkeys(found) if own.states <= MAX_STATES]):
        raise InvalidInputError(
            f"These lags give {min(own.states for own in found)} states, and the limit is "
            f"{MAX_STATES}. Use fewer, or a longer data.sample_time."
        )
    return fitting


def _scan_delays(
    series: Series, held_out: float, sizes: tuple[int, int], output: int
) -> tuple[list[int], list[int]]:
    """Return each driver's dead time to one output, by second-order fits that vary one at a time.

    The first list is for a pair of samples, and the second has the better sample of each pair.
    """
    columns = [output, *range(sizes[0], series.values.shape[1])]
    drivers = len(columns) - 1
    room = (MAX_STATES - 4 * sizes[0]) // drivers - 5
    longest = max(min(_LONGEST_DELAY, series.pieces[:, 1].max() // 5, room), 0)
    if not len(spans := series.after(longest + 1).folds(held_out)[0].fitted):
        return [0] * drivers, [0] * drivers
    own = replace(
        series,
        values=np.ascontiguousarray(series.values[:, columns]),
        pieces=windows(spans, WINDOWS[-1], _SCAN_ROWS),
    )
    chosen = windows(spans, WINDOWS[1], _SCAN_ROWS)

    @cache
    def loss(*lags: tuple[int, ...]) -> float:
        predictor = Predictor(own, Regressors(1, sizes[1], 2, lags))
        theta, _ = predictor.improve(predictor.least_squares(own.pieces), chosen, _SCAN_STEPS)
        return predictor.loss(theta, chosen) + _EXACT

    def loss_with(driver: int, lags: tuple[int, ...]) -> float:
        return loss(*(lags if v == driver else (d, d + 1) for v, d in enumerate(delays)))

    delays = [0] * drivers
    for clear in (1.0, _CLEAR_DELAY):  # at first, the other drivers' errors hide the gain
        for v in range(drivers):
            tried = [loss_with(v, (d, d + 1)) for d in range(longest + 1)]
            delays[v] = int(np.argmin(tried)) if min(tried) < clear * tried[0] else 0
    singles = [
        d + 1 if d > 0 and loss_with(v, (d + 1,)) < loss_with(v, (d,)) else d
        for v, d in enumerate(delays)
    ]
    return delays, singles


def _fit(predictor: Predictor, folds: Sequence[Fold], fixed: FixedOrders) -> LinearFit:
    thetas, fits = [predictor.least_squares(fold.fitted) for fold in folds], []
    for length in fixed.windows:
        thetas = [
            predictor.improve(theta, windows(fold.fitted, length, _FIT_ROWS), _FIT_STEPS)[0]
            for theta, fold in zip(thetas, folds, strict=True)
        ]
        losses = [
            predictor.loss(theta, held_out_windows(fold))
            for theta, fold in zip(thetas, folds, strict=True)
        ]
        fits.append(LinearFit(predictor, length, thetas, np.array(losses)))
    return fits[-1] if fixed.window else min(fits, key=lambda fit: mean_loss(fit.losses))

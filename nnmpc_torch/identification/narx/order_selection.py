"""Choose dead times, lags and the window, by linear models that are quick to fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import MAX_STATES, Taps, spanning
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
class Wishes:
    """What the user has fixed. None leaves it to be chosen."""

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
        every = windows(spans, self.window, _JUDGED_ROWS)
        start = min(self.thetas, key=lambda theta: self.predictor.loss(theta, every))
        return self.predictor.improve(start, every, 2 * _FIT_STEPS)[0]


def held_out_windows(fold: Fold) -> Spans:
    return windows(fold.held_out, WINDOWS[-1], _JUDGED_ROWS)


def typical(losses: Array) -> float:
    """Over the folds. The geometric mean lets no one of them rule."""
    return float(np.exp(np.log(np.asarray(losses) + _EXACT).mean()))


def choose(
    series: Series, held_out: float, sizes: tuple[int, int], wishes: Wishes
) -> list[LinearFit]:
    """For (outputs, inputs): the simplest structure that does about the best, then richer ones.

    `held_out` is as for `Series.folds`.
    """
    candidates = _candidates(series, held_out, sizes, wishes)
    chosen = _compare(series, held_out, candidates, wishes)
    if any(chosen[0].predictor.taps.dead_times):
        return chosen
    # Without the dead times that lost, the first rows can be used too.
    prompt = [taps for taps in candidates if not any(taps.dead_times)]
    return chosen if prompt == candidates else _compare(series, held_out, prompt, wishes)


def _compare(
    series: Series, held_out: float, candidates: Sequence[Taps], wishes: Wishes
) -> list[LinearFit]:
    """On the same rows, from which none reads back to before its piece began."""
    series = series.after(max(taps.first for taps in candidates))
    folds = series.folds(held_out)
    rows = min(fold.fitted[:, 1].sum() for fold in folds)
    usable = [t for t in candidates if _ROWS_PER_PARAMETER * (len(t.table) + 1) <= rows]
    if not usable or min(fold.held_out[:, 1].sum() for fold in folds) == 0:
        raise InvalidInputError(
            f"{series.rows} training rows are too few for {len(candidates[0].table)} lags. Log "
            "more, or use fewer lags."
        )
    fits = [_fit(Predictor(series, taps), folds, wishes) for taps in usable]
    best = min(typical(fit.losses) for fit in fits)
    good = [fit for fit in fits if typical(fit.losses) <= _AS_GOOD * best]
    simplest = min(good, key=_size)
    most = max(len(fit.predictor.taps.table) for fit in fits)
    rich = [fit for fit in fits if len(fit.predictor.taps.table) >= 0.75 * most]
    # Where the plant is nonlinear, that error can hide a second state from every linear fit.
    second = [fit for fit in good if fit.predictor.taps.output_lags >= 2] or [simplest]
    return list(dict.fromkeys([simplest, min(second, key=_size), min(rich, key=_charged)]))


def _size(fit: LinearFit) -> tuple[int, float]:
    return len(fit.predictor.taps.table), typical(fit.losses)


def _charged(fit: LinearFit) -> float:
    return typical(fit.losses) * (1 + _PER_STATE * fit.predictor.taps.states)


def _candidates(
    series: Series, held_out: float, sizes: tuple[int, int], wishes: Wishes
) -> list[Taps]:
    drivers = series.values.shape[1] - sizes[0]
    options = [[[0]] * drivers]
    if wishes.dead_times is not None:
        options = [[[delay] for delay in (*wishes.dead_times, *[0] * (drivers - sizes[1]))]]
    elif wishes.input_lags is None:  # a number given for that is the whole depth
        scans = [_scan_delays(series, held_out, sizes, i) for i in range(sizes[0])]
        pairs, singles = np.transpose(scans, (1, 2, 0))
        options += [pairs.tolist(), singles.tolist(), (pairs - 1).tolist()]
    found = []
    for output_lags, extra in _ORDERS:
        a = wishes.output_lags or output_lags
        b = extra if wishes.input_lags is None else wishes.input_lags
        # One sample is read at the single delays. Many may also start a sample before the pairs.
        kept = [own for i, own in enumerate(options) if i < 2 or ((i == 2) == (b == 0) and b != 1)]
        found += [spanning(*sizes, a, delays, b) for delays in kept]
    if not (fitting := [taps for taps in dict.fromkeys(found) if taps.states <= MAX_STATES]):
        raise InvalidInputError(
            f"These lags give {min(taps.states for taps in found)} states, and the limit is "
            f"{MAX_STATES}. Use fewer, or a longer data.sample_time."
        )
    return fitting


def _scan_delays(
    series: Series, held_out: float, sizes: tuple[int, int], output: int
) -> tuple[list[int], list[int]]:
    """Each driver's dead time to one output, by second-order fits with one changed at a time.

    The first list is for a pair of samples, and the second has the better one of each pair.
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
        predictor = Predictor(own, Taps(1, sizes[1], 2, lags))
        theta, _ = predictor.improve(predictor.least_squares(own.pieces), chosen, _SCAN_STEPS)
        return predictor.loss(theta, chosen) + _EXACT

    def loss_with(driver: int, lags: tuple[int, ...]) -> float:
        return loss(*(lags if v == driver else (d, d + 1) for v, d in enumerate(delays)))

    delays = [0] * drivers
    for clear in (1.0, _CLEAR_DELAY):  # at first, the other drivers' errors hide the gain
        for v in range(drivers):
            tried = [loss_with(v, (d, d + 1)) for d in range(longest + 1)]
            delays[v] = int(np.argmin(tried)) if min(tried) < clear * tried[0] else 0
    later = [d > 0 and loss_with(v, (d + 1,)) < loss_with(v, (d,)) for v, d in enumerate(delays)]
    return delays, [d + is_later for d, is_later in zip(delays, later, strict=True)]


def _fit(predictor: Predictor, folds: Sequence[Fold], wishes: Wishes) -> LinearFit:
    thetas, fits = [predictor.least_squares(fold.fitted) for fold in folds], []
    for length in wishes.windows:
        thetas = [
            predictor.improve(theta, windows(fold.fitted, length, _FIT_ROWS), _FIT_STEPS)[0]
            for theta, fold in zip(thetas, folds, strict=True)
        ]
        judged = zip(thetas, map(held_out_windows, folds), strict=True)
        fits.append(
            LinearFit(predictor, length, thetas, np.array([predictor.loss(*j) for j in judged]))
        )
    return min(fits[-1:] if wishes.window else fits, key=lambda fit: typical(fit.losses))

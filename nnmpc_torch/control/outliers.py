"""Tell one wild reading from the start of a lasting change.

The two look alike until the next sample. So a reading far from its prediction is held out once,
and the next one is believed if it errs the same way.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.support.checks import Array

# An error is a surprise if it exceeds all of these three.
_DEVIATIONS = 6.0  # times the filter's own standard deviation
_FRACTION = 0.05  # of the output's typical size
_GROWTH = 4.0  # times the recent errors, which count what the filter's noises leave out
_MEMORY = 0.8  # what a step leaves of a recent error
_MOST_HELD_OUT = 2  # readings in a row; the next is believed whatever it says
_ABSURD = 1e9  # an error of this many typical sizes is never believed


class OutlierScreen:
    """Judges each output on its own. `scale` (p,) is their typical sizes."""

    def __init__(self, scale: Array) -> None:
        self._scale = scale
        # The first state is only a guess, so the first reading may be off by the whole range.
        self._recent = 2 * scale / _GROWTH
        self._memory = np.zeros(len(scale))
        self._suspect = np.zeros(len(scale))
        self._held_out = np.zeros(len(scale), int)

    def believes(self, error: Array, spread: Array) -> np.ndarray:
        """Which readings (p,) to use, from each one's error and its expected standard deviation.

        An error of NaN is a missing reading.
        """
        present = np.abs(error) < _ABSURD * self._scale
        error = np.where(present, error, 0.0)
        gate = np.maximum(_DEVIATIONS * spread, _FRACTION * self._scale)
        expected = np.abs(error) <= np.maximum(gate, _GROWTH * self._recent)
        confirmed = (error * self._suspect > 0) & (np.abs(error) <= _GROWTH * np.abs(self._suspect))
        believed = present & (expected | confirmed | (self._held_out >= _MOST_HELD_OUT))

        recent = np.maximum(np.abs(error), self._memory * self._recent)
        self._recent = np.where(believed, recent, self._recent)
        self._memory[believed] = _MEMORY
        self._suspect = np.where(believed, 0.0, np.where(present, error, self._suspect))
        self._held_out = np.where(believed, 0, self._held_out + present)
        return believed

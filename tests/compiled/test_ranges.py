"""Compiled loops over a range visit what Python's do."""

from itertools import product

import numpy as np

from nnmpc_torch.compiled.jit import kernel


@kernel
def _visit(start, stop, step, out):
    count = 0
    for i in range(start, stop, step):
        out[count] = i
        count += 1
        i += 100  # Python ignores this, and so must the loop
    for i in range(start, stop):
        out[count] = i
        count += 1
    for i in range(stop):
        out[count] = i
        count += 1
    return count


def test_a_range_rises_falls_or_is_empty_as_in_python():
    out = np.zeros(64, np.int64)
    for start, stop, step in product(range(-5, 6), range(-5, 6), (-8, -2, -1, 1, 3, 8)):
        count = _visit(start, stop, step, out)
        assert out[:count].tolist() == [
            *range(start, stop, step),
            *range(start, stop),
            *range(stop),
        ]

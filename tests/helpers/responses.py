"""Step inputs, and the response of a plant that is given as a rule."""

import numpy as np


def steps(seed, rows=500, hold=5):
    return np.random.default_rng(seed).uniform(-1, 1, rows // hold).repeat(hold)


def response(rule, *drivers):
    """`rule(y, k, *drivers)` gives y[k + 1]. The plant starts at rest."""
    y = np.zeros(len(drivers[0]))
    for k in range(len(y) - 1):
        y[k + 1] = rule(y, k, *drivers)
    return y

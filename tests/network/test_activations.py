"""Each activation's derivatives against autograd, and its enclosures against dense grids."""

import numpy as np
import pytest
import torch

from nnmpc_torch.network import scalar
from nnmpc_torch.network.activations import Activations, Kind
from tests.helpers.networks import ACTIVATIONS

# Intervals from 1e-9 to 1e9 wide: around the bends, ending at zero, and far to either side.
INTERVALS = [
    (centre + shift * width, centre + (shift + 1) * width)
    for width in 10.0 ** np.array([-9, -6, -4, -1, 0, 0.5, 1, 1.5, 3, 6, 9])
    for centre, shift in [(0, -0.3), (0, 0), (0, -1), (-1.41, -0.5), (2.4, -0.6), (-31, -1), (9, 0)]
]
LOWER, UPPER = torch.tensor(INTERVALS, dtype=torch.float64).T[..., None]
kinds = pytest.mark.parametrize("name", ACTIVATIONS)


def function(name):
    return torch.nn.Softplus(threshold=700) if name == "softplus" else ACTIVATIONS[name]()


def extremes(name, slope):
    """Of σ(x) − slope·x on each interval, by grids that close in on each extreme."""
    unit = torch.linspace(0, 1, 401, dtype=torch.float64)

    def level(x):
        return function(name)(x) - slope * x

    # On a wide interval, an extreme lies near an end or near zero.
    windows = [(LOWER, UPPER), (LOWER, LOWER + 7), (UPPER - 7, UPPER), (0 * LOWER - 30, 30)]
    found = []
    for sign in (-1, 1):
        best = []
        for left, right in windows:
            for _ in range(3):
                x = (left + (right - left) * unit).clamp(LOWER, UPPER)
                value, index = (sign * level(x)).max(dim=1, keepdim=True)
                step = (right - left) / 400
                left, right = x.gather(1, index) - step, x.gather(1, index) + step
                best.append(value)
        found.append(sign * torch.stack(best).amax(dim=0))
    return found


def assert_encloses(name, slope, below, above):
    least, most = extremes(name, slope)
    size = 1 + (1 + slope.abs()) * torch.maximum(LOWER.abs(), UPPER.abs())
    for gap in (least - below, above - most):
        assert (gap >= -1e-15 * size).all()  # the grid's own rounding
        assert (gap <= 1e-6 + 1e-13 * size).all()


@kinds
def test_derivatives_match_autograd(name):
    half = np.r_[np.geomspace(1e-9, 600, 200), np.linspace(0.1, 8, 200)]
    x = torch.tensor(np.r_[-half, half], requires_grad=True)
    value = function(name)(x)
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), x)
    ours = np.empty((3, len(x)))
    scalar.tabulate_derivatives(np.array([Kind[name.upper()]]), x.detach().numpy(), ours)
    np.testing.assert_allclose(ours, torch.stack([value, slope, curvature]).detach(), atol=1e-12)


@kinds
@pytest.mark.parametrize("slope", [-1.5, -0.05, 0.0, 0.2, 0.5, 1.0, 1.05])
def test_the_deviation_from_any_line_is_sound_and_tight(name, slope):
    slopes, found = np.full(len(INTERVALS), slope), np.empty((4, len(INTERVALS)))
    ends = np.array(INTERVALS).T.copy()
    scalar.tabulate_deviations(np.array([Kind[name.upper()]]), slopes, *ends, found)
    assert_encloses(name, *torch.tensor(np.r_[[slopes], found[:2]])[..., None])


@kinds
def test_images_bands_and_envelopes_are_sound_and_tight(name):
    activations = Activations.uniform(Kind[name.upper()], 1)
    assert_encloses(name, 0 * LOWER, *activations.image(LOWER, UPPER))
    for band in (activations.band(LOWER, UPPER), *activations.envelope(LOWER, UPPER)):
        assert_encloses(name, *band)

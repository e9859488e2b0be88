"""A kernel's cached code is known by a digest, which must change with every constant in it."""

import numpy as np
import pytest

from nnmpc_torch.compiled.jit import digest
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.sqp import starts


@pytest.fixture
def fresh_digest():
    def of_sqp():
        digest.cache_clear()
        return digest(starts.__name__)

    yield of_sqp
    digest.cache_clear()


def test_every_setting_of_the_solvers_is_in_the_digest(fresh_digest, monkeypatch):
    names = [name for name in vars(settings) if name.isupper()]
    assert "SQP_RESTORATION_SHARES" in names
    before = fresh_digest()
    for name in names:
        value = getattr(settings, name)
        with monkeypatch.context() as patch:
            patch.setattr(settings, name, value[::-1] if isinstance(value, tuple) else 2 * value)
            assert fresh_digest() != before, name
    assert fresh_digest() == before


def test_the_last_digit_of_a_long_array_is_in_the_digest(fresh_digest, monkeypatch):
    table = np.ones(5000)
    monkeypatch.setattr(starts, "TABLE", table, raising=False)
    before = fresh_digest()
    table[2500] = np.nextafter(1, 2)
    assert fresh_digest() != before

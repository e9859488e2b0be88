"""Pickles of release 616637a name the modules of their time, and open wherever those have gone.

If a move breaks a test here, `nnmpc_torch/released/imports.py` says what to add.
"""

import io
import pickle
import sys
from importlib import import_module

import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.released import names
from tests.helpers import STORED, pickled

# Written by `tests/helpers/pickled.py` under that release.
PICKLES = torch.load(STORED / "pickles-616637a.pt", weights_only=True)


@pytest.fixture(autouse=True)
def helper_by_its_stored_name(monkeypatch):
    """The pickles name the user's own classes as members of `tests.pickled`."""
    monkeypatch.setitem(sys.modules, "tests.pickled", pickled)


@pytest.mark.parametrize("name", PICKLES)
def test_a_released_pickle_acts_as_it_did_and_is_pickled_anew(name):
    files, expected = PICKLES[name]
    unused, used = (file.numpy().tobytes() for file in files)
    for thing in (torch.load(io.BytesIO(unused), weights_only=False), pickle.loads(used)):
        assert pickled.our_globals(thing) == {"nnmpc_torch._restore"}
        for twin in (pickle.loads(pickle.dumps(thing)), thing):
            torch.testing.assert_close(pickled.value(twin), expected, atol=1e-5, rtol=1e-5)


def test_every_released_name_is_found():
    for table in (names._LIVING, names._INERT, names._NUMBERS):
        for module, held in table.items():
            for name in held.split():
                assert callable(getattr(import_module(f"nnmpc_torch.{module}"), name))
                assert names.lookup(f"nnmpc_torch.{module}", name) is not None


def test_a_module_that_has_gone_with_its_package_gets_a_stand_in(monkeypatch):
    monkeypatch.setitem(names._LIVING, "removed.sets", "HeldBox")
    monkeypatch.setattr(names, "MODULES", {"nnmpc_torch.removed.sets"})
    file = PICKLES["box"][0][1].numpy().tobytes().replace(b".support.", b".removed.")
    try:
        assert pickle.loads(file).upper.tolist() == [2.0, 2.0]
        assert not hasattr(import_module("nnmpc_torch.removed.sets"), "Other")
        with pytest.raises(ModuleNotFoundError):
            import_module("nnmpc_torch.removed.other")
    finally:
        del sys.modules["nnmpc_torch.removed.sets"], sys.modules["nnmpc_torch.removed"], nm.removed

import logging
import os
import signal
from pathlib import Path

import pytest

# Two workers on two cores, each with a pool of spinning threads, take half as long again.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Whichever test came first on a cold cache would get the notice that kernels are compiling.
logging.getLogger("nnmpc_torch.compiled.cache").setLevel(logging.ERROR)


def pytest_addoption(parser):
    purpose = "how many random problems check that the Lagrangian bound is sound"
    parser.addoption("--random-problems", type=int, default=45, help=purpose)


@pytest.fixture(autouse=True)
def no_stale_log_handlers():
    """Hydra gives the root logger handlers on a test's streams, which close when that test ends."""
    root = logging.getLogger()
    for handler in list(root.handlers):
        if not type(handler).__module__.startswith("_pytest"):
            root.removeHandler(handler)
            handler.close()


@pytest.fixture
def compiled_only(monkeypatch):
    """Call it to forbid the global searches and SciPy's LQR."""

    def forbid():
        monkeypatch.setattr("nnmpc_torch.targets.calculator.TargetCalculator.find", None)
        monkeypatch.setattr("nnmpc_torch.design.designer.lqr", None)

    return forbid


@pytest.fixture(scope="session")
def outside_data():
    """The folder of real logs and networks, which may not be copied into the project."""
    folder = os.environ.get("NNMPC_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set NNMPC_TEST_DATA to the folder of third-party logs and networks")
    return Path(folder)

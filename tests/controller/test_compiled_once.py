"""Once a first solve has returned, nothing that a loop does waits for a kernel."""

import pytest

from tests.helpers.shell import ROOT, shell

SCRIPT = """
import sys, warnings
import numpy as np
import nnmpc_torch as nm
from nnmpc_torch.compiled.cache import KernelCache
from tests.helpers.loops import loop_of, step

asked, load = [], KernelCache.load_overload
def counted(cache, *arguments):
    asked.append(cache._stem)
    return load(cache, *arguments)
KernelCache.load_overload = counted

warnings.simplefilter("ignore")
mpc = loop_of(sys.argv[1])
step(mpc, 0, np.zeros(2))
assert asked
asked.clear()

signals = {"exogenous": [0.2]} if mpc.model.q else {}
mpc.set_reference([0.2])
mpc.set_target([0.0, 0.0], [0.0])
mpc.set_schedule([0.1, 0.2, 0.3])
mpc.update(Q=2.0, rate_weight=1.0, u_bounds=nm.Box([-0.1], [0.1]))
mpc.solve([0.0, 0.0], throw=False, **signals)
mpc.update(u_bounds=None)
mpc.model.B.mul_(0.2)
mpc.solve([0.0, 0.0], throw=False, **signals)
for failing in (
    lambda: mpc.solve([50.0, 50.0], **signals),
    lambda: mpc.set_reference([1.95], **signals),
    lambda: mpc.set_reference([1.9], exact=True, **signals),
):
    try:
        failing()
    except nm.NNMPCError:
        pass
mpc.model.B.mul_(5.0)
mpc.set_reference([0.1])
mpc.reset()
plant = lambda *given: mpc.model(*given).detach().numpy()
nm.simulate(mpc, plant, [0.0, 0.0], 2, **signals)
loop = nm.OffsetFreeMPC(mpc)
for k in range(3):
    step(loop, k, np.zeros(2))
print(asked)
"""


@pytest.mark.parametrize("kind", ["tube", "capped", "rates", "budget", "elr", "mip"])
def test_no_kernel_is_loaded_or_compiled_after_the_first_solve(kind, tmp_path):
    (tmp_path / "loop.py").write_text(SCRIPT)
    assert shell(f"PYTHONPATH={ROOT} python loop.py {kind}", tmp_path).stdout.strip() == "[]"

"""After `python -m nnmpc_torch.precompile`, no run waits for the compiler."""

import json

import pytest

from nnmpc_torch.compiled import jit
from tests.helpers import ROOT
from tests.helpers.shell import shell

# In a new process, a kernel has just the versions that have been asked for.
PROGRAM = """
import json, pkgutil, sys
from importlib import import_module

import pytest

import nnmpc_torch
from nnmpc_torch import precompile

kernels = {}
for found in pkgutil.walk_packages(nnmpc_torch.__path__, "nnmpc_torch."):
    if "compiled.jit import" in open(found.module_finder.find_spec(found.name).origin).read():
        for name, value in vars(import_module(found.name)).items():
            if hasattr(value, "dispatcher"):
                kernels[f"{value.__module__}.{name}"] = value.dispatcher

def versions():
    return {name: len(kernel.signatures) for name, kernel in kernels.items()}

precompile.main()
before = versions()
assert pytest.main(["-q", "-p", "no:cacheprovider", "--basetemp=inner", sys.argv[1]]) == 0
print(json.dumps([before, versions()]))
"""


@pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")
def test_it_compiles_every_kernel_for_every_type_that_is_used(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    done = shell(f"python program.py '{ROOT}/tests/compiled/test_every_kernel.py'", tmp_path)
    before, after = json.loads(done.stdout.splitlines()[-1])
    assert "nnmpc_torch.controller.step.step_locally" in before
    assert [name for name, count in before.items() if not count] == []
    assert after == before

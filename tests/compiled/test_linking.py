"""A kernel that calls a kernel, across processes, and what the digest of its sources notices."""

import sys
from importlib import import_module, invalidate_caches

import pytest

from nnmpc_torch.compiled import jit
from tests.helpers.shell import shell

pytestmark = pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")

SOURCES = {
    "constants": "FACTOR = 2.0\n",
    "leaf": """
from nnmpc_torch.compiled.jit import inner

@inner
def shifted(value):
    return value + 0
""",
    "records": """
import numpy as np
from nnmpc_torch.compiled.structs import Struct, variable

class Record(Struct):
    values: np.ndarray
    calls: int = variable(default=0)
""",
    "callee": """
from constants import FACTOR
from leaf import shifted
from records import Record
from nnmpc_torch.compiled.jit import kernel

@kernel
def scale(record, row, place):
    record.calls += 1
    return FACTOR * shifted(row[place]), place
""",
    "caller": """
import callee
from nnmpc_torch.compiled.jit import kernel

@kernel
def both(record):
    first, _ = callee.scale(record, record.values, 0)
    second, place = callee.scale(record, record.values[1:], 1)
    return first + second + place
""",
    "program": """
import numpy as np
from callee import Record, scale
from caller import both

record = Record(np.array([1.0, 10.0, 100.0]))
print(both(record), scale(record, record.values, 1)[0], record.calls)
print(*(sum(kernel.dispatcher.stats.cache_misses.values()) for kernel in (both, scale)))
""",
}


@pytest.fixture
def folder(tmp_path):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    return tmp_path


def edit(folder, module, old, new):
    (folder / f"{module}.py").write_text(SOURCES[module].replace(old, new))


def test_each_kernel_is_compiled_once_and_again_only_if_it_must_be(folder):
    def compilations(factor=2.0):
        """How often a new process compiles the caller and the callee. Its results must be right."""
        printed = shell("NUMBA_CACHE_DIR=cache python -B program.py", folder).stdout
        results, counts = (list(map(float, line.split())) for line in printed.splitlines())
        assert results == [101 * factor + 1, 10 * factor, 3]
        return counts

    assert compilations() == [1, 1]
    assert compilations() == [0, 0]
    (stored,) = (folder / "cache/nnmpc_torch").glob("callee.*")
    stored.unlink()
    assert compilations() == [0, 1]
    stored.write_bytes(stored.read_bytes()[:-1])
    assert compilations() == [0, 1]
    edit(folder, "callee", "FACTOR * ", "2 * FACTOR * ")
    assert compilations(factor=4.0) == [1, 1]


@pytest.mark.parametrize(
    ("module", "old", "new", "changed"),
    [
        ("caller", "+ place", "- place", {"caller"}),
        ("callee", "+= 1", "+= 2", {"caller", "callee"}),
        ("leaf", "+ 0", "+ 1", {"caller", "callee"}),
        ("records", "default=0", "default=1", {"caller", "callee"}),
        ("constants", "2.0", "3.0", {"caller", "callee"}),
        ("constants", "\n", "\nUNUSED = 1\n", set()),
    ],
)
def test_a_digest_changes_with_what_goes_into_the_kernel(
    module, old, new, changed, folder, monkeypatch
):
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def digests():
        invalidate_caches()
        try:
            import_module("caller")
            return {name: jit.digest(name) for name in ("caller", "callee")}
        finally:
            jit.digest.cache_clear()
            for name in SOURCES:
                sys.modules.pop(name, None)

    before = digests()
    edit(folder, module, old, new)
    after = digests()
    assert {name for name in before if before[name] != after[name]} == changed

"""Trouble with the kernels' cache costs a compilation at worst, and bad code is never run."""

import logging
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from nnmpc_torch import precompile
from nnmpc_torch.compiled import cache, jit
from nnmpc_torch.compiled.structs import Struct
from tests.helpers import ROOT
from tests.helpers.restrictions import file_size_limit, unprivileged

pytestmark = pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")


class Holder(Struct):
    values: np.ndarray


def new_kernel():
    """The same kernel each time, as a new process would define it."""

    @jit.kernel
    def double_first(holder):
        return 2 * holder.values[0]

    return double_first


def compiles(values=(21.0,)):
    """Whether a new process would have to compile. Either way, the result must be right."""
    function = new_kernel()
    assert function(Holder(np.array(values))) == 42
    return bool(function.dispatcher.stats.cache_misses)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, in a process that has compiled nothing yet."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_INSTALLED", tmp_path / "installed")
    monkeypatch.setattr(cache, "_process", cache._Process())
    monkeypatch.setattr(cache, "_SOURCE", tmp_path / "cache.py")
    (tmp_path / "installed").mkdir(0o755)
    (tmp_path / "cache.py").touch(0o644)
    return tmp_path / "nnmpc_torch"


def test_each_type_of_argument_has_its_own_file(folder):
    assert [compiles([21.0]), compiles([21])] == [True, True]
    assert [compiles([21.0]), compiles([21])] == [False, False]
    first, second = folder.iterdir()
    content = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(content)
    assert [compiles([21.0]), compiles([21])] == [True, True]


def test_a_damaged_file_is_compiled_again_and_heals(folder):
    compiles()
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    damaged = [b"", whole[:20], whole[:-1], bytes(len(whole))]
    for place in np.linspace(0, len(whole) - 1, 6, dtype=int):
        damaged.append(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    for content in damaged:
        file.write_bytes(content)
        assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_costs_only_time_but_fails_precompile(folder, monkeypatch):
    monkeypatch.setattr(precompile, "_use_every_kernel", compiles)
    with file_size_limit(100):
        assert compiles()
        with pytest.raises(SystemExit, match=r"could not be stored.*NUMBA_CACHE_DIR"):
            precompile.main()
    assert not any(folder.iterdir())
    precompile.main()
    assert not compiles()


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777])
def test_what_others_can_write_is_not_loaded(mode, folder):
    compiles()
    (file,) = folder.iterdir()
    file.chmod(mode)
    assert [compiles(), compiles()] == [True, False]
    folder.chmod(mode)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.parametrize("mode", [0o775, 0o777])
def test_whoever_may_change_the_library_may_write_its_kernels(mode, folder):
    compiles()
    for path in (cache._SOURCE, folder, *folder.iterdir()):
        path.chmod(mode)
    assert not compiles()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_what_another_user_owns_is_not_loaded(folder):
    compiles()
    os.chown(*folder.iterdir(), 54321, -1)
    assert [compiles(), compiles()] == [True, False]
    os.chown(folder, 54321, -1)
    assert compiles()


def test_a_generous_umask_does_not_spoil_the_cache(folder):
    before = os.umask(0)
    try:
        assert [compiles(), compiles()] == [True, False]
    finally:
        os.umask(before)


def test_the_notice_comes_once_and_not_from_precompile_or_a_warm_cache(folder, monkeypatch, caplog):
    caplog.set_level(logging.WARNING, cache.__name__)
    monkeypatch.setattr(precompile, "_use_every_kernel", compiles)
    precompile.main()
    assert not compiles() and not caplog.records
    assert compiles([21]) and compiles(np.float32([21]))
    (record,) = caplog.records
    assert "python -m nnmpc_torch.precompile" in record.message


def test_the_home_serves_if_the_installation_cannot(folder, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    blocked = cache._SOURCE / "folder"  # not even root can make a folder in a file
    monkeypatch.setattr(cache, "_INSTALLED", blocked)
    monkeypatch.setenv("HOME", str(blocked))
    assert [compiles(), compiles()] == [True, True]
    monkeypatch.setenv("HOME", str(tmp_path))
    assert [compiles(), compiles()] == [True, False]
    assert any((tmp_path / ".cache/nnmpc_torch").iterdir())


PROGRAM = """
import nnmpc_torch as nm
from nnmpc_torch.compiled.jit import kernel

@kernel
def double(value):
    return 2 * value

print(double(21), nm.MPC.__name__, nm.__file__)
"""


def test_a_read_only_installation_without_a_home_uses_its_kernels(tmp_path):
    image = tmp_path / "image"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "nnmpc_torch", image / "nnmpc_torch", ignore=ignored)
    (image / "program.py").write_text(PROGRAM)
    inherited = {k: v for k, v in os.environ.items() if not k.endswith(("CACHE_DIR", "CACHE_HOME"))}

    def notices(**variables):
        done = subprocess.run(
            unprivileged([sys.executable, image / "program.py"]),
            env=inherited | {"HOME": str(image / "none")} | variables,
            capture_output=True,
            text=True,
        )
        assert done.stdout.startswith(f"42 MPC {image}"), done.stderr
        return done.stderr.splitlines()

    (notice,) = notices()
    assert "is compiling its kernels" in notice
    image = image.rename(tmp_path / "container")
    for path in [image, *image.rglob("*")]:
        os.utime(path, (1, 1))
        path.chmod(0o555 if path.is_dir() else 0o444)
    assert not notices()
    assert not notices(NUMBA_CACHE_DIR=str(tmp_path / "named"))

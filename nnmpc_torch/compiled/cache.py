"""The kernels' cache on disk. Whatever goes wrong with it costs a compilation, and no more.

Numba's own cache needs a writable folder even to read, and runs a damaged file. Here each compiled
kernel is one file, which starts with its checksum, and whose name says all that it was built from.
"""

from __future__ import annotations

import hashlib
import logging
import os
import pickle
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import llvmlite
import numba

from nnmpc_torch.compiled import linking, private
from nnmpc_torch.support.files import atomic_path

_log = logging.getLogger(__name__)

_SOURCE = Path(__file__)
_INSTALLED = _SOURCE.parent / "__pycache__" / "kernels"
_VERSIONS = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclass
class _Process:
    """Whether this process has announced a compilation, and why kernels could not be stored."""

    announced: bool = False
    failures: dict[Path, str] = field(default_factory=dict)


_process = _Process()


class KernelCache:
    """The stored versions of one kernel, behind the methods that Numba calls on a cache."""

    cache_path = None  # Numba's statistics ask for one folder, and there are several

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored kernel, or None, upon which Numba compiles it."""
        name = self._name(signature)
        for folder in _folders():
            if (payload := _read(folder / name)) is not None:
                links, machine_code = pickle.loads(payload)
                for link in links:
                    linking.resolve(link)
                return private.rebuild_kernel(context, pickle.loads(machine_code))
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a kernel in the first folder that takes it."""
        name, machine_code = self._name(signature), private.pickle_kernel(compiled)
        payload = pickle.dumps((linking.links_in(machine_code), machine_code))
        failures = {}
        for folder in _folders():
            try:
                return _write(folder / name, payload)
            except OSError as error:
                failures[folder] = os.strerror(error.errno) if error.errno else str(error)
        _log.info("The kernel %s could not be stored: %s", self._stem, failures)
        _process.failures.update(failures)
        return None

    def _name(self, signature: Any) -> str:
        """The stem has the sources' digest. This adds the types, the processor and the compiler."""
        build = repr((private.describe_build(signature), _VERSIONS))
        return f"{self._stem}-{hashlib.sha256(build.encode()).hexdigest()[:20]}.nbc"


@contextmanager
def filling() -> Iterator[dict[Path, str]]:
    """Compile without the notice. The result gains each folder that refused a kernel, and why."""
    announced, _process.announced = _process.announced, True
    _process.failures.clear()
    try:
        yield _process.failures
    finally:
        _process.announced = announced


def _announce() -> None:
    if not _process.announced:
        _process.announced = True
        _log.warning(
            "nnmpc_torch is compiling its kernels, which can take a minute. To spare later runs "
            "the wait, run `python -m nnmpc_torch.precompile` once."
        )


def _folders() -> list[Path]:
    """Return the folders in which kernels are looked for and stored, in order."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        # It replaces the usual folders, but for one that was filled and then made read-only.
        sealed = [] if os.access(_INSTALLED, os.W_OK) else [_INSTALLED]
        return [Path(named, "nnmpc_torch"), *sealed]
    personal = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    # A user without a home gets a relative path.
    return [_INSTALLED, personal / "nnmpc_torch"] if personal.is_absolute() else [_INSTALLED]


def _read(file: Path) -> bytes | None:
    """Return the file's payload, unless it is missing, damaged, or open to other users."""
    try:
        if not _is_trusted(file.parent.stat()):
            return None
        with file.open("rb") as opened:
            if not _is_trusted(os.fstat(opened.fileno())):
                return None
            checksum, payload = opened.read(_CHECKSUM_BYTES), opened.read()
    except OSError:
        return None
    return payload if checksum == _checksum(file, payload) else None


def _write(file: Path, payload: bytes) -> None:
    file.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    if not _is_trusted(file.parent.stat()):
        raise PermissionError("Other users can write to it")
    file.unlink(missing_ok=True)  # or its owner and mode would be kept
    with atomic_path(file, new_mode=0o644) as scratch:
        scratch.write_bytes(_checksum(file, payload) + payload)


def _checksum(file: Path, payload: bytes) -> bytes:
    """The name counts too, so that one kernel cannot pass for another."""
    return hashlib.sha256(file.name.encode() + payload).digest()


def _is_trusted(status: os.stat_result) -> bool:
    """A kernel is code, so nobody else may write to it who could not also change the library."""
    if sys.platform == "win32":  # where these fields say nothing
        return True
    source = _SOURCE.stat()
    if source.st_mode & stat.S_IWOTH:
        return True
    if status.st_uid not in (os.geteuid(), 0, source.st_uid) or status.st_mode & stat.S_IWOTH:
        return False
    group_is_trusted = bool(source.st_mode & stat.S_IWGRP) and status.st_gid == source.st_gid
    return group_is_trusted or not status.st_mode & stat.S_IWGRP

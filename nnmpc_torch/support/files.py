"""Atomic writes, verified reads, and the versioned container of models and controllers."""

from __future__ import annotations

import errno
import io
import os
import shutil
import stat
import sys
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import torch
from torch.utils.serialization import config as serialization

from nnmpc_torch.errors import FileFormatError, MissingFileError

PathLike: TypeAlias = str | os.PathLike[str]
# Who reads each kind of file.
_READERS = {
    "model": "Model",
    "bounds": "Bounds",
    "controller": "MPC",
    "offset-free controller": "OffsetFreeMPC",
}
_REMEDIES = {
    errno.ENOSPC: "The disk is full. Free some space, or choose another disk.",
    errno.EDQUOT: "Your disk quota is used up. Free some space, or choose another disk.",
    errno.EFBIG: "It would exceed the limit on a file's size. Raise the limit.",
    errno.EISDIR: "It is a folder. Give the name of a file.",
    errno.ENODEV: "It is a device or a pipe. Give the name of an ordinary file.",
    errno.ENOTDIR: "A part of its path is a file, not a folder. Check the path.",
    errno.ELOOP: "Its symbolic links form a loop. Check the path.",
    errno.EACCES: "You may not write to its folder. Choose another.",
    errno.EROFS: "Its disk is read-only. Choose another.",
}


@contextmanager
def atomic_path(path: PathLike, *, new_mode: int = 0o666) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has succeeded.

    A symbolic link is followed. An existing file keeps its permissions, and its owner where the
    system allows it. A new one gets `new_mode`, less the umask.
    """
    final = Path(os.path.realpath(Path(path).expanduser()))
    with _explained(path):
        replacing = _is_replaceable(final)
        final.parent.mkdir(parents=True, exist_ok=True)
        scratch = final.with_name(f".{uuid.uuid4().hex}{final.suffix}")
        # The file may be private, so its successor is from the start.
        scratch.touch(0o600 if replacing else new_mode, exist_ok=False)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if replacing:
                _copy_access(final, scratch)
            scratch.replace(final)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    """Reword the system's error, which would name the scratch file or no file at all."""
    try:
        yield
    except OSError as error:
        if error.errno not in _REMEDIES:
            raise
        message = f"{path} was not written. {_REMEDIES[error.errno]}"
        raise OSError(error.errno, message) from error


def _is_replaceable(file: Path) -> bool:
    """Tell whether an ordinary file is there. Anything else that is there is an error."""
    try:
        mode = file.stat().st_mode
    except FileNotFoundError:
        return False
    if not stat.S_ISREG(mode):
        number = errno.EISDIR if stat.S_ISDIR(mode) else errno.ENODEV
        raise OSError(number, os.strerror(number))
    return True


def _copy_access(old: Path, new: Path) -> None:
    """Give `new` the owner, group and permissions of `old`, and never let more users read it."""
    # Where `old` has gone, or the disk knows no permissions, `new` stays private.
    with suppress(OSError):
        wanted = old.stat()
        if sys.platform != "win32":
            for owner, group in ((-1, wanted.st_gid), (wanted.st_uid, -1)):
                with suppress(OSError):
                    os.chown(new, owner, group)
        if sys.platform == "linux":
            with suppress(OSError):  # an access list that it inherited from its folder
                os.removexattr(new, "system.posix_acl_access")
        if new.stat().st_gid == wanted.st_gid:
            shutil.copystat(old, new)  # with its access list
            os.utime(new)
        else:  # the group's rights were not meant for this group
            new.chmod(stat.S_IMODE(wanted.st_mode) & ~stat.S_IRWXG)


def existing_file(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.is_file():
        raise MissingFileError(f"There is no file at {file}. Check the path.")
    return file


def load_tensors(path: PathLike) -> Any:
    """Read a PyTorch file without running any code that it holds, and verify its checksums."""
    file = existing_file(path)
    stored = file.read_bytes()
    try:
        return torch.load(_verified(stored), map_location="cpu", weights_only=True, mmap=False)
    except zipfile.BadZipFile as error:
        raise FileFormatError(
            f"{file} is damaged ({error}). Restore it from a copy, or save it again."
        ) from error
    except Exception as error:  # torch raises many unrelated types on damaged files
        raise FileFormatError(
            f"{file} is damaged, is not a PyTorch file, or holds pickled objects, which are never "
            "loaded. Save a network with torch.save(module.state_dict(), path)."
        ) from error


def _verified(stored: bytes) -> io.BytesIO:
    """Return the archive's records whose checksums are right.

    Torch writes checksums but does not read them, so it would load a changed weight.

    No checksum covers the archive's headers, and torch obeys some that `zipfile` ignores. So it
    gets a new archive, which holds only the records that were verified.
    """
    if not stored.startswith(b"PK\x03\x04"):  # torch's older format has no checksums
        return io.BytesIO(stored)
    verified = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(stored)) as archive, zipfile.ZipFile(verified, "w") as copy:
        if {record.CRC for record in archive.infolist()} == {0}:  # they were switched off
            return io.BytesIO(stored)
        for record in archive.infolist():
            copy.writestr(record.filename, archive.read(record))
    verified.seek(0)
    return verified


def save_tensors(path: PathLike, content: object) -> None:
    """Write a PyTorch file atomically, with checksums even if the user has switched them off."""
    stored = io.BytesIO()  # torch would report a full disk as a failed assertion
    # The setting changes for this thread alone.
    with serialization.patch({"save.compute_crc32": True}):  # type: ignore[attr-defined]
        torch.save(content, stored)
    with atomic_path(path) as scratch:
        scratch.write_bytes(stored.getbuffer())


def save_versioned(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    save_tensors(path, {"format": f"nnmpc_torch.{kind}", "version": version, **content})


@contextmanager
def open_versioned(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Yield a stored file's content; an entry that the block finds missing is a clear error."""
    content = load_tensors(path)
    if not isinstance(content, dict) or content.get("format") != f"nnmpc_torch.{kind}":
        remedy = "Pass a file that its `save` wrote."
        for other, reader in _READERS.items():
            if isinstance(content, dict) and content.get("format") == f"nnmpc_torch.{other}":
                remedy = f"It was written by {reader}.save: read it with {reader}.load."
        raise FileFormatError(f"{path} is not an nnmpc_torch {kind} file. {remedy}")
    if content.get("version") not in range(1, version + 1):
        raise FileFormatError(
            f"{path} has format version {content.get('version')}, and this release reads up to "
            f"{version}. Upgrade nnmpc_torch."
        )
    try:
        yield content
    except (KeyError, TypeError, AttributeError) as error:
        raise FileFormatError(f"{path} is incomplete ({error!r}). Save it again.") from error

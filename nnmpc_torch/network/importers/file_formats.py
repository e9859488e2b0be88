"""Open a file of weights, or say which other format it has and what to do with it."""

from __future__ import annotations

import zipfile
from pathlib import Path

from torch import Tensor

from nnmpc_torch.errors import FileFormatError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KERAS_REMEDY = (
    'Export it to ONNX, as in model.export("f.onnx", format="onnx"), and load that file.'
)
_TORCHSCRIPT = (
    "a TorchScript file, which is not read. Pass the original module to from_module, or export "
    "it to ONNX with torch.onnx.export and load that file."
)
_EXPORTED = (
    "a torch.export archive (.pt2). Opening one can run pickled code, so it is not read. If you "
    "trust the file, use from_module(torch.export.load(path)), or export the network to ONNX."
)
_KERAS = f"a Keras file (.keras), which is not read. {_KERAS_REMEDY}"
_HDF5 = f"an HDF5 file (.h5), as Keras writes them, which is not read. {_KERAS_REMEDY}"
_BY_SUFFIX = {".pt2": _EXPORTED, ".keras": _KERAS, ".h5": _HDF5, ".hdf5": _HDF5}
_BY_MEMBER = {
    "constants.pkl": _TORCHSCRIPT,
    "archive_format": _EXPORTED,
    "serialized_exported_program.json": _EXPORTED,
    "model.weights.h5": _KERAS,
}


def is_onnx(file: Path) -> bool:
    return file.suffix.lower() == ".onnx"


def is_safetensors(file: Path) -> bool:
    """Tell by the suffix, or by the JSON header that follows the eight bytes of its length."""
    return file.suffix.lower() == ".safetensors" or _first_bytes(file)[4:] == b'\0\0\0\0{"'


def read_safetensors(file: Path) -> dict[str, Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        return load_file(file)
    except SafetensorError as error:
        raise FileFormatError(
            f"{file} is damaged, or is not a safetensors file ({error}). Save it again."
        ) from error


def refuse_other_formats(file: Path) -> None:
    """Raise for a known format that is not read. The content counts for more than the suffix."""
    members = _archive_members(file)
    if "data.pkl" in members and "constants.pkl" not in members:  # written by torch.save
        return
    found = next((text for member, text in _BY_MEMBER.items() if member in members), None)
    if _first_bytes(file).startswith(_HDF5_SIGNATURE):
        found = _HDF5
    if found := found or _BY_SUFFIX.get(file.suffix.lower()):
        raise FileFormatError(f"{file} is {found}")


def _first_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(10)
    except OSError as error:
        raise FileFormatError(f"{file} cannot be read ({error}). Check its permissions.") from error


def _archive_members(file: Path) -> set[str]:
    try:
        with zipfile.ZipFile(file) as archive:
            return {name.rpartition("/")[2] for name in archive.namelist()}
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return set()  # if it is a damaged archive, its reader says so

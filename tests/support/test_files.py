"""A stored file is read as it was written or not at all, and saving disturbs nothing else."""

import errno
import json
import os
import stat
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.identification.training.cache import AtomicCheckpoints, CachedFit
from nnmpc_torch.support.files import atomic_path, load_tensors, save_tensors
from tests.helpers.restrictions import file_size_limit, unprivileged
from train.common import checked_checkpoint

CONTENT = {"weight": torch.arange(1.0, 7.0), "empty": torch.ones(0), "gain": torch.tensor(0.25)}
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


@pytest.fixture
def checksums_off():
    torch.serialization.set_crc32_options(False)
    yield
    torch.serialization.set_crc32_options(True)


def save(path):
    save_tensors(path, CONTENT)


def small_model():
    torch.manual_seed(0)
    f = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.ReLU(), torch.nn.Linear(4, 1))
    limits = nm.Box([-1], [1])
    return nm.Model([[0.5]], [[1.0]], [[0.1]], network=f, x_bounds=limits, u_bounds=limits)


def flipped(whole, place, bits):
    return whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :]


def assert_content(found):
    torch.testing.assert_close(found, CONTENT, rtol=0, atol=0)


def mode_of(file):
    return stat.S_IMODE(file.stat().st_mode)


@pytest.mark.parametrize("bits", [0x10, 0xFF])  # 0x10 in a header marks a record as a folder
def test_any_changed_byte_is_refused_or_harmless(bits, tmp_path):
    file, refused = tmp_path / "file.pt", 0
    save_tensors(file, CONTENT)
    whole = file.read_bytes()
    for place in range(len(whole)):
        file.write_bytes(flipped(whole, place, bits))
        try:
            found = load_tensors(file)
        except nm.FileFormatError:
            refused += 1
        else:
            assert_content(found)
    assert 0 < refused < len(whole)


@pytest.mark.parametrize(
    ("write", "load"),
    [
        (lambda model, file: model.save(file), nm.Model.load),
        (lambda model, file: model.network.bounds(model.box).save(file), nm.Bounds.load),
        (lambda model, file: nm.MPC(model, 1.0, 1.0).save(file), nm.MPC.load),
        (lambda _, file: torch.save(torch.nn.Linear(2, 1).state_dict(), file), nm.Network.load),
        (lambda _, file: torch.save(CONTENT, file), AtomicCheckpoints().load_checkpoint),
    ],
    ids=["model", "bounds", "controller", "state dict", "checkpoint"],
)
def test_every_reader_refuses_a_changed_tensor(write, load, tmp_path):
    file = tmp_path / "file.pt"
    write(small_model(), file)
    load(file)
    whole = file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        tensors = [archive.read(name) for name in archive.namelist() if "/data/" in name]
    file.write_bytes(flipped(whole, whole.index(max(tensors, key=lambda t: len(set(t)))), 1))
    with pytest.raises(nm.FileFormatError, match=r"damaged \(Bad CRC"):
        load(file)


@pytest.mark.parametrize("part", ["weight", "header"])
def test_a_pipeline_does_not_resume_from_a_damaged_checkpoint(part, tmp_path):
    file, learner = tmp_path / "last.ckpt", torch.nn.Linear(6, 1, bias=False)
    weight = CONTENT["weight"][None]
    torch.save({"state_dict": {"weight": weight}, "generator": 0}, file)
    assert checked_checkpoint(file, learner) == str(file)
    whole = file.read_bytes()
    # In the archive's index, a record's attributes start eight bytes before its name.
    places = {
        "weight": whole.index(weight.numpy().data),
        "header": whole.rindex(b"last/data/0") - 8,
    }
    file.write_bytes(flipped(whole, places[part], 0x10))
    with pytest.raises(nm.FileFormatError, match="it is damaged"):
        checked_checkpoint(file, learner)


def test_our_files_always_have_checksums(checksums_off, tmp_path):
    save(tmp_path / "file.pt")
    with zipfile.ZipFile(tmp_path / "file.pt") as archive:
        assert archive.testzip() is None
    assert not torch.serialization.get_crc32_options()


@pytest.mark.parametrize("zipped", [True, False])
def test_a_users_file_without_checksums_loads(zipped, checksums_off, tmp_path):
    torch.save(CONTENT, tmp_path / "file.pt", _use_new_zipfile_serialization=zipped)
    assert_content(load_tensors(tmp_path / "file.pt"))


@pytest.mark.filterwarnings("ignore::nnmpc_torch.NNMPCWarning")
@pytest.mark.parametrize("name", ["history.json", "details.json"])
def test_a_fits_figures_are_verified_too(name, tmp_path):
    history, details = [{"epoch": 0, "train_loss": 0.25, "validation_loss": 0.5}], {"lags": 12}
    fit, file = CachedFit(tmp_path), tmp_path / name
    save_tensors(fit.checkpoint, {"history": history})
    fit.finish(small_model(), details)
    whole, model = file.read_bytes(), (tmp_path / "model.pt").read_bytes()
    for place in range(len(whole)):
        file.write_bytes(flipped(whole, place, 1))
        found = fit.finished()
        assert found is None or found[1:] == (history, details)
        (tmp_path / "model.pt").write_bytes(model)
    for content in (whole, json.dumps(json.loads(whole)["content"]).encode()):  # and as released
        file.write_bytes(content)
        assert fit.finished()[1:] == (history, details)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o444])
def test_a_file_keeps_its_mode(mode, tmp_path):
    file = tmp_path / "file.pt"
    file.touch()
    file.chmod(mode)
    os.utime(file, (1, 1))
    save(file)
    assert mode_of(file) == mode and file.stat().st_mtime > 1
    assert_content(load_tensors(file))


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    save(tmp_path / "file.pt")
    assert mode_of(tmp_path / "file.pt") == mode_of(tmp_path / "usual")


def test_a_private_files_successor_is_private_while_it_is_written(tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    (tmp_path / "file.pt").touch(0o600)
    save(tmp_path / "file.pt")
    assert modes == [0o600]


@needs_root
def test_a_file_keeps_its_owner(tmp_path):
    file = tmp_path / "file.pt"
    file.touch()
    os.chown(file, 54321, 54322)
    save(file)
    assert (file.stat().st_uid, file.stat().st_gid) == (54321, 54322)


@needs_root
def test_a_groups_rights_do_not_pass_to_another_group(tmp_path):
    file = tmp_path / "file.pt"
    file.touch(0o640)
    os.chown(file, -1, 54322)
    program = f"from nnmpc_torch.support.files import *; save_tensors({str(file)!r}, 1)"
    subprocess.run(unprivileged([sys.executable, "-c", program]), check=True)
    assert mode_of(file) == 0o600 and load_tensors(file) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the format is Linux's")
def test_a_file_keeps_its_access_list(tmp_path):
    file, name = tmp_path / "file.pt", "system.posix_acl_access"
    file.touch()
    # The owner, one more reader, the group, the mask, and the others.
    entries = (1, 6, -1), (2, 4, 54321), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(file, name, access)
    except OSError:
        pytest.skip("this disk has no access lists")
    save(file)
    assert os.getxattr(file, name) == access


@pytest.mark.parametrize("dangling", [False, True])
def test_a_link_is_written_through(dangling, tmp_path):
    link, target = tmp_path / "current.pt", tmp_path / "versions" / "3.pt"
    if not dangling:
        target.parent.mkdir()
        target.touch()
    (tmp_path / "latest.pt").symlink_to("versions/3.pt")
    link.symlink_to("latest.pt")
    save(link)
    assert link.readlink() == Path("latest.pt") and not target.is_symlink()
    assert_content(load_tensors(target))


@pytest.mark.parametrize(
    ("make", "message"),
    [(os.mkdir, "is a folder"), (os.mkfifo, "a device"), (lambda p: p.symlink_to(p), "links")],
)
def test_what_is_no_file_is_left_alone(make, message, tmp_path):
    path = tmp_path / "file.pt"
    make(path)
    before = path.lstat()
    with pytest.raises(OSError, match=rf"file\.pt was not written.*{message}"):
        save(path)
    assert path.lstat().st_ino == before.st_ino and list(tmp_path.iterdir()) == [path]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    file = tmp_path / "file.pt"
    file.write_bytes(b"old")
    with file_size_limit(100), pytest.raises(OSError, match=r"file\.pt was not written"):
        save(file)
    assert file.read_bytes() == b"old" and list(tmp_path.iterdir()) == [file]


def test_a_full_disk_is_named(tmp_path):
    with pytest.raises(OSError, match="The disk is full") as raised, atomic_path(tmp_path / "a"):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert raised.value.errno == errno.ENOSPC and not any(tmp_path.iterdir())

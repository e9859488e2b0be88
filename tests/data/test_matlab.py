"""MAT files as MATLAB writes them, with what SciPy cannot write put together byte by byte."""

import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

import nnmpc_torch as nm
from nnmpc_torch.data import table
from nnmpc_torch.data.matlab import load_mat
from tests.helpers.log_files import read_experiment

U, Y = np.sin(np.arange(40.0)), np.cos(np.arange(40.0))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(array_class, *parts):
    return element(14, element(6, struct.pack("<II", array_class, 0)) + b"".join(parts))


def named(name, rows):
    return element(5, struct.pack("<ii", rows, 1)) + element(1, name.encode())


def doubles(name, values):
    return array(6, named(name, len(values)), element(9, values.tobytes()))


def matlab_object(name, kind):
    reference = struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
    words = (element(1, word.encode()) for word in (name, "MCOS", kind))
    return array(17, *words, array(13, named("", 6), element(6, reference)))


def structure(name, **fields):
    names = b"".join(field.encode().ljust(8, b"\0") for field in fields)
    length = struct.pack("<HHi", 5, 4, 8)
    return array(2, named(name, 1), length, element(1, names), *fields.values())


OBJECTS_CONTENT = array(9, named("", 64), element(2, bytes(64)))


@pytest.fixture(params=[False, True], ids=["plain", "compressed"])
def save(request, tmp_path):
    def saved(*raw, **variables):
        io.savemat(tmp_path / "log.mat", variables, do_compression=request.param)
        with (tmp_path / "log.mat").open("ab") as file:
            for variable in raw:
                packed = zlib.compress(variable)
                file.write(
                    struct.pack("<II", 15, len(packed)) + packed if request.param else variable
                )
        return tmp_path / "log.mat"

    return saved


def assert_reads(path, u, y):
    experiment = read_experiment(path, [u], [y])
    np.testing.assert_array_equal(np.c_[experiment.inputs, experiment.outputs], np.c_[U, Y])


def test_strings_and_tables_beside_the_numbers_are_passed_over(save):
    others = matlab_object("rig", "string"), matlab_object("T", "table"), OBJECTS_CONTENT
    path = save(*others, data=np.c_[U, Y], note="run 2", empty=sparse.csc_array((10**5, 10**4)))
    assert_reads(path, 0, 1)
    with pytest.raises(nm.FileFormatError, match=r"no column 'valve'.*'T'.*table2struct"):
        read_experiment(path, ["valve"], [1])
    with pytest.raises(nm.FileFormatError, match=r"no real vector.*table2struct"):
        read_experiment(save(*others), [0], [1])


def test_a_struct_may_hold_a_string(save):
    log = structure("log", rig=matlab_object("", "string"), u=doubles("", U), y=doubles("", Y))
    assert_reads(save(log, OBJECTS_CONTENT), "log.u", "log.y")


def cell(*entries):
    return np.array([*entries, None], dtype=object)[:-1]


BYTES = np.zeros(200_000, np.uint8)  # 1.6 MB as floats
TOO_LARGE = {
    "a matrix": {"big": BYTES},
    "a struct": {"big": {"v": BYTES}},
    "a struct in a struct": {"big": {"inner": {"v": BYTES}}},
    "a cell": {"big": cell(U, BYTES)},
    "a struct in a cell": {"big": cell({"v": BYTES})},
    "text in a struct": {"big": {"v": "a" * 900_000}},
    "many small entries": {"big": cell(*[np.zeros(0)] * 8000)},
    "several together": {name: {"v": BYTES[:50_000]} for name in "abc"},
}


@pytest.mark.parametrize("way", TOO_LARGE)
def test_the_size_limit_holds_at_any_depth(way, save, monkeypatch):
    path = save(u=U, y=Y, **TOO_LARGE[way])
    assert_reads(path, "u", "y")
    monkeypatch.setattr(table, "MAX_BYTES", 10**6)
    assert path.stat().st_size < table.MAX_BYTES
    with pytest.raises(nm.FileFormatError, match="limit"):
        read_experiment(path, ["u"], ["y"])


def test_a_large_struct_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    io.savemat(tmp_path / "log.mat", {"log": {"u": np.zeros(5 * 10**6)}}, do_compression=True)
    monkeypatch.setattr(table, "MAX_BYTES", 10**7)
    tracemalloc.start()
    try:
        with pytest.raises(nm.FileFormatError, match="40 MB"):
            read_experiment(tmp_path / "log.mat", [0], [1])
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_file_that_is_cut_short_is_refused(save):
    path = save(log={"u": U, "y": Y})
    content = path.read_bytes()
    for length in range(0, len(content) - 8, 7):
        path.write_bytes(content[:length])
        with pytest.raises(nm.FileFormatError):
            read_experiment(path, ["log.u"], ["log.y"])


def test_matlabs_own_files_load_as_scipy_loads_them():
    folder = Path(io.matlab.__file__).parent / "tests/data"
    kinds = "matrix", "multi", "struct", "structnest", "structarr", "cellnest", "emptycell"
    files = [file for kind in kinds for file in folder.glob(f"test{kind}_*.mat")]
    if not files:
        pytest.skip("this SciPy comes without its test files")
    for file in files:  # of level 4 and 5, and of both byte orders
        np.testing.assert_equal(
            repr(load_mat(file)[0]), repr(io.loadmat(file, simplify_cells=True))
        )

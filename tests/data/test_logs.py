"""A messy log gives the clean one's numbers, or a message that names the cause."""

import datetime

import numpy as np
import pytest
from scipy import io

import nnmpc_torch as nm
from nnmpc_torch.data import Format, table
from tests.helpers.log_files import read_experiment

TIME = 0.5 * np.arange(40)
U, Y = np.round(np.sin(TIME), 4), np.round(20 + 5 * np.cos(TIME), 2)
HEADER = "Time (s),Valve (%),Température (°C)"
ROWS = [f"{t},{u},{y}" for t, u, y in zip(TIME, U, Y, strict=True)]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def stamped(pattern, start=datetime.datetime(2024, 2, 1, 12)):
    stamps = ((start + datetime.timedelta(seconds=t)).strftime(pattern) for t in TIME)
    return "\n".join(
        [HEADER, *(f"{s},{row.split(',', 1)[1]}" for s, row in zip(stamps, ROWS, strict=True))]
    )


def with_row(index, text):
    return "\n".join([HEADER, *ROWS[:index], *text, *ROWS[index + 1 :]])


def read(tmp_path, content, inputs=("valve",), outputs=("température",), **options):
    (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_experiment(tmp_path / "log.csv", inputs, outputs, **options)


def assert_clean(experiment):
    np.testing.assert_array_equal(np.c_[experiment.inputs, experiment.outputs], np.c_[U, Y])
    assert experiment.sample_time == 0.5


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": EUROPEAN,
    "excel's hint": "sep=;\n" + EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "aligned": CLEAN.replace(" ", "").replace(",", "    "),
    "title": "Rig 7, run 2\n\n" + CLEAN,
    "padded title": "Rig 7,,\nrate,2,\n,,\n" + CLEAN,
    "comments": '# made, by, 5" rig\n# 1,2,3\n' + with_row(5, ['# a 5" note', ROWS[5]]),
    "commented header": "# " + CLEAN,
    "units row": "\n".join(["time,valve,température", "s,%,°C", *ROWS]),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "upper case": CLEAN.upper(),
    "true minus": CLEAN.replace("-", "−"),
    "a column of text": CLEAN.replace("\n", ",ok\n"),
    "iso stamps": stamped("%Y-%m-%dT%H:%M:%S.%fZ").replace(".000000", ""),
    "german stamps": stamped("%d.%m.%Y %H:%M:%S.%f"),
    "american stamps": stamped("%m/%d/%Y %I:%M:%S.%f %p"),
    "across midnight": stamped("%H:%M:%S.%f", datetime.datetime(2024, 2, 1, 23, 59, 50)),
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved(way, tmp_path):
    assert_clean(read(tmp_path, SAVED[way]))


@pytest.mark.parametrize("top", [[], ["Rig 7"], ["# a note"], [HEADER]])
@pytest.mark.parametrize("delimiter", [",", " ", ";"])
def test_columns_by_index(top, delimiter, tmp_path):
    content = "\n".join([*top, *ROWS]).replace(" (", "(").replace(",", delimiter)
    assert_clean(read(tmp_path, content, [1], [2], time=0))


REFUSED = {
    "line 7: Valve .* is empty": with_row(5, ["2.5,,20"]),
    "line 2: Valve .* holds 'NaN'": with_row(0, ["0,NaN,20"]),
    "line 7: Time .* holds '#N/A'": with_row(5, ["#N/A,1,20"]),
    "line 7: a gap of 1 s": with_row(5, []),
    "line 8: time does not advance": with_row(5, [ROWS[5], ROWS[5]]),
    "line 7, has 2 fields": with_row(5, ["2.5,20"]),
    "line 2, has 2 fields": with_row(0, ["0,20"]),
    "line 7, has 4 fields": with_row(5, ["2.5,0,5,20"]),
    "line 7: a quote is left open": with_row(5, ['2.5,"1,20']),
    "line 7: Valve .* holds 'Valve": with_row(5, [ROWS[5].replace(str(U[5]), "Valve")]),
    "decimals or thousands": "time;valve;température\n"
    + "".join(f"{k};1,234;2,345\n" for k in range(9)),
    "day or the month": stamped("%d/%m/%Y %H:%M:%S.%f", datetime.datetime(2024, 2, 1, 23, 59, 50)),
    "no column 'valve'. It has": CLEAN.replace("Valve", "Pump"),
    "names each of the columns": CLEAN.replace("Time (s)", "VALVE (V)"),
    "no header": "\n".join(ROWS),
    "data.header": "\n".join(["0,1,2", *ROWS]),
    "no rows with two or more numbers": HEADER,
    "not a text file": b"PK\x03\x04\x00\x01" * 50,
}


@pytest.mark.parametrize("message", REFUSED)
def test_faults_are_named_with_their_line(message, tmp_path):
    with pytest.raises(nm.FileFormatError, match=message):
        read(tmp_path, REFUSED[message])


def test_an_option_settles_each_ambiguity(tmp_path):
    grouped = REFUSED["decimals or thousands"]
    for mark, value in ((",", 1.234), (".", 1234)):
        assert read(tmp_path, grouped, given=Format(decimal=mark)).inputs[0, 0] == value
    dated = Format(time_format="%d/%m/%Y %H:%M:%S.%f")
    assert_clean(read(tmp_path, REFUSED["day or the month"], given=dated))
    russian = CLEAN.replace("Température (°C)", "уровень").encode("cp1251")
    assert_clean(read(tmp_path, russian, outputs=["уровень"], given=Format(encoding="cp1251")))
    assert len(read(tmp_path, with_row(5, []), max_gap=2.1)) == 40


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"time_format": "%d/%m/%Y %Q"}, "not a time format"),
        ({"time_format": "%d/%m/%Y %H:%m:%S.%f"}, "repeated"),
        ({"time_format": "%d/%m/%"}, "not a time format"),
        ({"time_format": "dd/mm/yyyy"}, "line 2: .* of the form 'dd/mm/yyyy'"),
        ({"time_format": 5}, "data.time_format must be"),
        ({"time_format": ["%d", "%m"]}, "data.time_format must be"),
        ({"delimiter": 9}, "data.delimiter must be"),
        ({"encoding": 1252}, "data.encoding must be"),
        ({"encoding": "undefined"}, "no encoding"),
        ({"header": "none"}, "data.header must be"),
    ],
)
def test_a_mistyped_option_is_named(option, message, tmp_path):
    with pytest.raises(nm.InvalidInputError, match=message):
        read(tmp_path, stamped("%d/%m/%Y %H:%M:%S.%f"), given=Format(**option))


def test_resampling_interpolates_outputs_and_averages_held_inputs(tmp_path):
    content = "t,u,y\n" + "".join(f"{t},{k % 2},{3 * t}\n" for k, t in enumerate(TIME))
    experiment = read(tmp_path, content, ["u"], ["y"], sample_time=0.75)
    np.testing.assert_allclose(experiment.outputs[:4, 0], [0, 2.25, 4.5, 6.75])
    np.testing.assert_allclose(experiment.inputs[:4, 0], [1 / 3, 1 / 3, 2 / 3, 2 / 3])


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_array_files(suffix, tmp_path):
    def saved(**arrays):
        path = tmp_path / f"log.{suffix}"
        io.savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
        return path

    assert_clean(read_experiment(saved(time=TIME, u=U, y=Y[:, None], gain=2.0), ["U"], ["y"]))
    assert_clean(read_experiment(saved(data=np.array([TIME, U, Y])), [1], [2], time=0))
    with pytest.raises(nm.FileFormatError, match="row 4: u is not a finite"):
        read_experiment(saved(u=np.where(TIME == 1.5, np.nan, U), y=Y), ["u"], ["y"])
    with pytest.raises(nm.FileFormatError, match="index is ambiguous"):
        read_experiment(saved(u=U, y=Y), [0], [1])


def test_tabs_leave_a_timestamp_whole_beside_a_column_of_text(tmp_path):
    rows = stamped("%Y-%m-%d %H:%M:%S.%f").replace("Time (s)", "Time (h)").splitlines()
    assert_clean(read(tmp_path, "\n".join(row.replace(",", "\t") + "\tok" for row in rows)))


def test_tabs_and_spaces_may_be_mixed(tmp_path):
    rows = ["time valve\tlevel\tspare", *(r.replace(",", " ", 1) + ",1" for r in ROWS)]
    assert_clean(read(tmp_path, "\n".join(rows).replace(",", "\t"), outputs=["level"]))


@pytest.mark.parametrize(
    ("name", "times", "unit", "doubt"),
    [
        ("time_ms", 1e3 * TIME, None, None),
        ("t / min", TIME / 60, None, None),
        ("Time [hours]", TIME / 3600, None, None),
        ("time", 45_000 + TIME, None, None),
        ("time", 45_000 + TIME / 86400, "d", "in days"),
        ("timestamp", 1.7e12 + 1e3 * TIME, "ms", "too large"),
        ("Zeit (Stunden)", TIME / 3600, "h", "unknown unit"),
    ],
)
def test_the_unit_of_time_is_read_or_asked_for(name, times, unit, doubt, tmp_path):
    rows = (f"{t},{u},{y}" for t, u, y in zip(times, U, Y, strict=True))
    text = "\n".join([HEADER.replace("Time (s)", name), *rows])
    if doubt:
        with pytest.raises(nm.FileFormatError, match=rf"{doubt}.*data\.time_unit"):
            read(tmp_path, text)
    assert_clean(read(tmp_path, text, given=Format(time_unit=unit)))


def test_pickles_and_oversized_files_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "log.npz", u=np.array([print]), y=Y)
    with pytest.raises(nm.FileFormatError, match="cannot be read"):
        read_experiment(tmp_path / "log.npz", ["u"], ["y"])
    for limit in ("MAX_ROWS", "MAX_BYTES"):
        monkeypatch.setattr(table, limit, 10)
        with pytest.raises(nm.FileFormatError, match="limit"):
            read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("name", "columns", "time", "rows", "step"),
    [
        ("cascaded_tanks.csv", (["uEst"], ["yEst"]), "auto", 1024, None),
        ("tclab_mimo.txt", (["Heater 1"], ["Temperature 2"]), "auto", 599, 1.0),
        ("tclab_siso_no_header.csv", ([1], [2]), 0, 571, 1.0),
        ("pendulum_ddp.csv", (["torque"], ["position"]), "auto", 3000, 0.002),
        ("pendulum_energy_shaping.csv", (["torque"], ["position"]), "auto", 4000, 0.005),
        ("ballbeam.mat", ([0], [1]), "auto", 1000, None),
    ],
)
def test_real_logs(name, columns, time, rows, step, outside_data):
    experiment = read_experiment(outside_data / "logs" / name, *columns, time=time)
    assert len(experiment) == rows
    assert experiment.sample_time == (step and pytest.approx(step, rel=0.01))

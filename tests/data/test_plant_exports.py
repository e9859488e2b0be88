"""Logs as plants export them: what is kept, where they are split, and what is said about it."""

import datetime
import shlex
import sys
import zipfile
from unittest.mock import Mock

import numpy as np
import openpyxl
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import nnmpc_torch as nm
from nnmpc_torch.app import cli
from nnmpc_torch.app.config.keys import known_keys
from nnmpc_torch.app.log_reading import read_log
from nnmpc_torch.app.reports import wording
from nnmpc_torch.data import Format, read_pieces, table
from nnmpc_torch.data import workbook as sheets

K = np.arange(100)
U, Y = np.round(np.sin(K // 10), 4), np.round(20 + 5 * np.cos(K / 7), 3)
STAMPS = [
    datetime.datetime(2024, 3, 14, 23, 58) + datetime.timedelta(seconds=2 * k) for k in range(100)
]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(columns=None, drop=(), path="log.csv", **changed):
    """Row k is on line k + 2. `changed` maps a column to {row: cell}."""
    columns = {"time": 2 * K, "valve": U, "level": Y} if columns is None else columns
    cells = [[changed.get(n, {}).get(k, v) for k, v in enumerate(c)] for n, c in columns.items()]
    rows = [row for k, row in enumerate(zip(*cells, strict=True)) if k not in drop]
    with open(path, "w", encoding="utf-8") as file:
        file.writelines(",".join(map(str, row)) + "\n" for row in (columns, *rows))
    return path


def read(path, **options):
    return read_pieces(path, ["valve"], ["level"], **options)


def assert_pieces(reading, *spans, step=2):
    assert [len(piece) for piece in reading.pieces] == [end - start for start, end in spans]
    for piece, span in zip(reading.pieces, spans, strict=True):
        np.testing.assert_array_equal(np.c_[piece.inputs, piece.outputs], np.c_[U, Y][slice(*span)])
        assert piece.sample_time == step


def spelled(pattern):
    return [stamp.strftime(pattern) for stamp in STAMPS]


CLOCKS = {
    "date": {"date": STAMPS},
    "blank header": {"": STAMPS},
    "slash": {"Date/Time": spelled("%m/%d/%Y %I:%M:%S %p")},
    "epoch": {"ts": 1_700_000_000 + 2 * K},
    "unit": {"minutes": K / 30},
    "unnamed": {"": 2 * K},
    "two columns": {"Date": spelled("%d.%m.%Y"), "Time": spelled("%H:%M:%S")},
    "short month": {"when": spelled("%d-%b-%y %H:%M:%S")},
    "long month": {"when": spelled('"%B %d, %Y %I:%M:%S %p"')},
    "german month": {"when": spelled("%d. März %Y %H:%M:%S")},
    "ctime": {"when": spelled("%a %b %d %H:%M:%S %Y")},
    "sas": {"when": spelled("%dMAR%Y:%H:%M:%S")},
    "zone": {"when": spelled("%d/%m/%Y %H:%M:%S +01:00")},
    "beside a counter": {"id": K, "when": spelled("%Y-%m-%d %H:%M:%S UTC")},
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_the_time_is_found_by_its_content_and_a_gap_splits_the_log(kind):
    reading = read(write(CLOCKS[kind] | {"valve": U, "level": Y}, drop=range(30, 40)))
    assert_pieces(reading, (0, 30), (40, 100))
    assert "line 32: a gap of 22" in reading.left_out[0]


@pytest.mark.parametrize("other", [{"Ts": 0 * K + 4}, {"total": K**2}, {"batch": spelled("%F")}])
def test_other_columns_are_not_taken_for_the_time(other):
    assert_pieces(read(write(other | {"valve": U, "level": Y})), (0, 100), step=None)


@pytest.mark.parametrize("step", [None, 0.1])
@pytest.mark.parametrize("first", [{"": K}, {"x": K / 10}])
def test_a_column_with_no_unit_shows_gaps_but_gives_no_sample_time(first, step):
    path = write(first | {"valve": U, "level": Y}, drop=[50])
    assert_pieces(read(path, sample_time=step), (0, 50), (51, 100), step=step)


def test_the_newest_row_may_come_first():
    assert_pieces(read(write({"date": STAMPS[::-1], "valve": U[::-1], "level": Y[::-1]})), (0, 100))


@pytest.mark.parametrize("cell", ["", "Bad Input", '"Bad, I/O"', "NaN", -9999, 32767, 3.4e38])
@pytest.mark.parametrize("column", ["valve", "level"])
def test_bad_cells_split_the_log_and_are_named(cell, column):
    reading = read(write(**{column: dict.fromkeys([20, 60, 61], cell)}))
    assert_pieces(reading, (0, 20), (21, 60), (62, 100))
    (sentence,) = reading.left_out
    assert f"lines 22 and 62–63: {column}" in sentence


def test_bad_stamps_and_bad_ratings_split_it_too():
    columns = {"date": STAMPS, "valve": U, "level": Y, "level quality": ["Good"] * 100}
    reading = read(write(columns, date={0: "#N/A", 9: ""}, **{"level quality": {12: "Bad"}}))
    assert_pieces(reading, (1, 9), (13, 100))
    said = " ".join(reading.left_out)
    assert "line 11: date is empty" in said and "line 14: level is marked as bad" in said
    assert "lines 12–13: too few" in said


@pytest.mark.parametrize(
    "real",
    [
        np.minimum(9000 + 25 * K, 9999),
        9949 + K,
        K // 10 % 2 * 65535,
        (K // 10 % 3 - 1) * 9999,
        0 * K - 9999,
        np.where(K == 50, 12345.6, Y),
        1e22 * Y,
    ],
)
def test_real_values_are_not_taken_for_sentinels(real):
    (piece,) = read(write({"valve": real, "level": Y})).pieces
    np.testing.assert_array_equal(piece.inputs[:, 0], real)


def test_sentinels_can_be_named_or_switched_off():
    path = write(level={20: -9999, 60: -1})
    for option, lengths in ((None, [100]), ([-1], [60, 39]), (["auto", -1], [20, 39, 39])):
        assert list(map(len, read(path, sentinels=option).pieces)) == lengths
    with pytest.raises(nm.InvalidInputError, match=r"data\.sentinels must be"):
        read(path, sentinels="atuo")


def test_a_gap_is_bridged_only_on_request_and_that_is_said():
    reading = read(write(drop=[50]), max_gap=2.5)
    assert reading.pieces[0].outputs[50, 0] == pytest.approx((Y[49] + Y[51]) / 2)
    assert "line 52: steps of up to 4 s are interpolated" in reading.filled_in[0]


def test_a_quoted_line_break_keeps_the_line_numbers_true():
    columns = {"time": 2 * K, "valve": U, "level": Y, '"a\nnote"': [""] * 100}
    notes = {'"a\nnote"': {1: '"pump ""2"",\n\n# 3, checked"', 5: '5" pipe'}}
    reading = read(write(columns, level={50: ""}, **notes))
    assert_pieces(reading, (0, 50), (51, 100))
    assert "line 55:" in reading.left_out[0]
    with pytest.raises(nm.FileFormatError, match="quote is left open"):
        read(write(columns, **{'"a\nnote"': {10: '"', 20: '"'}}))


def historian(rows):
    names = "Timestamp", "TagName", "Value", "Quality"
    return write(dict(zip(names, zip(*rows, strict=True), strict=True)))


def tag(name, values, rows=K, late=0.0):
    return [[STAMPS[k] + datetime.timedelta(seconds=late), name, values[k], 192] for k in rows]


@pytest.mark.parametrize("order", [list, sorted, lambda rows: rows[::-1] + rows[:5]])
@pytest.mark.parametrize("late", [0.0, 0.05, -0.05])
def test_a_historians_tags_become_columns(order, late):
    rows = tag("valve", U, late=late) + tag("mode", ["Auto"] * 100) + tag("level", Y)
    reading = read(historian(order(rows)))
    assert_pieces(reading, (0, 100))
    assert not reading.left_out and not reading.filled_in


def test_a_tag_that_is_missing_or_bad_splits_the_log():
    rows = tag("valve", U, np.delete(K, [30, 31])) + tag("level", Y)
    rows[-10][3] = 0
    reading = read(historian(rows))
    assert_pieces(reading, (0, 30), (32, 90), (91, 100))
    assert "lines 130–131: valve has no reading" in reading.left_out[1]
    with pytest.raises(nm.FileFormatError, match="two values at one time"):
        read(historian([*rows, [STAMPS[3], "level", 1.0, 192]]))


def test_an_input_that_is_stored_on_change_is_held():
    reading = read(historian(tag("valve", U, K[::10]) + tag("level", Y)))
    assert_pieces(reading, (0, 100))
    assert "valve is held from its last reading at 90" in reading.filled_in[0]


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in (["Rig 7"], [], ["When", "Valve\n(%)", "level", "note"]):
            sheet.append(row)
        for k in K:
            sheet.append(
                [STAMPS[k], U[k], "#N/A" if k == 40 else Y[k], '"a\tb' if k == 3 else None]
            )
    book.save("log.xlsx")
    return "log.xlsx"


def formatted(path, cells):
    book = openpyxl.load_workbook(path)
    for row, column in cells:
        book["Run 1"].cell(row, column).number_format = "0.00"
    book.save(path)
    return path


def test_formatted_empty_cells_far_from_the_table_cost_nothing(monkeypatch):
    far = [(row, 16_384) for row in range(1, 2000)]
    path = formatted(workbook("Run 1"), [*far, (1_048_576, 1)])
    monkeypatch.setattr(table, "MAX_BYTES", 10**6)  # which a padded line for each row would pass
    monkeypatch.setattr(sheets, "_text", converted := Mock(wraps=sheets._text))
    assert_pieces(read(path), (0, 40), (41, 100))
    assert converted.call_count < 500


def test_a_sheet_of_mostly_formatted_empty_cells_is_refused(monkeypatch):
    block = [(row, column) for row in range(1, 101) for column in range(10, 30)]
    path = formatted(workbook("Run 1", "Run 2"), block)  # 2,000, beside 306 filled cells
    monkeypatch.setattr(sheets, "MAX_EMPTY_CELLS", 1700)
    assert_pieces(read(path, given=Format(sheet="Run 1")), (0, 40), (41, 100))
    monkeypatch.setattr(sheets, "MAX_EMPTY_CELLS", 1600)
    with pytest.raises(nm.FileFormatError, match=r"'Run 1', has over 1,600 more formatted.*Delete"):
        read(path, given=Format(sheet="Run 1"))
    assert_pieces(read(path, given=Format(sheet="Run 2")), (0, 40), (41, 100))


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns():
    reading = read(workbook("Run 1"))
    assert_pieces(reading, (0, 40), (41, 100))
    assert "sheet 'Run 1', row 44: level holds '#N/A'" in reading.left_out[0]
    path = workbook("Run 1", "Run 2")
    for sheet in ("run 2", 2):
        assert "'Run 2'" in read(path, given=Format(sheet=sheet)).account[0]
    for sheet in (None, "Run 3"):
        with pytest.raises(nm.FileFormatError, match=r"Run 2.*data\.sheet|data\.sheet.*Run 2"):
            read(path, given=Format(sheet=sheet))


def test_a_damaged_or_inflating_workbook_is_refused(monkeypatch):
    with pytest.raises(nm.FileFormatError, match="cannot be read as a workbook"):
        read(write(path="text.xlsx"))
    with zipfile.ZipFile(workbook("Run 1"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 2 * 10**6)
    monkeypatch.setattr(table, "MAX_BYTES", 10**6)
    with pytest.raises(nm.FileFormatError, match="limit is 1 MB"):
        read("log.xlsx")


def log(**options):
    found = read_log(known_keys()["data"] | {"inputs": ["valve"], "outputs": ["level"]} | options)
    return found, found.notes


def test_the_test_part_is_each_files_end_whatever_its_pieces():
    paths = [write(path="a.csv", level={20: "", 90: ""}), write(path="b.csv", drop=range(50))]
    found, notes = log(path=paths)
    assert list(map(len, found.train)) == [20, 58, 40]
    np.testing.assert_array_equal(
        np.vstack([piece.outputs for piece in found.test])[:, 0], np.r_[Y[79:90], Y[91:], Y[90:]]
    )
    assert "a.csv, lines 22 and 92" in notes[0] and set(notes) < set(found.summary)


def test_exogenous_columns_stay_with_their_rows():
    path = write({"valve": U, "level": Y, "sun": K, "other": -Y, "rain": -K}, sun={50: ""})
    found, _ = log(path=path, exogenous=["sun"], test_outputs=["other"], test_exogenous=["rain"])
    assert found.train[1].exogenous_names == ("sun",) and found.train[1].inputs.shape == (49, 1)
    np.testing.assert_array_equal(found.train[1][2:].exogenous[:, 0], K[53:])
    np.testing.assert_array_equal(found.test[0].exogenous[:, 0], -K)
    with pytest.raises(nm.InvalidInputError, match="as many columns"):
        log(path=path, test_outputs=["other"], test_exogenous=["rain"])
    with pytest.raises(nm.InvalidInputError, match="columns of their own"):
        log(path=path, exogenous=["valve"])


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["nnmpc", *words])
        monkeypatch.setattr(sys, "path", list(sys.path))
        cli.main()
        return capsys.readouterr().out

    return run


def printed_options(printed):
    line = next(line for line in printed.splitlines() if "nnmpc run" in line)
    overrides = OverridesParser.create().parse_overrides(shlex.split(line)[3:])
    given = {entry.key_or_group.removeprefix("data."): entry.value() for entry in overrides}
    return OmegaConf.to_container(OmegaConf.create(given), resolve=True)


@pytest.mark.parametrize("name", ["level", "Level (m)", "it's $HOME ${x} `a` \\", "null", "Δp;"])
def test_inspect_lists_a_log_and_its_command_reads_it(name, command):
    changed = {name: {10: -9999, 70: 500}}
    path = write({"date": STAMPS, "valve": U, name: Y}, range(30, 40), "a b's, 1.csv", **changed)
    printed = command("inspect", path)
    for fact in ("90 rows", "sample time of 2 s", "line 32: a gap of 22 s", "-0.9589", "line 12: "):
        assert fact in printed
    assert f"line 62: {name} leaps away and back" in printed
    assert log(**printed_options(printed))[0].train[0].output_names == (name,)


def test_inspect_knows_sheets_and_tags(command):
    printed = command("inspect", workbook("Run 1", "Run 2"))
    assert all(f"sheet '{name}'" in printed for name in ("Run 1", "Run 2", "Sheet"))
    assert "'Run 1'" in log(**printed_options(printed))[0].summary[0]
    printed = command("inspect", historian(tag("TI-7.PV", Y) + tag("FV 3", U)))
    assert log(**printed_options(printed))[0].train[0].input_names == ("FV 3",)


LOG = "run wandb.mode=disabled data=log data.path=log.csv data.inputs=[valve] data.outputs=[level]"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run data.path=log.csv", r"^[^+]*Add data=log[^+]*$"),
        ("run +data.path=log.csv", "Add data=log"),
        ("run horizon=3", r"^[^+]*Did you mean mpc\.horizon\?$"),
        ("run plant.mas=3", r"Did you mean plant\.mass"),
        ("run mcp.horizon=3", r"Did you mean mpc\.horizon"),
        (f"{LOG} data.exogenus=[a]", r"Did you mean data\.exogenous"),
        ("inspect log.csv data.shet=1", r"Did you mean data\.sheet"),
        (f"{LOG} data.outputs=[levle]", "Did you mean 'level'"),
        (f"{LOG} mpc.method=locl", "Did you mean 'local'"),
        (f"{LOG} mpc.R=[1,2]", r"mpc\.R must be"),
        (f"{LOG} reference=[1,2]", "reference must have shape"),
        (f"{LOG} evaluate.noise=-1", r"evaluate\.noise"),
        (f"{LOG} tighten.method=pl", r"tighten\.method"),
        ("run wandb.mode=disabled evaluate.x0=[1,2,3]", r"evaluate\.x0 must have shape"),
        ("run wandb.mode=disabled evaluate.mismatch={mas:1}", "Cannot make the plant"),
    ],
)
def test_a_bad_option_is_refused_before_training(arguments, message, command, tmp_path):
    write()
    with pytest.raises(SystemExit, match=message):
        command(*arguments.split())
    assert not list(tmp_path.rglob("model.pt"))


@pytest.mark.parametrize(
    ("count", "sample_time", "said"),
    [
        (10, 0.1, "10 samples (1 s)"),
        (25, 0.1, "25 samples (2.5 s)"),
        (3, 0.3333, "3 samples (1 s)"),
        (1, 0.002, "1 sample (2 ms)"),
        (5, 0.1, "5 samples (500 ms)"),
        (40, 900, "40 samples (10 h)"),
        (1200, 86400, "1200 samples (1200 days)"),
        (4, None, "4 samples"),
    ],
)
def test_a_span_is_said_in_a_unit_that_suits(count, sample_time, said):
    assert wording.samples(count, sample_time) == said

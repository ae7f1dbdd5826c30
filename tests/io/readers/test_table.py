from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alcmv_stream.errors import InputError
from tests.support.data import recording
from tests.support.recordings import CAP_8, load, microvolts

VALUES = microvolts(60)
CLOCKS = {
    "time": lambda t: f"{t:.4f}",
    "Time (ms)": lambda t: f"{t * 1000:.1f}",
    "Timestamp": lambda t: f"{1.7e12 + t * 1000:.0f}",
    "timestamps": lambda t: f"{1.7e9 + t:.4f}",
    "Zeit [s]": lambda t: f"{t - 0.1:.3f}",
    "Latency": lambda t: f"{t:.4f}",
    "DateTime": lambda t: (datetime(2024, 1, 1, 23, 59, 59, 900_000) + timedelta(seconds=t)).isoformat(
        " ", "milliseconds"
    ),
    "Time": lambda t: f"{datetime(2024, 1, 1, 23, 59, 59, 900_000) + timedelta(seconds=t):%H:%M:%S.%f}",
}


def table(values=VALUES, clock="time", counter=False, sfreq=250):
    """Rows of cells, the heading first."""
    rows = [["Sample"] * counter + [clock] * bool(clock) + CAP_8]
    for i, row in enumerate(values):
        time = [CLOCKS[clock](i / sfreq)] if clock else []
        rows.append([str(i % 256)] * counter + time + [f"{value:.1f}" for value in row])
    return rows


def save(folder, rows, above="", below="", gap=",", mark=".", encoding="utf-8"):
    body = "".join(gap.join(row).replace(".", mark) + "\r\n" for row in rows)
    (folder / "a.csv").write_bytes((above + body + below).encode(encoding))
    return folder / "a.csv"


def check(path, values=VALUES, sfreq=250, labels=CAP_8, given=None):
    rec, samples, times, gaps = load(path, sfreq=given)
    np.testing.assert_array_equal(samples, values)
    np.testing.assert_allclose(times, np.arange(len(values)) / sfreq, atol=1e-3)
    assert (rec.header.labels, rec.header.sfreq, gaps) == (tuple(labels), sfreq, [])
    return rec


@settings(max_examples=60)
@given(
    st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "# made 2024-01-02\n% by me\n", "Größere Studie, Teil 2\n\n", "Subject;7\nAge;31\n;;;\n"]),
    st.sampled_from(["", "\n\n", ",,,,\n", "End of export\nChecked, 2024\n"]),
    st.sampled_from(list(CLOCKS)),
    st.booleans(),
    st.lists(st.integers(1, 60), max_size=2),
)
def test_every_way_of_saving_gives_the_same(tmp_path_factory, style, encoding, above, below, clock, counter, blanks):
    rows = table(clock=clock, counter=counter)
    for at in blanks:
        rows.insert(at, [""] * len(rows[0]))
    check(save(tmp_path_factory.mktemp("table"), rows, above, below, *style, encoding))


@pytest.mark.parametrize("clock", CLOCKS)
def test_every_clock_gives_the_same_even_across_midnight(tmp_path, clock):
    check(save(tmp_path, table(clock=clock)))


@pytest.mark.parametrize(
    ("above", "sfreq"),
    [
        ("%Sample Rate = 250 Hz\n", 250),
        ("daq_type,DSI\nsample_rate,300\n", 300),
        ("# sfreq: 512.5\n", 512.5),
        ("Sampling frequency (Hz);127,5\n", 127.5),
        ("Sampling rate: 1,000 Hz\n", 1000),
        ("Abtastrate: 1.000 Hz\n", 1000),
        ("# fs = 2 kHz\n", 2000),
        ("# Heart rate: 72\n# Baud rate: 115200\n# Sampling rate: 500\n", 500),
        ("# 8 channels, sampled at 256 Hz\n", 256),
        ("# Sample_Frequency_(Hz) =,300\n# Mains_Frequency_(Hz) =,60\n", 300),
    ],
)
def test_the_rate_is_read_from_above_the_table(tmp_path, above, sfreq):
    check(save(tmp_path, table(clock=None), above), sfreq=sfreq)


@pytest.mark.parametrize("above", ["", "# Heart rate: 72\n", "# Notch filter: 50 Hz\n"])
def test_a_counter_is_no_clock(tmp_path, above):
    path = save(tmp_path, table(clock=None, counter=True), above)
    with pytest.raises(InputError, match="--sfreq"):
        load(path)
    check(path, given=250)


@pytest.mark.parametrize("sfreq", [128, 160, 256, 300, 500, 1000, 2048])
@pytest.mark.parametrize("clock", ["Zeit [s]", "Timestamp"])
def test_times_rounded_to_milliseconds_give_the_rate(tmp_path, sfreq, clock):
    values = microvolts(2 * sfreq)
    check(save(tmp_path, table(values, clock, sfreq=sfreq)), values, sfreq)


def test_a_table_without_a_heading(tmp_path):
    check(save(tmp_path, table(counter=True)[1:], gap="  "), labels=[""] * 8)
    check(save(tmp_path, table(clock=None)[1:]), labels=[""] * 8, given=250)


def test_units_in_the_titles_under_them_or_above(tmp_path):
    heading, *rows = table()
    titled = ["time", *(f"{name} (mV)" for name in CAP_8)]
    for lines, above in ([titled], ""), ([heading, ["s", *["mV"] * 8]], ""), ([heading], "Unit: mV\n"):
        assert check(save(tmp_path, lines + rows, above)).header.units == ("mV",) * 8


@pytest.mark.parametrize("title", ["", None], ids=["pandas", "R"])
def test_an_index_without_a_title_does_not_shift_the_names(tmp_path, title):
    heading, *rows = table(clock=None)
    rows = [[str(i + 1), *row] for i, row in enumerate(rows)]
    check(save(tmp_path, [[""] * (title == "") + heading, *rows]), given=250)


def test_events_missing_values_and_lost_rows(tmp_path):
    rows = [[*row, ""] for row in table(microvolts(1500))]
    rows[0][-1], rows[11][-1], rows[12][-1], rows[1201][-1] = "Event", "left", "left", '"right, fast"'
    rows[5][2], rows[6][3] = "", "n/a"
    rec, samples, _, gaps = load(save(tmp_path, rows[:701] + rows[951:]))
    assert rec.markers == [(pytest.approx(0.04), "left", 0), (pytest.approx(4.8), "right, fast", 0)]
    assert np.argwhere(np.isnan(samples)).tolist() == [[4, 1], [5, 2]]
    assert gaps == [pytest.approx(1)]


def test_a_truncated_file_gives_its_whole_rows(tmp_path, caplog):
    path = save(tmp_path, table())
    data = path.read_bytes().rstrip()
    for size in range(data.rindex(b"\n") + 2, data.rindex(b",") + 2):
        path.write_bytes(data[:size])
        caplog.clear()
        check(path, VALUES[:-1])
        assert "truncated" in caplog.text


def test_what_is_ambiguous_or_damaged_is_refused_by_line(tmp_path):
    rows = table()
    with pytest.raises(InputError, match="semicolons"):
        load(save(tmp_path, rows, mark=","))
    with pytest.raises(InputError, match=r"Line 31 .* has 5 columns"):
        load(save(tmp_path, [*rows[:30], rows[30][:5], *rows[31:]]))
    with pytest.raises(InputError, match="a row for each sample"):
        load(save(tmp_path, list(zip(*rows, strict=True))))
    rows[40][3] = "#VALUE!"
    with pytest.raises(InputError, match=r"Line 41 .* '#VALUE!' in column 4"):
        load(save(tmp_path, rows))


@pytest.mark.parametrize(
    ("name", "skip", "k", "sfreq"), [("dsi24_bcipy_rawdata.csv", 3, 24, 300), ("openbci_gui_v6.txt", 5, 8, 250)]
)
def test_real_exports_read_as_in_numpy(name, skip, k, sfreq):
    path = recording(f"devices/{name}")
    rec, samples, _, gaps = load(path)
    expected = np.loadtxt(
        [line for line in path.read_text("utf-8").split("\n") if line][skip:], delimiter=",", usecols=range(1, k + 1)
    )
    np.testing.assert_array_equal(samples[:, :k], expected)
    assert (rec.header.sfreq, gaps) == (sfreq, [])


def test_a_row_of_dashes_and_a_spreadsheets_error_do_not_hide_the_heading(tmp_path):
    heading, *rows = table()
    rows[30][0] = "#DIV/0!"
    rec, samples, _, _ = load(save(tmp_path, [heading, ["-"] * 9, *rows]))
    np.testing.assert_array_equal(samples, VALUES)
    assert rec.header.labels == tuple(CAP_8)

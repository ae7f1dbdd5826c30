import csv
import logging

import mne
import numpy as np
import pytest

from alcmv_stream.engine.session import Playback
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.stream import Marker
from alcmv_stream.settings import Settings
from tests.support.recordings import CAP_8, load, microvolts, write_xdf

VALUES, TIMES = microvolts(1000), np.arange(1000) / 100


def stream(name, kind, rate, stamps, rows, labels=()):
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    return (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(rows[0])}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><channel_format>float32</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>",
        stamps,
        rows,
    )


EEG, CUES = stream("amp", "EEG", 100, 50 + TIMES, VALUES, CAP_8), stream("cues", "Markers", 0, [52, 56], [[1], [2]])


def events(path):
    return [(round(marker.t, 3), marker.label) for marker in load(path)[0].markers]


def table(folder, **columns):
    with (folder / "a.csv").open("w", encoding="utf-8", newline="") as file:
        rows = zip(TIMES, *VALUES.T, *columns.values(), strict=True)
        csv.writer(file).writerows([["time", *CAP_8, *columns], *rows])
    return folder / "a.csv"


def column(rest, **held):
    """Keywords such as at_200_300 hold a value from one row up to another."""
    cells = np.full(1000, rest, object)
    for span, value in held.items():
        cells[slice(*map(int, span.split("_")[1:]))] = value
    return cells


@pytest.mark.parametrize(
    ("rate", "rows", "labels"), [(100, [[1], [1]], ["1", "1"]), (0, [[1, 7], [2, 7]], ["1 7", "2 7"])]
)
def test_numeric_marker_streams_with_a_rate_or_several_channels(tmp_path, rate, rows, labels):
    path = write_xdf(tmp_path / "a.xdf", EEG, stream("cues", "Markers", rate, [52, 56], rows))
    assert events(path) == list(zip([2, 6], labels, strict=True))


def test_our_own_values_are_no_events_and_the_rest_are_listed(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    ours = stream("feedback", "Control", 0, 50 + TIMES[::5], np.ones((200, 1)))
    assert events(write_xdf(tmp_path / "a.xdf", EEG, CUES, ours)) == [(2, "1"), (6, "2")]
    assert "'a.xdf' has 2 events: '1' (1), '2' (1)." in caplog.text


def test_cues_on_another_clock_are_left_out_aloud(tmp_path, caplog):
    assert events(write_xdf(tmp_path / "a.xdf", (EEG[0], 1.7e9 + TIMES, VALUES), CUES)) == []
    assert "2 events of the stream 'cues'" in caplog.text
    assert "the EEG is stamped in Unix time (from 1700000000.0), and the events on LSL's clock" in caplog.text
    assert "another clock" in Playback(tmp_path / "a.xdf", Settings(grid=20)).warnings()[0]


@pytest.mark.parametrize("ending", ["edf", "bdf"])
@pytest.mark.parametrize("codes", [(1, 2), (3, 20_000)])
def test_a_status_channel_that_was_scaled_gives_its_codes(tmp_path, ending, codes):
    status = column(0, at_200_210=codes[0], at_600_610=codes[1]).astype(float)
    info = mne.create_info([*CAP_8, "Status"], 100, ["eeg"] * 8 + ["stim"])
    raw = mne.io.RawArray(np.c_[VALUES * 1e-6, status].T, info, verbose="error")
    raw.export(tmp_path / f"a.{ending}", verbose="error")
    assert events(tmp_path / f"a.{ending}") == [(2, str(codes[0])), (6, str(codes[1]))]


@pytest.mark.parametrize("title", ["marker", "label", "class", "stimulus", "condition", "Event Id", "MarkerValueInt"])
@pytest.mark.parametrize("rest", [0, ""])
def test_a_column_of_codes_under_any_usual_title(tmp_path, title, rest):
    path = table(tmp_path, **{title: column(rest, at_200_400=1, at_600_800=2)})
    rec = load(path)[0]
    lasts = 2 if title in ("label", "class", "stimulus", "condition") else 0
    np.testing.assert_allclose([(m.t, int(m.label), m.duration) for m in rec.markers], [(2, 1, lasts), (6, 2, lasts)])
    assert select_channels(rec.header, Settings()).names == tuple(CAP_8)


def test_a_word_after_hundreds_of_zeros_and_two_columns_of_codes(tmp_path):
    assert events(table(tmp_path, marker=column(0, at_200_201=5, at_600_601="go"))) == [(2, "5"), (6, "go")]
    for rest in (0, ""):
        path = table(tmp_path, cue=column(rest, at_200_210=2), target=column(rest, at_600_610=2))
        assert events(path) == [(2, "cue/2"), (6, "target/2")]


def test_a_quoted_line_break_is_part_of_its_label(tmp_path):
    rec, samples, _, _ = load(table(tmp_path, marker=column("", at_200_201='eyes,\n\n"closed"')))
    assert rec.markers == [Marker(pytest.approx(2), 'eyes,\n\n"closed"')]
    np.testing.assert_array_equal(samples, VALUES)


def test_stray_quotes_swallow_no_rows(tmp_path):
    path = table(tmp_path, marker=column("", at_200_201="#a", at_210_211="#b"))
    path.write_text(path.read_text("utf-8").replace("#", '"'), "utf-8", newline="")
    assert events(path) == [(2, "a"), (2.1, "b")]


@pytest.mark.parametrize("k", [8, 16])
@pytest.mark.parametrize("counted", [True, False])
def test_openbci_logs_without_titles(tmp_path, k, counted):
    values, path = microvolts(600, k), tmp_path / "a.txt"
    rows = [
        ", ".join(map(str, [i % 256, *row, 0.04, 0.42, 0.2, f"12:00:{i / 250:06.3f}", 1500000000000 + 4 * i]))
        for i, row in enumerate(values)
    ]
    above = ["%OpenBCI Raw EEG Data", f"%Number of channels = {k}" if counted else "%", "%Sample Rate = 250.0 Hz"]
    path.write_text("\n".join([*above, *rows, ""]))
    rec, samples, _, gaps = load(path)
    np.testing.assert_array_equal(samples[:, select_channels(rec.header, Settings(preset="openbci")).columns], values)
    assert (gaps, rec.markers) == ([], [])

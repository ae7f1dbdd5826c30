import mne
import numpy as np
import pytest

from alcmv_stream.errors import InputError
from tests.support.recordings import CAP_8, load, microvolts, write_gdf

VALUES = microvolts(200)
EVENTS = [(50, 769, 20), (120, 770, 10)]


@pytest.mark.parametrize(("version", "kind"), [(1.25, 3), (1.99, 3), (2.10, 16), (2.20, 17), (2.20, 5)])
def test_it_reads_as_in_mne(tmp_path, version, kind):
    path = write_gdf(tmp_path / "a.gdf", VALUES, version, kind, EVENTS)
    rec, samples, _, _ = load(path)
    raw = mne.io.read_raw_gdf(path, verbose="error")
    np.testing.assert_allclose(samples, VALUES, atol=1e-9)
    np.testing.assert_allclose(samples, raw.get_data().T * 1e6, atol=1e-4)
    assert (rec.header.labels, rec.header.units) == (tuple(CAP_8), ("uV",) * 8)
    onsets, labels, lengths = zip(*rec.markers, strict=True)
    assert onsets == pytest.approx(raw.annotations.onset)
    assert lengths == pytest.approx(raw.annotations.duration)
    assert labels == tuple(raw.annotations.description) == ("769", "770")


def test_a_late_version_with_a_third_header(tmp_path):
    rec, samples, _, _ = load(write_gdf(tmp_path / "a.gdf", VALUES, 2.51, events=EVENTS, extra=2))
    np.testing.assert_allclose(samples, VALUES, atol=1e-9)
    assert (rec.header.sfreq, len(rec.markers)) == (100, 2)


@pytest.mark.parametrize("version", [1.25, 2.20])
def test_a_truncated_file_gives_what_it_holds(tmp_path, version, caplog):
    path = write_gdf(tmp_path / "a.gdf", VALUES, version, events=EVENTS)
    data = path.read_bytes()
    for size in [*range(0, len(data), 97), *range(len(data) - 31, len(data))]:
        path.write_bytes(data[:size])
        caplog.clear()
        if size < 2304 + 160:
            with pytest.raises(InputError, match=r"again|completed"):
                load(path)
        else:
            np.testing.assert_allclose(load(path)[1], VALUES[: (size - 2304) // 160 * 10], atol=1e-9)
            assert "truncated" in caplog.text

"""Finding a person's alpha peak, and training a band around it."""

import json

import numpy as np
import pytest
from scipy import signal

from alcmv_stream.cli.main import main
from alcmv_stream.neurofeedback.individual_alpha import find_alpha_peak, source_spectra
from alcmv_stream.neurofeedback.record import read_record
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.visits import SFREQ, coarse_head, column, record_visit, replayed, rows_of, visit_settings

FREQS = np.arange(3, 28, 0.5)
AROUND = {"protocol": "percentile", "measure": "envelope", "around_alpha": [-1.5, 1.5]}


def spectra(seed, n_segments, *peaks):
    """Periodograms of 1/f noise with a random slope, and Gaussian peaks of a frequency and a height in dB."""
    rng = np.random.default_rng(seed)
    peaks_db = sum(db * np.exp(-0.5 * ((FREQS - hz) / 0.8) ** 2) for hz, db in peaks)
    return FREQS ** -rng.uniform(0.5, 2.5) * 10 ** (peaks_db / 10) * rng.exponential(size=(n_segments, len(FREQS)))


def rhythm_at(frequency, strength=5e-6):
    head = coarse_head()
    simulator = EegSimulator(head, SFREQ)
    pattern = simulator.dipole(int(np.linalg.norm(head.positions_mm - (15, -90, 10), axis=1).argmin()))

    def volts(n, visit, update):
        rhythm = simulator.rhythm(n, (frequency - 0.6, frequency + 0.6))
        return simulator.background(n) + np.outer(rhythm, strength * pattern / pattern.std())

    return volts


def test_the_spectrum_is_scipys_periodogram():
    samples = np.random.default_rng(0).standard_normal((250, 2))
    weights = np.array([0.6, -1.1])
    freqs, expected = signal.periodogram(samples @ weights, SFREQ, np.hanning(252)[1:-1])
    (found,) = source_spectra(samples, [np.outer(weights, weights)], freqs[1:-1], SFREQ)
    np.testing.assert_allclose(found, expected[1:-1])


@pytest.mark.parametrize("frequency", [7.8, 9.3, 12.6])
def test_a_peak_is_found_on_any_slope(frequency):
    found = [find_alpha_peak(FREQS, spectra(seed, 59, (frequency, 8), (20, 4))).frequency for seed in range(10)]
    assert found == pytest.approx([frequency] * 10, abs=0.4)


@pytest.mark.parametrize("n_segments", [8, 59])
def test_noise_has_no_peak(n_segments):
    assert {find_alpha_peak(FREQS, spectra(seed, n_segments)).frequency for seed in range(100)} == {None}


def test_two_equal_peaks_are_no_clear_one():
    assert find_alpha_peak(FREQS, spectra(0, 2000, (8, 8), (12, 8))).frequency is None


def test_the_band_follows_the_peak_and_the_baseline_is_measured_in_it(tmp_path):
    settings = visit_settings(AROUND, baseline=20, blocks=1, block=20, closing=0)
    folder = record_visit(tmp_path, settings.model_copy(update={"band": (9.0, 13.0)}), rhythm_at(8.0))
    alpha = read_record(folder).alpha
    assert alpha.frequency == pytest.approx(8, abs=0.4)
    assert alpha.band == pytest.approx((alpha.frequency - 1.5, alpha.frequency + 1.5))
    assert f"peak was at {alpha.frequency} Hz" in (folder / "report.html").read_text(encoding="utf-8")

    # The rhythm did not change. The value leaps as the band reaches it, but the report shows no training.
    rows = rows_of(folder / "feedback.csv")
    assert column(rows, "value", phase="block").mean() > 1.5 * column(rows, "value", phase="baseline").mean()
    assert column(rows_of(folder / "report.csv"), "change_db", phase="block") == pytest.approx(0, abs=2)
    assert column(rows, "reward", phase="block").mean() == pytest.approx(0.6, abs=0.12)

    assert main(["localize", str(folder / "eeg.xdf"), "--out", str(tmp_path / "again.jsonl")]) == 0
    messages = map(json.loads, (tmp_path / "again.jsonl").read_text("utf-8").splitlines())
    again = [message["value"] for message in messages if message["topic"] == "feedback"]
    np.testing.assert_allclose(again[: len(rows)][-100:], column(rows, "value")[-100:], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("run", "expected"), [("S004R02", 10.7), ("S004R01", None)])  # closed and open eyes
def test_a_real_baseline_shows_its_peak_or_says_that_it_has_none(tmp_path, run, expected):
    settings = visit_settings(AROUND, baseline=50, blocks=1, block=2, closing=0).model_copy(update={"cy": 25})
    folder = record_visit(tmp_path, settings, replayed(f"eegmmidb/{run}", f"eegmmidb/{run}"))
    assert read_record(folder).alpha.frequency == pytest.approx(expected, abs=0.3)
    words = "the band was set to" if expected else "no clear alpha peak, so the band stayed at 8 to 13 Hz"
    assert words in (folder / "report.html").read_text(encoding="utf-8")

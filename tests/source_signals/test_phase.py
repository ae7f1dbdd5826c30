import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Engine, Settings
from alcmv_stream.engine.stages import find_regions
from alcmv_stream.simulation.eeg import EegSimulator
from alcmv_stream.source_signals import phase
from tests.support.signals import HAND, dipole_rhythm, run, voxel_at
from validation.regions import circular_sd_and_bias, pink_noise
from validation.rhythm_scenes import zero_phase

AT_HAND = "-40,-20,55,20"


def with_rhythm(head, seconds, sfreq=160, band=(8, 13), volts=6e-6):
    """The samples, and the rhythm's analytic signal at the electrode where it is largest."""
    source = dipole_rhythm(head, HAND, seconds * sfreq, sfreq, band, volts)
    largest = zero_phase(source[:, source.std(axis=0).argmax()], band, sfreq)
    return EegSimulator(head, sfreq).background(len(source)) + source, signal.hilbert(largest)


def values(updates, sfreq, start=3):
    rows = [(u.t, u.regions[0].envelope_nam, u.regions[0].phase_deg, u.regions[0].phase_sd_deg) for u in updates]
    t, *columns = np.array([row for row in rows if start < row[0] < updates[-1].t - 0.5]).T
    return np.rint(t * sfreq).astype(int), *columns


@pytest.mark.parametrize(("band", "sfreq"), [((4, 8), 128), ((8, 13), 1000), ((13, 30), 250)])
def test_the_phase_has_no_bias_and_its_stated_sd_holds(head, band, sfreq):
    samples, truth = with_rhythm(head, 24, sfreq, band)
    at, _, phases, sds = values(run(head, samples, sfreq, band=band, regions=[AT_HAND], cy=12, top=1), sfreq)
    errors = np.radians(phases) - np.angle(truth[at])
    certain = sds < np.median(sds)
    sd, bias = circular_sd_and_bias(errors[certain])
    assert abs(bias) < 8
    assert sd == pytest.approx(np.sqrt(np.mean(sds[certain] ** 2)), rel=0.35)
    assert circular_sd_and_bias(errors[~certain])[0] > 1.4 * sd


def test_each_envelope_is_as_old_as_its_delay(head):
    samples, truth = with_rhythm(head, 20, volts=1.5e-5)
    regions = [{"name": str(delay), "mni_mm": HAND, "delay": delay} for delay in (0.1, 0.3)]
    updates = run(head, samples, 160, band="alpha", regions=regions, cy=8, top=1)[60:]
    at = np.rint([160 * update.t for update in updates]).astype(int)
    to_nam = 1e9 / np.abs(EegSimulator(head, 160).dipole(voxel_at(head, HAND))).max()
    for index, lag in enumerate((16, 48)):
        envelope = [update.regions[index].envelope_nam for update in updates]
        fits = [np.corrcoef(envelope, np.abs(truth[at - each]))[0, 1] for each in range(64)]
        assert abs(np.argmax(fits) - lag) <= 3
        assert max(fits) > 0.85
        assert np.mean(envelope) == pytest.approx(to_nam * np.abs(truth).mean(), rel=0.35)


def test_the_sds_are_those_of_gaussian_noise():
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (50_000, 2)) @ (1, 1j)
    for snr in (0.5, 3, 30):
        variance = phase.ERROR_SCALE + phase.RELATIVE_ERROR * snr
        sampled = circular_sd_and_bias(np.angle(snr**0.5 + variance**0.5 * noise))[0]
        assert phase.phase_sd_deg(np.array(snr)) == pytest.approx(sampled, rel=0.03)


def test_noise_without_a_peak_has_no_certain_phase(head):
    sds = values(run(head, pink_noise(0, 1, 12), 160, band="alpha", regions=[AT_HAND], cy=16, top=1), 160, 5)[3]
    assert sds.min() > 35


def test_an_artifact_holds_the_envelope_and_leaves_the_phase_unknown(head):
    samples = with_rhythm(head, 6)[0]
    samples[640:680] = np.nan
    updates = run(head, samples, 160, band="alpha", regions=[AT_HAND], cy=8, top=1)
    during = [update.regions[0] for update in updates if 4.05 < update.t < 4.5]
    assert len({region.envelope_nam for region in during}) == 1
    assert {region.phase_sd_deg for region in during} == {180}
    assert updates[-1].regions[0].phase_sd_deg < 180


def test_a_wide_band_has_an_envelope_and_says_that_it_has_no_phase(head, caplog):
    engine = Engine(head, 160, Settings(regions=[AT_HAND], cy=16))
    region = engine.process(with_rhythm(head, 3)[0])[-1].regions[0]
    assert region.envelope_nam > 0
    assert region.phase_sd_deg == 180
    assert "4 to 40 Hz is too wide to have a phase" in caplog.text


def test_the_envelope_can_move_to_another_band(head):
    samples, truth = with_rhythm(head, 14, band=(5, 7), volts=1.5e-5)
    engine = Engine(head, 160, Settings(band="alpha", regions=[AT_HAND], cy=8, top=1))
    stage = find_regions(engine)
    engine.process(samples[:320])
    stage.set_envelope_band((4, 8))
    updates = engine.process(samples[320:])
    at, envelopes, *_ = values(updates, 160, 5)
    assert np.corrcoef(envelopes, np.abs(truth[at - 16]))[0, 1] > 0.85
    assert abs(stage.envelope_taps(0) @ stage.envelope_input(0)) == pytest.approx(updates[-1].regions[0].envelope_nam)


@pytest.mark.parametrize(("band", "sfreq", "cy"), [((0.5, 1.4), 100, 90), ((30, 45), 100, 1), ((10, 11), 250, 7)])
def test_odd_bands_and_dead_input_give_finite_values(head, band, sfreq, cy):
    samples = EegSimulator(head, sfreq).background(5 * sfreq)
    samples[: sfreq // 2] = 0
    samples[3 * sfreq : 4 * sfreq] = 0
    regions = [{"name": "insula", "delay": 0.5}, {"name": "cuneus", "delay": 0}]
    updates = run(head, samples, sfreq, band=band, regions=regions, cy=cy, top=1, connectivity=True)
    rows = [(r.envelope_nam, r.phase_deg, r.phase_sd_deg, *r.moment_nam) for u in updates for r in u.regions]
    assert np.isfinite(rows).all()

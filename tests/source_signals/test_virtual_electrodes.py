import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Engine, InputError, Settings
from alcmv_stream.engine.stages import find_regions, moment_delay, zero_phase_analytic
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.settings import Region
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import EegSimulator
from alcmv_stream.source_signals.virtual_electrodes import fit_virtual_electrodes
from tests.support.data import recording
from tests.support.signals import BACK, FRONT, HAND, run, voxel_at
from validation import regions as validation
from validation.rhythm_scenes import causal

SFREQ = 160
ALPHA = (8, 13)
AT_HAND = "-40,-20,55,20"
QUICK = {"sfreq": SFREQ, "band": ALPHA, "cy": 16, "top": 1}


def pattern(head, place, volts=6e-6, orientation=None):
    """With this RMS, and positive where it is largest."""
    dipole = EegSimulator(head, SFREQ).dipole(voxel_at(head, place), orientation)
    return volts * dipole / dipole.std() * np.sign(dipole.max() + dipole.min())


def scene(head, seconds, seed=0):
    """A background, and a rhythm of unit variance."""
    simulator = EegSimulator(head, SFREQ, seed)
    return simulator.background(seconds * SFREQ), simulator.rhythm(seconds * SFREQ, ALPHA)


def gains(course, rhythm, seconds):
    """The regression of a course on the band-passed rhythm, in blocks of this length."""
    truth = causal(rhythm, ALPHA).reshape(-1, seconds * SFREQ)
    return (course.reshape(truth.shape) * truth).sum(axis=1) / np.square(truth).sum(axis=1)


def r(course, rhythm, start):
    return np.corrcoef(course[start * SFREQ :], causal(rhythm, ALPHA)[start * SFREQ :])[0, 1]


def test_sign_and_scale_last_through_blinks_gaps_and_the_loss_of_the_best_electrode(head):
    background, rhythm = scene(head, 40)
    source = pattern(head, HAND)
    samples = background + np.outer(rhythm, source)
    faults = FaultSimulator(head, SFREQ)
    faults.persistent["flat"](samples[1920:4000], source.argmax())
    for start in range(700, 6000, 500):
        faults.transient["blink"][0](samples[start : start + 48])
    samples[4800:4850] = np.nan
    course = validation.time_courses(run(head, samples, regions=[AT_HAND], **QUICK))[0]
    found = gains(course, rhythm, 8)
    true_nam = 1e9 * source.std() / EegSimulator(head, SFREQ).dipole(voxel_at(head, HAND)).std()
    assert np.abs(found / found.mean() - 1).max() < 0.15
    assert found.mean() == pytest.approx(true_nam, rel=0.35)
    assert r(course, rhythm, 2) > 0.92


def test_a_stronger_source_elsewhere_is_blocked_and_stays_in_its_own_region(head):
    background, rhythm = scene(head, 12)
    rival = scene(head, 12, seed=1)[1]
    samples = background + np.outer(rhythm, pattern(head, HAND)) + np.outer(rival, pattern(head, BACK, 2e-5))
    hand, back, front = validation.time_courses(run(head, samples, regions=[AT_HAND, "occipital", "35,45,20"], **QUICK))
    assert r(hand, rhythm, 2) > 0.93
    assert r(back, rival, 2) > 0.95
    assert max(abs(r(front, rhythm, 2)), abs(r(front, rival, 2))) < 0.5


def test_it_follows_a_rhythm_that_moves_within_the_region(head):
    background, rhythm = scene(head, 40)
    patterns = np.repeat([pattern(head, (-35, 45, 20)), pattern(head, FRONT)], [2400, 4000], axis=0)
    course = validation.time_courses(run(head, background + rhythm[:, None] * patterns, regions=["frontal"], **QUICK))
    assert r(course[0], rhythm, 21) > 0.93


def test_a_strong_sources_harmonic_does_not_cancel_it(head):
    background, rhythm = scene(head, 10)
    arches = rhythm + 0.4 * (rhythm**2 - 1)
    askew = pattern(head, HAND, 6e-5) * np.random.default_rng(0).normal(1, 0.05, len(head.channels))
    course = validation.time_courses(run(head, background + np.outer(arches, askew), regions=[AT_HAND], **QUICK))[0]
    assert r(course, arches, 2) > 0.97


@pytest.mark.slow
def test_a_source_with_two_equal_poles_keeps_its_sign_for_an_hour_with_pauses(head):
    background, rhythm = scene(head, 3600)
    turns = [pattern(head, HAND, orientation=np.array([np.cos(a), 1, np.sin(a)])) for a in np.linspace(0, 6, 60)]
    source = min(turns, key=lambda each: each.max() + each.min())
    present = np.arange(3600) // 60 % 5 != 4
    samples = background + np.outer(rhythm * np.repeat(present, SFREQ), source)
    course = validation.time_courses(run(head, samples, regions=[AT_HAND], **QUICK | {"cy": 80}))[0]
    found = gains(course, rhythm, 60)[present[::60]]
    assert np.abs(found / np.median(found) - 1).max() < 0.2


@pytest.mark.parametrize("sfreq", [128, 1000])
def test_the_delay_is_stated_and_can_be_undone(head, sfreq):
    times = np.arange(6 * sfreq) / sfreq
    burst = np.exp(-(((times - 4) / 0.4) ** 2) + 2j * np.pi * 10.2 * times)
    samples = EegSimulator(head, sfreq).background(len(times)) + np.outer(burst.real, pattern(head, HAND, 2e-4))
    engine = Engine(head, sfreq, Settings(band=ALPHA, regions=[AT_HAND], cy=16, top=1, reject=False))
    updates = engine.process(samples)
    course = np.concatenate([update.regions[0].moment_nam for update in updates])
    at = updates[-1].t - np.arange(len(course))[::-1] / engine.sfreq
    assert at[np.abs(signal.hilbert(course)).argmax()] - 4 == pytest.approx(moment_delay(engine), abs=0.03)
    match = zero_phase_analytic(engine, course) @ np.interp(at, times, burst).conj()
    assert abs(np.angle(match, deg=True)) < 2
    assert np.abs(find_regions(engine).filters.sum()) < 1e-9 * np.abs(find_regions(engine).filters).max()


def test_fixed_filters_from_epochs_with_offsets_holes_and_a_projector(head):
    background, rhythm = scene(head, 20)
    eyes = pattern(head, (0, 65, -10))
    projection = np.eye(len(eyes)) - np.outer(eyes, eyes) / (eyes @ eyes)
    clean = projection @ (background + np.outer(rhythm, pattern(head, HAND))).T
    data = clean + np.linspace(-0.05, 0.05, len(eyes))[:, None]
    data[3, 500:520] = np.nan
    voxels = [region_voxels(Region.model_validate(AT_HAND), head)]
    for given in (data, data.reshape(len(eyes), 20, -1).swapaxes(0, 1)):
        (weights,) = fit_virtual_electrodes(head, voxels, given, SFREQ, ALPHA, projection)
        assert r(causal(weights @ clean, ALPHA), rhythm, 1) > 0.95
    with pytest.raises(InputError, match="no usable signal"):
        fit_virtual_electrodes(head, voxels, np.ones_like(clean), SFREQ, ALPHA)


@pytest.mark.slow
def test_on_real_alpha_it_beats_the_laplacian(head):
    """One person's alpha in another's EEG, through a model dipole, at an SNR of 0.3."""
    from validation import people
    from validation.rhythm_scenes import laplacian, real_rhythm

    data = recording("labs/eegmat/Subject05_1.edf").parents[2]
    ours = []
    theirs = []
    for path, subject in zip(people.run_paths(data, "Not tuned on", 4), ("05", "06", "07", "08"), strict=False):
        background = people.read_run(path, people.DEFAULT_AMPLIFIER).samples[:6400]
        rhythm = real_rhythm(data, subject).real[200:6600]
        level = causal(background - background.mean(axis=1, keepdims=True), (4, 40)).std()
        samples = background + np.outer(rhythm / rhythm.std(), pattern(head, HAND, 0.3 * level))
        ours.append(r(validation.time_courses(run(head, samples, regions=[AT_HAND], **QUICK))[0], rhythm, 2))
        theirs.append(r(causal(samples @ laplacian(head.electrodes_mm, HAND), ALPHA), rhythm, 2))
    assert np.mean(ours) > max(0.92, np.mean(theirs))

"""What the engine must achieve on real EEG at default settings, on people whom it was not tuned on.

These are short forms of sections of scripts/validate.py.
"""

import numpy as np
import pytest

from alcmv_stream.inverse.methods import METHODS
from tests.support.data import DATA, recording
from validation import added_dipoles, real_heads, real_recordings, tracks
from validation.mne_methods import band_passed
from validation.people import DEFAULT_AMPLIFIER, read_run, run_paths


@pytest.fixture(params=[slice(None, None, 4), pytest.param(slice(None), marks=pytest.mark.slow)], ids=["three", "ten"])
def people(request):
    recording("eegmmidb_more/S013R04.edf")
    return run_paths(DATA, "Not tuned on")[request.param]


@pytest.mark.slow
def test_the_forehead_and_the_temples_seldom_win(people):
    assert np.mean([added_dipoles.rim_rate(added_dipoles.track_unmodified_run(path)) for path in people]) <= 0.25


def test_few_updates_are_artifacts(people):
    assert np.mean([added_dipoles.track_unmodified_run(path).artifact.mean() for path in people]) <= 0.08


@pytest.mark.parametrize(("snr", "least"), [(0.5, 0.9), (0.3, 0.55)])
@pytest.mark.slow
def test_an_added_dipole_is_found(people, snr, least):
    assert (
        np.mean([tracks.hit_rate(*tracks.track_added_dipoles(path, tracks.DipoleSetup(snr))) for path in people])
        >= least
    )


def test_the_radius_holds_the_truth_in_a_real_anatomy(people):
    recording("own_head/sample-ave.fif.gz")
    errors, radii = np.hstack([claims[:2] for claims in real_heads.radius_results_by_run(DATA, people, 0.5)])
    assert np.mean(errors <= radii) >= 0.8
    assert np.median(radii) <= 25


@pytest.mark.slow
def test_the_radius_holds_the_truth_in_the_heads_that_it_was_fitted_to():
    recording("heads/Subject01_volume.mat")
    errors, radii = np.hstack(list(real_heads.radius_results_by_head(DATA, run_paths(DATA, "Not tuned on")[::4], 1.0)))
    assert np.mean(errors <= radii) >= 0.9
    assert np.median(radii) <= 25


@pytest.mark.slow
def test_a_jump_is_followed_soon(people):
    assert np.median([added_dipoles.follow_delays(path, 1.0) for path in people]) <= 0.45


def test_closed_eyes_put_the_source_at_the_back():
    """Only people who were tuned on have such a run."""
    recording("eegmmidb/S001R02.edf")
    assert (
        np.mean([added_dipoles.track_unmodified_run(path).at_back.mean() for path in run_paths(DATA, "Tuned on", 2)])
        >= 0.85
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_significant_source_is_seldom_misplaced(method):
    recording("eegmmidb_more/S013R04.edf")
    misplaced = [
        added_dipoles.significant_rates(path, 0.5, method=method)[1] for path in run_paths(DATA, "Not tuned on")[::4]
    ]
    assert np.mean(misplaced) <= 0.1


def test_an_added_dipole_has_the_strength_and_the_time_that_are_claimed():
    path = recording("eegmmidb/S001R04.edf")
    real = read_run(path, DEFAULT_AMPLIFIER)
    made = tracks.add_dipoles_to_run(path, tracks.DipoleSetup(0.3))
    added = made.recording.samples - real.samples
    start = round(tracks.LEAD_IN * real.sfreq)
    assert not added[:start].any()
    assert sorted(made.voxels) == list(range(12))
    strengths = band_passed(added, real.sfreq)[start:].reshape(12, -1).std(axis=1)
    assert strengths / band_passed(real.samples, real.sfreq).std() == pytest.approx(0.3, rel=0.03)


@pytest.mark.slow
def test_the_simulated_person_has_the_levels_of_the_real_ones():
    recording("eegmmidb_more/S013R04.edf")
    for measure in (real_recordings.band_amplitudes, real_recordings.blink_statistics):
        real, made = (
            np.median(list(map(measure, group)), axis=0) for group in real_recordings.real_and_simulated(DATA)
        )
        assert np.abs(np.log(made / real)).max() < np.log(1.7)


@pytest.mark.parametrize("amplifier", [DEFAULT_AMPLIFIER, added_dipoles.DENSE], ids=["24", "64"])
@pytest.mark.slow
def test_resting_eeg_seldom_shortens_the_window(people, amplifier):
    """Artifacts and returning electrodes shorten the fixed window too."""
    more = [
        np.subtract(
            added_dipoles.window_resets(path, amplifier), added_dipoles.window_resets(path, amplifier, fixed=True)
        )
        for path in people
    ]
    often, seconds = np.median(more, axis=0)
    assert often <= 5
    assert seconds >= -0.15

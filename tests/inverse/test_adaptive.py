"""The adaptive noise model, the window that follows a change, the search for peaks, and the radius."""

import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.inverse import peak_search
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.sources import radius_floors_mm
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from alcmv_stream.simulation.person import SimulatedPerson
from tests.support.data import CAP_24, ROOT, recording
from tests.support.recordings import CAP_8
from tests.support.signals import BACK, FRONT, HAND, assert_same, course, miss, run, voxel_at
from validation import people

TEMPLE, THALAMUS = (-55, -20, -5), (-10, -20, 10)


def rhythm(head, place, n, sfreq=250, band=(8, 13), volts=1e-5):
    simulator = EegSimulator(head, sfreq, voxel := voxel_at(head, place))
    return np.outer(simulator.rhythm(n, band), volts * (pattern := simulator.dipole(voxel)) / pattern.std())


def tense(head, n, sfreq=250, seed=0):
    person = SimulatedPerson(head, sfreq, seed)
    person.tension = 2.0
    return person.background(n)


def share_near(updates, place, start=4.0):
    return np.mean([miss(update, place) < 20 for update in updates if update.t > start and update.sources])


@pytest.mark.parametrize(("place", "volts"), [(HAND, 7e-6), (FRONT, 7e-6), (TEMPLE, 1.2e-5)])
def test_a_source_wins_over_muscle_and_blinks_that_a_fixed_model_follows(head, place, volts):
    samples = tense(head, 4000) + rhythm(head, place, 4000, volts=volts)
    updates = run(head, samples, cy=25)
    assert share_near(updates, place) > 0.85
    if volts < 1e-5:
        assert share_near(run(head, samples, cy=25, noise="blend"), place) < share_near(updates, place)
    assert np.mean([update.artifact for update in updates]) < 0.05


@pytest.mark.parametrize("method", ["sloreta", "multi-dipole", "sms-loreta"])
def test_the_other_methods_use_it_too(head, method):
    samples = tense(head, 3000) + rhythm(head, HAND, 3000)
    ours, fixed = (share_near(run(head, samples, cy=125, method=method, noise=n), HAND) for n in ("adaptive", "blend"))
    assert ours > max(0.5, fixed + 0.25)


@pytest.mark.parametrize(
    ("sfreq", "band", "of_source", "falls_back"),
    [
        (125, (4, 40), (30, 38), []),
        (128, (4, 8), (4.5, 7), []),
        (500, (30, 80), (35, 45), []),
        (250, (1, 4), (1.5, 3.5), ["Eye"]),
        (100, (4, 45), (8, 13), ["Muscle"]),
    ],
)
def test_signal_is_not_learnt_as_noise_at_any_band_or_rate(head, sfreq, band, of_source, falls_back):
    samples = EegSimulator(head, sfreq).background(12 * sfreq) + rhythm(head, HAND, 12 * sfreq, sfreq, of_source, 2e-5)
    engine = Engine(head, sfreq, Settings(band=band, cy=20))
    updates = engine.process(samples)
    assert share_near(updates, HAND) > 0.95
    assert np.mean([update.sources[0].significant for update in updates[len(updates) // 2 :]]) > 0.9
    assert [warning.split()[0] for warning in engine.warnings()] == falls_back


def test_a_recording_that_was_filtered_falls_back_and_says_so(head):
    samples = simulate_sources(head, [voxel_at(head, HAND)], 12).samples
    samples = signal.sosfiltfilt(signal.butter(10, (6, 25), "bandpass", fs=250, output="sos"), samples, axis=0)
    engine = Engine(head, 250, Settings(cy=25))
    assert share_near(engine.process(samples[:-250]), HAND) > 0.95
    assert [warning.split()[0] for warning in engine.warnings()] == ["Muscle", "Eye"]


def test_a_blink_is_corrected_in_sources_courses_and_regions(head):
    clean = simulate_sources(head, [voxel_at(head, HAND)], 12, snr=1.5).samples
    samples = clean.copy()
    for start in (900, 1500, 2400):
        FaultSimulator(head, 250).transient["blink"][0](samples[start : start + 75])
    regions = ["frontal=0,35,35,20"]
    updates, expected = (run(head, each, regions=regions)[400:] for each in (samples, clean))
    assert not any(update.artifact for update in updates)
    assert max(miss(update, HAND) for update in updates) < 12
    assert abs(np.corrcoef(course(updates), course(expected))[0, 1]) > 0.98
    assert max(u.regions[0].power for u in updates) < 1.3 * max(u.regions[0].power for u in expected)


def test_muscle_and_eyes_are_reported_apart(head):
    levels = {}
    for kind in ("blink", "muscle", None):
        samples, engine = simulate_sources(head, [voxel_at(head, HAND)], 4, snr=3).samples, Engine(head, 250)
        if kind:
            FaultSimulator(head, 250).transient[kind][0](artifact := np.zeros((100, 24)))
            samples[-100:] += artifact * (0.4 if kind == "muscle" else 1)  # so that none of it counts as a jump
        engine.process(samples)
        levels[kind] = np.array(engine.amplitudes_uv)
    rises = {kind: levels[kind] / levels[None] for kind in ("muscle", "blink")}
    assert rises["muscle"][0] > 2 > 1.5 > rises["blink"][0]
    assert rises["blink"][1] > 2 > 1.5 > rises["muscle"][1]


@pytest.mark.parametrize("snr", [1, 3])
def test_with_a_baseline_a_rhythm_that_was_there_at_rest_is_not_significant(head, snr):
    updates = run(head, simulate_sources(head, [voxel_at(head, BACK)], 40, snr=snr).samples, baseline=20, cy=25)
    assert np.mean([update.sources[0].significant for update in updates if update.t > 24]) < 0.15


def test_with_a_baseline_new_muscle_is_still_corrected(head):
    person = SimulatedPerson(head, 250)
    person.tension = 0.3
    rest = person.background(5000)
    person.tension = 2.5
    samples = np.vstack([rest, person.background(3000) + rhythm(head, HAND, 3000, volts=7e-6)])
    assert share_near(run(head, samples, baseline=19, cy=25), HAND, start=25) > 0.8


def test_a_baseline_of_version_1_keeps_its_noise_model_and_says_so():
    head, path = HeadModel.template(CAP_8, grid=15), ROOT / "tests" / "fixtures" / "baseline-v1.npz"
    with np.load(path) as stored:
        given = {"baseline": path, "band": tuple(stored["band"])}
    samples, engine = simulate_sources(head, [100], 3, 100, snr=3).samples, Engine(head, 100, Settings(**given))
    assert_same(engine.process(samples), run(head, samples, 100, noise="blend", **given))
    assert "blend" in engine.warnings()[0]
    assert Engine(head, 100, Settings(noise="adaptive", **given)).settings.noise == "adaptive"


@pytest.mark.parametrize("method", METHODS)
def test_deep_nuclei_win_only_when_asked_for(head, method):
    samples = simulate_sources(head, [voxel_at(head, THALAMUS)], 3, snr=3).samples
    named = [source.region for update in run(head, samples, method=method, cy=125) for source in update.sources]
    assert named
    assert not any(name.startswith(DEEP_NUCLEI) for name in named)
    assert method == "wmne" or miss(run(head, samples, method=method, cy=125, deep=True)[-1], THALAMUS) < 8


def test_a_widespread_temporal_rhythm_is_not_called_deep(head):
    simulator = EegSimulator(head, 250)
    lobe = [v for v, name in enumerate(head.regions) if name.endswith("temporal-lh")]
    pattern = sum(simulator.dipole(voxel) for voxel in lobe)
    samples = simulator.background(1500) + np.outer(simulator.rhythm(1500, (5, 7)), 4e-5 * pattern / pattern.std())
    assert all(
        update.sources[0].region.endswith(("temporal-lh", "bankssts-lh")) for update in run(head, samples, cy=25)[30:]
    )


def jump(head, first, second):
    samples = EegSimulator(head, 250, 1).background(2000)
    return samples + np.vstack([rhythm(head, first, 1000), rhythm(head, second, 1000)])


def delay(updates, place):
    return next(update.t for update in updates if update.t > 4 and miss(update, place) < 20) - 4


def test_a_jump_is_followed_sooner_than_by_the_fixed_window(head):
    moves = [(HAND, BACK), (BACK, FRONT), (FRONT, TEMPLE), (TEMPLE, HAND), (HAND, (40, -20, 55))]
    for fixed, (low, high) in ((False, (0, 0.45)), (True, (0.45, 1.6))):
        delays = [delay(run(head, jump(head, *move), fixed_window=fixed), move[1]) for move in moves]
        assert low < np.median(delays) < high


def test_a_dense_cap_goes_on_giving_sources_with_fewer_samples_than_electrodes():
    head = HeadModel.template(montage_names("biosemi128"), montage="biosemi128", grid=12)
    engine = Engine(head, 250)
    rows = [(engine.process(chunk), engine.span) for chunk in np.split(jump(head, HAND, BACK), 400)][150:]
    assert min(span for _, span in rows) < 128 / 250
    assert all(update.warm and update.sources for (update,), _ in rows)
    assert delay([update for (update,), _ in rows], BACK) < 0.7


def test_a_dense_cap_with_a_long_cy_drops_its_window_in_the_update_that_shows_the_change():
    head = HeadModel.template(montage_names("biosemi64"), montage="biosemi64", grid=12)
    engine = Engine(head, 250, Settings(cy=25))
    spans = [[engine.process(chunk), engine.span][1] for chunk in np.split(jump(head, HAND, BACK), 80)]
    assert min(spans[40:]) == pytest.approx(0.2)


def test_the_threshold_and_the_radius_follow_the_samples_in_use(head):
    engine = Engine(head, 250)
    rows = [(engine.process(chunk), engine.span) for chunk in np.split(jump(head, HAND, BACK), 400)][150:]
    (short,), span = min(rows, key=lambda row: row[1])
    (full,), whole = rows[-1]
    assert (span, whole) == (pytest.approx(0.2), 2.0)
    assert short.warm
    assert short.threshold > 1.3 * full.threshold
    assert short.sources[0].radius_mm > full.sources[0].radius_mm


def test_steady_sources_and_a_failing_electrode_leave_the_window_whole(head):
    samples, engine = (
        simulate_sources(head, [voxel_at(head, HAND)], 30, snr=1.5).samples,
        Engine(head, 250, Settings(cy=25)),
    )
    FaultSimulator(head, 250).persistent["duplicate"](samples[5000:], 17)
    assert (
        min([engine.process(chunk), engine.span][1] for chunk in [samples[:500], *np.split(samples[500:], 280)]) > 1.7
    )


def test_the_radius_grows_with_depth_weakness_and_few_electrodes(head):
    def radius(place=HAND, snr=3.0, cap=head):
        return (
            run(cap, simulate_sources(cap, [voxel_at(cap, place)], 3, snr=snr).samples, cy=125)[-1].sources[0].radius_mm
        )

    usual = radius()
    assert 12 < usual < 22
    assert radius((-35, -5, 5)) > 1.3 * usual
    assert radius(snr=0.6) > 1.1 * usual
    assert radius(cap=head.pick(CAP_24[:12])) > 1.3 * usual


def test_measured_positions_widen_the_radius_and_the_usual_ones_do_not(head):
    import mne

    usual = mne.channels.make_standard_montage("colin27_1005")
    marks = usual.get_positions()
    lower = {ear: marks[ear] - (0, 0, 0.02) for ear in ("lpa", "rpa")}
    measured = mne.channels.make_dig_montage({name: marks["ch_pos"][name] for name in CAP_24}, marks["nasion"], **lower)
    heads = [HeadModel.template(CAP_24, montage=montage, grid=15) for montage in (usual, measured)]
    plain, wider = (np.median(radius_floors_mm(each, "alcmv")) for each in heads)
    assert plain == pytest.approx(np.median(radius_floors_mm(head, "alcmv")), rel=0.1)
    assert wider > 1.2 * plain


@pytest.mark.parametrize("method", ["wmne", "sloreta"])
def test_a_misplaced_minimum_norm_peak_is_not_significant(head, method):
    claims = []
    for seed, place in enumerate([(-35, -5, 5), (5, 20, 30), (25, -60, -5), HAND, BACK]):
        update = run(
            head, simulate_sources(head, [voxel_at(head, place)], 3, snr=2, seed=seed).samples, method=method, cy=125
        )[-1]
        claims += [miss(update, place, i) for i, source in enumerate(update.sources) if source.significant]
    assert claims
    assert max(claims) < 25


@pytest.mark.parametrize("person", ["S019", "S022"])
def test_the_search_agrees_with_the_exhaustive_scan_on_real_eeg(head, monkeypatch, person):
    samples = people.read_run(recording(f"eegmmidb_more/{person}R04.edf"), people.DEFAULT_AMPLIFIER).samples[:4000]
    engine = Engine(head, 160)
    engine.keep_maps = True
    mapped, searched = engine.process(samples)[100:], run(head, samples, 160)[100:]
    monkeypatch.setattr(peak_search, "LANDMARKS_MM", 0.0)  # voxels as coarse as landmarks are all scored
    pairs = list(zip(searched, run(head, samples, 160)[100:], strict=True))
    assert np.mean([ours.sources[0].voxel == theirs.sources[0].voxel for ours, theirs in pairs]) >= 0.998
    for rank, least in ((1, 0.97), (2, 0.94), (3, 0.9), (4, 0.9)):
        places = [[[s.voxel for s in update.sources[rank : rank + 1]] for update in pair] for pair in pairs]
        assert np.mean([ours == theirs for ours, theirs in places]) >= least
    assert np.mean([len(ours.sources) < len(theirs.sources) for ours, theirs in pairs]) <= 0.005
    claims = [[{s.voxel for s in update.sources if s.significant} for update in pair] for pair in pairs]
    assert np.mean([ours == theirs for ours, theirs in claims]) >= 0.98
    assert_same(mapped, searched)
    for update in mapped:  # every published source is a true local maximum
        voxels = [source.voxel for source in update.sources]
        assert (update.activity[head.places.neighbours[voxels]].max(axis=1) <= update.activity[voxels]).all()


@pytest.mark.parametrize(("montage", "cy"), [("biosemi32", 1), ("biosemi128", 5)])
def test_scores_that_are_carried_by_millers_terms_find_the_same_peaks_as_fresh_ones(montage, cy):
    head = HeadModel.template(montage_names(montage), montage=montage, grid=7)
    samples, engines = jump(head, HAND, BACK)[400:1400], [Engine(head, 250, Settings(cy=cy)) for _ in range(2)]
    counters = engines[1]._method.search.state.counters
    assert counters["carries"]
    counters["carries"] = False
    carried, fresh = ([[s.voxel for s in update.sources] for update in each.process(samples)] for each in engines)
    assert np.mean([ours == theirs for ours, theirs in zip(carried, fresh, strict=True)]) >= 0.98

"""The ids of sources, the signs of their time courses, and the hysteresis of `significant`."""

import numpy as np

from alcmv_stream.inverse import tracking
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.signals import BACK, HAND, dipole_rhythm, jumping_source, run

THRESHOLD = 3.0


def nearest(update, place):
    """Of the two strongest sources."""
    return min(update.sources[:2], key=lambda source: np.linalg.norm(source.mni_mm - place))


def follow(tracks, number, place, score, orientation=(0, 0, 1)):
    """One update with one source. Returns its id, whether it is significant, and its sign."""
    tracking.age_tracks(tracks)
    vectors = np.array(place, float), np.array(orientation, float)
    index, sign = tracking.follow_source(tracks, number, *vectors, score, THRESHOLD, np.zeros(3))
    return tracks.tracks[index]["id"], tracks.tracks[index]["significant"], sign


def new_tracks():
    """With records that uncompiled subroutines can read."""
    tracks = tracking.new_tracks(1, 10.0)
    return tracks._replace(counters=tracks.counters.view(np.recarray), tracks=tracks.tracks.view(np.recarray))


def test_two_sources_keep_their_ids_and_signs_while_they_swap_ranks(head):
    swing = 0.5 * np.sin(2 * np.pi * np.arange(5000) / 1500)[:, None]
    rhythms = dipole_rhythm(head, HAND, 5000) * (1 + swing), dipole_rhythm(head, BACK, 5000) * (1 - swing)
    updates = run(head, EegSimulator(head, 250, 1).background(5000) + sum(rhythms))[150:]
    assert len({update.sources[0].id for update in updates}) == 2
    for place in (HAND, BACK):
        sources = [nearest(update, place) for update in updates]
        assert len({source.id for source in sources}) == 1
        assert min(source.orientation @ sources[0].orientation for source in sources) > 0
    assert all(len({source.id for source in update.sources}) == len(update.sources) for update in updates)


def test_a_source_elsewhere_is_a_new_one(head):
    updates = run(head, jumping_source(head, HAND, BACK))
    assert updates[190].sources[0].id != updates[-1].sources[0].id


def test_an_id_and_its_sign_last_through_a_dip_with_background_peaks_nearby():
    tracks = new_tracks()
    for number in range(1, 30):
        first = follow(tracks, number, (0, 0, 60), 6.0)
    for step in range(15):  # a weak peak drifts away, and turns over
        follow(tracks, 30 + step, (3 * step, 0, 60), 1.3, (np.sin(step / 4), 0, np.cos(step / 4)))
    assert follow(tracks, 45, (0, 0, 60), 6.0, (0, 0, -1)) == (first[0], True, -first[2])


def test_an_id_is_never_used_again():
    tracks = new_tracks()
    ids = [follow(tracks, 40 * number, (0, 0, 60), 6.0)[0] for number in range(1, 20)]
    assert ids == list(range(19))


def test_significance_has_hysteresis():
    tracks = new_tracks()
    ratios = (1.05, 0.95, 1.05, 1.2, 0.95, 1.05, 0.9, 0.8, 1.05)
    verdicts = [follow(tracks, number, (0, 0, 60), ratio * THRESHOLD)[1] for number, ratio in enumerate(ratios, 1)]
    assert verdicts == [False] * 3 + [True] * 4 + [False] * 2

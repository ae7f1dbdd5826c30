import numpy as np
import pytest

from alcmv_stream import HeadModel
from tests.support.data import DATA, recording
from validation import real_recordings


@pytest.mark.parametrize(("baseline", "target"), [(False, 0.85), (True, 0.93)])
@pytest.mark.slow
def test_eyes_closed_alpha_is_at_the_back(baseline, target):
    recording("eegmmidb/S001R02.edf")
    assert (
        np.mean(
            [
                real_recordings.posterior_alpha_share(DATA, person, baseline)
                for person in real_recordings.subjects_with_run(DATA, 2)
            ]
        )
        >= target
    )


@pytest.mark.slow
@pytest.mark.parametrize("person", ["S001", "S002", "S004", "S007", "S015"])
def test_a_fist_lowers_power_more_in_the_opposite_hand_area(person):
    recording(f"eegmmidb/{person}R03.edf")
    changes = real_recordings.fist_power_changes(DATA, person)
    opposite = changes[[0, 1], [1, 0]].mean()
    same = changes.diagonal().mean()
    assert opposite < min(same, 0)


@pytest.mark.slow
def test_visual_responses_in_a_persons_own_head():
    recording("own_head/sample-ave.fif.gz")
    head = HeadModel.from_forward(real_recordings.own_forward(DATA))
    assert head.space == "mri"
    for side, place in (("Left", (40, -70, 0)), ("Right", (-30, -70, 0))):
        assert np.linalg.norm(real_recordings.visual_response_peak(DATA, head, side, "sloreta") - place) < 20

"""The published sources and their radius."""

import numpy as np
import pytest

from alcmv_stream import HeadModel
from alcmv_stream.inverse.sources import radius_floors_mm
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24
from tests.support.signals import (
    HAND,
    run,
    voxel_at,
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

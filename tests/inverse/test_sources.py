"""The published sources and their radius."""

import numpy as np
import pytest

from alcmv_stream import HeadModel
from alcmv_stream.forward import template
from alcmv_stream.inverse.sources import partial_cap_warnings, place_spreads_mm, radius_terms_mm
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from tests.support.data import CAP_24
from tests.support.signals import (
    HAND,
    dipole_rhythm,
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
    assert radius((-35, -5, 5)) > 1.1 * usual  # in real heads, the deepest tenth errs 1.2 times as far
    assert radius(snr=0.6) > 1.1 * usual
    assert radius(cap=head.pick(CAP_24[:12])) > 1.3 * usual


def test_measured_positions_narrow_the_radius_unless_their_fiducials_tilt_the_cap(head):
    import mne

    def median_radius(cap):
        return np.median(np.linalg.norm(radius_terms_mm(cap, place_spreads_mm(cap)) * (1, 0.3), axis=1))

    usual = mne.channels.make_standard_montage("colin27_1005")
    marks = usual.get_positions()
    rng = np.random.default_rng(0)
    worn = {name: marks["ch_pos"][name] + rng.normal(0, 0.005, 3) for name in CAP_24}

    def measured(nasion_shift):
        return mne.channels.make_dig_montage(worn, marks["nasion"] + (0, 0, nasion_shift), marks["lpa"], marks["rpa"])

    montages = usual, measured(0.0), measured(0.02)
    plain, narrower, tilted = (median_radius(HeadModel.template(CAP_24, montage=montage)) for montage in montages)
    assert plain == pytest.approx(median_radius(head), rel=0.03)
    assert narrower < 0.95 * plain
    assert tilted > plain


@pytest.mark.parametrize("failed", [False, True])
def test_the_radius_knows_what_a_partial_cap_cannot_see(failed):
    """The other electrodes are absent, or fail."""
    back = ("Pz", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2")
    channels = (*back, "Fp1", "Fp2", "F7", "F8") if failed else back
    places = np.array([(-20, 40, 35), (35, 25, 35), (-50, 0, 30), (5, 50, 10), (55, -10, -15)], float)
    true = template.mismatched_lead_field(channels, places)
    background = EegSimulator(HeadModel.template(channels), 250).background(1000)
    for place in places:
        samples = background + dipole_rhythm(true, place, 1000, volts=3e-5)
        samples[:, len(back) :] = 0
        source = run(HeadModel.template(channels), samples, cy=125)[-1].sources[0]
        assert np.linalg.norm(source.mni_mm - place) < source.radius_mm
        assert source.radius_mm > 40


def test_a_partial_cap_is_told_what_it_cannot_see(head):
    (warning,) = partial_cap_warnings(head.pick(("P3", "P4", "O1", "O2", "P7", "P8", "Pz", "POz")))
    assert "at the front" in warning
    assert not partial_cap_warnings(head.pick(CAP_24[:19]))

import mne
import numpy as np
import pytest

from alcmv_stream.simulation import eeg
from alcmv_stream.simulation.eeg import EegSimulator
from alcmv_stream.simulation.person import SimulatedPerson
from validation.mne_methods import band_passed
from validation.trials import CAP_24, template_head


def test_the_plain_simulator_keeps_its_numbers():
    assert 1e6 * EegSimulator(template_head(), 250.0).background(100)[-1, :3] == pytest.approx(
        [14.27, 28.52, 8.4], abs=0.3
    )


@pytest.mark.parametrize("sfreq", [100.0, 128.0, 250.0, 1000.0])
def test_a_person_is_the_same_in_any_chunks(sfreq):
    whole, pieces = (SimulatedPerson(template_head(), sfreq, seed=3) for _ in range(2))
    sizes = np.random.default_rng(0).integers(0, sfreq / 2, 120)
    parts = np.vstack([pieces.background(int(n)) for n in sizes])
    np.testing.assert_allclose(parts, whole.background(len(parts)), atol=1e-15)
    assert 8e-6 < band_passed(parts, sfreq).std() < 20e-6


def test_a_person_relaxes_clenches_and_blinks_when_told():
    def during(act, band, channel):
        person = SimulatedPerson(template_head(), 250.0)
        act(person)
        return band_passed(person.background(150), 250.0, band)[:, CAP_24.index(channel)].std()

    usual = during(lambda person: None, (35, 75), "T7")
    assert during(lambda person: setattr(person, "tension", 0.1), (35, 75), "T7") < usual / 2
    assert during(lambda person: person.muscles.clench(1.0), (35, 75), "T7") > 4 * usual
    assert during(lambda person: person.eyes.blink(), (1, 8), "Fp1") > 2 * during(lambda person: None, (1, 8), "Fp1")


def test_the_spheres_give_the_fields_of_mnes():
    rng = np.random.default_rng(0)
    electrodes = rng.standard_normal((20, 3))
    sources = rng.uniform(-0.45, 0.45, (30, 3))
    electrodes /= np.linalg.norm(electrodes, axis=1, keepdims=True)
    info = mne.create_info(20, 250.0, "eeg")
    places = dict(zip(info.ch_names, 0.1 * electrodes, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    sphere = mne.make_sphere_model((0, 0, 0), 0.1, relative_radii=(0.87, 0.92, 1), sigmas=(0.3, 0.3 / 40, 0.3))
    space = mne.setup_volume_source_space(pos={"rr": 0.1 * sources, "nn": np.tile([0.0, 0, 1], (30, 1))})
    theirs = mne.make_forward_solution(info, None, space, sphere)["sol"]["data"]
    ours = eeg.sphere_gain(electrodes, sources).reshape(20, -1) / 0.1**2
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs)


def test_the_wrong_head_misleads_a_dipole_fit_by_about_a_centimetre():
    head = template_head()
    rng = np.random.default_rng(0)
    voxels = rng.choice(head.n_voxels, 100)
    patterns = np.einsum("kvc,vc->kv", eeg.mismatched_sphere_head(head).gain[:, voxels], rng.standard_normal((100, 3)))
    fits = (np.linalg.qr(head.gain.transpose(1, 0, 2))[0].transpose(0, 2, 1) @ patterns) ** 2
    errors = np.linalg.norm(head.positions_mm[fits.sum(axis=1).argmax(axis=0)] - head.positions_mm[voxels], axis=1)
    assert 7 < np.median(errors) < 16

import itertools

import nibabel
import numpy as np
import pytest
from scipy import linalg

from alcmv_stream import Engine, InputError, Settings
from alcmv_stream.forward.atlas import LOBES, region_voxels
from alcmv_stream.inverse.lcmv import lcmv_weights
from alcmv_stream.settings import ATLAS_REGIONS, Region
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import simulate_sources
from alcmv_stream.source_signals.regions import RegionBeamformer
from tests.support.data import recording
from tests.support.live import cli
from tests.support.signals import BACK, HAND, run, voxel_at
from validation.mne_methods import band_passed

BRODMANN = "atlas/Brodmann_space-MNI152NLin6_res-1x1x1.nii.gz"


def places(head, region):
    return head.positions_mm[region_voxels(Region.model_validate(region), head)]


def test_by_name_and_as_a_sphere(head):
    assert (places(head, "precentral-lh")[:, 0] < 0).all()
    assert len(places(head, "Precentral")) == len(places(head, "precentral-lh+precentral_rh"))
    inside = np.linalg.norm(head.positions_mm - HAND, axis=1) <= 12
    np.testing.assert_array_equal(places(head, "hand=-40,-20,55,12"), head.positions_mm[inside])


@pytest.mark.parametrize(
    ("region", "words"),
    [("precentrl-lh", "Did you mean 'precentral-lh'"), ("0,0,200,10", "holds no voxel"), ("a.nii", "does not exist")],
)
def test_a_region_that_is_not_there(head, region, words):
    with pytest.raises(InputError, match=words):
        places(head, region)


def test_a_mask_is_placed_by_its_affine(head, tmp_path):
    affine = np.array([[0, -2, 0, 90], [2, 0, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1.0]])  # swapped and mirrored
    mm = np.moveaxis(np.indices((109, 91, 91)), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    volume = sum(value * (np.linalg.norm(mm - place, axis=-1) < 12) for value, place in ((3, HAND), (7, BACK)))
    nibabel.Nifti1Image(volume.astype(np.int16), affine).to_filename(path := tmp_path / "own.nii.gz")
    assert np.linalg.norm(places(head, f"{path}:3") - HAND, axis=1).max() < 15
    with pytest.raises(InputError, match="has 2 labels"):
        places(head, str(path))
    (tmp_path / "own.csv").write_text("name;value\nHand, left;3\nGröße;7\n", encoding="utf-16")
    assert np.linalg.norm(places(head, f"{path}:größe") - BACK, axis=1).max() < 15


def test_brodmann_areas_are_not_voxel_values(head):
    path = recording(BRODMANN)
    cingulate = places(head, f"{path}:24,32")
    assert np.abs(cingulate[:, 0]).max() <= 25
    assert 10 < cingulate[:, 1].mean() < 40
    np.testing.assert_array_equal(cingulate, places(head, f"{path}:Brodmann_area_24,BA32"))
    assert "Brodmann_area_24" in cli("regions", path).stdout


def test_the_names_can_be_listed(head):
    assert set(head.regions) <= set(cli("regions").stdout.split())


@pytest.mark.parametrize("cy", [1, 7, 60])
def test_a_weak_regions_course_has_every_sample_and_one_sign(head, cy):
    made = simulate_sources(head, [voxel_at(head, HAND)], 12, snr=1.5)
    samples = made.samples + 3 * simulate_sources(head, [voxel_at(head, BACK)], 12, snr=3, seed=1).samples / 2
    FaultSimulator(head, 250).persistent["flat"](samples[1500:], 1)
    updates = run(head, samples, cy=cy, top=1, regions=["-40,-20,55,15"])
    found = np.concatenate([update.regions[0].moment_nam for update in updates])
    true = band_passed(np.c_[made.courses[0], -made.courses[0]], 250)[: 3000 // cy * cy, 0][-len(found) :]
    assert len(found) > 3000 - 24 - cy
    assert abs(np.corrcoef(found[500:], true[500:])[0, 1]) > 0.85
    assert np.mean([update.regions[0].power for update in updates[len(updates) // 4 :]]) == pytest.approx(
        true.var(), rel=0.5
    )


def test_an_artifact_stays_out_of_the_power(head):
    samples = simulate_sources(head, [voxel_at(head, HAND)], 6).samples
    clean = run(head, samples, regions=["superiortemporal"])
    FaultSimulator(head, 250).transient["muscle"][0](samples[800:900])
    faulty = Engine(head, 250, Settings(regions=["superiortemporal"])).process(samples)
    assert max(u.regions[0].power for u in faulty[170:]) < 1.5 * max(u.regions[0].power for u in clean[100:])


def test_lobes_and_systems(head):
    def places(name):
        return head.positions_mm[region_voxels(Region.model_validate(name), head)]

    assert places("occipital")[:, 1].mean() < -70 < 10 < places("frontal")[:, 1].mean()
    assert places("temporal")[:, 2].mean() < 0 < 30 < places("parietal")[:, 2].mean()
    for name in LOBES:
        left = places(f"{name}-lh")
        right = places(f"{name.title()}_rh")
        assert left[:, 0].mean() < -15 < 15 < right[:, 0].mean()
        assert len(left) + len(right) == len(places(name))
    assert np.linalg.norm(places("sensorimotor-lh") - (-38, -22, 56), axis=1).min() < 5
    assert {part for parts in LOBES.values() for part in parts} <= {name[:-3] for name in head.regions}


@pytest.mark.parametrize("artifact", [None, 0.0, 300.0])
def test_the_compiled_filters_of_power_are_those_of_the_lcmv_solver(head, artifact):
    regions = [Region.model_validate(name) for name in ("frontal", "frontalpole-lh", "20,-90,10,8")]
    beamformer = RegionBeamformer([head.gain[:, region_voxels(each, head)] for each in regions], head.brain_covariance)
    beamformer.set_good(np.arange(len(head.channels)) != 5)
    projector = beamformer.projector
    cov = np.cov(simulate_sources(head, [voxel_at(head, HAND)], 2).samples.T)
    eyes = projector.whitener @ head.gain[:, voxel_at(head, (-10, 65, -10))]
    noise = np.eye(len(eyes)) + (artifact or 0) * eyes @ eyes.T / np.square(eyes).sum()
    found = beamformer.fit(cov, None if artifact is None else noise)

    whitened = projector.whitener @ cov @ projector.whitener.T
    noise_inv = projector.invert(noise)
    cov_inv = projector.invert(whitened * projector.rank / np.vdot(noise_inv, whitened) + 0.7 * noise)
    least = 1.0
    for start, stop in itertools.pairwise(beamformer.starts):
        filters = lcmv_weights(beamformer._patterns[start:stop], cov_inv)
        usual = projector.rank / np.trace(noise_inv)
        ratios, axes = linalg.eigh(filters @ noise @ filters.T, usual * filters @ filters.T)
        attenuation = np.minimum(np.sqrt(2 / ratios), 1)
        least = min(least, attenuation.min())
        filters = np.linalg.solve(axes.T, attenuation[:, None] * (axes.T @ filters))
        expected = beamformer._to_nam[start] * filters @ projector.whitener
        np.testing.assert_allclose(found[start:stop], expected, atol=1e-9 * np.abs(expected).max())
    assert (least < 0.9) == bool(artifact)


def test_the_whole_atlas_gives_each_region_what_it_gives_alone(head):
    samples = simulate_sources(head, [voxel_at(head, HAND)], 4, snr=2).samples
    atlas = run(head, samples, band="alpha", regions="atlas", cy=10, top=1)[-25:]
    alone = run(head, samples, band="alpha", regions=["precentral-lh"], cy=10, top=1)[-25:]
    assert [region.name for region in atlas[-1].regions] == list(ATLAS_REGIONS)
    index = ATLAS_REGIONS.index("precentral-lh")
    assert atlas[-1].regions[index].power == pytest.approx(alone[-1].regions[0].power, rel=1e-9)
    courses = [np.concatenate([u.regions[i].moment_nam for u in each]) for each, i in ((atlas, index), (alone, 0))]
    assert np.corrcoef(courses)[0, 1] > 0.99

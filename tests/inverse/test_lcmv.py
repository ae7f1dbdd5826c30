"""The LCMV solver, against MNE's `make_lcmv` and against the constraints that define it."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from alcmv_stream.inverse.lcmv import lcmv_power, lcmv_weights, loaded_inverse, minimum_norm_power_form
from tests.support.data import CAP_24

LOADING = 0.05
SEEDS = st.integers(0, 10_000)


@pytest.fixture(scope="module")
def problem():
    """An Info, a forward model, a data covariance, and an orthonormal basis of the average reference."""
    names = [name for name in CAP_24 if name not in ("T9", "T10")]
    raw = mne.io.RawArray(np.zeros((len(names), 2)), mne.create_info(names, 250.0, "eeg"), verbose="error")
    info = raw.set_montage("easycap-M1").set_eeg_reference(projection=True, verbose="error").info
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.095, verbose="error")
    voxels = mne.setup_volume_source_space(pos=30.0, sphere=sphere, exclude=20.0, verbose="error")
    forward = mne.make_forward_solution(info, None, voxels, sphere, verbose="error")
    rng = np.random.default_rng(0)
    leadfield = forward["sol"]["data"]
    moments = 1e-8 * rng.standard_normal((leadfield.shape[1], 500))
    moments[17] *= 20
    samples = leadfield @ moments + 1e-6 * rng.standard_normal((len(names), 500))
    return info, forward, np.cov(samples), linalg.helmert(len(names))


def mne_weights(problem, **options):
    info, forward, cov, basis = problem
    data_cov = mne.Covariance(cov, info.ch_names, [], info["projs"], 500)
    noise_cov = mne.Covariance(np.eye(len(cov)), info.ch_names, [], info["projs"], 500)
    filters = mne.beamformer.make_lcmv(
        info, forward, data_cov, LOADING, noise_cov, rank={"eeg": len(basis)}, verbose="error", **options
    )
    return np.real(filters["weights"] @ filters["whitener"]).reshape(forward["nsource"], -1, len(cov))


def gain_and_inverse(problem):
    _, forward, cov, basis = problem
    gain = (forward["sol"]["data"].T @ basis.T).reshape(-1, 3, len(basis))
    # MNE takes the mean variance over all channels, one of which the reference has emptied.
    return gain, loaded_inverse(basis @ cov @ basis.T, LOADING * len(basis) / len(cov))


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())


def test_unit_gain_is_mnes(problem):
    ours = lcmv_weights(*gain_and_inverse(problem)) @ problem[3]
    assert_close(ours, mne_weights(problem, pick_ori="vector", weight_norm=None))


def test_unit_noise_gain_gives_mnes_power_for_any_data(problem):
    ours = lcmv_weights(*gain_and_inverse(problem), weight_norm="unit-noise-gain") @ problem[3]
    theirs = mne_weights(problem, pick_ori="vector", weight_norm="unit-noise-gain-invariant")
    assert_close(ours.swapaxes(1, 2) @ ours, theirs.swapaxes(1, 2) @ theirs)


def test_one_orientation_has_the_highest_activity_index_and_unit_gain(problem):
    gain, cov_inv = gain_and_inverse(problem)
    for own, (weights,) in zip(gain, lcmv_weights(gain, cov_inv, pick_ori="max-power"), strict=True):
        orientation = linalg.eigh(own @ own.T, own @ cov_inv @ own.T)[1][:, -1]
        orientation *= np.sign(orientation[np.abs(orientation).argmax()]) / np.linalg.norm(orientation)
        pattern = orientation @ own
        assert_close(weights, pattern @ cov_inv / (pattern @ cov_inv @ pattern))


def random_problem(seed, n_constraints):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((4, n_constraints, 9)), np.cov(rng.standard_normal((9, 30)))


@given(SEEDS, st.integers(1, 5))
def test_each_norm_meets_its_constraint(seed, n_constraints):
    gain, cov = random_problem(seed, n_constraints)
    identity = np.broadcast_to(np.eye(n_constraints), (4, n_constraints, n_constraints))
    cov_inv = np.linalg.inv(cov)
    assert_close(lcmv_weights(gain, cov_inv) @ gain.swapaxes(1, 2), identity)
    for weight_norm, metric in (("unit-noise-gain", np.eye(9)), ("unit-output-power", cov)):
        weights = lcmv_weights(gain, cov_inv, weight_norm=weight_norm)
        assert_close(weights @ metric @ weights.swapaxes(1, 2), identity)


@given(SEEDS)
def test_a_stack_of_covariances_gives_a_stack_of_filters(seed):
    gain, first = random_problem(seed, 3)
    covs = np.array([first, 1e-12 * random_problem(seed + 1, 3)[1]])
    stacked = lcmv_weights(gain, loaded_inverse(covs, LOADING)[:, None])
    assert_close(stacked, np.array([lcmv_weights(gain, loaded_inverse(cov, LOADING)) for cov in covs]))


@given(SEEDS)
def test_the_power_is_that_of_the_unit_gain_output(seed):
    gain, cov = random_problem(seed, 1)
    weights = lcmv_weights(gain, np.linalg.inv(cov))[:, 0]
    assert_close(lcmv_power(gain[:, 0], cov[None])[0], (weights @ cov * weights).sum(axis=1))


def test_a_repeated_pattern_shares_its_output():
    gain, cov = random_problem(0, 1)
    twice = lcmv_weights(gain.repeat(2, axis=1), np.linalg.inv(cov), allow_singular=True)
    assert_close(twice.sum(axis=1, keepdims=True), lcmv_weights(gain, np.linalg.inv(cov)))


def test_the_fixed_filter_ignores_the_reference_and_bad_electrodes():
    gain, brain_cov = random_problem(0, 3)
    good = np.arange(9) != 4
    form = minimum_norm_power_form(gain[0].T @ gain[0], brain_cov, good)
    assert (form * brain_cov).sum() == pytest.approx(1)
    np.testing.assert_allclose(form @ np.column_stack([np.ones(9), ~good]), 0, atol=1e-12)

"""MNE's inverse methods, on our lead field."""

from typing import Any

import mne
import numpy as np
from scipy import signal

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.inverse.noise import BRAIN_SHARE
from alcmv_stream.results import Array

mne.set_log_level("error")


def band_passed(samples: Array, sfreq: float, band: tuple[float, float] = (4.0, 40.0)) -> Array:
    """A causal band-pass like the engine's, with the average reference."""
    passed = signal.sosfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), samples - samples[0], axis=0)
    return passed - passed.mean(axis=1, keepdims=True)


class MneMethods:
    """A head as MNE sees it, with the average reference."""

    def __init__(self, head: LeadField, sfreq: float = 250.0) -> None:
        self.head = head
        self._in_cortex = np.array([not region.startswith(DEEP_NUCLEI) for region in head.regions])
        info = mne.create_info(list(head.channels), sfreq, "eeg")
        places = dict(zip(head.channels, head.electrodes_mm / 1000, strict=True))
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        raw = mne.io.RawArray(np.zeros((len(places), 2)), info).set_eeg_reference(projection=True)
        self.info = raw.info
        # MNE builds the container for points in a sphere. The numbers in it are then replaced by ours.
        points = {"rr": head.positions_mm / 1e4, "nn": np.tile([0.0, 0.0, 1.0], (head.n_voxels, 1))}
        sphere = mne.make_sphere_model((0, 0, 0), 0.09, relative_radii=(0.9, 1), sigmas=(0.3, 0.3))
        self.forward = mne.make_forward_solution(self.info, None, mne.setup_volume_source_space(pos=points), sphere)
        self.forward["sol"]["data"] = head.gain.reshape(len(places), -1).astype(float)
        self.forward["_orig_sol"] = self.forward["sol"]["data"].copy()
        self.forward["source_rr"] = self.forward["src"][0]["rr"] = head.positions_mm / 1000

    def covariance(self, matrix: Array) -> Any:
        return mne.Covariance(matrix, self.info.ch_names, [], self.info["projs"], 1000)

    def white(self) -> Array:
        return 1e-12 * np.eye(len(self.head.channels))

    def modelled_background(self) -> Array:
        """A noise covariance for when there is no baseline: the mix of brain and sensors that our engine assumes."""
        share = BRAIN_SHARE["adaptive"]
        return 1e-12 * share * self.head.brain_covariance + (1 - share) * self.white()

    def cortical_power(self, filters: Array, covariance: Array) -> Array:
        """The output of filters (n_voxels, n, n_channels), with 0 in the deep nuclei, which our methods mask too."""
        return np.einsum("vck,vck->v", filters @ covariance, filters) * self._in_cortex

    def cortical_peak(self, filters: Array, covariance: Array) -> int:
        return int(self.cortical_power(filters, covariance).argmax())

    def lcmv(self, covariance: Array, noise: Array | None = None, **options: Any) -> Any:
        """By default as MNE's tutorial has it: max-power orientation, unit noise gain, 5 % loading."""
        options = {"reg": 0.05, "pick_ori": "max-power", "weight_norm": "unit-noise-gain"} | options
        noise_cov = self.covariance(self.white() if noise is None else noise)
        rank = {"eeg": len(self.head.channels) - len(self.info["projs"])}
        return mne.beamformer.make_lcmv(
            self.info, self.forward, self.covariance(covariance), noise_cov=noise_cov, rank=rank, **options
        )

    def weights(self, filters: Any) -> Array:
        """(n_voxels, n_channels)."""
        return np.real(filters["weights"] @ filters["whitener"])

    def kernel(self, method: str, noise: Array | None = None, depth: float | None = None) -> Array:
        """A minimum-norm method's filters (n_voxels, 3, n_channels), at MNE's usual lambda2 of 1/9."""
        noise_cov = self.covariance(self.white() if noise is None else noise)
        weighting = depth and {"exp": depth, "limit": None, "limit_depth_chs": "whiten", "combine_xyz": "fro"}
        inverse = mne.minimum_norm.make_inverse_operator(self.info, self.forward, noise_cov, loose=1, depth=weighting)
        unit = mne.EvokedArray(np.eye(len(self.head.channels)), self.info)
        return np.asarray(mne.minimum_norm.apply_inverse(unit, inverse, 1 / 9, method, pick_ori="vector").data)

    def peaks(self, power: Array, apart: float = 15.0, n: int = 5) -> list[int]:
        """The highest local maxima, by the rule that our own methods follow."""
        maxima = np.flatnonzero(power >= power[self.head.places.neighbours].max(axis=1))
        positions = self.head.positions_mm
        found = list[int]()
        for voxel in maxima[np.argsort(-power[maxima])]:
            if len(found) < n and (np.linalg.norm(positions[found] - positions[voxel], axis=1) >= apart).all():
                found.append(int(voxel))
        return found

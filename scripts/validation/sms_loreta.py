"""The experiments of the SMS-LORETA paper: up to three radial dipoles from one topography.

Pllana and Bauer use 59 or 36 electrodes of EASYCAP montage 10, a skull of 0.0042 S/m, and 2,712 voxels 8 mm apart.
Their dipoles are radial, 18 to 90 mm from the centre, with moments that fall as the radius, and their number is known.
The formula for the moments could also be read as the radius squared, but then a source's strength at the scalp would
vary by 80 %. As read here it varies by 30 %, and the paper reports 27 %.
"""

import functools
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, ndimage
from scipy.optimize import linear_sum_assignment

from alcmv_stream import HeadModel, Settings
from alcmv_stream._kernels.batch import COVARIANCE
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.engine.assembly import assemble_inverse
from alcmv_stream.forward import atlas, bem
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.inverse import sms_loreta
from alcmv_stream.inverse.dipole_fit import DipoleProblem
from alcmv_stream.preprocessing.filters import GuardBands
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import EegSimulator

VOXEL_MM = 8.0
SNR = {59: (9.65, 13.48, 16.1), 36: (9.23, 13.24, 15.51)}  # of 1, 2 and 3 sources together
# Per experiment: electrodes, noise, the published percentages, and the least that the tests accept of multi-dipole.
EXPERIMENTS = [
    (59, False, (100, 99, 88), (100, 99, 88)),
    (59, True, (99, 67, 38), (99, 85, 60)),
    (36, True, (98, 50, 20), (98, 70, 35)),
]


@functools.cache
def paper_cap(n: int) -> HeadModel:
    """The `n` most evenly spread electrodes of the paper's cap, EASYCAP montage 10."""
    whole = HeadModel.template(montage_names("easycap-M10"), montage="easycap-M10", grid=VOXEL_MM)
    distances = np.linalg.norm(whole.electrodes_mm[:, None] - whole.electrodes_mm, axis=2)
    chosen = [0]
    while len(chosen) < n:
        chosen.append(int(distances[chosen].min(axis=0).argmax()))
    return whole.pick([whole.channels[i] for i in sorted(chosen)])


def _topography(simulator: EegSimulator, voxels: Array, snr: float, rng: np.random.Generator) -> Array:
    """Equally strong at the scalp, of either polarity, in one instant of background."""
    patterns = np.array([simulator.dipole(voxel) for voxel in voxels])
    signal = rng.choice([-1, 1], len(voxels)) / patterns.std(axis=1) @ patterns
    noise = simulator.background(250)[-1]
    return signal + noise * signal.std() / (snr * noise.std())


def method_success_rates(
    n_electrodes: int, n_sources: int, noisy: bool, count: int, **given: Any
) -> tuple[float, float]:
    """The shares of trials with every source within one voxel along each axis, and with the right count."""
    head = paper_cap(n_electrodes)
    settings = Settings.model_validate({"noise": "blend", "cy": 200} | given)
    window, method, _ = assemble_inverse(head, make_timing(n_electrodes, 250.0, settings), settings, GuardBands(), None)
    simulator = EegSimulator(head, 250.0, n_sources)
    rng = np.random.default_rng(n_sources)
    window.batch.steps["count"][0] = 1
    found = counted = 0
    for _ in range(count):
        voxels = rng.choice(head.n_voxels, n_sources, replace=False)
        snr = SNR[n_electrodes][n_sources - 1] if noisy else np.inf
        whitened = window.noise.whitening.matrix @ _topography(simulator, voxels, snr, rng)
        window.batch.matrices[0, COVARIANCE] = np.outer(whitened, whitened)
        method.locate(1, map_every=0)
        peaks = method.found.voxels[0, method.found.voxels[0] >= 0]
        strongest = head.positions_mm[peaks[:n_sources]]
        near = np.abs(head.positions_mm[voxels, None] - strongest).max(axis=2) <= VOXEL_MM + 0.01
        found += near[linear_sum_assignment(near, maximize=True)].sum() == n_sources
        counted += len(peaks) == n_sources
    return found / count, counted / count


# The paper's own conditions, without noise


@dataclass(frozen=True)
class PaperVariant:
    """By default, the paper as it is printed."""

    ours: bool = False  # the package's iteration and count, in place of the pseudo-code
    radial: bool = False  # the inverse is told that every dipole is radial
    merged: bool = False  # neighbours' votes count together, as in the package


@functools.cache
def paper_head(n_electrodes: int) -> tuple[Array, Array]:
    """The gain (n_voxels, 3, rank) on a basis without the reference, and the voxels in mm.

    The paper's voxels fill 1,389 cm³, which is a whole cerebrum, white matter included.
    """
    grey = atlas.load_atlas()
    solid = ndimage.binary_fill_holes(ndimage.binary_closing(np.pad(grey.labels > 0, 12), iterations=8))
    grey = replace(grey, labels=solid[12:-12, 12:-12, 12:-12])
    positions = grey.grid(VOXEL_MM)
    positions = positions[np.linalg.norm(positions - 1000 * bem.HEAD_CENTRE, axis=1) >= 18]
    solved = cached_arrays(
        "conductor", "sms-loreta paper", lambda: asdict(bem.conductor_from_solution(bem.solve_bem(0.0042 * 0.3 / 0.33)))
    )
    gain, _ = bem.BemConductor(**solved).lead_field(paper_cap(n_electrodes).electrodes_mm / 1000, positions / 1000)
    return np.einsum("rk,kvc->vcr", linalg.helmert(n_electrodes), gain), positions


def printed_votes(gain: Array, topographies: Array, to_electrodes: Array) -> Array:
    """The pseudo-code, for many topographies at once: how often each voxel was sLORETA's strongest.

    Both are given in a basis that makes KKᵀ + αH the identity; `to_electrodes` leads from it to the electrodes.
    """
    values, vectors = np.linalg.eigh(gain @ gain.transpose(0, 2, 1))
    standardized = (vectors / np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1) @ gain  # S_d·T
    filters = standardized.transpose(2, 1, 0).reshape(gain.shape[2], -1).astype(np.float32)
    residuals = topographies / np.linalg.norm(topographies @ to_electrodes, axis=1, keepdims=True)
    votes = np.zeros((len(residuals), len(gain)))
    unfinished = np.arange(len(residuals))
    for _ in range(1000):
        currents = (residuals[unfinished].astype(np.float32) @ filters).reshape(len(unfinished), -1, len(gain))
        strongest = np.einsum("tcv,tcv->tv", currents, currents).argmax(axis=1)
        residuals[unfinished] -= np.einsum(
            "tc,tcr->tr", currents[np.arange(len(unfinished)), :, strongest], gain[strongest]
        )
        votes[unfinished, strongest] += 1
        unfinished = unfinished[np.linalg.norm(residuals[unfinished] @ to_electrodes, axis=1) > 0.05]
        if not len(unfinished):
            break
    return votes


def our_votes(gain: Array, topographies: Array) -> Array:
    problem = DipoleProblem(gain)
    votes = []
    for topography in topographies:
        problem.patterns = topography[None] / np.linalg.norm(topography)
        votes.append(sms_loreta.count_votes(problem))
    return np.array(votes)


def paper_success_rate(variant: PaperVariant, n_electrodes: int, n_sources: int, count: int) -> float:
    """The share of trials in which every source has its own estimate within one voxel along each axis."""
    gain, positions = paper_head(n_electrodes)
    outward = positions - 1000 * bem.HEAD_CENTRE
    radii = np.linalg.norm(outward, axis=1, keepdims=True)
    radial = np.einsum("vc,vcr->vr", outward / radii, gain)
    patterns = radial / radii
    rng = np.random.default_rng(n_sources)
    voxels = np.array([rng.choice(len(positions), n_sources, replace=False) for _ in range(count)])
    whitened = (patterns[voxels] * rng.choice([-1, 1], (count, n_sources, 1))).sum(axis=1)

    gain = radial[:, None] if variant.radial else gain
    flat = gain.reshape(-1, gain.shape[2])
    values, vectors = np.linalg.eigh(flat.T @ flat)
    basis = vectors / np.sqrt(values)
    gain = gain @ basis
    whitened = whitened @ basis
    votes = our_votes(gain, whitened) if variant.ours else printed_votes(gain, whitened, np.linalg.inv(basis))
    separation = Settings().separation if variant.ours or variant.merged else 0.0
    found = 0
    for truth, own in zip(voxels, votes, strict=True):
        estimates = positions[sms_loreta.most_voted_voxels(own, positions, separation, n_sources)]
        near = np.abs(positions[truth, None] - estimates).max(axis=2) <= VOXEL_MM + 0.01
        found += near[linear_sum_assignment(near, maximize=True)].sum() == n_sources
    return found / count

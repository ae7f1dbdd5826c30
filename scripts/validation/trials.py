"""Seeded simulations of sources off the grid, and an independent beamformer to compare the engine with."""

import copy
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.forward import atlas, template
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.preprocessing import filters
from alcmv_stream.results import Array, Update
from alcmv_stream.simulation.eeg import EegSimulator, SimulatedSources, simulate_sources
from validation import CAP_24

SFREQ = 250.0
MIN_SEPARATION_MM = 40.0  # between simultaneous sources, at least
N_MISMATCHED_HEADS = 4  # each with its own electrode errors


class SimulatedTrial(NamedTuple):
    scene: SimulatedSources
    positions: Array  # (n_sources, 3), mm
    head: LeadField


@functools.cache
def template_head(channels: tuple[str, ...] = CAP_24, grid: float = 5.0) -> HeadModel:
    return HeadModel.template(channels, grid=grid)


@functools.cache
def true_head(mismatched: bool, cap: int = 0, channels: tuple[str, ...] = CAP_24) -> LeadField:
    """A head whose 2,000 dipoles lie anywhere in grey matter, between the model's voxels."""
    positions = np.random.default_rng(1).permutation(atlas.load_atlas().grid(2.3))[:2000]
    if mismatched:
        return template.mismatched_lead_field(channels, positions, cap)
    return template.template_lead_field_at(channels, positions)


def in_nuclei(regions: Iterable[str]) -> Array:
    return np.array([name.startswith(DEEP_NUCLEI) for name in regions], bool)


def draw_voxels(head: LeadField, n: int, rng: np.random.Generator, deep: bool = False) -> list[int]:
    """`n` well separated voxels in the cortex or, if `deep`, in any grey matter."""
    while True:
        voxels = rng.choice(head.n_voxels, n, replace=False)
        if not deep and in_nuclei(head.regions[voxel] for voxel in voxels).any():
            continue
        if (pdist(head.positions_mm[voxels]) >= MIN_SEPARATION_MM).all():
            return voxels.tolist()


def simulated_trials(
    count: int, n_sources: int, mismatched: bool, seconds: float = 3.2, deep: bool = False, **more: Any
) -> Iterator[SimulatedTrial]:
    for seed in range(count):
        head = true_head(mismatched, seed % N_MISMATCHED_HEADS * mismatched)
        voxels = draw_voxels(head, n_sources, np.random.default_rng([seed, n_sources]), deep)
        sources = simulate_sources(head, voxels, seconds, SFREQ, seed=seed, **more)
        yield SimulatedTrial(sources, head.positions_mm[voxels], head)


@functools.lru_cache(16)
def _engine(settings: Settings) -> Engine:
    return Engine(template_head(), SFREQ, settings)


def run_engine(samples: Array, **settings: Any) -> list[Update]:
    """The updates of a fresh engine. Copying one, apart from its head, is quicker than building it."""
    head = template_head()
    return copy.deepcopy(_engine(Settings(**settings)), {id(head): head}).process(samples)


def matched_errors(true: Array, found: Sequence[Array]) -> Array:
    """Each true source's distance to its own one among as many of the strongest found; inf if it has none."""
    distances = np.linalg.norm(true[:, None] - np.reshape(found[: len(true)], (-1, 3)), axis=2)
    rows, columns = linear_sum_assignment(distances**2)
    result = np.full(len(true), np.inf)
    result[rows] = distances[rows, columns]
    return result


def source_positions(update: Update) -> list[Array]:
    return [source.mni_mm for source in update.sources]


def correlated_pairs(count: int, seconds: float = 3.2) -> Iterator[SimulatedTrial]:
    """One time course in both auditory cortices, in the mismatched head."""
    for seed in range(count):
        head = true_head(True, seed % N_MISMATCHED_HEADS)
        rng = np.random.default_rng([seed, 9])
        near = (np.linalg.norm(head.positions_mm - (x, -22, 8), axis=1) < 15 for x in (-52, 52))
        voxels = [int(rng.choice(np.flatnonzero(side))) for side in near]
        sources = simulate_sources(head, voxels, seconds, SFREQ, seed=seed)
        simulator = EegSimulator(head, SFREQ)
        shared = sources.courses[0] * sources.courses[1].std() / sources.courses[0].std()
        sources.samples[:] += 1e-9 * np.outer(
            shared - sources.courses[1], simulator.dipole(voxels[1], sources.orientations[1])
        )
        yield SimulatedTrial(sources, head.positions_mm[voxels], head)


class ReferenceBeamformer(NamedTuple):
    """One window's beamformer for every voxel, computed afresh in float64 with LAPACK."""

    scores: Array
    orientations: Array  # (n, 3)
    distinct: Array  # whether the smallest eigenvalue stands apart from the next
    weights: Array  # (n, n_channels), volts to nA·m


class ReferenceFilter:
    """The notches and the band-pass, as if the first sample had always been there."""

    def __init__(self, engine: Any) -> None:
        self._sos = np.vstack([filters.notches(engine.sfreq), filters.band_pass(engine.settings.band, engine.sfreq)])
        self._state = np.zeros((len(self._sos), 2, len(engine.head.channels)))
        self._first: Array | None = None

    def __call__(self, samples: Array) -> Array:
        self._first = samples[0] if self._first is None else self._first
        passed, self._state = signal.sosfilt(self._sos, samples - self._first, axis=0, zi=self._state)
        return np.asarray(passed)


def reference_beamformer(engine: Any, samples: Array) -> ReferenceBeamformer:
    """For the filtered samples of the window, after a call that gave one update.

    Of the engine it takes the noise model, the loadings of its last priming, the priors, and the background's scale.
    Electrodes that are left out are removed from the data and the lead field, where the engine only projects.
    """
    window = engine._window
    method = engine._method
    noise = engine._window.noise
    good = noise.projector.good
    # The engine's matrices, carried to the differences between the good electrodes
    basis = np.eye(len(good))[good][1:] - np.eye(len(good))[good][0]
    to_differences = basis @ noise.whitening.inverse
    covariance = np.cov(basis @ samples.T) * (len(samples) - 1) / window.unit
    scan_inverse, course_inverse = (
        np.linalg.inv(covariance + to_differences @ loading @ to_differences.T) for loading in window.loading_matrices
    )
    gain = np.einsum("rk,kvc->vcr", basis, engine.head.gain.astype(float))
    noise_inverse = np.linalg.inv(to_differences @ noise.covariance @ to_differences.T)
    standardizers = np.linalg.inv(np.linalg.cholesky(gain @ noise_inverse @ gain.transpose(0, 2, 1)))
    eigenvalues, eigenvectors = np.linalg.eigh(
        standardizers @ gain @ scan_inverse @ (standardizers @ gain).transpose(0, 2, 1)
    )
    orientations = np.einsum("vc,vcd->vd", eigenvectors[:, :, 0], standardizers)
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    patterns = np.einsum("vc,vcr->vr", orientations, gain)
    weights = patterns @ course_inverse / np.einsum("vr,vr->v", patterns @ course_inverse, patterns)[:, None]
    scale, background, _ = method.search.fits[0].item()
    scores = scale * method.beamformer.priors / eigenvalues[:, 0] + method.beamformer.offsets[background]
    return ReferenceBeamformer(
        scores, orientations, eigenvalues[:, 1] > 1.01 * eigenvalues[:, 0], 1e9 * weights @ basis
    )


def spread_channels(head: LeadField, n: int) -> list[str]:
    """`n` of the head's electrodes: the highest, and then each time the one farthest from those chosen."""
    electrodes = head.electrodes_mm
    chosen = [int(electrodes[:, 2].argmax())]
    while len(chosen) < min(n, len(electrodes)):
        chosen.append(int(cdist(electrodes, electrodes[chosen]).min(axis=1).argmax()))
    return [head.channels[i] for i in chosen]
